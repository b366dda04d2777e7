"""How several right-hand sides lie in vectors: side by side in lanes, or one in each."""

from typing import NamedTuple

import numpy as np

from bigeval.kernels import lanes
from bigeval.kernels.vectors import add_lanes, into_lanes


class Layout(NamedTuple):
    """Lanes that are left over hold zeros."""

    columns: int
    dtype: np.dtype = lanes.PLAIN

    @property
    def parts(self) -> list[slice]:
        """The right-hand sides of each vector."""
        step = int(np.prod(lanes.lane_shape(self.dtype)))
        return [slice(first, min(first + step, self.columns)) for first in range(0, self.columns, step)]

    def zeros(self, length: int) -> np.ndarray:
        return lanes.zeros((len(self.parts), length), self.dtype)

    def pack(self, rows: np.ndarray) -> np.ndarray:
        """Return the vectors for a row of each right-hand side."""
        if not self.dtype.names:
            return rows.astype(np.float64, copy=False)
        vectors = self.zeros(rows.shape[1])
        for vector, own in zip(vectors, (np.ascontiguousarray(rows[part]) for part in self.parts), strict=True):
            into_lanes(own, np.arange(len(own)), np.ones(len(own)), lanes.plain(vector))
        return vectors


def unpacked(vectors: np.ndarray, count: int, dtype: type = np.float64) -> np.ndarray:
    """Return a row for each of so many right-hand sides."""
    if not vectors.dtype.names:
        return vectors.astype(dtype, copy=False)
    rows: np.ndarray = np.zeros((count, vectors.shape[1]), dtype)
    for vector, part in zip(vectors, Layout(count, vectors.dtype).parts, strict=True):
        own = rows[part]
        add_lanes(lanes.plain(vector), np.arange(len(own)), np.ones(len(own)), own)
    return rows
