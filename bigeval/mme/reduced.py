"""The reduced animal model (Quaas and Pollak 1980), for one trait with one record an animal.

Most animals have no progeny. Here they are absorbed along with the fixed effects, so that the rounds work on the
parents alone. The equations, their right-hand sides and their solutions are still those of all animals.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import scipy.sparse

from bigeval.kernels import reduced as kernels
from bigeval.kernels.lanes import plain
from bigeval.mme.chunks import Chunk
from bigeval.mme.cross_products import OwnInformation, SlotPair, lower_triangle, slot_pairs, sum_over_records
from bigeval.mme.design import NONE, SPECIALISE_FROM, Effect, effect_table
from bigeval.mme.equations import Equations
from bigeval.mme.preconditioners import BlockPreconditioner
from bigeval.mme.preconditioners.pedigree import PedigreePreconditioner
from bigeval.mme.priors import Prior
from bigeval.mme.problem import Problem
from bigeval.mme.records import Pass
from bigeval.solvers.pcg import Vectors

_MOST_CLASSES = 16
# A processor stalls when it adds to the same few places again and again, so a small class has several sums a level.
_SMALL_CLASS, _SPREAD = 64, 8


def can_reduce(problem: Problem) -> bool:
    design, effects = problem.design, problem.design.random
    is_plain = len(design.means) == len(effects) == 1 and effects[0].term.is_genetic and effects[0].covariate == NONE
    is_plain = is_plain and not design.model.traits[0].residual_terms and not problem.dataset.metafounders
    is_large = design.size >= SPECIALISE_FROM
    has_classes = 0 < sum(map(_is_class, design.fixed)) <= _MOST_CLASSES
    return is_plain and is_large and design.has_single_records and has_classes and not problem.absorption.iterated


def _is_class(effect: Effect) -> bool:
    return effect.covariate == NONE and effect.stride == 1


def _of_parents(prior: Prior) -> Prior:
    assert prior.pedigree
    block = prior.block.resized(prior.block.start, prior.parents - prior.block.groups)
    return Prior(block, prior.span, prior.pedigree.first_rows(prior.parents), prior.shared)


def _of(chunk: Chunk, slot: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the records' animals, and their root weights if they have any."""
    return chunk.levels[slot], chunk.root_weights[0] if len(chunk.root_weights) else None


@dataclass(frozen=True, kw_only=True)
class _ReducedPass(Pass):
    kernel: Callable[[Chunk, np.ndarray, np.ndarray], float]
    written: slice

    def apply(self, chunk: Chunk, x: np.ndarray, out: np.ndarray) -> float:
        return self.kernel(chunk, x, out)

    def writes(self, level_ranges: np.ndarray) -> list[slice]:
        return [self.written]


