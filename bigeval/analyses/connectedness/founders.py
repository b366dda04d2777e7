"""Q: each animal's share of genes from the founders of each group. Only Q' is ever applied.

An animal belongs to a group by the share of its records that lie there, in any year and of any trait. Without records,
it belongs by the mean of its progeny's shares. Its q is the mean of its parents', and an unknown parent counts as the
animal's own belonging. With no pedigree, q = K f / (f' K f), where f averages the group's animals.
"""

from collections.abc import Iterator

import numpy as np

from bigeval.analyses.trait_records import own_effect
from bigeval.kernels import lanes
from bigeval.kernels.belonging import count_progeny, hand_down
from bigeval.kernels.rows import divide_rows
from bigeval.mme.chunks import NOT_OBSERVED
from bigeval.mme.design import NONE, Design, Effect
from bigeval.mme.equations import Equations
from bigeval.mme.one_trait import UNIT
from bigeval.mme.problem import Problem
from bigeval.mme.records import Pass
from bigeval.relationship.pedigree import Pedigree

_KINDS = ("animal", "sire", "maternal")
_AT_ONCE = 8  # groups, in a product with K


def has_pedigree(problem: Problem) -> bool:
    dataset = problem.dataset
    return dataset.pedigree is not None and problem.design.blocks[0].matrices[0] not in dataset.matrices


def pedigree_of(equations: Equations) -> Pedigree:
    """Reduced equations keep only the parents in their prior."""
    related = equations.first_relationship
    pedigree = related if isinstance(related, Pedigree) else equations.priors[0].by_pedigree.pedigree
    assert pedigree
    return pedigree


def _recorded(design: Design) -> Effect:
    """Return the effect whose level is the animal that a record belongs to."""
    effects = filter(None, (own_effect(design, trait) for trait in range(len(design.means))))
    return min(effects, key=lambda effect: _KINDS.index(effect.term.kind))


class Belonging:
    """Vectors have an element for each row of the genetic effects, or for each level of the group."""

    def __init__(self, equations: Equations) -> None:
        design, self._records, self._relationship = equations.design, equations.records, equations.first_relationship
        block, slot = design.blocks[0], _recorded(design).slot
        self._animals, self._groups = (
            np.array([[0, *each, 1]]) for each in ((slot, NONE, block.groups), (design.group_slot, NONE, 0))
        )
        self.counts = np.zeros(block.rows, np.int32)
        for chunk in equations.records.chunks():
            animals = chunk.levels[slot]
            np.add.at(self.counts, block.groups + animals[(animals >= 0) & (chunk.levels[design.group_slot] >= 0)], 1)

    def to_groups(self, vectors: np.ndarray, levels: int) -> np.ndarray:
        """Sum, over each group's records, what the vectors have for their animals."""
        sums = lanes.zeros((len(vectors), levels), lanes.doubled(vectors.dtype))
        return self._sum(self._animals, vectors, self._groups, sums)

    def of_groups(self, weights: np.ndarray) -> np.ndarray:
        """Return how far each animal belongs, by its own records, to each row of weights on the levels."""
        rows = self._sum(self._groups, weights, self._animals, np.zeros((len(weights), len(self.counts))))
        return rows / np.maximum(self.counts, 1)

    def through_matrix(self, vectors: np.ndarray, levels: int) -> np.ndarray:
        """Return b' K v for each vector v, with b the belonging to each level."""
        related = np.ascontiguousarray(self._relationship.multiply(np.ascontiguousarray(vectors.T)))
        divide_rows(related, self.counts.astype(np.float64))
        return self.to_groups(np.ascontiguousarray(related.T), levels)

    def _sum(self, sources: np.ndarray, vectors: np.ndarray, targets: np.ndarray, outs: np.ndarray) -> np.ndarray:
        work = Pass(sources, targets, UNIT)
        for chunk in self._records.chunks():
            plain = chunk._replace(root_weights=NOT_OBSERVED, patterns=chunk.patterns[:0], observed=NOT_OBSERVED)
            for x, out in zip(vectors, outs, strict=True):
                work.apply(plain, x, out)
        return outs


class Descent(Belonging):
    """Belonging by a pedigree, which also reaches the ancestors."""

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self._pedigree = pedigree = pedigree_of(equations)
        count_progeny(pedigree.links, pedigree.groups, self.counts)

    def through_pedigree(self, vectors: np.ndarray, levels: int) -> np.ndarray:
        """Return Q' v for each vector v, which is used up."""
        pedigree = self._pedigree
        for vector in vectors:
            pedigree.trace_back(vector[: pedigree.size, None])
            hand_down(pedigree.links, pedigree.groups, self.counts, vector)
        return self.to_groups(vectors, levels)


def relationships_of_groups(equations: Equations, levels: np.ndarray, count: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield some rows of F' K F at a time, where F averages the animals of each of these `levels`, out of `count`."""
    belonging, sizes = equations.shared(Belonging), group_sizes(equations, count)[levels]
    for first in range(0, len(levels), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        vectors = belonging.of_groups((levels[some, None] == np.arange(count)) / sizes[some, None])
        yield some, belonging.through_matrix(vectors, count)[:, levels] / sizes


def group_sizes(equations: Equations, count: int) -> np.ndarray:
    """Return the animals of each level, counted by how far they belong to it. A level with none counts as 1."""
    belonging = equations.shared(Belonging)
    sizes = belonging.to_groups(1 / np.maximum(belonging.counts[None], 1), count)[0]
    return np.where(sizes > 0, sizes, 1.0)
