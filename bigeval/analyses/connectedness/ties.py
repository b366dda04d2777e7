"""How strongly the groups are tied, as the pedigree or the relationships tell without a solve.

It is only a guide: to the likely partners, to the classes of probing, and to the sets that are worth a solve.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import scipy.sparse

_AT_ONCE = 1 << 20  # pairs


class Ties:
    """The tie of groups g and h is the product of their rows of `shared`, which has a column for each link."""

    def __init__(self, shared: scipy.sparse.csr_array, partners: int) -> None:
        self._shared, self._users, self._partners = shared, shared.T.tocsr(), partners
        self._own = shared.power(2).sum(axis=1)
        self.totals = np.maximum(self.times(np.ones((len(self), 1)))[:, 0], 0.0)

    @classmethod
    def of_parents(cls, information: scipy.sparse.csr_array, partners: int) -> "Ties":
        """`information` is what each group tells of each parent. A parent conducts as a star of resistors does."""
        totals = information.sum(axis=0)
        return cls(
            (information @ scipy.sparse.diags_array(np.where(totals > 0, totals, 1.0) ** -0.5)).tocsr(), partners
        )

    @classmethod
    def of_pairs(cls, pairs: scipy.sparse.csr_array, partners: int) -> "Ties":
        links = scipy.sparse.triu(pairs.maximum(pairs.T), 1, "coo")
        places = np.concatenate(links.coords), np.tile(np.arange(links.nnz), 2)
        shape = pairs.shape[0], links.nnz
        return cls(scipy.sparse.csr_array((np.tile(np.sqrt(links.data), 2), places), shape), partners)

    def __len__(self) -> int:
        return len(self._own)

    def times(self, values: np.ndarray) -> np.ndarray:
        """Sum each group's partners' rows of `values`, weighted by the ties."""
        return self._shared @ (self._users @ values) - self._own[:, None] * values

    def within(self, labels: np.ndarray) -> np.ndarray:
        """Return each group's ties to the others that have its label."""
        users = self._users
        links = np.repeat(np.arange(users.shape[0]), np.diff(users.indptr))
        _, cells = np.unique(links * len(self) + labels[users.indices], return_inverse=True)
        others = np.bincount(cells, users.data)[cells] - users.data
        return np.bincount(users.indices, users.data * others, len(self))

    def to(self, members: np.ndarray) -> np.ndarray:
        """Return each group's ties to those that are flagged."""
        return self.times(members[:, None].astype(float))[:, 0]

    @cached_property
    def nearest(self) -> scipy.sparse.csr_array:
        """The strongest ties of each group, in its row."""
        step = max(1, _AT_ONCE // len(self))
        parts = (slice(first, first + step) for first in range(0, len(self), step))
        return strongest(((some, (self._shared[some] @ self._users).toarray()) for some in parts), self._partners)


def strongest(blocks: Iterable[tuple[slice, np.ndarray]], count: int) -> scipy.sparse.csr_array:
    """Keep the largest positive elements off the diagonal in each row of a matrix, which comes in blocks of rows."""
    kept = []
    for some, rows in blocks:
        np.fill_diagonal(rows[:, some], 0.0)
        best = np.argpartition(-rows, min(count, rows.shape[1]) - 1, axis=1)[:, :count]
        values, starts = np.take_along_axis(rows, best, axis=1).clip(0), best.shape[1] * np.arange(len(rows) + 1)
        kept.append(scipy.sparse.csr_array((values.ravel(), best.ravel(), starts), rows.shape))
    matrix = scipy.sparse.vstack(kept, format="csr")
    matrix.eliminate_zeros()
    return matrix
