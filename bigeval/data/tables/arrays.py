"""Moves data between Arrow, NumPy and Python by way of buffers.

`pa.array`, `pa.scalar` and `Array.to_numpy` import pandas where it is installed, which takes longer
than reading a small file. So does passing a Python value to a compute function.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def string_array(values: Sequence[str]) -> pa.StringArray:
    encoded = [value.encode(errors="backslashreplace") for value in values]
    offsets = np.zeros(len(encoded) + 1, np.int32)
    np.cumsum(np.fromiter(map(len, encoded), np.int32, len(encoded)), out=offsets[1:])
    return pa.StringArray.from_buffers(len(encoded), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


def block_matches(block: bytes, pattern: str) -> bool:
    """Search a block of UTF-8 text with RE2, which takes linear time whatever the text."""
    offsets = pa.py_buffer(np.array([0, len(block)], np.int32))
    array = pa.StringArray.from_buffers(1, offsets, pa.py_buffer(block))
    return bool(pc.match_substring_regex(array, pattern)[0].as_py())


def string_parts(array: pa.StringArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets of a non-empty array, and the bytes that they span."""
    _, offset_buffer, data = array.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(array) + 1, 4 * array.offset)
    return offsets, np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]


def _bits(buffer: pa.Buffer, array: pa.Array) -> np.ndarray:
    bits = np.unpackbits(np.frombuffer(buffer, np.uint8), count=array.offset + len(array), bitorder="little")
    return bits[array.offset :].view(bool)


def is_present(array: pa.Array) -> np.ndarray:
    return _bits(array.buffers()[0], array) if array.null_count else np.ones(len(array), bool)


def to_mask(array: pa.BooleanArray) -> np.ndarray:
    """Return the booleans, with null as false."""
    return _bits(array.buffers()[1], array) & is_present(array)


def matches(array: pa.StringArray, pattern: str) -> np.ndarray:
    return to_mask(pc.match_substring_regex(array, pattern))


class WordSet:
    """Finds words in columns. First bytes rule out most columns, more cheaply than hashing each value."""

    def __init__(self, words: Sequence[str]) -> None:
        self._words = string_array(words)
        self._opens_word = np.zeros(256, bool)
        self._opens_word[[word.encode()[0] for word in words if word]] = True
        self._has_empty = "" in words

    def find(self, array: pa.StringArray) -> np.ndarray:
        offsets, data = string_parts(array)
        if len(data) and self._opens_word.take(data.take(offsets[:-1] - offsets[0], mode="clip")).any():
            return to_mask(pc.is_in(array, value_set=self._words))
        return (offsets[1:] == offsets[:-1]) & is_present(array) & self._has_empty


def to_floats(array: pa.DoubleArray) -> np.ndarray:
    """Return a writable copy, with NaN for null."""
    values = np.frombuffer(array.buffers()[1], np.float64, len(array), 8 * array.offset)
    return np.where(is_present(array), values, np.nan) if array.null_count else values.copy()


def from_numpy(values: np.ndarray) -> pa.Array:
    buffer = pa.py_buffer(
        np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
    )
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, buffer])


def null_where(array: pa.Array, mask: np.ndarray) -> pa.Array:
    return pc.if_else(from_numpy(mask), pa.nulls(1, array.type)[0], array) if mask.any() else array
