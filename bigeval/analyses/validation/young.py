"""Splits the records at the cut-off, and finds the young animals: those that only the later records tell of."""

from dataclasses import dataclass

import numpy as np

from bigeval.analyses.coded_columns import reading_dates, record_column
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import inherited_effects, trait_records
from bigeval.data.store.labels import UNKNOWN
from bigeval.data.tables.dates import BadDate, Dates, date_text, read_cutoff
from bigeval.errors import counted
from bigeval.findings import Findings
from bigeval.job.routine import Validation
from bigeval.mme.design import Effect
from bigeval.mme.problem import Problem
from bigeval.mme.selection import Condition
from bigeval.relationship.pedigree import Pedigree

FEWEST_YOUNG = 3


@dataclass(frozen=True)
class Split:
    cutoff: str
    early: Condition
    years: np.ndarray  # by the codes of that column, and last NaN
    old: dict[Effect, np.ndarray]  # flags, packed: the animals with an early record under this effect
    young: dict[Effect, np.ndarray]  # their numbers


def split_records(study: Study, settings: Validation) -> Split:
    found = Findings()
    try:
        cutoff = read_cutoff(settings.after, settings.date_order)
    except BadDate as error:
        raise study.fault("validation.after", str(error)) from None
    factor, labels = record_column(study, settings.by)
    with reading_dates(study, settings.by, "validation.by"):
        dates = Dates(labels, settings.date_order)
        is_late = np.append(dates.later_than(cutoff), False)  # the last stands for an unknown date
        years = np.append(dates.years() if settings.tests else [], np.nan).astype(np.float32)
    found.extend(dates.notes(settings.by))

    effects, block = inherited_effects(study.design), study.design.blocks[0]
    seen = {effect: np.zeros((2, effect.levels), bool) for effect in effects}  # early, late
    for index, trait in enumerate(study.design.model.traits):
        early = undated = 0
        for records in trait_records(study.problem, index):
            codes = records.codes(factor)
            late = is_late[codes]
            early, undated = early + int((~late).sum()), undated + int((codes == UNKNOWN).sum())
            for effect in effects:
                for term in block.terms_of(effect) if effect.trait == index else ():
                    if term in block.of_groups:
                        continue
                    animals = records.levels(term)
                    seen[effect][late[animals >= 0].astype(int), animals[animals >= 0]] = True
        if not early:
            problem = f"every record of {trait.name} is after {date_text(cutoff)}. Choose a later cut-off."
            raise study.fault("validation.after", problem)
        if undated:
            found.warn(
                "undated",
                f"{trait.name}: the validation takes {counted(undated, 'record')} with no {settings.by} as early.",
            )
    young = {}
    for effect in effects:
        is_young = seen[effect][1].copy()
        for other in effects:
            if other.term.name == effect.term.name:
                is_young &= ~seen[other][0]
        young[effect] = np.flatnonzero(is_young)
    if max(map(len, young.values())) < FEWEST_YOUNG:
        problem = (
            f"under {FEWEST_YOUNG} animals have their first record after {date_text(cutoff)}. Choose an earlier one."
        )
        raise study.fault("validation.after", problem)
    study.found.publish(found)
    codes = np.append(np.flatnonzero(~is_late[:-1]), UNKNOWN).astype(np.int32)
    return Split(
        date_text(cutoff), (factor, codes), years, {each: np.packbits(seen[each][0]) for each in effects}, young
    )


def chosen_on_later_records(pedigree: Pedigree | None, split: Split) -> dict[Effect, np.ndarray]:
    """Flag each effect's young animals that descend from young animals, and its young dams that are young themselves.

    Those parents were picked on records that the early evaluation lacks, so under the right model it underrates them.
    """
    if pedigree is None:
        return {effect: np.zeros(len(young), bool) for effect, young in split.young.items()}
    rows = {effect: pedigree.groups + young for effect, young in split.young.items()}
    direct = [effect for effect in rows if effect.term.kind != "maternal"] or list(rows)
    marks = np.zeros((pedigree.size, 1))
    for effect in direct:
        marks[rows[effect]] = 1.0
    pedigree.inherit(marks)  # an animal's own mark, and a share of its ancestors'
    return {effect: marks[rows[effect], 0] > (effect in direct) for effect in rows}


def solve_part(study: Study, problem: Problem, what: str, found: Findings) -> tuple[np.ndarray, bool]:
    solution = study.runner.equations(problem).solve()
    if not solution.converged:
        found.warn(
            "not-converged",
            f"NOT CONVERGED: the evaluation of {what} has a residual of {solution.residual:.2e} after "
            f"{solution.iterations} rounds. Do not use the validation. Raise [solver] max_iterations.",
        )
    return solution.x[0], solution.converged
