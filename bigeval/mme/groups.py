"""The directions in which parent groups move all their descendants: V = [I; Q].

Along them the pedigree gives no resistance, and the fixed effects take up most of the records'. So they hold
every dependency of fixed groups, and are the slowest to converge. V' C V, small and dense, settles both.
Its blocks between traits are left out. That changes no dependency, and dependencies.py makes the rest once for all
variances.
"""

import weakref

import numpy as np

from bigeval.kernels.lanes import plain
from bigeval.mme.design import Block
from bigeval.mme.fixed import INVOLVED
from bigeval.mme.operator import Operator
from bigeval.relationship.dense import unit_columns
from bigeval.relationship.pedigree import Pedigree
from bigeval.relationship.protocol import Relationship, column_batches
from bigeval.relationship.single_step import SingleStep
from bigeval.runtime.memory_plan import Array
from bigeval.solvers import cholesky

# The records inform a group if they give it this precision, in genetic variances, or this share of the best one's.
_PRECISE, _SHARE_OF_BEST = 5.0, 0.05
_ROUNDING = 1e-9
_WEIGHT = 0.3  # of the coarse level under a plain pedigree, where it need only lift the slowest directions


def declare_groups(block: Block) -> Array:
    """V' C V is kept with its factor. Three more copies are in flight while that is made."""
    return Array("parent groups", (block.groups, block.inherited) * 2)


