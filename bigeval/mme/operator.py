"""The coefficient matrix C = W' inv(R) W + inv(G) of the mixed model equations, where W = [X Z], as an operator.

They are Henderson's (1975), as in equations 1 and 2 of Holmes, Dodds and Lee (2017).
Fixed effects are absorbed, and the solver sees only the Schur complement of their block: their part of a vector is
always the exact solution for the rest, so that their rows of C x - b are zero. Classes whose factor would be too large
are iterated on with the random effects; absorption.py chooses. Any vector may hold lanes.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from bigeval.kernels import lanes
from bigeval.kernels.lanes import plain
from bigeval.kernels.rows import times
from bigeval.kernels.vectors import subtract_from
from bigeval.mme.chunks import Chunk
from bigeval.mme.components import split_components
from bigeval.mme.cross_products import OwnInformation, lower_triangle, sum_over_records
from bigeval.mme.dependencies import Dependencies
from bigeval.mme.design import Design, effect_table
from bigeval.mme.fixed import FixedBlock, absorber, fixed_pairs
from bigeval.mme.narrow import Narrow, narrow_block
from bigeval.mme.overlap import SharedEquations
from bigeval.mme.priors import Prior, prior_of
from bigeval.mme.problem import Problem
from bigeval.mme.records import Pass, Records
from bigeval.mme.residual import Residual
from bigeval.mme.span import Span, completed
from bigeval.relationship.protocol import Relationship
from bigeval.runtime.memory_plan import Array
from bigeval.runtime.threads import Threads
from bigeval.solvers.pcg import Vectors, zero_forms

Built = TypeVar("Built")


def declare_scale(design: Design) -> Array:
    return Array("the preconditioner", (design.size,), np.float32)


class Operator:
    """The products with C. `Equations` completes it."""

    fixed: FixedBlock

    def __init__(
        self,
        problem: Problem,
        records: Records,
        relationships: Sequence[Relationship | None],
        dependencies: Dependencies,
        threads: Threads,
    ) -> None:
        design, variances = problem.design, problem.variances
        self.design, self.records, self.constraint, self.threads = design, records, problem.constraint, threads
        self.size, self.fixed_size, self.dependencies = design.size, design.fixed_size, dependencies
        self._has_categories = bool(design.model.threshold_traits) and problem.working is None
        self.variances, self.residual = variances, Residual.of(design, variances)
        self.components = split_components(design, relationships, variances)
        self._overlap = problem.overlap
        self.team, self.shared_rows = self._overlap.team, SharedEquations(self._overlap, design)
        self.narrow, self.has_fixed_groups = Narrow.of(design, variances), problem.has_fixed_groups
        self.relationships = relationships
        structures = zip(design.blocks, relationships, self.shared_rows.blocks, strict=True)
        self.priors = [
            prior_of(block, variances, related, shared, design.size) for block, related, shared in structures
        ]
        self.absorbed, self._iterated = problem.absorption.split(design.fixed)
        absorbed, others = effect_table(self.absorbed), effect_table([*self._iterated, *design.random])
        self.effects = everything = effect_table(design.effects)
        self._data_to_all = Pass(everything[:0], everything, self.residual, observed=True)
        self._to_absorbed = Pass(others, absorbed, self.residual)
        self._from_absorbed = Pass(absorbed, others, self.residual)
        self._to_others = Pass(everything, others, self.residual)
        self._all_to_all = Pass(everything, everything, self.residual)
        # The rows that the rounds work on, and the priors of those alone. Any others are absorbed.
        self.active, self.active_priors = self.size, self.priors
        # One over the root of C's diagonal: residuals are measured as if that diagonal were 1.
        self.scale = declare_scale(design).zeros()

    @property
    def first_relationship(self) -> Relationship:
        """That of the genetic effects, where the model has any."""
        return next(iter(self.components.values())).relationship

    @property
    def stiff_precision(self) -> np.ndarray:
        """That of a row of the first block, for coarse levels. It resists a move that no factor can make."""
        return Span.joined(completed(self.variances[name]) for name in self.design.blocks[0].matrices).precision

    def _sum_records(self, own: list[OwnInformation]) -> tuple[scipy.sparse.csc_array, np.ndarray]:
        """Fill `own`. Return the fixed block that is to be factored, and the fixed part of C's diagonal."""
        pairs = fixed_pairs(self.design, self.absorbed, self._iterated)
        sum_over_records([*own, *pairs], self.chunks(), self.residual.inverses, self.threads)
        lower = self.team.total(lower_triangle(pairs, self.fixed_size))
        return lower, lower.diagonal()

    def _set_up(self, build: Callable[[Prior, Prior, np.ndarray], Built]) -> list[Built]:
        """Factor the fixed block and fill `scale`. Meanwhile, build on what each block learns from its records."""
        own = [OwnInformation(each.block, each.span.loadings if each.span.is_reduced else None) for each in self.priors]
        lower, diagonal = self._sum_records(own)

        def factor_fixed() -> None:
            self.fixed = FixedBlock(lower, self._iterated, self.constraint.references, self.dependencies.aliased)
            self._absorber = absorber(self.fixed, lower, self._overlap)
            kept = ~self.fixed.dropped
            self.scale[: self.fixed_size][kept] = diagonal[kept] ** -0.5

        def prepare(prior: Prior, related: Relationship | None, sums: OwnInformation) -> Built:
            for table in sums.sums:
                prior.shared.add_up(table)
            prior.write_scale(sums.diagonal, self.scale)
            if not prior.span.is_reduced:
                return build(prior, prior, sums.table)
            block, variances = narrow_block(prior.block, self.variances), self.narrow.variances
            return build(prior, prior_of(block, variances, related, prior.shared, block.stop), sums.table)

        parts = zip(self.priors, self.relationships, own, strict=True)
        tasks: list[Callable[[], Any]] = [partial(prepare, *each) for each in parts]
        tasks.append(factor_fixed)
        built = self.team.side_by_side(self.threads, tasks)[:-1]
        self.counted_scale = self.shared_rows.counted_once(self.scale)
        return built

    def chunks(self, *, observed: bool = False) -> Iterator[Chunk]:
        """Yield all chunks in order, weighed for the residual variances. Each is valid until the next."""
        return map(self.residual.weigh, self.records.chunks(observed=observed))

    def absorbed_log_determinant(self) -> float:
        return self.fixed.log_determinant

    def right_hand_side(self) -> np.ndarray:
        """Return W' inv(R) y, with the traits centred."""
        assert not self._has_categories, "categories are no measurements"
        rhs = np.zeros(self.size)
        self.records.product(self._data_to_all, [rhs], [rhs])
        self.shared_rows.add_up([rhs])
        return rhs

    def multiply(self, ps: Vectors, qs: Vectors) -> np.ndarray:
        """Solve for the absorbed part of each p, set q = C p, and return each p' C p."""
        forms = self._absorb(ps, qs, None) + self.records.product(self._to_others, ps, qs)
        self.shared_rows.add_up(qs, forms)
        self._keep_what_pulls(qs)
        return forms

    def of_records(self, x: np.ndarray) -> np.ndarray:
        """Return W' inv(R) W x."""
        product = lanes.zeros(self.size, x.dtype)
        for chunk in self.records.chunks():
            self._all_to_all.apply(chunk, x, product)
        return product

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return C x in every row, with nothing absorbed."""
        product = np.zeros(self.size)
        for prior in self.priors:
            prior.multiply(x, product, self.threads)
        self.records.product(self._all_to_all, [x], [product])
        return product

    def confine(self, x: np.ndarray) -> None:
        """Take from x what neither factors nor fixed parent groups can give."""
        for prior in (each for each in self.priors if each.span.is_reduced):
            rows, groups = prior.block.of(x), np.s_[: prior.block.groups, : prior.block.inherited]
            before = plain(rows)[groups].copy()
            times(times(rows, prior.span.scores), prior.span.loadings.T, rows)
            if self.has_fixed_groups and prior.block.groups:
                prior.by_pedigree.add_from_groups(before - plain(rows)[groups], x, self.threads)

    def _keep_what_pulls(self, rs: Vectors) -> None:
        """Do the transpose of `confine` to residuals. What it takes away would never vanish, and moves no solution."""
        for prior, r in itertools.product((each for each in self.priors if each.span.is_reduced), rs):
            span, count = prior.span, prior.block.inherited
            has_groups = self.has_fixed_groups and prior.block.groups
            on_groups = prior.by_pedigree.to_groups(r, self.threads) if has_groups else None
            for rows in prior.parts(r):
                own = slice(rows.shape[1])
                times(times(rows, span.loadings[own], in_turn=True), span.scores[own].T, rows, in_turn=True)
            if on_groups is not None:
                lost = np.einsum("ga...,ba->gb...", on_groups, np.eye(count) - span.projector[:count, :count])
                plain(prior.block.of(r))[: len(lost), :count] += lost

    def begin(self, bs: Vectors, xs: Vectors, rs: Vectors) -> None:
        """Given x and r of zeros, solve for the absorbed part of each x, and set r = b - C x in the rounds' rows."""
        for b, x, r in zip(bs, xs, rs, strict=True):
            self._absorber.absorb(x, r, b)
        self.records.product(self._from_absorbed, xs, rs)
        self._subtract_from(bs, rs, self.size, self.fixed.idle)

    def residuals(self, bs: Vectors, xs: Vectors, rs: Vectors) -> None:
        """Solve for the absorbed part of each x, and set r = b - C x in every row but the dropped fixed ones."""
        self._absorb(xs, rs, bs)
        self.records.product(self._all_to_all, xs, rs)
        self._subtract_from(bs, rs, self.size, np.flatnonzero(self.fixed.dropped))

    def _subtract_from(self, bs: Vectors, rs: Vectors, stop: int, zeros: np.ndarray) -> None:
        self.shared_rows.add_up(rs)
        pieces = self.threads.pieces(0, stop)
        self.threads.run([partial(subtract_from, b[at], r[at]) for b, r in zip(bs, rs, strict=True) for at in pieces])
        for r in rs:
            plain(r)[zeros] = 0.0
        self._keep_what_pulls(rs)

    def _absorb(self, xs: Vectors, outs: Vectors, bs: Vectors | None) -> np.ndarray:
        """Set the absorbed part of each x, and start each product: zero in the fixed rows, inv(G) x elsewhere.

        Return each x' inv(G) x.
        """
        forms = np.array([zero_forms(xs)] * len(self.active_priors))

        def multiply_prior(index: int, column: int) -> None:
            forms[index, column] = self.active_priors[index].multiply(xs[column], outs[column], self.threads)

        for out in outs:
            plain(out)[: self.fixed_size] = 0.0
        # A prior writes other rows than this pass over the records, so one that keeps to one thread runs beside it.
        priors = [partial(multiply_prior, *at) for at in np.ndindex(len(self.active_priors), len(xs))]
        if any(prior.uses_threads(self.threads) for prior in self.active_priors):
            while priors:
                priors.pop()()
        self._solve_absorbed(self._to_absorbed, xs, bs, priors)
        return forms.sum(axis=0)

    def _solve_absorbed(
        self, work: Pass, xs: Vectors, bs: Vectors | None, alongside: Sequence[Callable[[], None]] = ()
    ) -> None:
        """A level may sum millions of records, which takes double precision."""
        sums = [lanes.zeros(self.fixed_size, lanes.doubled(x.dtype)) for x in xs]
        self.records.product(work, xs, sums, alongside)
        for column, (x, own) in enumerate(zip(xs, sums, strict=True)):
            self._absorber.absorb(x, own, None if bs is None else bs[column])
