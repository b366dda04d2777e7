"""The dense route: the relationships of the genotyped animals are held as one Cholesky factor."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

from bigeval.relationship.ancestry import Ancestry
from bigeval.relationship.pedigree import Pedigree
from bigeval.relationship.protocol import column_batches
from bigeval.relationship.single_step import SingleStep


def unit_columns(size: int, batch: slice) -> np.ndarray:
    return np.eye(size, batch.stop - batch.start, -batch.start)


def add_operator(matrix: np.ndarray, weight: float, times: Callable[[np.ndarray], np.ndarray], rows: int) -> None:
    """Add a multiple of a symmetric operator, whose work arrays have so many `rows`, to a matrix."""
    for batch in column_batches(len(matrix), rows):
        matrix[batch] += weight * times(unit_columns(len(matrix), batch)).T


def lower_root(symmetric: np.ndarray) -> np.ndarray | None:
    """Overwrite a matrix with its Cholesky factor; or return None if it is not positive definite."""
    columns = symmetric if symmetric.flags.f_contiguous else symmetric.T
    root, failed = scipy.linalg.lapack.dpotrf(columns, lower=True, overwrite_a=True)
    return None if failed else root


def inverse_from_root(root: np.ndarray) -> np.ndarray:
    inverse, _ = scipy.linalg.lapack.dpotri(root, lower=True)
    for batch in column_batches(len(root), len(root)):
        inverse[batch, batch.start :] += np.triu(inverse[batch.start :, batch].T, 1)
    return inverse


def solve_with_root(root: np.ndarray, values: np.ndarray) -> np.ndarray:
    return scipy.linalg.cho_solve((root, True), values, check_finite=False)


class DenseRoute(SingleStep):
    markers = 0

    def __init__(self, pedigree: Pedigree, genotyped: np.ndarray, ancestry: Ancestry, root: np.ndarray) -> None:
        super().__init__(pedigree, genotyped, ancestry)
        self.root, self.sources = root, len(root)
        pivots = root.diagonal() ** 2
        self.rounding = 1e-13 * pivots.max() / pivots.min()

    def root_times(self, sources: np.ndarray) -> np.ndarray:
        return self.root @ sources

    def root_transposed_times(self, values: np.ndarray) -> np.ndarray:
        return self.root.T @ values

    def rest_times(self, values: np.ndarray) -> np.ndarray:
        return self.root @ (self.root.T @ values)

    def genomic_log_determinant(self) -> float:
        return 2 * float(np.log(self.root.diagonal()).sum())

    def diagonal(self) -> np.ndarray | None:
        return None if self._diagonal is None else self._diagonal.copy()

    def inverse_diagonal(self) -> np.ndarray:
        rows, added = self._added_precision()
        diagonal = self.pedigree.inverse_diagonal()
        diagonal[rows] += added.diagonal()
        return diagonal

    def sparse_inverse(self) -> scipy.sparse.csr_array:
        rows, added = self._added_precision()
        counts = np.zeros(self.size + 1, np.int64)
        counts[rows + 1] = len(rows)
        order = np.argsort(rows)
        elements = added[np.ix_(order, order)].ravel(), np.tile(rows[order], len(rows)), counts.cumsum()
        return self.pedigree.sparse_inverse() + scipy.sparse.csr_array(elements, (self.size, self.size))

    def genomic_precision(self, s: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return solve_with_root(self.root, s) - self.ancestry.times_inverse(s), sources

    @functools.cached_property
    def _diagonal(self) -> np.ndarray | None:
        """H = A + B (L L' - A22) B'."""
        diagonal = self.pedigree.diagonal()
        if diagonal is None:
            return None
        for batch in column_batches(self.sources, self.size):
            units = unit_columns(self.sources, batch)
            diagonal += (self.extend(self.root[:, batch]) ** 2).sum(axis=1)
            diagonal -= (self.extend(units) * self.base.multiply(self.placed(units))).sum(axis=1)
        return diagonal

    def _added_precision(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of the groups and the genotyped animals, and what inv(H) adds to inv(A) there."""
        added = inverse_from_root(self.root)
        add_operator(added, -1.0, self.ancestry.times_inverse, self.size)
        groups = self.groups_apart
        if groups:
            batches = column_batches(groups, self.size)
            shares = np.hstack([self.without_groups(unit_columns(self.size, batch)) for batch in batches])  # -Q
            side = added @ shares
            added = np.block([[shares.T @ side, side.T], [side, added]])
        return np.concatenate([np.arange(groups), self.genotyped]), (added + added.T) / 2
