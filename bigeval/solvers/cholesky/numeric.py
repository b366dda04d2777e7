"""The numerical factorisation: sparse columns, dense fronts among them, and the dense core.

A column that is eliminated alone is queued, and later columns pull its update when their turn comes
(left-looking). A run of long columns with similar rows is copied to a dense front, factored by BLAS,
and pushes its update at once (right-looking). Fronts are padded with zeros, but the factor is not.
"""

import numpy as np

from bigeval.kernels import cholesky_numeric as kernels
from bigeval.kernels.cholesky_symbolic import fill_columns
from bigeval.solvers.cholesky import blas
from bigeval.solvers.cholesky.columns import Columns
from bigeval.solvers.cholesky.dense import factor_core, factor_panel, pivot_floors
from bigeval.solvers.cholesky.factor import Factor
from bigeval.solvers.cholesky.fronts import FRONT_WIDTH, STRIP_WIDTH, Fronts, tallest_front
from bigeval.solvers.cholesky.symbolic import Structure, invert


def peak_bytes(structure: Structure) -> int:
    """Return a close upper bound on the memory that a factorisation allocates."""
    size = len(structure.order)
    sparse = 12 * int(structure.counts[: structure.core_start].sum(dtype=np.int64))
    core = 8 * (size - structure.core_start) ** 2
    fronts = 8 * tallest_front(structure.counts[: structure.core_start], size) * (FRONT_WIDTH + STRIP_WIDTH)
    return sparse + core + fronts + 96 * size + 2**17


def factor_sparse(structure: Structure, entries: np.ndarray, diagonal: np.ndarray, tolerance: float) -> Factor:
    """Factor the matrix with these stored `entries` and this `diagonal`, both in their original order."""
    diagonal = diagonal[structure.order].astype(np.float64, copy=False)
    elimination = _Elimination(structure, entries, diagonal, tolerance)
    core_start = structure.core_start
    done = 0
    while done < core_start:
        first, last, rows = elimination.fronts.find(done)
        elimination.pull_updates(done, first, eliminate=True)
        if first < last:
            elimination.pull_updates(first, last, eliminate=False)
            elimination.eliminate_front(first, last, rows)
        done = last
    elimination.pull_updates(core_start, len(diagonal), eliminate=False)
    factor_core(elimination.core, elimination.floors[core_start:], elimination.dropped[core_start:])
    return Factor(elimination.core, elimination.dropped, structure.order, elimination.columns)


def _assemble(structure: Structure, entries: np.ndarray, diagonal: np.ndarray) -> tuple[Columns, np.ndarray]:
    """Lay the matrix out in the shape of its factor."""
    graph, order, parent, counts, core_start = structure
    starts = np.zeros(core_start + 1, dtype=np.int64)
    np.cumsum(counts[:core_start], dtype=np.int64, out=starts[1:])
    columns = Columns(starts, np.empty(starts[-1], dtype=np.uint32), np.zeros(starts[-1]))
    core = np.zeros((len(order) - core_start,) * 2)
    ends = starts[:-1].copy()
    fill_columns(*graph, entries, diagonal, order, invert(order), parent, ends, *columns[1:], core)
    return columns, core.T


class _Elimination:
    """A factorisation under way. Kernels see column-major matrices as their row-major transposes."""

    def __init__(self, structure: Structure, entries: np.ndarray, diagonal: np.ndarray, tolerance: float) -> None:
        size = len(diagonal)
        self.floors = pivot_floors(diagonal, tolerance)
        self.columns, self.core = _assemble(structure, entries, diagonal)
        self.dropped = np.zeros(size, dtype=np.bool_)
        self._queues = (
            np.full(size, -1, dtype=np.int32),
            np.empty(size, dtype=np.int32),
            np.empty(size, dtype=np.int64),
        )
        self._sums = np.zeros(size)
        self.fronts = Fronts(self.columns, size)

    def pull_updates(self, first: int, last: int, *, eliminate: bool) -> None:
        """Apply queued updates to a range of columns, and if asked eliminate each in turn."""
        kernels.pull_updates(
            *self.columns,
            self.core.T,
            first,
            last,
            eliminate,
            self.floors,
            self.dropped,
            *self._queues,
            self._sums,
        )

    def eliminate_front(self, first: int, last: int, rows: np.ndarray) -> None:
        front = self.fronts.open(first, last, rows)
        factor_panel(front, self.floors[first:last], self.dropped[first:last])
        for top, strip in self.fronts.strips(last - first, len(rows)):
            blas.multiply(strip, front[top:], front[top : top + strip.shape[1]])
            kernels.push_update(*self.columns, self.core.T, rows[top:], self.fronts.place, strip.T)
        self.fronts.close(first, rows, front, self.columns)
