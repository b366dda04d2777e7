"""A22, the pedigree relationships of chosen animals, applied without being formed."""

import functools

import numpy as np
import scipy.sparse

from bigeval.data.store.labels import UNKNOWN
from bigeval.relationship.pedigree import Pedigree
from bigeval.runtime.memory_plan import Array, allowance
from bigeval.solvers import cholesky


def founders(size: int, precision: np.ndarray | None = None) -> Pedigree:
    unknown = np.full(size, UNKNOWN, np.int32)
    precision = np.ones(size) if precision is None else precision
    return Pedigree(unknown, unknown, 0.5, precision, [], np.empty(0, np.int64), functools.partial(np.zeros, size))


class Ancestry:
    """Only the chosen animals (2) and their other ancestors (1) matter: inv(A22) = A²² - A²¹ inv(A¹¹) A¹²."""

    def __init__(self, pedigree: Pedigree, chosen: np.ndarray) -> None:
        shares = np.zeros((pedigree.size, 1))
        shares[chosen] = 1.0
        kept = pedigree.groups + np.flatnonzero(pedigree.trace_back(shares)[pedigree.groups :, 0])
        place = np.full(pedigree.size + 1, UNKNOWN, np.int32)  # the last stands for an unknown parent
        place[kept] = np.arange(len(kept))
        sire, dam = place[pedigree.sire[kept]], place[pedigree.dam[kept]]
        no_groups = np.empty(0, np.int64)
        self._pedigree = Pedigree(sire, dam, pedigree.dam_share, pedigree.precision[kept], [], no_groups, None)
        self._chosen = place[chosen]
        self._others = np.setdiff1d(np.arange(len(kept)), self._chosen, assume_unique=True)
        self.rows = len(kept)
        self._deviations = self._pedigree.precision[:, None] ** -0.5

    @functools.cached_property
    def factor(self) -> cholesky.Factor | None:
        """Of A¹¹."""
        if not len(self._others):
            return None
        lower = self._among_others()
        return cholesky.analyse(lower).factor(lower, 1e-14)

    def declare(self) -> Array:
        """Only an ordering tells what the factor will take."""
        factor = cholesky.analyse(self._among_others()).bytes_needed if len(self._others) else 0
        return allowance("the genotyped animals' ancestors", factor + 100 * self.rows)

    def times(self, values: np.ndarray) -> np.ndarray:
        return self._pedigree.multiply(self._placed(values))[self._chosen]

    def root_times(self, signs: np.ndarray) -> np.ndarray:
        """Return T signs, where T T' = A22 and T has a column for each row of the ancestry."""
        return self._pedigree.inherit(np.ascontiguousarray(signs * self._deviations))[self._chosen]

    def root_transposed_times(self, values: np.ndarray) -> np.ndarray:
        return self._pedigree.trace_back(self._placed(values)) * self._deviations

    def times_inverse(self, values: np.ndarray) -> np.ndarray:
        placed = self._placed(values)
        if self.factor:
            placed[self._others] = -self.factor.solve(self._pedigree.multiply_inverse(placed)[self._others].T).T
        return self._pedigree.multiply_inverse(placed)[self._chosen]

    def log_determinant(self) -> float:
        return self._pedigree.log_determinant() + (self.factor.log_determinant if self.factor else 0.0)

    def _among_others(self) -> scipy.sparse.csc_array:
        return scipy.sparse.tril(self._pedigree.sparse_inverse()[self._others][:, self._others], format="csc")

    def _placed(self, values: np.ndarray) -> np.ndarray:
        placed = np.zeros((self._pedigree.size, values.shape[1]))
        placed[self._chosen] = values
        return placed
