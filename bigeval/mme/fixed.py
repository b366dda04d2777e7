"""The fixed effects' block X' inv(R) X: a factor for those that are absorbed, and a preconditioner for the others."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from bigeval.kernels import lanes
from bigeval.kernels.lanes import plain
from bigeval.mme.cross_products import SlotPair, slot_pairs
from bigeval.mme.design import NONE, Design, Effect
from bigeval.mme.overlap import SHARED, Overlap
from bigeval.solvers import cholesky

# A null vector's entry, on the scale of a unit diagonal, that rounding cannot explain.
INVOLVED = 1e-6


def without(lower: scipy.sparse.csc_array, dropped: np.ndarray) -> scipy.sparse.csc_array:
    """Return a copy in which the rows and columns of dropped equations are empty."""
    lower = lower.copy()
    lower.data[dropped[lower.indices] | np.repeat(dropped, np.diff(lower.indptr))] = 0.0
    lower.eliminate_zeros()
    return lower


def fixed_pairs(design: Design, absorbed: list[Effect], iterated: list[Effect]) -> list[SlotPair]:
    """The elements that a `FixedBlock` is made from. An iterated level meets only itself, in all traits."""
    classes = [[effect for effect in iterated if effect.slot == slot] for slot in {each.slot for each in iterated}]
    return [pair for effects in (absorbed, *classes) for pair in slot_pairs(design, effects)]


class Aliased(NamedTuple):
    """Fixed equations that are known to depend on others, beyond the references of the model's form."""

    flags: np.ndarray
    anchors: np.ndarray  # for each level, a dropped one with which it can move at no cost, or NONE

    @classmethod
    def none(cls, size: int) -> "Aliased":
        return cls(np.zeros(size, bool), np.full(size, NONE))


class FixedBlock:
    def __init__(
        self, lower: scipy.sparse.csc_array, iterated: list[Effect], references: np.ndarray, aliased: Aliased
    ) -> None:
        self.diagonal = lower.diagonal()
        self.is_absorbed = np.ones(len(references), bool)
        for effect in iterated:
            self.is_absorbed[effect.equations] = False
        self._rows = np.flatnonzero(self.is_absorbed) if iterated else slice(0, len(references))
        absorbed = without(lower, references | aliased.flags)
        absorbed = absorbed[:, self._rows][self._rows] if iterated else absorbed
        self._factor = cholesky.analyse(absorbed).factor(absorbed)
        self.log_determinant = self._factor.log_determinant
        self.dropped = references.copy()
        self.dropped[self._rows] = self._factor.dependent
        self.iterated = IteratedClasses(lower, iterated, references, aliased) if iterated else None
        if self.iterated:
            self.dropped[self.iterated.rows] = self.iterated.dropped
        self.idle = np.flatnonzero(self.is_absorbed | self.dropped)  # the rows that the rounds leave alone
        # Dependencies that the data hold beyond those of the model's form.
        self.aliased = self.dropped & ~references & (self.diagonal > 0)
        self.undetermined = self.aliased.copy()
        self.undetermined[self._rows] |= _involved_with(
            (self.aliased & ~aliased.flags)[self._rows], absorbed, self._factor
        )
        if self.iterated:
            self.undetermined[self.iterated.rows] |= self.iterated.undetermined

    def absorb(self, x: np.ndarray, sums: np.ndarray, b: np.ndarray | None = None) -> None:
        """Solve for the absorbed rows of x. `sums` has what the rest of x adds to those rows of C x."""
        rhs = -plain(sums)[self._rows] if b is None else plain(b)[self._rows] - plain(sums)[self._rows]
        plain(x)[self._rows] = self._factor.solve(rhs.T).T


