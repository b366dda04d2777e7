"""Calls at two bits each: 0, 1 or 2 copies of the counted allele, or MISSING, from a byte's low bits up."""

from collections.abc import Iterable, Iterator

import numpy as np

from bigeval.kernels.calls import group_by_animal
from bigeval.kernels.packed import GROUP

MISSING = 3
_CODES = ((np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3).astype(np.uint8)


def packed_width(count: int) -> int:
    return -(-count // 4)


def pack(codes: np.ndarray) -> np.ndarray:
    """Pack each row, filling its last byte with missing calls."""
    rows, count = codes.shape
    padded = np.full((rows, 4 * packed_width(count)), MISSING, np.uint8)
    padded[:, :count] = codes
    words = padded.view("<u4")
    words |= words >> 6
    words |= words >> 12
    return words.astype(np.uint8)


def unpack(calls: np.ndarray, count: int) -> np.ndarray:
    return _CODES.view(np.uint32).ravel().take(calls).view(np.uint8)[:, :count]


def as_copies(calls: np.ndarray, count: int) -> np.ndarray:
    """Return the calls as numbers, with NaN for a missing one."""
    return np.array([0, 1, 2, np.nan], np.float32)[unpack(calls, count)]


def recoded(calls: np.ndarray, codes: list[int]) -> np.ndarray:
    """Return a copy with each call c replaced by codes[c]."""
    table = pack(np.array(codes, np.uint8)[_CODES]).tobytes()
    return np.frombuffer(bytearray(calls.data).translate(table), np.uint8).reshape(calls.shape)


def as_words(calls: np.ndarray) -> np.ndarray:
    """Turn packed rows of markers into words[group, animal], each with an animal's calls at GROUP markers."""
    filling = np.full((-len(calls) % GROUP, calls.shape[1]), 85 * MISSING, np.uint8)
    rows = np.concatenate([calls, filling])
    grouped = np.empty((len(rows) // GROUP, 4 * rows.shape[1], GROUP // 4), np.uint8)
    group_by_animal(rows, grouped)
    return grouped.view("<u8")[:, :, 0]


def regrouped(blocks: Iterable[np.ndarray], height: int) -> Iterator[np.ndarray]:
    """Yield the same rows in blocks of `height`, and then those that are left."""
    held: np.ndarray | None = None
    for block in blocks:
        held = block if held is None else np.concatenate([held, block])
        while len(held) >= height:
            yield held[:height]
            held = held[height:]
    if held is not None and len(held):
        yield held