class ReducedEquations(Equations):
    """`active_priors` and `fixed` describe the reduced equations, whose fixed effects have the same dependencies."""

    def _sum_records(self, own: list[OwnInformation]) -> tuple[scipy.sparse.csc_array, np.ndarray]:
        block = self.priors[0]
        assert block.pedigree
        pedigree, slot, inverse = block.pedigree, self.design.random[0].slot, self.residual.inverses.item()
        self._family = kernels.Family(*pedigree.links, block.precision.item(), block.parents, pedigree.groups)

        def reduced(chunk: Chunk) -> Chunk:
            root_weights = np.empty((1, chunk.levels.shape[1]))
            kernels.reduced_weights(self._family, *_of(chunk, slot), inverse, root_weights[0])
            return chunk._replace(root_weights=root_weights)

        diagonal = [SlotPair([(effect, effect)]) for effect in self.design.fixed]
        pairs = slot_pairs(self.design, self.design.fixed)
        passes: tuple[tuple[Sequence, Iterator[Chunk]], ...] = (
            (pairs, map(reduced, self.records.chunks())),
            ([*own, *diagonal], self.records.chunks()),
        )
        self.threads.run(
            [partial(sum_over_records, sums, chunks, self.residual.inverses, self.threads) for sums, chunks in passes]
        )
        self._information = own[0].table.flatten()
        lower, unreduced = (self.team.total(lower_triangle(each, self.fixed_size)) for each in (pairs, diagonal))
        return lower, unreduced.diagonal()

    def _block_preconditioner(self, is_needed: bool) -> BlockPreconditioner:
        preconditioner = super()._block_preconditioner(is_needed)
        self.active_priors = [_of_parents(self.priors[0])]
        cast(PedigreePreconditioner, preconditioner.blocks[0]).cut_to(self.active_priors[0])
        self._absorb_progeny()
        return preconditioner

    def _absorb_progeny(self) -> None:
        first, fixed, random = self.fixed_size, effect_table(self.design.fixed), effect_table(self.design.random)
        classes = [effect for effect in self.design.fixed if _is_class(effect)]
        others = fixed[[not _is_class(effect) for effect in self.design.fixed]] if len(classes) < len(fixed) else None
        self.active = first + self._family.parents
        family, slot, inverse = self._family, self.design.random[0].slot, self.residual.inverses.item()

        spreads = tuple(_SPREAD if effect.levels <= _SMALL_CLASS else 1 for effect in classes)

        def fixed_of(chunk: Chunk, vector: np.ndarray) -> kernels.Fixed:
            levels = tuple(chunk.levels_of(effect.slot) for effect in classes)
            stretches = tuple(vector[effect.start :] for effect in classes)
            return kernels.Fixed(levels, stretches, spreads, chunk.levels, chunk.covariates, vector)

        def to_fixed(family: kernels.Family, chunk: Chunk, x: np.ndarray, out: np.ndarray) -> float:
            into = fixed_of(chunk, out)
            sums = tuple(
                own if spread == 1 else np.zeros(spread * effect.levels, out.dtype)
                for own, spread, effect in zip(into.of_classes, spreads, classes, strict=True)
            )
            form = kernels.to_fixed(
                family, *_of(chunk, slot), inverse, others, x[first:], into._replace(of_classes=sums)
            )
            for own, spread, effect in zip(sums, spreads, classes, strict=True):
                if spread > 1:
                    plain(out)[effect.equations] += plain(own.reshape(-1, spread)).sum(axis=1)
            return form

        def allow_for_fixed(chunk: Chunk, x: np.ndarray, out: np.ndarray) -> float:
            kernels.allow_for_fixed(
                family, *_of(chunk, slot), inverse, others, fixed_of(chunk, x), x[first:], out[first:]
            )
            return 0.0

        def to_parents(chunk: Chunk, x: np.ndarray, out: np.ndarray) -> float:
            return kernels.to_parents(
                family, *_of(chunk, slot), inverse, others, fixed_of(chunk, x), x[first:], out[first:]
            )

        # Where every animal counts as a parent, nothing is absorbed.
        self._to_absorbed, self._animals_to_fixed = (
            _ReducedPass(random, fixed, self.residual, kernel=partial(to_fixed, each), written=slice(0, first))
            for each in (family, family._replace(parents=self.size - first))
        )
        self._to_others, self._from_absorbed = (
            _ReducedPass(fixed, random, self.residual, kernel=kernel, written=slice(first, self.active))
            for kernel in (to_parents, allow_for_fixed)
        )

    def absorbed_log_determinant(self) -> float:
        family = self._family
        pivots = self._information[family.parents :] + family.prior * family.precision[family.parents :]
        return super().absorbed_log_determinant() + self.team.total(float(np.log(pivots).sum()))

    def begin(self, bs: Vectors, xs: Vectors, rs: Vectors) -> None:
        first, absorb = self.fixed_size, partial(kernels.absorb_progeny, self._family, self._information)
        self.threads.run([partial(absorb, b[first:], x[first:], r[first:]) for b, x, r in zip(bs, xs, rs, strict=True)])
        self._solve_absorbed(self._animals_to_fixed, xs, bs)
        self.records.product(self._from_absorbed, xs, rs)
        self._subtract_from(bs, rs, self.active, self.fixed.idle)

    def residuals(self, bs: Vectors, xs: Vectors, rs: Vectors) -> None:
        """The absorbed rows of x are exact, and those of r beyond `active` are left as they are."""
        for x, r in zip(xs, rs, strict=True):
            self.active_priors[0].multiply(x, r, self.threads)
        self.begin(bs, xs, rs)
