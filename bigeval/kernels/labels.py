"""A hash table from text to consecutive codes, on Arrow's buffers.

Label i is text[starts[i]:starts[i + 1]]. A slot holds 32 bits of the hash above code + 1, or 0 when free,
so most mismatches, and all rehashing, never touch the text.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from bigeval.kernels.indexing import fetch_early
from bigeval.kernels.jit import inline, kernel

UNKNOWN = -1
_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_ONE = np.uint64(1)
_ZERO_DIGIT, _POINT, _COMMA = ord("0"), ord("."), ord(",")


@intrinsic
def _load_word(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.load(builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(64).as_pointer()), align=1)

    return types.uint64(array, index), generate


_word: Any = _load_word  # eight bytes of text, from any place


@inline
def _hash(text: np.ndarray, start: int, end: int, case_bit: int) -> np.uint64:
    """FNV-1a, then the final mix of SplitMix64."""
    value = np.uint64(0xCBF29CE484222325)
    for at in range(start, end):
        value = (value ^ np.uint64(text[np.uint64(at)] | case_bit)) * np.uint64(0x100000001B3)
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return value ^ (value >> np.uint64(27))


@inline
def _quick_hash(text: np.ndarray, start: int, end: int) -> np.uint64:
    """A long label is taken eight bytes at a time, of which the last may overlap."""
    if end - start < 8:
        return _hash(text, start, end, 0)
    value = np.uint64(end - start)
    for at in range(start, end, 8):
        value = (value ^ _word(text, min(at, end - 8))) * np.uint64(0x9E3779B97F4A7C15)
        value ^= value >> _HALF
    return value * np.uint64(0xBF58476D1CE4E5B9)


@inline
def _is_same(one: np.ndarray, first: int, other: np.ndarray, second: int, length: int) -> bool:
    differences = np.uint64(0)
    if length < 8:
        for at in range(length):
            differences |= np.uint64(one[np.uint64(first + at)] ^ other[np.uint64(second + at)])
    else:
        for at in range(0, length, 8):
            differences |= _word(one, first + min(at, length - 8)) ^ _word(other, second + min(at, length - 8))
    return differences == 0


@inline
def _significant(text: np.ndarray, start: Any, end: Any) -> tuple[Any, Any]:
    """Return the span without leading zeros and without a trailing .0 or .00."""
    tail = end
    while tail > start and text[tail - 1] == _ZERO_DIGIT:
        tail -= 1
    if start + 1 < tail < end and (text[tail - 1] == _POINT or text[tail - 1] == _COMMA):
        end = tail - 1
    while start < end and text[start] == _ZERO_DIGIT:
        start += 1
    return start, end


@kernel
def mark_zeros(offsets: np.ndarray, data: np.ndarray, codes: np.ndarray) -> None:
    """Set the code to UNKNOWN where the text is 0, however spelt: 0, 000, 0.0."""
    for row in range(len(codes)):
        start, end = np.int64(offsets[row]), np.int64(offsets[row + 1])
        if start < end and data[start] == _ZERO_DIGIT:
            start, end = _significant(data, start, end)
            if start == end:
                codes[row] = UNKNOWN


@kernel
def flag_without_digits(offsets: np.ndarray, data: np.ndarray, flags: np.ndarray) -> None:
    for row in range(len(flags)):
        start, end = np.int64(offsets[row]), np.int64(offsets[row + 1])
        while end > start and not _ZERO_DIGIT <= data[end - 1] <= _ZERO_DIGIT + 9:
            end -= 1
        flags[row] = end == start < offsets[row + 1]


@kernel
def loose_hashes(offsets: np.ndarray, data: np.ndarray, hashes: np.ndarray) -> None:
    """Hash each text so that ASCII case, leading zeros and a trailing .0 make no difference."""
    for row in range(len(hashes)):
        start, end = _significant(data, np.int64(offsets[row]), np.int64(offsets[row + 1]))
        hashes[row] = _hash(data, start, end, 0x20)


@kernel
def encode(
    offsets: np.ndarray,
    data: np.ndarray,
    codes: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    text: np.ndarray,
    count: int,
    insert: bool,
) -> int:
    """Give each row its code, skipping rows already UNKNOWN, and return the new number of labels."""
    rows = len(codes)
    mask = np.uint64(len(slots) - 1)
    tags = np.zeros(rows + 24, np.uint64)
    for row in range(rows):
        tags[row] = _quick_hash(data, offsets[row], offsets[row + 1]) >> _HALF
    for row in range(rows):
        # A match reads a slot, a start and the text, each a cache miss: ask for them in three stages.
        fetch_early(slots, tags[row + 24] & mask)
        fetch_early(starts, slots[tags[row + 16] & mask] & _LOW)
        fetch_early(text, starts[slots[tags[row + 8] & mask] & _LOW] - 1)
        if codes[row] == UNKNOWN:
            continue
        first = np.uint64(offsets[row])
        length = np.uint64(offsets[row + 1] - offsets[row])
        at = tags[row] & mask
        found = UNKNOWN
        while slots[at] != 0:
            if slots[at] >> _HALF == tags[row]:
                after = slots[at] & _LOW
                known, size = starts[after - _ONE], offsets[row + 1] - offsets[row]
                if starts[after] - known == size and _is_same(text, known, data, offsets[row], size):
                    found = int(np.int64(after)) - 1
                    break
            at = (at + _ONE) & mask
        if found == UNKNOWN and insert:
            end = np.uint64(starts[count])
            copied = np.uint64(0)
            while copied < length:
                text[end + copied] = data[first + copied]
                copied += _ONE
            found = count
            count += 1
            starts[count] = end + length
            slots[at] = (tags[row] << _HALF) | np.uint64(count)
        codes[row] = found
    return count


@kernel
def rehash(old: np.ndarray, new: np.ndarray) -> None:
    mask = np.uint64(len(new) - 1)
    for slot in old:
        if slot != 0:
            at = (slot >> _HALF) & mask
            while new[at] != 0:
                at = (at + _ONE) & mask
            new[at] = slot
