"""Calls at two bits each: 0, 1 or 2 copies of the counted allele, or MISSING, from a byte's low bits up."""

import numpy as np

from bigeval.kernels.calls import group_by_animal, recode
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
    out = np.empty(calls.shape, np.uint8)
    recode(calls.ravel(), np.array(codes), out.ravel())
    return out


def as_words(calls: np.ndarray, animals: int) -> np.ndarray:
    """Turn packed rows of markers into words[group, animal], each with an animal's calls at GROUP markers."""
    rows = np.empty((GROUP * -(-len(calls) // GROUP), -(-animals // 32)), np.uint64)
    rows.view(np.uint8)[: len(calls), : calls.shape[1]] = calls
    rows.view(np.uint8)[len(calls) :] = 85 * MISSING
    words = np.empty((len(rows) // GROUP, animals), np.uint64)
    group_by_animal(rows, words)
    return words
