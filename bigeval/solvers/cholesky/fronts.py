"""Fronts: runs of long columns with similar rows, copied to a dense matrix for BLAS and padded with zeros."""

from collections.abc import Iterator

import numpy as np

from bigeval.kernels import cholesky_numeric as kernels
from bigeval.solvers.cholesky.columns import Columns
from bigeval.solvers.cholesky.symbolic import LONG_COLUMN

FRONT_WIDTH = 256
# The square below a front is handled this many columns at a time, so that it moves while still in cache.
STRIP_WIDTH = 96


def tallest_front(sparse_counts: np.ndarray, size: int) -> int:
    longest = int(sparse_counts.max(initial=0))
    return min(2 * longest + FRONT_WIDTH, size) if longest >= LONG_COLUMN else 0


class Fronts:
    """Room for one front at a time. Kernels see column-major matrices as their row-major transposes."""

    def __init__(self, columns: Columns, size: int) -> None:
        self._columns = columns
        self.tallest = tallest_front(np.diff(columns.starts), size)
        self.place = np.full(size, -1, dtype=np.int32)  # of each row in the open front
        self._rows = np.empty(self.tallest, dtype=np.uint32)
        self._front = np.empty(self.tallest * FRONT_WIDTH)
        self._strip = np.empty(self.tallest * STRIP_WIDTH)

    def find(self, start: int) -> tuple[int, int, np.ndarray]:
        """Return the range of columns and the rows of the next front; at the core, an empty range."""
        starts, rows, _ = self._columns
        first, last, height = kernels.find_front(starts, rows, start, LONG_COLUMN, FRONT_WIDTH, self.place, self._rows)
        return first, last, np.sort(self._rows[:height])

    def open(self, first: int, last: int, rows: np.ndarray) -> np.ndarray:
        """Return a column-major copy of the columns."""
        self.place[rows] = np.arange(len(rows))
        front = self._front[: (last - first) * len(rows)].reshape(last - first, len(rows))
        front.fill(0.0)
        kernels.copy_front(*self._columns, first, self.place, front, True)
        return front.T

    def strips(self, width: int, height: int) -> Iterator[tuple[int, np.ndarray]]:
        """Cover the lower triangle of the square below a front. Yield each strip's top row, and room for it."""
        for top in range(width, height, STRIP_WIDTH):
            across = min(STRIP_WIDTH, height - top)
            yield top, self._strip[: across * (height - top)].reshape(across, height - top).T

    def close(self, first: int, rows: np.ndarray, front: np.ndarray, target: Columns) -> None:
        """Copy a front to the columns of `target`, without its padding."""
        kernels.copy_front(*target, first, self.place, front.T, False)
        self.place[rows] = -1
