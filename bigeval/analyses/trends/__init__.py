"""[trends]: genetic, environmental and phenotypic means by year, and year effects beside those of least squares.

Start with `run` below. means.py has each trend as a linear function of the solutions.
"""

import dataclasses

import numpy as np
import pyarrow as pa

from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import inherited_effects, own_effect
from bigeval.analyses.trends.least_squares import year_effects
from bigeval.analyses.trends.means import YearlyMean
from bigeval.analyses.trends.yearly_records import YearlyRecords, sum_by_year
from bigeval.analyses.trends.years import Years, read_years
from bigeval.data.store.dataset import CHUNK
from bigeval.data.tables.arrays import from_numpy, string_array
from bigeval.errors import InputError, counted
from bigeval.findings import MANY, Findings
from bigeval.inference.choice import choose_engine
from bigeval.inference.needs import Needs
from bigeval.mme.design import Effect
from bigeval.relationship.pedigree import read_inbreeding
from bigeval.results.result import Result, Table
from bigeval.results.tables import numbers_or_empty
from bigeval.runtime.memory_plan import Array
from bigeval.summary import TrendsRow, TrendsSummary

_MEANS = ("phenotypic", "genetic", "maternal", "environmental", "other_random", "inbreeding")
_WITH_ERRORS = ("genetic", "maternal", "environmental", "year_effect")
_NUMBERS = (*_MEANS, "year_effect", "least_squares", "least_squares_within")

Columns = dict[str, np.ndarray]


def check(study: Study) -> Years:
    settings, design = study.job.settings.trends, study.design
    assert settings
    if not (settings.by or settings.born):
        raise study.fault(
            "trends", 'name a year or date: by = "COLUMN" of the records, or born = "COLUMN" of the pedigree.'
        )
    for index, trait in enumerate(design.model.traits):
        own = own_effect(design, index)
        if not settings.by and not (own and own.term.kind != "maternal"):
            problem = f'the model of {trait.name} has no animal() or sire() to date its records by. Add by = "COLUMN".'
            raise study.fault("trends.born", problem)
    return read_years(study, settings)


