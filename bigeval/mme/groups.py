"""The directions in which parent groups move all their descendants: V = [I; Q].

Along them the pedigree gives no resistance, and the fixed effects take up most of the records'. So they hold
every dependency of fixed groups, and are the slowest to converge. V' C V, small and dense, settles both.
"""

import itertools
from functools import partial

import numpy as np

from bigeval.mme.design import Block
from bigeval.mme.fixed import INVOLVED
from bigeval.mme.operator import Operator
from bigeval.runtime.memory_plan import Array
from bigeval.solvers import cholesky
from bigeval.solvers.pcg import Preconditioner, Vectors

# The records inform a group if they give it this precision, in genetic variances, or this share of the best one's.
_PRECISE, _SHARE_OF_BEST = 5.0, 0.05
_ROUNDING = 1e-9


def declare_groups(block: Block) -> Array:
    """V' C V is kept with its factor. Three more copies are in flight while that is made."""
    return Array("parent groups", (block.groups, block.inherited) * 2)


class GroupSpace:
    """Coordinates are (group, inherited effect) pairs, flattened."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._prior = operator, operator.priors[0].by_pedigree
        self._block, pedigree = self._prior.block, self._prior.pedigree
        assert pedigree
        self._shape = (pedigree.groups, self._block.inherited)
        self._terms = [self._block.terms_of(effect) for effect in self._block.effects[: self._block.inherited]]
        matrix, self.unabsorbed = self._project()
        inherited_prior = self._prior.precision[: self._shape[1], : self._shape[1]]
        self.informed = _informed(matrix.diagonal(), self.unabsorbed, inherited_prior.diagonal())
        matrix += np.kron(np.diag(pedigree.precision[: pedigree.groups]), inherited_prior)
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
        self.aliased = self.dropped & ~self.references
        self.undetermined, self.undetermined_fixed = self._involved_with_aliased()

    def precondition(self, inner: Preconditioner, zs: Vectors) -> np.ndarray:
        """Add V inv(V' C V) V' to another preconditioner, as a coarse level (Nicolaides 1987)."""
        corrections = self._operator.threads.run([partial(self._correction, z) for z in zs])
        forms = inner(zs)
        for z, (rows, _) in zip(zs, corrections, strict=True):
            self._block.of(z)[:, : self._shape[1]] += rows
        return forms + [form for _, form in corrections]

    def _correction(self, r: np.ndarray) -> tuple[np.ndarray, float]:
        restricted = self._restrict(r)
        solution = self._solve(restricted)
        return self._expand(solution), float(solution @ restricted)

    def constrain(self, x: np.ndarray) -> None:
        """Move along null vectors until the dropped groups are zero. The fixed part must then be renewed."""
        rows = self._block.of(x)[:, : self._shape[1]]
        rows -= self._expand(self._null_vector(np.where(self.dropped, rows[: self._shape[0]], 0.0).ravel()))

    def constrained(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the same direction with the dropped groups at zero."""
        return coordinates - self._null_vector(coordinates * self.dropped.ravel())

    def response_of_fixed(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the fixed effects that best make up for a move of the groups."""
        p, q = np.zeros((2, self._operator.size))
        self._block.of(p)[:, : self._shape[1]] = self._expand(coordinates)
        terms = list(itertools.chain(*self._terms))
        self._operator.multiply_records(p, q, terms, terms)
        return p[: self._operator.fixed_size].copy()

    def into_range(self, b: np.ndarray) -> np.ndarray:
        """Return b, changed at the dropped groups so that it is orthogonal to the null vectors."""
        x, r = np.zeros((2, len(b)))
        self._operator.residuals([b], [x], [r])
        restricted = self._restrict(r)
        excess = (restricted - self.matrix @ self._solve(restricted)).reshape(self._shape)
        r[:] = b
        self._block.of(r)[: self._shape[0], : self._shape[1]] -= np.where(self.dropped, excess, 0.0)
        return r

    def _null_vector(self, at_dropped: np.ndarray) -> np.ndarray:
        return at_dropped - self._solve(self.matrix @ at_dropped)

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        solution = np.empty(len(rhs))
        solution[self._order] = self._factor.solve(rhs[self._order])
        return solution

    def _expand(self, coordinates: np.ndarray) -> np.ndarray:
        rows = np.zeros((self._block.rows, self._shape[1]))
        rows[: self._shape[0]] = coordinates.reshape(self._shape)
        self._prior.inherit(rows)
        return rows

    def _restrict(self, vector: np.ndarray) -> np.ndarray:
        rows = self._block.of(vector)[:, : self._shape[1]].copy()
        self._prior.trace_back(rows)
        return rows[: self._shape[0]].flatten()

    def _project(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the records' part of V' C V, and its diagonal before the fixed effects are absorbed.

        A group's shares serve all its effects, and the matrix is symmetric, so each product reads one effect
        and writes only that one and those after it.
        """
        (groups, width), inherited = self._shape, self._terms
        matrix, unabsorbed = declare_groups(self._block).zeros(), np.empty(self._shape)
        p, q = np.zeros((2, self._operator.size))
        for group, unit in enumerate(np.eye(groups)):
            self._block.of(p)[:, :width] = self._expand(unit.repeat(width))
            for column, own in enumerate(inherited):
                later = list(itertools.chain(*inherited[column:]))
                unabsorbed[group, column] = self._operator.multiply_records(p, q, own, later)
                found = self._restrict(q).reshape(self._shape)[:, column:]
                matrix[group, column, :, column:], matrix[:, column:, group, column] = found, found
        return matrix.reshape(unabsorbed.size, -1), unabsorbed.ravel()

    def _involved_with_aliased(self) -> tuple[np.ndarray, np.ndarray]:
        """Flag the groups and the fixed levels that a random null vector moves."""
        fixed = self._operator.fixed
        if not self.aliased.any():
            return self.aliased, np.zeros(len(fixed.diagonal), bool)
        root = np.sqrt(self.unabsorbed)
        probe = np.random.default_rng(0).uniform(1, 2, len(root)) / np.where(root > 0, root, np.inf)
        null = self._null_vector(probe * self.aliased.ravel())
        groups = (abs(null) * root > INVOLVED).reshape(self._shape) | self.aliased
        return groups, abs(self.response_of_fixed(null)) * np.sqrt(fixed.diagonal) > INVOLVED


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
