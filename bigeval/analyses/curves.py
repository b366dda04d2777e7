"""Random regressions along their covariate: variances, heritability and breeding values.

Every job that has one gets them in its summary. [curves] adds each animal's values at chosen points.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from bigeval.analyses.coded_columns import name_animals
from bigeval.analyses.fitted_records import fitted_records
from bigeval.analyses.study import Study
from bigeval.analyses.term_variances import covariate_range, mean_loads, term_covariances
from bigeval.analyses.trait_records import inherited_effects
from bigeval.data.store.dataset import CHUNK
from bigeval.data.tables.arrays import from_numpy, string_array
from bigeval.inference.needs import Needs
from bigeval.job.factors import ANIMALS
from bigeval.job.variances import SLOPES
from bigeval.mme.design import NONE, Effect
from bigeval.results.reader import NUMBER, TEXT
from bigeval.results.result import Result, Table
from bigeval.results.tables import breeding_value_scale, cycled
from bigeval.runtime.memory_plan import Array
from bigeval.summary import CurveRow

_POINTS, _BINS, _BEST = 61, 2000, 5
_VALUES = pa.schema({"animal": TEXT, "term": TEXT, "trait": TEXT, "at": NUMBER, "ebv": NUMBER})
_PARTS = ("genetic", "other_genetic", "other_random", "residual", "phenotypic")


@dataclass(frozen=True)
class Curve:
    """All coefficients of one genetic term for one trait."""

    study: Study
    effects: list[Effect]
    column: str
    ends: tuple[float, float]

    @property
    def trait(self) -> int:
        return self.effects[0].trait

    def covariate(self, at: np.ndarray, effect: Effect) -> np.ndarray:
        """Any other covariate is held at its mean."""
        if effect.covariate == NONE:
            return np.ones(len(at))
        covariate = self.study.design.covariates[effect.covariate]
        is_own = covariate.column == self.column
        return covariate.evaluate(
            at if is_own else np.full(len(at), self.study.statistics.traits[self.trait].mean(covariate.column))
        )

    def basis(self, at: np.ndarray) -> np.ndarray:
        return np.array([self.covariate(at, effect) for effect in self.effects])

    def coefficients(self, first: int, count: int) -> np.ndarray:
        """Return animals by effects, as they are published."""
        study, block = self.study, self.study.animal_block
        columns, start = (
            [block.effects.index(each) for each in self.effects],
            block.effects[0].start + first * block.width,
        )
        values = study.solutions[start : start + count * block.width].reshape(count, -1)[:, columns]
        return (values - (study.base.means[columns] if study.base else 0.0)) * breeding_value_scale(self.effects[0])


def check(study: Study) -> list[Curve]:
    by_term, curves, settings = dict[tuple[str, int], list[Effect]](), [], study.job.settings.curves
    for effect in inherited_effects(study.design):
        by_term.setdefault((effect.term.name, effect.trait), []).append(effect)
    for effects in by_term.values():
        if sloped := next((each for each in effects if each.term.regression), None):
            column = study.design.covariates[sloped.covariate].column
            curves.append(Curve(study, effects, column, covariate_range(study.statistics, sloped)))
    if not curves:
        raise study.fault("curves", "no genetic term has a random regression. Remove this section.")
    for curve, at in ((curve, at) for curve in curves for at in (settings.at if settings else ())):
        if not curve.ends[0] <= at <= curve.ends[1]:
            problem = (
                f"{at:g} is outside the range of {curve.column}, {curve.ends[0]:g} to {curve.ends[1]:g}. "
                "Choose points in it."
            )
            raise study.fault("curves.at", problem)
    return curves


def declare(study: Study, request: list[Curve]) -> Needs:
    batch = Array("curves", (min(CHUNK, study.animal_block.rows), 3 * study.animal_block.width + 8))
    return Needs(held=[batch], writing=[batch], is_piecewise=not study.has_own_scales)


def run(study: Study, request: list[Curve]) -> Result:
    settings, described, tables = study.job.settings.curves, [], []
    for curve in request:
        at = np.union1d(np.linspace(*curve.ends, _POINTS), settings.at if settings else [])
        variances, names = (
            _variances(curve, at),
            (curve.effects[0].term.name, study.design.model.traits[curve.trait].name),
        )
        heritability = variances["genetic"] / variances["phenotypic"]
        mean, sd, best, best_means = _of_animals(curve, at)
        described.append(
            CurveRow(
                term=names[0],
                trait=names[1],
                covariate=curve.column,
                at=at.tolist(),
                variances={name: values.tolist() for name, values in variances.items()},
                heritability=heritability.tolist(),
                mean=mean.tolist(),
                sd=sd.tolist(),
                best=best,
                best_means=best_means,
            )
        )
        texts = {
            key: string_array([text] * len(at))
            for key, text in zip(("term", "trait", "covariate"), (*names, curve.column), strict=True)
        }
        numbers = {"at": at, **variances, "heritability": heritability, "mean_ebv": mean, "sd_ebv": sd}
        tables.append(pa.table(texts | {name: from_numpy(values) for name, values in numbers.items()}))
    values = {"curve_values": Table(_VALUES, _values(request, np.unique(settings.at)))} if settings else {}
    return Result({"curves": described}, {"curves": Table.of(pa.concat_tables(tables))} | values)


def _variances(curve: Curve, at: np.ndarray) -> dict[str, np.ndarray]:
    """`genetic` is that of the breeding values. An animal and a parent are related by a half."""
    study, own, parts = curve.study, curve.effects[0].term, {name: np.zeros(len(at)) for name in _PARTS}
    for one, other, covariance in term_covariances(study.problem, curve.trait, partial(curve.covariate, at)):
        if one.columns == other.columns:
            share = 1.0 if one == other else 2.0
        else:
            share = 1.0 if one.is_genetic and "animal" in {one.kind, other.kind} and one.kind != other.kind else 0.0
        covariance *= share * study.scales[one.matrix or ""]
        name = "other_genetic" if one.is_genetic else "other_random"
        parts["genetic" if one.is_genetic and one.name == other.name == own.name else name] += covariance
    parts["residual"] = _residual(curve, at)
    parts["phenotypic"] = np.sum(list(parts.values()), axis=0)
    parts["genetic"] *= breeding_value_scale(curve.effects[0]) ** 2
    return parts


def _residual(curve: Curve, at: np.ndarray) -> np.ndarray:
    """At a weight of 1. With classes, it is the mean of the records that lie nearest."""
    problem, model, trait = curve.study.problem, curve.study.design.model, curve.trait
    means = curve.study.statistics.traits[trait].mean
    slopes = zip(
        model.residual_covariates, problem.variances[SLOPES][trait] if SLOPES in problem.variances else (), strict=True
    )
    factor = np.exp(
        sum((slope * (at if name == curve.column else means(name)) for name, slope in slopes), np.zeros(len(at)))
    )
    if not model.residual_class:
        return factor * problem.variances["residual"][trait, trait]

    def bins(values: np.ndarray) -> np.ndarray:
        return np.rint((values - curve.ends[0]) * _BINS / (np.ptp(curve.ends) or 1)).astype(np.intp)

    counts, totals = np.zeros((2, _BINS + 1))
    for records in fitted_records(problem, None):
        seen, patterns = records.seen[trait], records.patterns
        places = bins(records.columns.numbers(curve.column)[records.rows[seen]])
        np.add.at(counts, places, 1.0)
        np.add.at(totals, places, records.variances[patterns[seen], trait])
    filled = np.flatnonzero(counts)
    nearest = filled[abs(filled - bins(at)[:, None]).argmin(axis=1)]
    return factor * totals[nearest] / counts[nearest]


def _of_animals(curve: Curve, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, list[float]], list[float]]:
    """Return the mean and the spread of all curves, and those with the highest means."""
    study, block, width = curve.study, curve.study.animal_block, len(curve.effects)
    loads = mean_loads(study.design, study.statistics, block, curve.effects)[
        curve.trait, [block.effects.index(each) for each in curve.effects]
    ]
    count, total, squares = curve.effects[0].levels, np.zeros(width), np.zeros((width, width))
    best, own = np.empty(0, np.int64), np.empty((0, width))
    for first in range(0, count, CHUNK):
        values = curve.coefficients(first, min(CHUNK, count - first))
        total, squares = total + values.sum(axis=0), squares + values.T @ values
        some = np.argpartition(-values @ loads, min(_BEST, len(values) - 1))[:_BEST]
        best, own = np.append(best, first + some), np.vstack([own, values[some]])
    order, basis = np.argsort(-own @ loads, kind="stable")[:_BEST], curve.basis(at)
    mean = total @ basis / count
    sd = np.sqrt(((basis * (squares @ basis)).sum(axis=0) / count - mean**2).clip(0))
    return (
        mean,
        sd,
        dict(zip(name_animals(study, best[order]), (own[order] @ basis).tolist(), strict=True)),
        (own[order] @ loads).tolist(),
    )


def _values(curves: list[Curve], at: np.ndarray) -> Iterator[pa.RecordBatch]:
    step = max(1, CHUNK // len(at))
    for curve in curves:
        first, basis, names = (
            0,
            curve.basis(at),
            (curve.effects[0].term.name, curve.study.design.model.traits[curve.trait].name),
        )
        for labels in curve.study.problem.dataset.label_slices(ANIMALS, step):
            count, values = len(labels), curve.coefficients(first, len(labels)) @ basis
            columns = [
                labels.take(from_numpy(np.arange(count).repeat(len(at)))),
                *(cycled([name], values.size) for name in names),
            ]
            yield pa.record_batch(
                [*columns, from_numpy(np.tile(at, count)), from_numpy(values.ravel())], names=_VALUES.names
            )
            first += count