class ShardedBlock:
    """Absorbs by block elimination. A shard eliminates its own levels, so that only the shared ones travel."""

    def __init__(self, whole: FixedBlock, lower: scipy.sparse.csc_array, overlap: Overlap) -> None:
        self._whole, self._team = whole, overlap.team
        is_solved = whole.is_absorbed & ~whole.dropped
        self._own, self._shared = (
            np.flatnonzero(is_solved & (overlap.owners == at)) for at in (self._team.rank, SHARED)
        )
        self._meeting = (lower[:, self._own][self._shared] + lower[:, self._shared][self._own].T).tocsr()
        own = lower[:, self._own][self._own]
        self._factor = cholesky.analyse(own).factor(own, tolerance=0.0) if len(self._own) else None

    def absorb(self, x: np.ndarray, sums: np.ndarray, b: np.ndarray | None = None) -> None:
        """`sums` has what this shard's records add."""
        own, shared = (-plain(sums)[rows].astype(np.float64) for rows in (self._own, self._shared))
        if b is not None:
            own += plain(b)[self._own]
            shared += plain(b)[self._shared] * self._team.is_lead
        own = self._factor.solve(own.T).T if self._factor else own
        shared -= self._meeting @ own
        self._team.add(shared)
        pulls = lanes.zeros(len(self._whole.dropped), lanes.doubled(x.dtype))
        plain(pulls)[self._shared] = -shared
        self._whole.absorb(x, pulls)
        plain(x)[self._own] += own


def absorber(whole: FixedBlock, lower: scipy.sparse.csc_array, overlap: Overlap) -> FixedBlock | ShardedBlock:
    return whole if overlap.team.size == 1 else ShardedBlock(whole, lower, overlap)


class IteratedClasses:
    """inv(M) = P inv(D) P', where D has a block for each level, and P subtracts from each level its anchor.

    Holding one level of thousands at zero would leave the others nearly free to move together, and cost many rounds.
    With P, the rounds are those of the equations without that constraint.
    """

    def __init__(
        self, lower: scipy.sparse.csc_array, effects: list[Effect], references: np.ndarray, aliased: Aliased
    ) -> None:
        anchors, equations = aliased.anchors.copy(), [np.arange(len(references))[each.equations] for each in effects]
        for own in equations:
            if len(held := own[references[own]]) == 1:
                anchors[own[anchors[own] == NONE]] = held
        self.rows = np.sort(np.concatenate(equations))
        anchors = np.where(anchors == NONE, NONE, np.searchsorted(self.rows, anchors))[self.rows]
        is_dropped, size = (references | aliased.flags)[self.rows], len(self.rows)
        self._blocks = without(lower[:, self.rows][self.rows], is_dropped & (anchors != np.arange(size)))
        self._factor = cholesky.analyse(self._blocks).factor(self._blocks)
        self.dropped = self._factor.dependent | is_dropped
        within = self._factor.dependent & ~is_dropped & (self._blocks.diagonal() > 0)  # as a slope on one record
        self.undetermined = _involved_with(within, self._blocks, self._factor) & ~is_dropped
        tied = np.flatnonzero((anchors != NONE) & ~self._factor.dependent & ~self._factor.dependent[anchors])
        self._ties = scipy.sparse.csr_array((np.ones(len(tied)), (tied, anchors[tied])), (size, size))
        kept = scipy.sparse.diags_array(1.0 * ~self.dropped)
        self._shift = (kept - kept @ self._ties).tocsr()
        self._shift_transposed = self._shift.T.tocsr()

    def precondition(self, vector: np.ndarray) -> np.ndarray:
        """Replace r by inv(M) r in these rows, and return r' inv(M) r."""
        r = self._shift_transposed @ plain(vector)[self.rows]
        z = self._factor.solve(r.T).T
        plain(vector)[self.rows] = self._shift @ z
        return np.einsum("i...,i...->...", r, z)

    def log_determinant(self) -> float:
        """Return log|M| = log|D| - log|V' D V|, where V spans the null space of P."""
        among = scipy.sparse.tril(
            self._ties.T @ (self._blocks + scipy.sparse.tril(self._blocks, -1).T) @ self._ties, format="csc"
        )
        return self._factor.log_determinant - cholesky.analyse(among).factor(among).log_determinant


def _involved_with(aliased: np.ndarray, lower: scipy.sparse.csc_array, factor: cholesky.Factor) -> np.ndarray:
    """A random null vector is nonzero at just the levels that the constraint leaves open."""
    if not aliased.any():
        return aliased
    root, probe = np.sqrt(lower.diagonal()), np.zeros(len(aliased))
    probe[aliased] = np.random.default_rng(0).uniform(1, 2, aliased.sum()) / root[aliased]
    null = probe - factor.solve(lower @ probe + lower.T @ probe - root**2 * probe)
    return abs(null) * root > INVOLVED
