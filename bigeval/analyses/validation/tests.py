"""[validation] tests: which can be made, and in what order their solves come.

trend_tests.py and gebv_test.py have the tests, and verdicts.py judges them.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigeval.analyses.coded_columns import birth_years
from bigeval.analyses.deviations.subjects import Subject, subjects_of
from bigeval.analyses.deviations.sums import OwnSums, ProgenySums
from bigeval.analyses.study import Study
from bigeval.analyses.validation import trend_tests, verdicts
from bigeval.analyses.validation.first_records import first_records
from bigeval.analyses.validation.gebv_test import fit_young_sires, parent_averages
from bigeval.analyses.validation.sires import Sires, count_progeny
from bigeval.analyses.validation.trend_tests import FEWEST_SIRES, Contrast, WithinSires
from bigeval.analyses.validation.verdicts import Verdict
from bigeval.analyses.validation.young import Split, solve_part
from bigeval.findings import Findings
from bigeval.inference.linear_functions import Fill, variances_of
from bigeval.job.routine import TESTS, Test, Validation
from bigeval.mme.problem import Problem
from bigeval.mme.selection import Wanted, wanted_where
from bigeval.summary import TestRow


class Asked(NamedTuple):
    tests: list[Test]
    subjects: list[Subject]
    first: Wanted


def check_tests(study: Study, settings: Validation) -> Asked | None:
    named, has_all = settings.tests, "all" in settings.tests
    study.job.refuse_idle(
        "validation", ("limits", named, "without tests"), ("first born", has_all or "I" in named, "without test I")
    )
    if not named:
        return None
    subjects, dataset, model = subjects_of(study, "validation.tests"), study.problem.dataset, study.design.model
    lacks = {"GEBV": "genotypes" * (not dataset.genotypes)}
    if not settings.first and (study.design.has_single_records or subjects[0].effect.term.kind != "animal"):
        lacks["I"] = "animals with several records, or first = { COLUMN = LEVEL } to name the first lactations"
    for test in TESTS:
        if lacks.get(test) and test in named:
            raise study.fault("validation.tests", f"test {test} needs {lacks[test]}. Take it out.")
        if lacks.get(test) and has_all:
            study.found.note("validation-left-out", f"Test {test} is not made: it needs {lacks[test]}.")
    first = wanted_where(settings.first, model, dataset, "The records", "[validation] first")
    return Asked([test for test in TESTS if (has_all or test in named) and not lacks.get(test)], subjects, first)


class Tests:
    """Each set of records is loaded once, for all that is asked of it. `validation.run` has the order."""

    def __init__(self, study: Study, asked: Asked, split: Split, found: Findings) -> None:
        assert study.job.settings.validation
        self._study, self._asked, self._split, self._found = study, asked, split, found
        self._settings, self.converged = study.job.settings.validation, True
        self._dataset, self._first, pedigree = study.problem.dataset, asked.first, study.problem.load_pedigree()
        assert pedigree
        if "I" in asked.tests and not self._first:
            animal = study.design.slots[asked.subjects[0].effect.slot]
            self._dataset, self._first = first_records(study, self._settings, animal)
        problem = replace(study.problem, dataset=self._dataset)
        self._sires = [
            count_progeny(study, problem, subject, at, pedigree, split, self._first)
            for subject in asked.subjects
            for at in range(len(subject.traits))
        ]
        self._of_first: list[tuple[Contrast, float]] = []  # with their error variances
        self._of_early: list[Contrast] = []
        self._early_values: list[np.ndarray] = []
        self._within: list[WithinSires] = []

    def solve_first_records(self) -> None:
        study, settings, tested = self._study, self._settings, [each for each in self._sires if each.further_records]
        if "I" not in self._asked.tests or not tested:
            return
        born = [each.first_year for each in tested]
        if settings.born:
            years, places = birth_years(study, settings.born, "validation.born", settings.date_order, self._found)
            born = [np.append(years, np.nan)[places[each.rows - study.animal_block.groups]] for each in tested]
        whole = set(range(len(study.design.means))) - {each.trait for each in tested}
        problem = study.subset(self._first, self._dataset, whole)[0]
        x, converged = solve_part(study, problem, "the first records", self._found)
        made = [
            trend_tests.of_first_records(each, own, settings.limits.progeny, each.values(problem, x))
            for each, own in zip(tested, born, strict=True)
        ]
        del x
        contrasts, self.converged = list(filter(None, made)), self.converged and converged
        variances = variances_of(study.runner, problem, [each.fill for each in contrasts], study.found)
        self._of_first = list(zip(contrasts, variances, strict=True))

    def see_early(self, problem: Problem, x: np.ndarray) -> list[Fill]:
        """Return the functions whose error variances are needed from the early records."""
        self._early_values = [each.values(problem, x) for each in self._sires]
        for sires, values in zip(self._sires, self._early_values, strict=True) if "III" in self._asked.tests else ():
            ratio = sires.subject.ratios(self._study)[sires.at]
            self._of_early += filter(
                None, [trend_tests.of_later_progeny(sires, ratio, self._settings.limits.progeny, values)]
            )
        return [each.fill for each in self._of_early]

    def of_all_records(self) -> list[Fill]:
        if "II" in self._asked.tests:
            least = self._settings.limits.progeny
            self._within = [WithinSires(self._study, each, self._split, least) for each in self._sires]
            self._within = [each for each in self._within if each.count >= FEWEST_SIRES]
        contrasts = [*self._of_early, *(each for each, _ in self._of_first)]
        return [each.fill for each in contrasts] + [each.fill for each in self._within]

    def rows(self, of_early: np.ndarray, of_all: np.ndarray) -> list[TestRow]:
        """The arguments are the error variances of what `see_early` and `of_all_records` asked for."""
        study, variances, made = self._study, iter(of_all), dict[tuple[str, int], Verdict]()

        def judge(test: str, sires: Sires, count: int, estimate: float, variance: float) -> None:
            sd, se = sires.genetic_sd(study), np.sqrt(np.maximum(variance - next(variances), 0.0))
            if not np.isnan(estimate):
                made[test, sires.trait] = verdicts.of_trend(test, self._settings.limits, count, estimate / sd, se / sd)

        for test, contrasts in (("III", zip(self._of_early, of_early, strict=True)), ("I", self._of_first)):
            for (sires, weights, count, partial), variance in contrasts:
                judge(test, sires, count, weights @ sires.values(study.problem, study.x) - partial, variance)
        for each in self._within:
            judge("II", each.sires, each.count, each.estimate, each.variance)
        made |= self._of_genomic_values() if "GEBV" in self._asked.tests else {}
        rows = []
        for test, sires in itertools.product(self._asked.tests, self._sires):
            lacking = verdicts.not_made(test, self._settings.limits, has_further_records=sires.further_records)
            rows.append(made.get((test, sires.trait), lacking).row(test, study.design.model.traits[sires.trait].name))
            verdicts.report(rows[-1], self._found)
        return rows

    def _of_genomic_values(self) -> dict[tuple[str, int], Verdict]:
        study, limits, made = self._study, self._settings.limits, {}
        problem = study.without_genotypes([self._split.early])[0]
        x, converged = solve_part(study, problem, "the early records without genotypes", self._found)
        self.converged, pedigree = self.converged and converged, problem.load_pedigree()
        assert pedigree
        averages = [parent_averages(each, pedigree, problem, x) for each in self._sires]
        del x
        study.runner.release()
        for subject in self._asked.subjects:
            sums = ProgenySums(study, subject, pedigree, OwnSums(study, subject), np.zeros(pedigree.size, bool))
            for sires, early, own in zip(self._sires, self._early_values, averages, strict=True):
                if sires.subject is subject and (fit := fit_young_sires(study, sires, sums, early, own, limits.edc)):
                    made["GEBV", sires.trait] = verdicts.of_genomic_values(limits, fit)
        return made
