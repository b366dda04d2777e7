"""Solves C X = B. The two engines differ only in their preconditioner: the direct one's is exact."""

import itertools
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from bigeval.kernels.vectors import squared_norm
from bigeval.mme.direct import Direct, Pattern
from bigeval.mme.groups import GroupSpace
from bigeval.mme.operator import Operator
from bigeval.mme.preconditioners import BlockPreconditioner, precondition_block
from bigeval.mme.priors import MarkerPrior
from bigeval.mme.problem import Problem
from bigeval.mme.records import Records
from bigeval.relationship.protocol import Relationship
from bigeval.runtime.memory_plan import Array
from bigeval.runtime.threads import Threads
from bigeval.solvers.pcg import StoppingRule, Vectors, pcg

Shared = TypeVar("Shared")


@dataclass
class Solution:
    """`x` has a row for each right-hand side. `history` has the largest relative residual of each round."""

    x: np.ndarray
    converged: bool = False
    residual: float = np.inf
    history: list[float] = field(default_factory=list)
    products: int = 0  # rounds, summed over the right-hand sides

    @property
    def iterations(self) -> int:
        return len(self.history)


@dataclass
class _AfterSettling(StoppingRule):
    """The markers' rows of a residual count only once all others are within the tolerance."""

    prior: MarkerPrior
    norms: Callable[[np.ndarray], np.ndarray]

    def update(self, column: int, norm: float, r: np.ndarray) -> None:
        if norm <= self.tolerance * self.reference[column]:
            self.prior.settle(r)
            (norm,) = self.norms(r[None])
        super().update(column, norm, r)


