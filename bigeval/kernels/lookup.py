"""The products of packed.py through tables, in which a byte of four calls is one lookup.

They are several times as fast where a processor lacks AVX-512. An operand has lanes for the columns of each animal.
`calls[group]` has eight bytes for each animal, and `tables` has ENTRIES.
"""

import numpy as np

from bigeval.kernels.jit import inline, kernel

_BYTES, _CODES = 8, 256
ENTRIES = _BYTES * _CODES


@inline
def _centred(call: int, mean: float) -> float:
    return 0.0 if call == 3 else call - mean


@inline
def _entry(row: np.ndarray, animal: int, byte: int) -> np.uint64:
    return np.uint64(_CODES * byte) + np.uint64(row[np.uint64(_BYTES * animal + byte)])


@kernel
def add_product(
    calls: np.ndarray, means: np.ndarray, effects: np.ndarray, tables: np.ndarray, sums: np.ndarray
) -> None:
    """sums += (calls - means) @ effects."""
    for group in range(len(calls)):
        for byte in range(_BYTES):
            j, table = 4 * (_BYTES * group + byte), tables[_CODES * byte :]
            table[0] = 0.0
            for place in range(4):  # each marker makes four entries of every one so far
                for call in range(3, -1, -1):
                    added = _centred(call, means[j + place]) * effects[j + place]
                    for code in range(1 << 2 * place):
                        table[(call << 2 * place) + code] = table[code] + added
        row = calls[group]
        for i in range(len(sums)):
            total = sums[i]
            for byte in range(_BYTES):
                total += tables[_entry(row, i, byte)]
            sums[i] = total


@kernel
def transposed_product(
    calls: np.ndarray, means: np.ndarray, values: np.ndarray, tables: np.ndarray, out: np.ndarray
) -> None:
    """out = (calls - means)' @ values."""
    for group in range(len(calls)):
        for entry in range(ENTRIES):
            tables[entry] = 0.0
        row = calls[group]
        for i in range(len(values)):
            value = values[i]
            for byte in range(_BYTES):
                tables[_entry(row, i, byte)] += value
        for byte in range(_BYTES):
            j, table = 4 * (_BYTES * group + byte), tables[_CODES * byte :]
            for place in range(3, -1, -1):  # each marker folds four entries into one
                total = 0.0 * table[0]
                for call in range(4):
                    of_call = 0.0 * table[0]
                    for code in range(1 << 2 * place):
                        of_call += table[(call << 2 * place) + code]
                        if call:
                            table[code] += table[(call << 2 * place) + code]
                    total += _centred(call, means[j + place]) * of_call
                out[j + place] = total
