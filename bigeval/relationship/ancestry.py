"""A22, the pedigree relationships of chosen animals, applied without being formed."""

import functools

import numpy as np

from bigeval.data.store.labels import UNKNOWN
from bigeval.kernels import lanes
from bigeval.relationship.imputation import Imputation, declare_imputation, imputation
from bigeval.relationship.pedigree import Pedigree
from bigeval.runtime.memory_plan import Array, allowance
from bigeval.runtime.threads import Threads


def founders(size: int, precision: np.ndarray | None = None) -> Pedigree:
    unknown = np.full(size, UNKNOWN, np.int32)
    precision = np.ones(size) if precision is None else precision
    return Pedigree(unknown, unknown, 0.5, precision, [], np.empty(0, np.int64), functools.partial(np.zeros, size))


class Ancestry:
    """Only the chosen animals (2) and their other ancestors (1) matter: inv(A22) = A²² - A²¹ inv(A¹¹) A¹².

    `rows` are theirs in the whole pedigree, after those of all groups, and `chosen` are places among these.
    Metafounders are ancestors. Other groups count as zero.
    """

    def __init__(self, pedigree: Pedigree, chosen: np.ndarray, threads: Threads | None = None) -> None:
        shares = np.zeros((pedigree.size, 1))
        shares[chosen] = shares[: pedigree.groups] = 1.0
        self.rows = np.flatnonzero(pedigree.trace_back(shares))
        self.pedigree, self.chosen = pedigree.cut_to(self.rows), np.searchsorted(self.rows, chosen)
        self.size, self._threads = len(self.rows), threads or Threads()
        self._base = self.pedigree.within_groups if pedigree.gamma is None else self.pedigree
        self._is_other = self._base.precision > 0
        self._is_other[self.chosen] = False

    @functools.cached_property
    def imputation(self) -> Imputation:
        return imputation(self._base, self._is_other, self._threads)

    def declare(self) -> Array:
        rows = declare_imputation(int(self._is_other.sum()), self.size).nbytes + 50 * self.size
        return allowance("the genotyped animals' ancestors", rows)

    def times(self, values: np.ndarray) -> np.ndarray:
        """This also takes lanes."""
        return self._base.multiply(self._placed(values))[self.chosen]

    def root_times(self, signs: np.ndarray) -> np.ndarray:
        """Return T signs, where T T' = A22 and T has a column for each row of the ancestry."""
        return self._base.root_times(np.array(signs, order="C"))[self.chosen]

    def root_transposed_times(self, values: np.ndarray) -> np.ndarray:
        return self._base.root_transposed_times(self._placed(values))

    def times_inverse(self, values: np.ndarray) -> np.ndarray:
        placed = self._placed(values)
        self.imputation.fill(placed)
        return self._base.multiply_inverse(placed)[self.chosen]

    def from_groups(self, rows: np.ndarray) -> np.ndarray:
        """Return Q g for the chosen animals, where g are the first of `rows`."""
        return self.pedigree.from_groups(rows[: self.pedigree.groups])[self.chosen]

    def to_groups(self, values: np.ndarray) -> np.ndarray:
        """Return Q' values."""
        return self.pedigree.trace_back(self._placed(values))[: self.pedigree.groups]

    def log_determinant(self) -> float:
        return self._base.log_determinant() + self.imputation.log_determinant

    def _placed(self, values: np.ndarray) -> np.ndarray:
        placed = lanes.zeros((self.size, values.shape[1]), values.dtype if values.dtype.names else lanes.PLAIN)
        placed[self.chosen] = values
        return placed