class Equations(Operator):
    """Several threads may solve with one of these at once."""

    def __init__(
        self,
        problem: Problem,
        records: Records,
        relationships: Sequence[Relationship | None],
        threads: Threads,
        pattern: Pattern | None = None,
    ) -> None:
        super().__init__(problem, records, relationships, threads)
        self.settings, self.method = problem.solver, "direct" if pattern else "iterative"
        self.by_blocks = self._block_preconditioner(is_needed=not pattern)
        animals = self.design.animal_block
        self.groups = GroupSpace(self) if animals and animals.groups else None
        self.direct = Direct(self, pattern, self.dropped()) if pattern else None
        self.derived: dict[Callable, Any] = {}
        self._deriving = threading.RLock()

    def _block_preconditioner(self, is_needed: bool) -> BlockPreconditioner:
        blocks = self._set_up(precondition_block if is_needed else lambda prior, information: None)
        return BlockPreconditioner(list(filter(None, blocks)), self.threads)

    def shared(self, derive: Callable[["Equations"], Shared]) -> Shared:
        """Return derive(self), made once for all tasks of a stage."""
        with self._deriving:
            if derive not in self.derived:
                self.derived[derive] = derive(self)
            return self.derived[derive]

    def dropped(self) -> np.ndarray:
        """Flag the equations that the constraint sets to zero, and those of fixed levels with no record."""
        design = self.design
        dropped = np.zeros(design.size, bool)
        dropped[: design.fixed_size] = self.fixed.dropped
        if self.groups:
            design.blocks[0].of(dropped)[tuple(map(slice, self.groups.dropped.shape))] = self.groups.dropped
        return dropped

    def precondition(self, zs: Vectors) -> np.ndarray:
        if self.direct:
            return self.direct.precondition(zs)
        return self.groups.precondition(self.by_blocks, zs) if self.groups else self.by_blocks(zs)

    def solve(
        self,
        b: np.ndarray | None = None,
        start: Solution | None = None,
        observe: Callable[[Solution], None] | None = None,
        tolerance: float | None = None,
        *,
        in_range: bool = False,
        max_rounds: int | None = None,
    ) -> Solution:
        """Solve the equations that the constraint keeps, for each row of `b` or else for the data.

        Check `converged` on the result. `start` is improved in place, and `observe` is called after every round.
        `in_range` saves some work where `b` is known to lie in the range of C, as the draws do.
        """
        is_singular = bool(self.groups and self.groups.dropped.any())
        if b is None:
            b = self.right_hand_side()[None]
        elif self.groups and is_singular and not in_range:
            b = np.array([self.groups.into_range(row) for row in b])
        most = max_rounds or self.settings.max_iterations
        solution = self._iterate(b, start, observe, tolerance or self.settings.tolerance, most)
        # A nearly singular G puts a floor under the recomputed residual, in directions that hardly move a solution.
        if solution.iterations < most and not solution.converged:
            solution.converged = any(solution.residual <= prior.rounding for prior in self.priors)
        if self.groups and is_singular:
            for x in solution.x:
                self.groups.constrain(x)
            self.residuals(list(b), list(solution.x), list(np.empty(b.shape)))
        return solution

    def _iterate(
        self,
        b: np.ndarray,
        start: Solution | None,
        observe: Callable[[Solution], None] | None,
        tolerance: float,
        most: int,
    ) -> Solution:
        """A column has converged when |b - C x| <= tolerance |b|, both scaled as if C had a unit diagonal.

        Huge fixed effects would swell |b| and so loosen this rule. Hence |b| counts for at most ten times what is
        left of it once they are absorbed, down to the limit of double precision.
        """
        carried = sum(prior.carried for prior in self.priors)
        vectors, rows = declare_vectors(len(b), self.size + carried), slice(0, self.active + carried)
        x, r, full = start.x if start and not carried else vectors.zeros(), vectors.zeros(), self._norms(b)
        self.begin(list(b), list(vectors.zeros() if start else x), list(r))
        left = self._norms(r) if self.priors else full  # with fixed effects alone, only rounding is left
        reference = np.maximum(np.minimum(full, 10 * left), min(1.0, 1e-13 / tolerance) * full)
        reference[reference == 0] = 1.0
        solution, rule = start or Solution(x), self._stopping_rule(tolerance, reference, left / reference)
        if start and carried:
            x[:, : self.size] = start.x
        solution.x = x[:, : self.size]
        solution.x[full == 0] = 0.0

        def recompute() -> None:
            self.residuals(list(b), list(solution.x), list(r[:, : self.size]))
            rule.relative = self._norms(r) / reference

        if start or not len(rule.unmet):
            recompute()
        # The recurrence drifts from the true residual, so a solve converges only on a recomputed one.
        before = np.inf
        while tolerance < rule.relative.max() < before / 2 and solution.iterations < most:
            before = rule.relative.max()
            r[:, : self.fixed_size] = r[:, self.size :] = 0.0
            rounds = pcg(self.multiply, self.precondition, x[:, rows], r[:, rows], rule, self.threads)
            for _, alphas in itertools.islice(rounds, most - solution.iterations):
                solution.history.append(float(rule.relative.max()))
                solution.products += len(alphas)
                if observe:
                    observe(solution)
            del rounds
            if solution.iterations >= most and len(rule.unmet):
                self.complete(list(b), list(solution.x), list(r))
            else:
                recompute()
        solution.residual = float(rule.relative.max())
        solution.converged = solution.residual <= tolerance
        return solution

    def _stopping_rule(self, tolerance: float, reference: np.ndarray, relative: np.ndarray) -> StoppingRule:
        if not (self.priors and isinstance(prior := self.priors[0], MarkerPrior)):
            return StoppingRule(self.scale, tolerance, reference, relative)
        scale = np.pad(self.scale, (0, prior.carried))
        prior.marker_rows(scale)[:] = 0.0
        return _AfterSettling(scale, tolerance, reference, relative, prior, self._norms)

    def _norms(self, rows: np.ndarray) -> np.ndarray:
        pieces = self.threads.pieces(0, self.size)
        tasks = [partial(squared_norm, row[at], self.scale[at]) for row in rows for at in pieces]
        return np.sqrt(np.reshape(self.threads.run(tasks), (len(rows), -1)).sum(axis=1))


def declare_vectors(count: int, length: int) -> Array:
    """A solve has five of these: b, x, r, p and q."""
    return Array("the solver's vectors", (count, length))
