"""The fixed effects' block X' inv(R) X, factored so that the solver can absorb it."""

import numpy as np
import scipy.sparse

from bigeval.solvers import cholesky

# A null vector's entry, on the scale of a unit diagonal, that rounding cannot explain.
INVOLVED = 1e-6


def without(lower: scipy.sparse.csc_array, dropped: np.ndarray) -> scipy.sparse.csc_array:
    """Empty the rows and columns of dropped equations, in place."""
    lower.data[dropped[lower.indices] | np.repeat(dropped, np.diff(lower.indptr))] = 0.0
    lower.eliminate_zeros()
    return lower


class FixedBlock:
    def __init__(self, lower: scipy.sparse.csc_array, references: np.ndarray) -> None:
        self.diagonal = lower.diagonal()
        lower = without(lower, references)
        self._factor = cholesky.analyse(lower).factor(lower)
        self.log_determinant = self._factor.log_determinant
        self.dropped = self._factor.dependent
        # Dependencies that the data hold beyond those of the model's form.
        self.aliased = self.dropped & ~references & (self.diagonal > 0)
        self.undetermined = self._involved_with_aliased(lower)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._factor.solve(rhs)

    def _involved_with_aliased(self, lower: scipy.sparse.csc_array) -> np.ndarray:
        """A random null vector is nonzero at just the levels that the constraint leaves open."""
        if not self.aliased.any():
            return self.aliased
        root = np.sqrt(self.diagonal)
        probe = np.zeros(len(root))
        probe[self.aliased] = np.random.default_rng(0).uniform(1, 2, self.aliased.sum()) / root[self.aliased]
        null = probe - self.solve(lower @ probe + lower.T @ probe - self.diagonal * probe)
        return abs(null) * root > INVOLVED
