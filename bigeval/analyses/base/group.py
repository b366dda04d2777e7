"""Finds the animals of the base: those that meet every condition of the section."""

import re

import numpy as np

from bigeval.analyses.coded_columns import find_animals, pedigree_column, record_column
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import own_effect, trait_records
from bigeval.data.tables.dates import BadDate, Dates
from bigeval.errors import counted, some_of
from bigeval.findings import Findings
from bigeval.job.factors import ANIMALS
from bigeval.job.sections import Base
from bigeval.mme.selection import same_value


def base_animals(study: Study, settings: Base) -> np.ndarray:
    """Return a flag for each animal."""
    chosen, found = np.ones(study.problem.dataset.level_count(ANIMALS), bool), Findings()
    if settings.animals is not None:
        chosen, lacking = find_animals(study, settings.animals)
        if lacking:
            problem = f"the evaluation has no animal {some_of(sorted(lacking))}. Give IDs as the files have them."
            raise study.fault("base.animals", problem)
    if settings.where:
        chosen &= _with_records(study, settings, found)
    for column, values in settings.pedigree_where.items():
        key = "base.pedigree_where"
        codes, labels = pedigree_column(study, column, key)
        chosen &= np.isin(codes, _matching(study, key, column, labels, values, found))
    if not chosen.any():
        raise study.fault("base", "no animal meets all of these conditions. Widen them.")
    found.note("base", f"Base: {counted(int(chosen.sum()), 'animal')}.")
    study.found.publish(found)
    return chosen


def _with_records(study: Study, settings: Base, found: Findings) -> np.ndarray:
    problem, conditions = study.problem, []
    for column, values in settings.where.items():
        factor, labels = record_column(study, column)
        conditions.append((factor, _matching(study, "base.where", column, labels, values, found)))
    chosen = np.zeros(problem.dataset.level_count(ANIMALS), bool)
    effects = [effect for trait in range(len(problem.design.means)) if (effect := own_effect(problem.design, trait))]
    direct = [effect for effect in effects if effect.term.kind == "animal"]
    for effect in direct or effects:
        for records in trait_records(problem, effect.trait):
            animals = records.levels(effect)
            meets = [np.isin(records.codes(factor), codes) for factor, codes in conditions]
            chosen[animals[np.logical_and.reduce([animals >= 0, *meets])]] = True
    return chosen


def _matching(study: Study, key: str, column: str, labels: list[str], values: list[str], found: Findings) -> list[int]:
    """A year also matches the dates in it."""
    assert study.job.settings.base
    years, why = np.full(len(labels), -1), "Correct the value."
    if any(re.fullmatch(r"\d{4}", value) for value in values) and not all(len(label) <= 4 for label in labels):
        try:
            dates = Dates(labels, study.job.settings.base.date_order)
            years = dates.years()
            found.extend(dates.notes(column))
        except BadDate as error:
            why = f"It cannot be read as dates, since it {error}"
    codes = []
    for value in values:
        matching = [code for code, label in enumerate(labels) if same_value(label, value) or str(years[code]) == value]
        if not matching:
            problem = f"no row has {column} = '{value}'. The column holds {some_of(labels) or 'nothing'}. {why}"
            raise study.fault(key, problem)
        codes += matching
    return codes
