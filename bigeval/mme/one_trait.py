"""Least squares on one trait's fixed effects and parent groups: [X, Z Q], weighted by the records' own weights.

Which of these effects depend on each other is a matter of one trait, and of no variance. An animal without progeny has
the mean of its parents' rows of Q, so vectors need only the fixed effects and then the rows of the parents.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

from bigeval.kernels import lanes
from bigeval.kernels import pedigree_blocks as blocks
from bigeval.kernels.records import product_of_one_trait
from bigeval.mme.chunks import NOT_OBSERVED, Chunk, ChunkCache
from bigeval.mme.cross_products import lower_triangle, sum_over_records
from bigeval.mme.design import NONE, SPECIALISE_FROM, Design, Effect, effect_table
from bigeval.mme.fixed import Aliased, FixedBlock, fixed_pairs
from bigeval.mme.problem import Problem
from bigeval.mme.records import Pass, Records
from bigeval.mme.residual import Residual
from bigeval.relationship.pedigree import Pedigree
from bigeval.runtime.memory import MB
from bigeval.runtime.memory_plan import Array, allowance
from bigeval.runtime.threads import Threads, split

UNIT = Residual(np.ones((1, 1, 1)), np.empty((1, 0)), [])
_MANY_GROUPS = 32  # from here on lanes are worth their own memory, and their compiling in a small job


def declare_one_trait(design: Design) -> tuple[Array, Array]:
    """Its records and its vectors, which come and go before the solver's vectors take their place."""
    block = design.animal_block
    for_lanes = 32 * MB + 32 * block.rows if block and block.groups > _MANY_GROUPS else 0
    return allowance("parent groups", 16 * design.size), allowance("parent groups", 32 * design.size + for_lanes)


def traits_that_fit(design: Design, pedigree: Pedigree | None) -> int:
    """Return how many traits can have their lanes at once."""
    length = design.fixed_size + (pedigree.parents if pedigree else 0)
    return declare_one_trait(design)[1].nbytes // (2 * length * lanes.DOUBLE.itemsize)


