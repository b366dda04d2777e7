"""Products with dosages[marker, animal] less each marker's mean. Sums are in double precision."""

import numpy as np

from bigeval.kernels.jit import inline, kernel


@inline
def _centred(dosage: float, mean: float) -> float:
    return 0.0 if np.isnan(dosage) else dosage - mean


@kernel
def add_product(dosages: np.ndarray, mean: np.ndarray, effects: np.ndarray, out: np.ndarray) -> None:
    """out[column, animal] += Z effects."""
    for j in range(len(dosages)):
        row, centre = dosages[j], mean[j]
        for column in range(len(out)):
            effect, sums = effects[j, column], out[column]
            for i in range(len(row)):
                sums[i] += _centred(row[i], centre) * effect


@kernel
def transposed_product(dosages: np.ndarray, mean: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """out[marker, column] = Z' columns[column]."""
    for j in range(len(dosages)):
        row, centre = dosages[j], mean[j]
        for column in range(len(columns)):
            total, values = 0.0, columns[column]
            for i in range(len(row)):
                total += _centred(row[i], centre) * values[i]
            out[j, column] = total
