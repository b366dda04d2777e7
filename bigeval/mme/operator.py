"""The coefficient matrix C = W' inv(R) W + inv(G) of the mixed model equations, where W = [X Z], as an operator.

They are Henderson's (1975), as in equations 1 and 2 of Holmes, Dodds and Lee (2017).
With the fixed effects absorbed, the solver sees only the Schur complement of their block: a vector's fixed part is
always the exact solution for its random part, so that the fixed rows of C x - b are zero.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from bigeval.kernels.vectors import subtract_from
from bigeval.mme.chunks import Chunk
from bigeval.mme.components import split_components
from bigeval.mme.cross_products import OwnInformation, lower_triangle, slot_pairs, sum_over_records
from bigeval.mme.design import Design, Effect, effect_table
from bigeval.mme.fixed import FixedBlock
from bigeval.mme.priors import Prior, prior_of
from bigeval.mme.problem import Problem
from bigeval.mme.records import Pass, Records
from bigeval.mme.residual import Residual
from bigeval.relationship.protocol import Relationship
from bigeval.runtime.memory_plan import Array
from bigeval.runtime.threads import Threads
from bigeval.solvers.pcg import Vectors

Built = TypeVar("Built")


def declare_scale(design: Design) -> Array:
    return Array("the preconditioner", (design.size,), np.float32)


class Operator:
    """The products with C. `Equations` completes it."""

    fixed: FixedBlock

    def __init__(
        self, problem: Problem, records: Records, relationships: Sequence[Relationship | None], threads: Threads
    ) -> None:
        design, variances = problem.design, problem.variances
        self.design, self.records, self.constraint, self.threads = design, records, problem.constraint, threads
        self.size, self.fixed_size = design.size, design.fixed_size
        self.variances, self.residual = variances, Residual.of(design, variances)
        self.components = split_components(design, relationships, variances)
        structures = zip(design.blocks, relationships, strict=True)
        self.priors = [prior_of(block, variances, related, design.size) for block, related in structures]

        fixed, random = effect_table(design.fixed), effect_table(design.random)
        self.effects = everything = np.concatenate([fixed, random])
        self._data_to_all = Pass(everything[:0], everything, self.residual, observed=True)
        self._random_to_fixed = Pass(random, fixed, self.residual)
        self._fixed_to_random = Pass(fixed, random, self.residual)
        self._all_to_random = Pass(everything, random, self.residual)
        self._all_to_all = Pass(everything, everything, self.residual)
        self.active = self.size  # the rows that the rounds work on; any others are absorbed
        # One over the root of C's diagonal: residuals are measured as if that diagonal were 1.
        self.scale = declare_scale(design).zeros()

    def _sum_records(self, own: list[OwnInformation]) -> tuple[scipy.sparse.csc_array, np.ndarray]:
        """Fill `own`. Return the fixed block that is to be absorbed, and the fixed part of C's diagonal."""
        pairs = slot_pairs(self.design, self.design.fixed)
        sum_over_records([*own, *pairs], self.chunks(), self.residual.inverses, self.threads)
        lower = lower_triangle(pairs, self.fixed_size)
        return lower, lower.diagonal()

    def _set_up(self, build: Callable[[Prior, np.ndarray], Built]) -> list[Built]:
        """Factor the fixed block and fill `scale`. Meanwhile, build on what each block learns from its records."""
        own = [OwnInformation(block) for block in self.design.blocks]
        lower, diagonal = self._sum_records(own)

        def factor_fixed() -> None:
            self.fixed = FixedBlock(lower, self.constraint.references)
            kept = ~self.fixed.dropped
            self.scale[: self.fixed_size][kept] = diagonal[kept] ** -0.5

        def prepare(prior: Prior, sums: OwnInformation) -> Built:
            prior.write_scale(sums.table, self.scale)
            return build(prior, sums.table)

        tasks: list[Callable[[], Any]] = [partial(prepare, *each) for each in zip(self.priors, own, strict=True)]
        tasks.append(factor_fixed)
        return self.threads.run(tasks)[:-1]

    def chunks(self, *, observed: bool = False) -> Iterator[Chunk]:
        """Yield all chunks in order, weighed for the residual variances. Each is valid until the next."""
        return map(self.residual.weigh, self.records.chunks(observed=observed))

    def absorbed_log_determinant(self) -> float:
        return self.fixed.log_determinant

    def right_hand_side(self) -> np.ndarray:
        """Return W' inv(R) y, with the traits centred."""
        rhs = np.zeros(self.size)
        self.records.product(self._data_to_all, [rhs], [rhs])
        return rhs

    def multiply(self, ps: Vectors, qs: Vectors) -> np.ndarray:
        """Absorb the fixed part of each p, set q = C p, and return each p' C p."""
        return self._absorb(ps, qs, None) + self.records.product(self._all_to_random, ps, qs)

    def multiply_records(self, p: np.ndarray, q: np.ndarray, sources: list[Effect], targets: list[Effect]) -> float:
        """Do as `multiply` does, without inv(G), from some random effects to others.

        Return p' W' inv(R) W p before absorption.
        """
        to_fixed, to_random = self._random_to_fixed, self._all_to_random
        if len(sources) < len(self.design.random):
            to_fixed = replace(to_fixed, sources=effect_table(sources))
            to_random = Pass(effect_table([*self.design.fixed, *sources]), effect_table(targets), self.residual)
        q[: self.active] = 0.0
        (form,) = self.records.product(to_fixed, [p], [q])
        self._solve_fixed([p], [q], None)
        self.records.product(to_random, [p], [q])
        return float(form)

    def begin(self, bs: Vectors, xs: Vectors, rs: Vectors) -> None:
        """Given x and r of zeros, solve for the fixed part of each x, and set r = b - C x in the rounds' rows."""
        self._solve_fixed(xs, rs, bs)
        self.records.product(self._fixed_to_random, xs, rs)
        self._subtract_from(bs, rs, self.fixed_size, self.size)

    def complete(self, bs: Vectors, xs: Vectors, scratch: Vectors) -> None:
        """Solve for the rows of each x beyond `active`, which the rounds leave behind."""

    def residuals(self, bs: Vectors, xs: Vectors, rs: Vectors) -> None:
        """Solve for the fixed part of each x, and set r = b - C x in every row but the dropped fixed ones."""
        self._absorb(xs, rs, bs)
        self._finish_residuals(bs, xs, rs)

    def _finish_residuals(self, bs: Vectors, xs: Vectors, rs: Vectors) -> None:
        """Each r holds inv(G) x so far."""
        self.records.product(self._all_to_all, xs, rs)
        self._subtract_from(bs, rs, 0, self.size)
        for r in rs:
            r[: self.fixed_size][self.fixed.dropped] = 0.0

    def _subtract_from(self, bs: Vectors, rs: Vectors, start: int, stop: int) -> None:
        pieces = self.threads.pieces(start, stop)
        self.threads.run([partial(subtract_from, b[at], r[at]) for b, r in zip(bs, rs, strict=True) for at in pieces])

    def _absorb(self, xs: Vectors, outs: Vectors, bs: Vectors | None) -> np.ndarray:
        """Set the fixed part of each x, and start each product: zero in the fixed rows, inv(G) x elsewhere.

        Return each x' inv(G) x.
        """
        fixed = slice(0, self.fixed_size)
        prior_forms = np.zeros((len(xs), len(self.priors)))

        def multiply_prior(column: int, index: int) -> None:
            prior_forms[column, index] = self.priors[index].multiply(xs[column], outs[column])

        for out in outs:
            out[fixed] = 0.0
        # The pedigree pass writes other rows than this pass over the records, so the two overlap.
        priors = [partial(multiply_prior, *at) for at in np.ndindex(prior_forms.shape)]
        if any(prior.uses_threads for prior in self.priors):
            while priors:
                priors.pop()()
        self.records.product(self._random_to_fixed, xs, outs, priors)
        self._solve_fixed(xs, outs, bs)
        return prior_forms.sum(axis=1)

    def _solve_fixed(self, xs: Vectors, outs: Vectors, bs: Vectors | None) -> None:
        """The fixed rows of each out hold what the rest of x adds to them, and are left zero."""
        fixed = slice(0, self.fixed_size)
        for column, (x, out) in enumerate(zip(xs, outs, strict=True)):
            x[fixed] = self.fixed.solve(-out[fixed] if bs is None else bs[column][fixed] - out[fixed])
            out[fixed] = 0.0
