"""H, the relationships of all animals given those of the genotyped ones (Aguilar et al. 2010).

Without the part Q g that parent groups pass on, the genotyped animals' values are s = L α, with Var(α) = I and
L L' = G. The others follow from the pedigree: given s, their mean is B s, where B = A[:, 2] inv(A22). The dense route
takes the Cholesky factor of G as L. On the marker route α starts with the marker effects, which the equations carry
(Liu et al. 2014). Metafounders are no such groups: G covers their part, and they count among the ancestors.
"""

import abc
import functools

import numpy as np
import scipy.sparse

from bigeval.relationship.ancestry import Ancestry
from bigeval.relationship.pedigree import Pedigree
from bigeval.relationship.protocol import Relationship, Signs, column_batches

# The least share of A22 in G, so that G has an inverse. It moves breeding values by about 1e-7 genetic SD.
LEAST_BLEND = 1e-7


def pedigree_of(relationship: Relationship | None) -> Pedigree | None:
    if isinstance(relationship, SingleStep):
        return relationship.pedigree
    return relationship if isinstance(relationship, Pedigree) else None


def diagonal_from_groups(relationship: Relationship) -> np.ndarray | float:
    """Return what random groups or metafounders add to Var(u - Q g), for the rows of the pedigree."""
    pedigree = pedigree_of(relationship)
    if isinstance(relationship, SingleStep) and relationship.pedigree.gamma is not None:
        return relationship.diagonal_from_metafounders
    return pedigree.diagonal_from_groups if pedigree else 0.0


class SingleStep(abc.ABC):
    sources: int  # the length of α
    markers: int  # how many of α follow the animals as rows of their own
    rounding: float  # the relative error that a product with the inverse may have

    def __init__(self, pedigree: Pedigree, genotyped: np.ndarray, ancestry: Ancestry) -> None:
        """`genotyped` are rows of the pedigree."""
        self.pedigree, self.genotyped, self.ancestry = pedigree, genotyped, ancestry
        self.base = pedigree.within_groups if pedigree.gamma is None else pedigree  # of which A22 is a part
        self.groups_apart = pedigree.groups * (pedigree.gamma is None)

    @abc.abstractmethod
    def root_times(self, sources: np.ndarray) -> np.ndarray:
        """Return L α."""

    @abc.abstractmethod
    def root_transposed_times(self, values: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def rest_times(self, values: np.ndarray) -> np.ndarray:
        """Multiply by the part of G that is not due to the α among the unknowns."""

    @abc.abstractmethod
    def genomic_log_determinant(self) -> float:
        """Return that of the covariance of s and the marker effects."""

    @abc.abstractmethod
    def diagonal(self) -> np.ndarray | None: ...

    @abc.abstractmethod
    def inverse_diagonal(self) -> np.ndarray | None: ...

    @abc.abstractmethod
    def sparse_inverse(self) -> scipy.sparse.csr_array | None: ...

    @abc.abstractmethod
    def genomic_precision(self, s: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what the genotypes add to inv(A) u for the genotyped animals, and the product's rows of α."""

    @property
    def size(self) -> int:
        return self.pedigree.size + self.markers

    @property
    def rank(self) -> int:
        return self.pedigree.rank + self.markers

    @functools.cached_property
    def diagonal_from_metafounders(self) -> np.ndarray:
        """Under H their part is not independent of the rest, and adds 2 Cov(u, g) Q' - Q Var(g) Q'."""
        pedigree, diagonal = self.pedigree, np.zeros(self.pedigree.size)
        for batch in column_batches(pedigree.groups, self.size):
            units = np.eye(self.size, batch.stop - batch.start, -batch.start)
            columns = self.multiply(units)[: pedigree.size]
            diagonal += np.einsum("ij,ij->i", 2 * columns - pedigree.from_groups(columns), pedigree.from_groups(units))
        return diagonal

    def extend(self, s: np.ndarray) -> np.ndarray:
        """Return B s."""
        if len(s) == self.pedigree.size:
            return self.placed(s)
        values = self.base.multiply(self.placed(self.ancestry.times_inverse(s)))
        values[self.genotyped] = s
        return values

    def restrict(self, values: np.ndarray) -> np.ndarray:
        """Return B' values."""
        if len(values) == len(self.genotyped):
            return values[self.genotyped]
        others = values.copy()
        others[self.genotyped] = 0.0
        return values[self.genotyped] + self.ancestry.times_inverse(self.base.multiply(others)[self.genotyped])

    def without_groups(self, u: np.ndarray) -> np.ndarray:
        """Return s."""
        s = u[self.genotyped]
        return s - self.ancestry.from_groups(u) if self.groups_apart else s

    def add_to_rows(self, values: np.ndarray, out: np.ndarray) -> None:
        """The transpose of `without_groups`."""
        out[self.genotyped] += values
        if self.groups_apart:
            out[: self.groups_apart] -= self.ancestry.to_groups(values)

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        animals, own = np.split(rows, [self.pedigree.size])
        restricted = self.restrict(animals)
        sources = self.root_transposed_times(restricted)
        sources[: self.markers] += own
        change = self.root_times(sources) - self.ancestry.times(restricted)
        return np.concatenate([self.pedigree.multiply(animals) + self.extend(change), sources[: self.markers]])

    def multiply_inverse(self, rows: np.ndarray) -> np.ndarray:
        animals, sources = np.split(rows, [self.pedigree.size])
        added, own = self.genomic_precision(self.without_groups(animals), sources)
        product = self.pedigree.multiply_inverse(animals)
        self.add_to_rows(added, product)
        return np.concatenate([product, own]) if self.markers else product

    def draw(self, signs: Signs, columns: int) -> tuple[np.ndarray, np.ndarray]:
        animals, _ = self.pedigree.draw(signs, columns)
        sources = signs(self.sources, columns)
        change = self.root_times(sources) - self.without_groups(animals)
        effects = np.concatenate([animals + self.extend(change), sources[: self.markers]])
        return effects, self.multiply_inverse(effects)

    def log_determinant(self) -> float:
        return self.pedigree.log_determinant() - self.ancestry.log_determinant() + self.genomic_log_determinant()

    def placed(self, values: np.ndarray) -> np.ndarray:
        placed = np.zeros((self.pedigree.size, values.shape[1]))
        placed[self.genotyped] = values
        return placed
