"""Counts, regroups and compares packed calls: four a byte from the low bits up, with 3 for a missing call."""

import numpy as np

from bigeval.kernels.jit import inline, kernel

_LOW_BITS = np.uint64(0x5555555555555555)
_ONE = np.uint64(1)
_EIGHTH_CALLS = np.uint64(0x0001000100010001)
_TILE = 2048  # words that stay in the first-level cache


@kernel
def recode(calls: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    """Replace each call c of some bytes by codes[c]."""
    zero, one, two, three = (
        np.uint8(85 * codes[0]),
        np.uint8(85 * codes[1]),
        np.uint8(85 * codes[2]),
        np.uint8(85 * codes[3]),
    )
    for i in range(len(calls)):
        low, high = np.uint8(3 * (calls[i] & 85)), np.uint8(3 * ((calls[i] >> 1) & 85))
        out[i] = (high & ((low & three) | (~low & two))) | (~high & ((low & one) | (~low & zero)))


@kernel
def count_bits(words: np.ndarray, counts: np.ndarray) -> None:
    """Add for each marker the animals whose call has its low bit set, its high bit, and both."""
    for group in range(len(words)):
        for start in range(0, words.shape[1], _TILE):
            tile = words[group, start : start + _TILE]
            for j in range(8):  # four markers are counted side by side, in 16 bits each
                lows = highs = boths = np.uint64(0)
                for i in range(len(tile)):
                    word = tile[i] >> np.uint64(2 * j)
                    low, high = word & _EIGHTH_CALLS, (word >> _ONE) & _EIGHTH_CALLS
                    lows, highs, boths = lows + low, highs + high, boths + (low & high)
                for side in range(4):
                    for kind, total in enumerate((lows, highs, boths)):
                        counts[32 * group + 8 * side + j, kind] += np.int64(
                            (total >> np.uint64(16 * side)) & np.uint64(65535)
                        )


@kernel
def add_missing(words: np.ndarray, masks: np.ndarray, missing: np.ndarray) -> None:
    """Count each animal's missing calls at the markers whose low bit is set in their group's mask."""
    for group in range(len(words)):
        row, mask = words[group], masks[group]
        for i in range(len(row) if mask else 0):
            missing[i] += _count_low_bits(row[i] & (row[i] >> _ONE) & mask)


@kernel
def group_by_animal(rows: np.ndarray, words: np.ndarray) -> None:
    """Turn rows[marker, run of 32 animals] into words[group, animal]. `rows` is used up.

    Each square of 32 by 32 calls is transposed by swapping ever smaller corners.
    """
    for group in range(len(words)):
        square, out = rows[32 * group : 32 * group + 32], words[group]
        for start in range(0, rows.shape[1], 64):
            size, mask = 16, np.uint64(0xFFFFFFFF)
            while size:
                shift = np.uint64(2 * size)
                for j in range(32):
                    if not j & size:
                        upper, lower = square[j, start : start + 64], square[j + size, start : start + 64]
                        for i in range(len(upper)):
                            swapped = ((upper[i] >> shift) ^ lower[i]) & mask
                            upper[i] ^= swapped << shift
                            lower[i] ^= swapped
                mask ^= mask << np.uint64(size)
                size //= 2
            for i in range(32 * start, min(32 * (start + 64), len(out))):
                out[np.uint64(i)] = square[np.uint64(i & 31), np.uint64(i >> 5)]


@kernel
def copy_marker(words: np.ndarray, place: int, is_swapped: bool, out: np.ndarray, out_place: int) -> None:
    """Put the calls at one place of some words into an empty place of others."""
    for i in range(len(words)):
        call = (words[i] >> np.uint64(2 * place)) & np.uint64(3)
        out[i] |= (call ^ ((~call & np.uint64(is_swapped)) << _ONE)) << np.uint64(2 * out_place)


@inline
def _count_low_bits(word: np.uint64) -> int:
    pairs = (word + (word >> np.uint64(2))) & np.uint64(0x3333333333333333)
    octets = (pairs + (pairs >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int((octets * np.uint64(0x0101010101010101)) >> np.uint64(56))


@kernel
def compare_pairs(panel: np.ndarray, first: np.ndarray, second: np.ndarray, counts: np.ndarray) -> None:
    """For pairs of rows of 64-bit words, count the markers called in both, unlike, and opposite homozygotes."""
    for pair in range(len(first)):
        called = unlike = opposite = 0
        for w in range(panel.shape[1]):
            a, b = panel[first[pair], w], panel[second[pair], w]
            both = ~((a & (a >> _ONE)) | (b & (b >> _ONE))) & _LOW_BITS
            change = a ^ b
            called += _count_low_bits(both)
            unlike += _count_low_bits((change | (change >> _ONE)) & both)
            opposite += _count_low_bits((change >> _ONE) & ~(a | b) & _LOW_BITS)
        counts[pair, 0], counts[pair, 1], counts[pair, 2] = called, unlike, opposite


@kernel
def band_keys(panel: np.ndarray, bands: np.ndarray, keys: np.ndarray) -> None:
    """Join each row's calls at a band of markers into keys[band, row], which is -1 if one of them is missing."""
    for i in range(len(panel)):
        for band in range(len(bands)):
            key = 0
            for j in bands[band]:
                key = 4 * key + ((panel[i, np.uint64(j >> 2)] >> (2 * (j & 3))) & 3)
            keys[band, i] = -1 if key & (key >> 1) & 0x5555555555555555 else key