class GroupSpace:
    """Coordinates are (group, inherited effect) pairs, flattened."""

    def __init__(self, operator: Operator) -> None:
        self._operator: Operator = weakref.proxy(operator)  # a cycle would keep replaced equations in memory
        self._prior = operator.active_priors[0].by_pedigree
        self._block, pedigree = self._prior.block, self._prior.pedigree
        assert pedigree
        self._weight = _WEIGHT if operator.active_priors[0] is self._prior else 1.0
        self._shape = (pedigree.groups, self._block.inherited)
        matrix, self.unabsorbed = self._information()
        inherited, span = np.s_[: self._shape[1], : self._shape[1]], operator.priors[0].span
        self.informed = _informed(matrix.diagonal(), self.unabsorbed, self._prior.precision[inherited].diagonal())
        self._projector = span.projector[inherited] if span.is_reduced and not pedigree.has_fixed_groups else None
        self.along = _along_groups(operator.first_relationship, pedigree)
        matrix += np.kron(self.along, operator.stiff_precision[inherited])
        self.references = np.zeros(self._shape, bool)
        if pedigree.has_fixed_groups:
            chosen = operator.constraint.reference_group
            rows = _default_references(pedigree.group_sizes, self.informed) if chosen is None else chosen
            self.references[rows, np.arange(self._shape[1])] = True
        # Of dependent groups the last is dropped, so the reference comes last, after the next largest.
        self._order = np.lexsort((pedigree.group_sizes.repeat(self._shape[1]), self.references.ravel()))
        scale = np.maximum(self.unabsorbed, matrix.diagonal())
        self._factor = cholesky.factor_dense(matrix[np.ix_(self._order, self._order)], scale=scale[self._order])
        self.matrix = matrix
        self.dropped = np.zeros(self._shape, bool)
        self.dropped.flat[self._order] = self._factor.dependent
        self.dropped_equations = self._block.start + np.argwhere(self.dropped) @ np.array([self._block.width, 1])
        units = np.arange(len(matrix))[:, None] == np.flatnonzero(self.dropped)
        self._null = units - self._solve(matrix[:, self.dropped.ravel()])  # a null vector for each dropped one
        self.aliased = self.dropped & ~self.references
        self.undetermined, self.undetermined_fixed = self._involved_with_aliased()

    def correction(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return inv(V' C V) V' r and its form: a coarse level, on a space like that which Nicolaides (1987) deflates.

        The dropped rows of r are filled so that it lies in the range of C, and `add` moves z along the null vectors
        until those rows are zero. The rounds are then those of the equations without the constraint, which are fewer.
        """
        restricted = self._prior.to_groups(r, self._operator.threads)
        restricted = restricted.reshape(-1, *restricted.shape[2:])
        plain(r)[self.dropped_equations] = -self._null.T @ restricted
        solution = self._weight * self._solve(restricted)
        return solution, (solution * restricted).sum(axis=0)

    def add(self, correction: np.ndarray, z: np.ndarray) -> None:
        correction = correction - self._null @ plain(z)[self.dropped_equations]
        amounts = correction.reshape(*self._shape, *correction.shape[1:])
        if self._projector is not None:
            amounts = np.einsum("ga...,ab->gb...", amounts, self._projector)
        self._prior.add_from_groups(amounts, z, self._operator.threads)

    def null_move(self) -> np.ndarray:
        """Return a random move that the fixed effects make up for, by group and inherited effect."""
        of_groups = self._operator.dependencies.null_of_groups.ravel()
        of_dropped = self._null @ np.random.default_rng(0).uniform(1, 2, self._null.shape[1])
        return (of_dropped + self.constrained(of_groups) / (abs(of_groups).max() or 1.0)).reshape(self._shape)

    def constrained(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the same direction with the dropped groups at zero."""
        return coordinates - self._null @ coordinates[self.dropped.ravel()]

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        solution = np.empty(rhs.shape)
        solution[self._order] = self._factor.solve(rhs[self._order].T).T
        return solution

    def _information(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the records' part of V' C V, and its diagonal before the fixed effects are absorbed."""
        operator, places = self._operator, np.arange(np.prod(self._shape)).reshape(self._shape)
        matrix, unabsorbed = declare_groups(self._block).zeros().reshape(places.size, -1), np.zeros(places.size)
        for trait, found in enumerate(operator.dependencies.groups):
            own = places[:, found.columns].ravel()
            precision = self._precision(trait)
            matrix[np.ix_(own, own)], unabsorbed[own] = precision * found.matrix, precision * found.unabsorbed
        return matrix, unabsorbed

    def _precision(self, trait: int) -> float:
        """Return the mean of the trait's element of inv(R)."""
        operator = self._operator
        carrier = operator.design.carrier(trait)
        return operator.fixed.diagonal[carrier.equations].sum() / operator.dependencies.groups[trait].weight

    def _involved_with_aliased(self) -> tuple[np.ndarray, np.ndarray]:
        """Flag the groups and the fixed levels that a random null vector moves."""
        fixed, known = self._operator.fixed, self._operator.dependencies
        if not (self.aliased.any() or known.null.any()):
            return self.aliased, np.zeros(len(fixed.diagonal), bool)
        root, of_fixed, of_groups = np.sqrt(self.unabsorbed), known.null.copy(), known.null_of_groups.copy()
        for effect in self._operator.design.fixed:
            of_fixed[effect.equations] /= np.sqrt(self._precision(effect.trait))
        of_groups /= np.sqrt([self._precision(effect.trait) for effect in self._block.effects[: self._shape[1]]])
        probe = np.random.default_rng(0).uniform(1, 2, len(root)) / np.where(root > 0, root, np.inf)
        null = self._null @ (probe * self.aliased.ravel())[self.dropped.ravel()] + self.constrained(of_groups.ravel())
        groups = (abs(null) * root > INVOLVED).reshape(self._shape) | self.aliased
        moved = of_fixed + known.response_of_fixed(null.reshape(self._shape) - of_groups)
        return groups, abs(moved) * np.sqrt(fixed.diagonal) > INVOLVED


def _along_groups(relationship: Relationship, pedigree: Pedigree) -> np.ndarray:
    """Return V' inv(K) V. Genotypes resist a move of metafounders."""
    if pedigree.gamma is None or not isinstance(relationship, SingleStep):
        return pedigree.group_precision
    ancestry, along = relationship.ancestry, pedigree.group_precision.copy()
    for batch in column_batches(pedigree.groups, ancestry.size):
        units = unit_columns(pedigree.groups, batch)
        at_rest = np.zeros((relationship.markers, units.shape[1]))
        along[:, batch] += ancestry.to_groups(relationship.genomic_precision(ancestry.from_groups(units), at_rest)[0])
    return (along + along.T) / 2


def _informed(absorbed: np.ndarray, unabsorbed: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Flag the groups that the records inform, by effect. The arguments are diagonals."""
    absorbed, unabsorbed = absorbed.reshape(-1, len(prior)), unabsorbed.reshape(-1, len(prior))
    # The fixed effects take up all that is known of a sole group with records.
    information = np.where((absorbed > _ROUNDING * unabsorbed).any(axis=0), absorbed, unabsorbed)
    return information >= np.minimum(_PRECISE * prior, _SHARE_OF_BEST * information.max(axis=0))


def _default_references(sizes: np.ndarray, informed: np.ndarray) -> np.ndarray:
    """Return the largest informed group for each effect: the same one for all, if there is one."""
    everywhere = informed.all(axis=1, keepdims=True)
    return (sizes[:, None] * (informed & everywhere if everywhere.any() else informed)).argmax(axis=0)
