"""Substitution with the sparse columns of a Cholesky factor.

Each row of `work` is one system. In the kernels that solve many together, each column is.
"""

import numpy as np

from bigeval.kernels.jit import kernel


@kernel
def substitute_forward(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, work: np.ndarray) -> None:
    for system in range(len(work)):
        vector = work[system]
        for column in range(len(starts) - 1):
            solved = vector[column] / values[starts[column]]
            vector[column] = solved
            for at in range(np.uint64(starts[column] + 1), np.uint64(starts[column + 1])):
                vector[rows[at]] -= values[at] * solved


@kernel
def substitute_back(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    order: np.ndarray,
    work: np.ndarray,
    solution: np.ndarray,
) -> None:
    """Finish systems whose core is solved, and write them to `solution` in the original order."""
    for system in range(len(work)):
        vector = work[system]
        for column in range(len(starts) - 2, -1, -1):
            total = vector[column]
            for at in range(np.uint64(starts[column] + 1), np.uint64(starts[column + 1])):
                total -= values[at] * vector[rows[at]]
            vector[column] = total / values[starts[column]]
        for column in range(len(order)):
            solution[system, order[column]] = vector[column]


@kernel
def substitute_forward_together(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, work: np.ndarray) -> None:
    for column in range(len(starts) - 1):
        own, pivot = np.uint64(column), values[starts[column]]
        for system in range(work.shape[1]):
            work[own, system] /= pivot
        for at in range(np.uint64(starts[column] + 1), np.uint64(starts[column + 1])):
            row, value = rows[at], values[at]
            for system in range(work.shape[1]):
                work[row, system] -= value * work[own, system]


@kernel
def substitute_back_together(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, work: np.ndarray) -> None:
    for column in range(len(starts) - 2, -1, -1):
        own, pivot = np.uint64(column), values[starts[column]]
        for at in range(np.uint64(starts[column] + 1), np.uint64(starts[column + 1])):
            row, value = rows[at], values[at]
            for system in range(work.shape[1]):
                work[own, system] -= value * work[row, system]
        for system in range(work.shape[1]):
            work[own, system] /= pivot


@kernel
def interleave(rhs: np.ndarray, places: np.ndarray, work: np.ndarray, inwards: bool) -> None:
    """Copy the rows of `rhs` to the columns of `work`, with the equations at their `places`; or back."""
    for equation in range(len(places)):
        place = places[equation]
        for system in range(len(rhs)):
            if inwards:
                work[place, system] = rhs[system, equation]
            else:
                rhs[system, equation] = work[place, system]
