"""The selected inverse of a sparse factor: the factorisation retraced from the core to the first column.

The recurrence is that of Takahashi, Fagan and Chin (1973).
"""

import numpy as np

from bigeval.kernels import cholesky_inverse as kernels
from bigeval.solvers.cholesky import blas
from bigeval.solvers.cholesky.columns import Columns
from bigeval.solvers.cholesky.fronts import FRONT_WIDTH, STRIP_WIDTH, Fronts, tallest_front
from bigeval.solvers.cholesky.inverse import invert_triangle
from bigeval.solvers.cholesky.symbolic import Structure


def peak_bytes(structure: Structure) -> int:
    """Return a close upper bound on the memory that an inversion allocates beside the factor."""
    size, counts = len(structure.order), structure.counts[: structure.core_start]
    sparse = 8 * int(counts.sum(dtype=np.int64))
    core = 8 * (size - structure.core_start) ** 2
    tallest = tallest_front(counts, size)
    fronts = 8 * (tallest * (2 * FRONT_WIDTH + STRIP_WIDTH) + min(tallest, FRONT_WIDTH) ** 2)
    return sparse + core + fronts + 48 * size + 2**17


def invert_columns(factor: Columns, core: np.ndarray, dropped: np.ndarray) -> Columns:
    """Return the sparse columns of the inverse, given its `core`. `dropped` is in the order of elimination."""
    size, core_start = len(dropped), len(factor.starts) - 1
    inverse = Columns(factor.starts, factor.rows, np.zeros(len(factor.values)))
    fronts = Fronts(factor, size)
    front_starts, in_front = [], np.zeros(core_start, dtype=np.bool_)
    last = 0
    while last < core_start:
        first, last, _ = fronts.find(last)
        in_front[first:last] = True
        if first < last:
            front_starts.append(first)
    queues = np.full(size, -1, dtype=np.int32), np.empty(size, dtype=np.int32), np.empty(size, dtype=np.int64)
    kernels.enqueue(factor.starts, factor.rows, in_front, *queues)
    spread, work = np.zeros(size), np.empty(fronts.tallest * FRONT_WIDTH)

    def sweep(first: int, last: int, *, finish: bool) -> None:
        kernels.sweep_back(*factor, inverse.values, core.T, first, last, finish, dropped, *queues, spread)

    sweep(core_start, size, finish=False)
    done = core_start
    for start in reversed(front_starts):
        first, last, rows = fronts.find(start)
        sweep(last, done, finish=True)
        front = fronts.open(first, last, rows)
        inverted = work[: front.size].reshape(front.shape, order="F")
        _invert_front(fronts, rows, front, dropped[first:last], inverse, core, inverted)
        fronts.close(first, rows, inverted, inverse)
        sweep(first, last, finish=False)
        done = first
    sweep(0, done, finish=True)
    return inverse


def _invert_front(
    fronts: Fronts,
    rows: np.ndarray,
    front: np.ndarray,
    dropped: np.ndarray,
    inverse: Columns,
    core: np.ndarray,
    out: np.ndarray,
) -> None:
    """With U = L21 inv(L11): Z21 = -Z22 U, and Z11 = inv(L11 L11') - U' Z21. U overwrites L21."""
    height, width = front.shape
    # A dropped equation's row must not reach U; the identity's column is there already.
    for equation in np.flatnonzero(dropped):
        front[equation, :equation] = 0.0
    out[:width] = invert_triangle(front[:width], dropped)
    out[width:] = 0.0
    blas.divide(front[width:], front[:width])
    for top, strip in fronts.strips(width, height):
        kernels.gather_strip(*inverse, core.T, rows[top:], fronts.place, strip.T)
        across = strip.shape[1]
        blas.subtract_product(out[top:], strip, front[top : top + across])
        blas.subtract_product(out[top : top + across], strip[across:], front[top + across :], transpose_left=True)
    blas.subtract_product(out[:width], front[width:], out[width:], transpose_left=True)
