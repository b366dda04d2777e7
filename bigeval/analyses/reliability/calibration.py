"""Corrects the approximation by samples and by some exact solves, a column at a time. regression.py has the model."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bigeval.analyses.reliability.accuracy import Accuracy
from bigeval.analyses.reliability.approximation import KINDS, Approximation, approximate
from bigeval.analyses.reliability.exact import affordable_tolerance, solve_for_animals
from bigeval.analyses.reliability.predictors import Predictors
from bigeval.analyses.reliability.quantities import Column, Quantities
from bigeval.analyses.reliability.regression import LEAST_SAMPLED, Observed, Regression
from bigeval.analyses.reliability.sums import Samples
from bigeval.analyses.study import Study
from bigeval.kernels.reliability import AA, AB, BB, A, B
from bigeval.mme.problem import Problem
from bigeval.runtime.memory import release_freed_memory
from bigeval.runtime.memory_plan import Array

_FEWEST_SOLVES, _MOST_SOLVES, _EQUATIONS_SOLVED = 16, 1024, 6e7
_FEWEST_ANIMALS = 8
_WITHOUT_LANES = 8  # times as much a solve
_INTERPRETER = 30_000  # equations: a round of fewer costs as much, in Python
_FITTED, _MEASURED = 1 << 15, 1 << 20  # levels of each kind
_AT_ONCE = 1 << 14


def declare(quantities: Quantities) -> Array:
    levels = max((block.rows for block in quantities.design.blocks), default=0)
    return Array("calibration", (min(levels, KINDS * _FITTED // 2), 250), np.float32)


def most_solves(problem: Problem) -> int:
    """Small equations afford many."""
    size = (
        problem.design.size + problem.genotype_bytes / 100 + problem.dense_rows**2 / 100 * (not problem.genotype_bytes)
    )
    affordable = _EQUATIONS_SOLVED / max(size, _INTERPRETER) / (1 if problem.has_only_pedigree else _WITHOUT_LANES)
    return int(np.clip(affordable // _FEWEST_SOLVES * _FEWEST_SOLVES, _FEWEST_SOLVES, _MOST_SOLVES))


def _some_of_each(kinds: np.ndarray, most: int, but: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return levels at even steps through each kind, and those steps."""
    steps = np.maximum(-(-np.bincount(kinds) // most), 1)
    levels = np.concatenate([np.flatnonzero(kinds == kind)[::step] for kind, step in enumerate(steps)])
    return levels[~np.isin(levels, but)], steps


class _Fit(NamedTuple):
    regression: Regression
    error: float  # the root mean square that it leaves


class _Source(NamedTuple):
    """Of one column."""

    samples: Samples
    places: slice
    predictors: Predictors
    kinds: np.ndarray
    variance: np.ndarray
    is_known: bool  # the variance, which is otherwise approximate

    def observed(self, rows: np.ndarray | slice) -> Observed:
        """The weight of D + A against Var(u) - B comes from the approximation, and so brings no bias."""
        known, count, variance = self.samples.known, self.samples.count, self.variance[rows]
        guess, floor = self.predictors.reliability(rows), (known.floor[self.places][rows] / variance).astype(np.float32)
        # An unknown Var(u) cancels from the estimate under the second weight.
        weight = guess**2 / (guess**2 + np.maximum(1 - guess - floor, LEAST_SAMPLED) ** 2) if self.is_known else guess
        unit = (known.scale[self.places][rows].astype(np.float64) ** 2 * variance).astype(np.float32)
        sums, of_a, of_b = self.samples.sums[self.places][rows].T, -weight / unit, (1 - weight) / unit
        mean = (of_a * sums[A] + of_b * sums[B]) / count
        square = (of_a**2 * sums[AA] + 2 * of_a * of_b * sums[AB] + of_b**2 * sums[BB]) / count
        values, noise = weight * (1 - floor) + mean, np.maximum(square - mean**2, 0.0) / (count - 1)
        return Observed(self.kinds[rows], *self.predictors.of(rows), guess, floor, weight, values, noise)


class Calibration:
    def __init__(self, study: Study, quantities: Quantities) -> None:
        self._study, self._quantities = study, quantities
        self._approximations = approximate(study, quantities, with_others=True)
        blocks = zip(map(quantities.of_block, study.design.blocks), self._approximations, strict=True)
        self._columns = [(column, found, at) for columns, found in blocks for at, column in enumerate(columns)]
        self._latest: tuple[int, list[_Fit]] = 0, []
        self.solved, self._exact = np.empty(0, np.int64), np.empty((2, 0, 0))
        release_freed_memory()
        if block := study.design.animal_block:
            self.solved = self._worth_solving(max(_FEWEST_ANIMALS, most_solves(study.problem) // block.inherited))
            rows = block.groups + self.solved
            self._exact = np.array(
                solve_for_animals(study, quantities, rows, affordable_tolerance(study), within=True, kind="calibration")
            )

    def _worth_solving(self, count: int) -> np.ndarray:
        """Return the parents with much progeny and doubt, and, where there is room, some of each kind at random."""
        found, rng = self._approximations[0], np.random.default_rng(0)
        assert found.loops
        pedigree, kinds, levels = found.loops.pedigree, found.kinds, len(found.kinds)
        progeny = sum(np.bincount(each + 1, minlength=pedigree.size + 1) for each in (pedigree.sire, pedigree.dam))
        progeny = np.asarray(progeny)[1 + pedigree.groups :]
        parents = np.argpartition(-progeny, min(64 * count, levels - 1))[: 64 * count]
        doubt = np.max([Predictors(found, at).doubt(parents) for at in found.genetic], axis=0)
        worst = parents[np.argsort(-progeny[parents] * doubt**2, kind="stable")]
        present = np.flatnonzero(np.bincount(kinds))
        each = count // (2 * len(present)) * (count >= 2 * _FEWEST_SOLVES)
        some = [
            rng.choice(own := np.flatnonzero(kinds == kind), min(each, len(own)), replace=False)
            for kind in present
            if each
        ]
        chosen = np.concatenate([*some, worst])
        return np.sort(chosen[np.sort(np.unique(chosen, return_index=True)[1])][:count])

    def largest_error(self, samples: Samples) -> float:
        """Return the root mean square mc_se of the column where it is largest."""
        return max(fit.error for fit in self._fits(samples))

    def correct(self, samples: Samples, into: Accuracy) -> Accuracy:
        """Replace the random effects' values."""
        for (column, found, at), fit in zip(self._columns, self._fits(samples), strict=True):
            source, places = self._source(samples, column, found, at), column.places

            def fill(rows: slice, source: _Source = source, fit: _Fit = fit, places: slice = places) -> None:
                reliability, error = fit.regression.blended(source.observed(rows))
                into.variance[places][rows] = variance = source.variance[rows]
                into.pev[places][rows] = (1 - reliability) * variance
                into.pev_se[places][rows], into.mc_se[places][rows] = error * variance, error

            self._in_pieces(fill, len(source.kinds))
        if len(self.solved):
            into.set_exact(self._quantities.genetic_places(self._study.animal_block.groups + self.solved), *self._exact)
        return into

    def _fits(self, samples: Samples) -> list[_Fit]:
        if self._latest[0] != samples.count:
            self._latest = samples.count, [self._fit(samples, index, *each) for index, each in enumerate(self._columns)]
        return self._latest[1]

    def _fit(self, samples: Samples, index: int, column: Column, found: Approximation, at: int) -> _Fit:
        source, solved = self._source(samples, column, found, at), self.solved if column.is_genetic else self.solved[:0]
        kinds = source.kinds
        pev, prior = self._exact[..., found.genetic.index(at)] if len(solved) else np.empty((2, 0))
        fitted, steps = _some_of_each(kinds, _FITTED, solved)
        seen, shared = source.observed(fitted), samples.error_of(samples.totals[:, index]) / source.variance.sum()
        regression = Regression(seen, source.observed(solved)._replace(values=1 - pev / prior), shared, samples.count)
        if steps.max() > 1:
            # Var(δ) is a small difference of two large variances, and takes more levels than the coefficients do.
            rows = _some_of_each(kinds, _MEASURED, solved)[0]
            sums = self._in_pieces(lambda some: regression.left_over(source.observed(rows[some])), len(rows))
            regression.set_spreads(np.sum(sums, axis=0))
        return _Fit(regression, math.sqrt(regression.blended(seen)[1] ** 2 @ steps[kinds[fitted]] / len(kinds)))

    def _in_pieces(self, work: Callable[[slice], Any], count: int) -> list[Any]:
        pieces = [slice(at, min(at + _AT_ONCE, count)) for at in range(0, count, _AT_ONCE)]
        with threadpool_limits(1):
            return self._study.equations().threads.run([partial(work, piece) for piece in pieces])

    def _source(self, samples: Samples, column: Column, found: Approximation, at: int) -> _Source:
        known = samples.known.variance[column.places]
        is_known = not np.isnan(known[0])
        variance = known if is_known else found.variance(self._study, column)
        return _Source(samples, column.places, Predictors(found, at), found.kinds, variance, is_known)