def declare(study: Study, request: Years) -> Needs:
    """Least squares take the spare memory, or the place of the equations, and are left empty if that is too little."""
    design, records = study.design, study.problem.dataset.record_count
    animals = design.animal_block.rows if design.animal_block else 0
    chunk = Array("trends", (min(records, CHUNK), len(design.effects) // len(design.means) + 4)) * 8
    return Needs(held=[Array("trends", (animals + design.fixed_size,)) * 3, chunk])


def run(study: Study, request: Years) -> Result:
    settings, dataset, years = study.job.settings.trends, study.problem.dataset, request
    assert settings
    column, with_errors = settings.by or settings.born or "", study.job.settings.reliability is not None
    names = [*_NUMBERS, *(f"{name}_se" for name in _WITH_ERRORS if with_errors)]
    problem = study.problem
    if with_errors:
        problem = choose_engine(study.runner, problem, 3 * len(years) * len(problem.design.means))
    batches, found = [], Findings()
    described: dict[str, TrendsRow] = {}
    for index, trait in enumerate(study.design.model.traits):
        inbreeding = read_inbreeding(dataset) if dataset.pedigree else None
        yearly = sum_by_year(study, years, index, column, inbreeding)
        columns = {name: np.full(len(years), np.nan) for name in names}
        columns |= {"phenotypic": yearly.phenotypic, "inbreeding": yearly.inbreeding}
        born = np.zeros(len(years), np.int64)
        if years.of_animal is not None:
            born = years.sums(years.of_animal)
            columns["inbreeding"] = years.sums(years.of_animal, inbreeding) / np.where(born, born, np.nan)
        del inbreeding
        for name, mean in _means(study, years, yearly, born).items():
            columns[name] = mean.values()
            if f"{name}_se" in columns:
                columns[f"{name}_se"] = mean.standard_errors(problem)
        columns["environmental"] += study.design.means[index]
        _add_least_squares(study, years, yearly, columns, found)
        if undated := study.statistics.traits[index].records - int(yearly.records.sum()):
            message = f"{trait.name}: the trends leave out {counted(undated, 'record')} with no {column}."
            found.tell("undated", message, loudly=undated > MANY * study.statistics.traits[index].records)
        batches.append(_batch(trait.name, years, yearly.records, born, columns))
        by_animal = ("genetic", "maternal", "inbreeding") if settings.born else ()
        described[trait.name] = {
            "year_terms": list(dict.fromkeys(effect.term.text for effect in yearly.of_year)),
            "slopes": {
                name: _slope(years, columns[name], born if name in by_animal else yearly.records) for name in _MEANS
            },
        }
    study.found.publish(found)
    summary: TrendsSummary = {
        "by": settings.by,
        "born": settings.born,
        "standard_errors": with_errors,
        "traits": described,
    }
    return Result({"trends": summary}, {"trends": Table(batches[0].schema, batches)})


def _means(study: Study, years: Years, yearly: YearlyRecords, born: np.ndarray) -> dict[str, YearlyMean]:
    parts: dict[str, list[Effect]] = {}
    design = study.design
    for effect in yearly.typical:
        own, name = own_effect(design, effect.trait), "other_random"
        if effect in yearly.environmental:
            name = "environmental"
        elif effect.term.name == "maternal":
            name = "maternal"
        elif own and effect.term.is_genetic and effect.term.name == own.term.name:
            name = "genetic"
        parts.setdefault(name, []).append(effect)
    means = {name: YearlyMean(study, years, effects, yearly.records, yearly.typical) for name, effects in parts.items()}
    for name in means.keys() & {"genetic", "maternal"}:
        means[name] = dataclasses.replace(means[name], base=study.base.animals if study.base else None)
        if years.of_animal is not None:
            columns = [effect for effect in parts[name] if effect in inherited_effects(design)]
            means[name] = dataclasses.replace(means[name], effects=columns, counts=born, over_animals=True)
    if yearly.of_year and yearly.records.any():
        first = int(np.flatnonzero(yearly.records)[0])
        means["year_effect"] = YearlyMean(study, years, yearly.of_year, yearly.records, yearly.typical, from_year=first)
    return means


def _add_least_squares(study: Study, years: Years, yearly: YearlyRecords, columns: Columns, found: Findings) -> None:
    if not (yearly.of_year and yearly.records.any()):
        return
    index = yearly.of_year[0].trait
    name = study.design.model.traits[index].name
    fits: dict[str, Effect | None] = {"least_squares": None}
    if animal := _repeated_animal(study, yearly):
        fits["least_squares_within"] = animal
    for column, within in fits.items():
        try:
            columns[column] = year_effects(study, years, yearly, within)
        except InputError as error:
            found.warn("year-effects-empty", f"{name}: the year effects `{column}` are left empty. {error}")
    fixed = [effect for effect in yearly.of_year if effect.term.kind == "fixed"]
    if any(study.estimability.fixed[effect.equations].any() for effect in fixed):
        confounded = np.isnan(columns["least_squares"]) & (yearly.records > 0)
        for column in columns.keys() & {"year_effect", "year_effect_se"}:
            columns[column][confounded] = np.nan
        if confounded.any():
            found.note(
                "year-effects-empty",
                f"{name}: confounding leaves {counted(int(confounded.sum()), 'year effect')} empty.",
            )


def _repeated_animal(study: Study, yearly: YearlyRecords) -> Effect | None:
    """Return the effect of the animal, if animals have several records. With no genetic term, it is the first iid."""
    random = [effect for effect in yearly.typical if effect.term.matrix and effect not in yearly.of_year]
    kind = "animal" if any(effect.term.is_genetic for effect in random) else "iid"
    single = [effect for effect in random if len(effect.term.columns) == 1 and not effect.term.effect]
    animal = next((effect for effect in single if effect.term.kind == kind), None)
    return animal if animal and study.statistics.traits[animal.trait].repeats(animal.term) else None


def _slope(years: Years, means: np.ndarray, counts: np.ndarray) -> float | None:
    known = np.isfinite(means) & (counts > 0)
    if known.sum() < 2:
        return None
    centred = years.values[known] - np.average(years.values[known], weights=counts[known])
    return float((counts[known] * centred) @ means[known] / (counts[known] @ centred**2))


def _batch(trait: str, years: Years, records: np.ndarray, born: np.ndarray, columns: Columns) -> pa.RecordBatch:
    arrays = {
        "trait": string_array([trait] * len(years)),
        "year": from_numpy(years.values),
        "records": from_numpy(records),
    }
    if years.of_animal is not None:
        arrays["born"] = from_numpy(born)
    arrays |= {name: numbers_or_empty(values) for name, values in columns.items()}
    return pa.record_batch(list(arrays.values()), names=list(arrays)).filter(from_numpy(records + born > 0))
