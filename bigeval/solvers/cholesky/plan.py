"""Planning a factorisation from a matrix's pattern, and carrying it out for given values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bigeval.solvers.cholesky.dense import factor_dense, require_finite
from bigeval.solvers.cholesky.factor import Factor

if TYPE_CHECKING:
    from scipy.sparse import csc_array

    from bigeval.solvers.cholesky.symbolic import Structure

# Up to here a dense factor takes less time than loading Numba, which is why it is imported late.
LARGEST_DENSE = 400


class Plan:
    """The order of elimination for one pattern, and what factoring in that order will cost.

    Attributes:
        nonzeros: of the factor, diagonal included.
        flops: the sum of the squares of its column counts.
        bytes_needed: the most memory that `factor` allocates at one time.
        inverse_bytes: the most that `Factor.selected_inverse` allocates beside the factor.
    """

    def __init__(self, lower: csc_array, structure: Structure | None) -> None:
        self._starts = lower.indptr.copy()
        self._rows = lower.indices.copy()
        self._structure = structure
        size = lower.shape[0]
        counts = np.arange(1, size + 1) if structure is None else structure.counts
        self.nonzeros: int = int(counts.sum(dtype=np.int64))
        self.flops: float = float(np.square(counts, dtype=np.float64).sum())
        self.bytes_needed: int
        self.inverse_bytes: int
        if structure is None:
            self.bytes_needed, self.inverse_bytes = 24 * size**2, 8 * size * (size + 4)
        else:
            from bigeval.solvers.cholesky import numeric, takahashi

            self.bytes_needed, self.inverse_bytes = numeric.peak_bytes(structure), takahashi.peak_bytes(structure)

    def factor(self, lower: csc_array, tolerance: float = 1e-9) -> Factor:
        """Factor a matrix with the analysed pattern.

        An equation is dropped if its pivot is at most `tolerance` times its diagonal.
        """
        lower = _canonical(lower)
        if not (np.array_equal(lower.indptr, self._starts) and np.array_equal(lower.indices, self._rows)):
            raise ValueError("The matrix does not have the pattern that was analysed.")
        if self._structure is None:
            triangle = lower.toarray()
            return factor_dense(triangle + np.tril(triangle, -1).T, tolerance)

        from bigeval.solvers.cholesky.numeric import factor_sparse

        entries = np.require(lower.data, np.float64, ["C", "W"])
        require_finite(entries)
        return factor_sparse(self._structure, entries, lower.diagonal(), tolerance)


def analyse(lower: csc_array, last: int = 0) -> Plan:
    """Order a positive semi-definite matrix, given its lower triangle with the diagonal.

    Only the pattern is used, explicit zeros included. Nothing of the factor's size is allocated.
    The `last` equations stay last, so that they are the ones to be dropped if they depend on others.
    """
    lower = _canonical(lower)
    filled = np.flatnonzero(np.diff(lower.indptr))
    if (lower.indices[lower.indptr[filled]] < filled).any():
        raise ValueError("The matrix has entries above the diagonal. Pass its lower triangle.")
    if lower.shape[0] <= LARGEST_DENSE:
        return Plan(lower, None)

    from bigeval.solvers.cholesky.symbolic import find_structure

    return Plan(lower, find_structure(lower.indptr, lower.indices, last))


def _canonical(lower: csc_array) -> csc_array:
    """Return the matrix in compressed columns, with rows sorted and repeated entries summed."""
    if lower.shape[0] != lower.shape[1]:
        raise ValueError(f"The matrix must be square, but has shape {lower.shape}.")
    lower = lower.tocsc()
    if not lower.has_canonical_format:
        lower = lower.copy()
        lower.sum_duplicates()
    return lower