class OneTrait:
    """Group coordinates are (group, genetic effect of this trait) pairs, flattened."""

    def __init__(
        self, problem: Problem, records: Records, pedigree: Pedigree | None, scratch: Path, at_once: int, trait: int
    ) -> None:
        """`pedigree` is given only if it has groups. The memory is shared by so many traits `at_once`."""
        self._design, self._trait, self._pedigree = problem.design, trait, pedigree
        design, own = problem.design, [effect for effect in problem.design.fixed if effect.trait == trait]
        self._free, self.team = declare_one_trait(design)[1].nbytes // at_once, problem.overlap.team
        self._is_large = problem.whole.design.size >= SPECIALISE_FROM
        self.rows = slice(own[0].start, max(effect.equations.stop for effect in own))
        self.size = self.rows.stop - self.rows.start
        self._slots = list(dict.fromkeys(effect.slot for effect in own if effect.slot != NONE))
        self.references, slots = problem.constraint.references[self.rows], {NONE, own[0].slot}
        # Groups are measured against the mean and the common slopes, so what carries those is absorbed in any case.
        if own[0].slot not in problem.absorption.iterated:
            slots |= {effect.slot for effect in problem.absorption.split(own)[0]}
        if problem.has_fixed_groups and any(each.term.is_genetic and each.degree for each in design.random):
            slots |= {each.slot for each in own if not problem.constraint.references[each.equations].any()}
        absorbed = [effect for effect in own if effect.slot in slots]
        self.absorbed = [self._own(effect) for effect in absorbed]
        self.iterated = [self._own(effect) for effect in own if effect not in absorbed]
        self.columns, self._genetic, self._parents, self.groups = list[int](), list[list[Effect]](), 0, 0
        if pedigree:
            block, self.groups = design.blocks[0], pedigree.groups
            self.columns = [at for at in range(block.inherited) if block.effects[at].trait == trait]
            self._genetic = [block.terms_of(block.effects[at]) for at in self.columns]
            self._parents = max(pedigree.parents, self.groups) if pedigree.dam_share == 0.5 else pedigree.size
            self._links = (pedigree.sire[: self._parents], pedigree.dam[: self._parents], *pedigree.links[2:])
        self._terms = {each.slot: design.blocks[0].first_row(each) for terms in self._genetic for each in terms}
        chunks, budget = map(self._condensed, records.chunks()), declare_one_trait(design)[0].nbytes // at_once
        self._cache = ChunkCache(chunks, 0, budget, scratch)
        self._lower = self._cross_products()
        self.drop(Aliased.none(self.size))

    def drop(self, aliased: Aliased) -> None:
        self.anchors = aliased.anchors
        self.fixed = FixedBlock(self._lower, self.iterated, self.references, aliased)

    def _cross_products(self) -> scipy.sparse.csc_array:
        pairs = fixed_pairs(self._design, self.absorbed, self.iterated)
        sum_over_records(pairs, self._cache.read(), UNIT.inverses, Threads())
        return self.team.total(lower_triangle(pairs, self.size))

    def chunks(self) -> Iterator[Chunk]:
        return self._cache.read()

    def group_information(self, threads: Threads) -> tuple[np.ndarray, np.ndarray]:
        """Return Q' Z' Z Q with the fixed effects absorbed, and its diagonal before that. Lanes take eight groups."""
        width, length, free = len(self.columns), self.size + self._parents, self._free
        fit = min(self.team.gather(free // (2 * length * lanes.PLAIN.itemsize)))  # columns
        has_lanes = (self._is_large or self.groups > _MANY_GROUPS) and lanes.DOUBLE.itemsize <= 8 * fit
        dtype = lanes.DOUBLE if has_lanes else np.dtype(np.float64)
        step = dtype.itemsize // 8
        matrix, unabsorbed = np.zeros((self.groups, width) * 2), np.zeros((self.groups, width))

        def fill(firsts: range) -> None:
            p, q = lanes.zeros((2, length), dtype)
            shares, found = (lanes.plain(vector)[self.size :].reshape(self._parents, step) for vector in (p, q))
            for first in firsts:
                some, count = slice(first, first + step), min(step, self.groups - first)
                shares[:] = 0.0
                shares[: self.groups] = np.eye(self.groups, step, -first) / 2
                self._sweep(blocks.inherit, p[self.size :])
                for column in range(width):
                    sources = self._effects(column, self.size)
                    unabsorbed[some, column] = np.ravel(self._absorb(sources, p))[:count]
                    for other in range(column, width):
                        found[:] = 0.0
                        self._product([*self.absorbed, *sources], p, self._effects(other, self.size), q)
                        self._sweep(blocks.trace_back, q[self.size :])
                        matrix[:, other, some, column] = found[: self.groups, :count] / 2

        firsts, at_once = range(0, self.groups, step), min(*self.team.gather(threads.count), fit // step)
        self.team.side_by_side(threads, [partial(fill, firsts[some]) for some in split(0, len(firsts), at_once)])
        self.team.add(matrix, unabsorbed)
        for column, other in zip(*np.triu_indices(width, 1), strict=True):
            matrix[:, column, :, other] = matrix[:, other, :, column].T
        return matrix.reshape(unabsorbed.size, unabsorbed.size), unabsorbed.ravel()

    def multiply(self, p: np.ndarray, q: np.ndarray) -> float:
        """Absorb, set q to the product and return p' q. Vectors hold the fixed effects, and then any groups."""
        width = (len(p) - self.size) // max(self.groups, 1)
        x, out = np.zeros((2, self.size + width * self._parents))
        shares, found = (vector[self.size :].reshape(width, self._parents) for vector in (x, out))
        x[: self.size], shares[:, : self.groups] = p[: self.size], p[self.size :].reshape(self.groups, width).T / 2
        for row in shares:
            self._sweep(blocks.inherit, row)
        others = [each for at in range(width) for each in self._effects(at, self.size + at * self._parents)]
        self._absorb([*self.iterated, *others], x)
        form = self._product([*self.absorbed, *self.iterated, *others], x, [*self.iterated, *others], out)
        for row in found:
            self._sweep(blocks.trace_back, row)
        p[: self.size], q[: self.size] = x[: self.size], out[: self.size]
        q[self.size :] = found[:, : self.groups].T.ravel() / 2
        self.team.add(q)
        return self.team.total(form)

    def _absorb(self, sources: list[Effect], x: np.ndarray) -> float:
        sums = lanes.zeros(self.size, x.dtype)
        form = self._product(sources, x, self.absorbed, sums)
        self.team.add(lanes.plain(sums))
        self.fixed.absorb(x, sums)
        return form

    def _product(self, sources: list[Effect], x: np.ndarray, targets: list[Effect], out: np.ndarray) -> float:
        work = Pass(effect_table(sources), effect_table(targets), UNIT)
        if not self._is_large:
            return sum(work.apply(chunk, x, out) for chunk in self._cache.read())
        given, wanted = (tuple(map(tuple, table.tolist())) for table in (work.sources, work.targets))
        return sum(product_of_one_trait(*chunk[:3], given, x, wanted, out) for chunk in self._cache.read())

    def _sweep(self, kernel: Callable[..., None], rows: np.ndarray) -> None:
        kernel((0,), self._links, rows.reshape(-1, 1))

    def _own(self, effect: Effect) -> Effect:
        slot = NONE if effect.slot == NONE else self._slots.index(effect.slot)
        return replace(effect, trait=0, slot=slot, start=effect.start - self.rows.start)

    def _effects(self, column: int, start: int) -> list[Effect]:
        """Each genetic term reaches the rows of two parents, whose shares are held halved."""
        firsts = {slot: len(self._slots) + 2 * at for at, slot in enumerate(self._terms)}
        return [
            replace(effect, trait=0, slot=firsts[effect.slot] + side, start=start, stride=1)
            for effect in self._genetic[column]
            for side in (0, 1)
        ]

    def _condensed(self, chunk: Chunk) -> Chunk:
        has_trait = self._design.traits_seen()[:, self._trait]
        kept = np.flatnonzero(has_trait[chunk.patterns]) if len(chunk.patterns) else np.arange(chunk.size)
        levels = [chunk.levels[slot].take(kept) for slot in self._slots]
        for slot, first in self._terms.items():
            assert self._pedigree
            rows = chunk.levels[slot].take(kept)
            rows += np.int32(first) * (rows >= 0)
            for parent in (self._pedigree.sire, self._pedigree.dam):
                levels.append(np.where(rows < self._parents, rows, parent.take(rows)))
        weights = chunk.root_weights[self._trait : self._trait + 1]
        covariates, weights = (each.take(kept, axis=1) for each in (chunk.covariates, weights))
        return Chunk(
            np.array(levels, np.int32).reshape(len(levels), len(kept)),
            covariates,
            weights,
            chunk.patterns[:0].copy(),
            NOT_OBSERVED,
        )
