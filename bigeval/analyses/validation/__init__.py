"""[validation]: the LR method of Legarra and Reverter (2018).

It compares the young animals' breeding values p, from the early records, with w, from all. Under the model, w - p has
mean zero, is independent of the early records, and has the covariance inv(Cp) - inv(Cw). That gives exact standard
errors for the bias and, given p, for the dispersion. tests.py has the tests of trend and of genomic values.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bigeval.analyses.deviations.sums import declare_sums
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import effect_name, effect_row, inherited_effects
from bigeval.analyses.validation.prediction import prediction_slope
from bigeval.analyses.validation.tests import Asked, Tests, check_tests
from bigeval.analyses.validation.young import FEWEST_YOUNG, Split, chosen_on_later_records, solve_part, split_records
from bigeval.errors import counted
from bigeval.findings import Findings
from bigeval.inference.linear_functions import variances_of
from bigeval.inference.needs import Needs
from bigeval.mme.problem import Problem
from bigeval.relationship.pedigree import Pedigree
from bigeval.results.result import Result
from bigeval.results.tables import breeding_value_scale
from bigeval.runtime.memory_plan import Array
from bigeval.summary import ValidationRow, ValidationSummary, finite

# A departure is reported if it is beyond chance, and also large enough to matter.
_STANDARD_ERRORS, _MATERIAL = 3.0, 0.05


@dataclass(frozen=True)
class _Comparison:
    column: int  # among the inherited effects
    young: np.ndarray
    base: np.ndarray | None
    early: np.ndarray  # p

    def fill(self, row: np.ndarray, problem: Problem, for_dispersion: bool) -> None:
        k = row[inherited_effects(problem.design)[self.column].equations]
        if for_dispersion:
            k[self.young] = (self.early - self.early.mean()) / (len(self.young) * self.early.var() or np.inf)
            return
        k[self.young] = 1 / len(self.young)
        if self.base is not None:
            k[self.base] -= 1 / self.base.sum()


class Request(NamedTuple):
    split: Split
    asked: Asked | None


def check(study: Study) -> Request:
    assert study.job.settings.validation
    if not inherited_effects(study.design):
        problem = "no model has animal(), maternal() or sire(), so there are no breeding values to validate."
        raise study.fault("validation", problem)
    asked = check_tests(study, study.job.settings.validation)
    return Request(split_records(study, study.job.settings.validation), asked)


def declare(study: Study, request: Request) -> Needs:
    young, rows = Array("validation", (sum(map(len, request.split.young.values())),)), study.design.blocks[0].rows
    held = [young * 3, Array("validation", (rows,)) * 2]  # between the solves, their vectors leave room for more
    if not request.asked:
        return Needs(held=held)
    is_sire_model = request.asked.subjects[0].is_sire_model
    counting = Array("validation", (study.problem.dataset.record_count if is_sire_model else rows, 7))
    return Needs(
        held=held, alone=declare_sums(study, request.asked.subjects) if "GEBV" in request.asked.tests else [counting]
    )


def run(study: Study, request: Request) -> Result:
    assert study.job.settings.validation
    found, split = Findings(), request.split
    study.runner.release()
    if tests := request.asked and Tests(study, request.asked, split, found):
        tests.solve_first_records()
        study.runner.release()
    early, statistics = study.subset([split.early])
    removed = study.statistics.records - statistics.records
    del statistics
    x, converged = solve_part(study, early, "the early records", found)
    comparisons, asked = _compare(study, early, x, split, found), tests.see_early(early, x) if tests else []
    del x
    own = [partial(each.fill, for_dispersion=flag) for each in comparisons for flag in (False, True)]
    of_early = variances_of(study.runner, early, [*own, *asked], study.found)
    of_all = variances_of(study.runner, study.problem, [*own, *(tests.of_all_records() if tests else ())], study.found)
    errors = np.sqrt((of_early[: len(own)] - of_all[: len(own)]).clip(0)).reshape(-1, 2)
    results = [_statistics(study, each, its[0], its[1], found) for each, its in zip(comparisons, errors, strict=True)]
    by = study.job.settings.validation.by
    summary = ValidationSummary(by=by, after=split.cutoff, records_removed=removed, results=results)
    if tests:
        summary["tests"] = tests.rows(of_early[len(own) :], of_all[len(own) :])
    study.found.publish(found)
    return Result({"validation": summary}, converged=converged and (not tests or tests.converged))


def _compare(study: Study, problem: Problem, x: np.ndarray, split: Split, found: Findings) -> list[_Comparison]:
    comparisons, pedigree = [], problem.load_pedigree()
    chosen = chosen_on_later_records(pedigree, split)
    for column, effect in enumerate(inherited_effects(study.design)):
        young, base = split.young[effect], study.base.animals if study.base else None
        if left_out := int(chosen[effect].sum()):
            found.note(
                "validation-left-out",
                f"{effect_name(study.design, effect)}: the validation leaves out {counted(left_out, 'young animal')} "
                "that may owe their place to selection on the removed records.",
            )
            young = young[~chosen[effect]]
        if pedigree and study.problem.has_fixed_groups:
            old = np.unpackbits(split.old[effect], count=effect.levels).view(bool)
            unplaced = _from_groups_without_records(pedigree, old)
            if left_out := int(unplaced[young].sum()):
                found.note(
                    "validation-left-out",
                    f"{effect_name(study.design, effect)}: the validation leaves out "
                    f"{counted(left_out, 'young animal')} "
                    "from parent groups that have no early records.",
                )
            # Fixed groups leave the level open, so the two evaluations need a common base.
            young, base = young[~unplaced[young]], old if base is None else base & ~unplaced
        if len(young) < FEWEST_YOUNG or (base is not None and not base.any()):
            found.warn(
                "validation-left-out",
                f"{effect_name(study.design, effect)}: too few young or base animals to validate.",
            )
            continue
        early = _on_base(x[inherited_effects(problem.design)[column].equations], young, base)
        comparisons.append(_Comparison(column, young, base, early))
    return comparisons


def _from_groups_without_records(pedigree: Pedigree, recorded: np.ndarray) -> np.ndarray:
    groups = pedigree.groups
    shares = np.zeros((groups + len(recorded), 1))
    shares[groups:, 0] = recorded
    pedigree.trace_back(shares)
    shares[:groups], shares[groups:] = shares[:groups] == 0, 0.0
    pedigree.inherit(shares)
    return shares[groups:, 0] > 0


def _on_base(values: np.ndarray, young: np.ndarray, base: np.ndarray | None) -> np.ndarray:
    return values[young] - (0.0 if base is None else values.mean(where=base))


def _statistics(
    study: Study, compared: _Comparison, bias_se: float, dispersion_se: float, found: Findings
) -> ValidationRow:
    model, effect = study.design.model, inherited_effects(study.design)[compared.column]
    early, whole = compared.early, _on_base(study.x[effect.equations], compared.young, compared.base)
    matrix = effect.term.matrix or ""
    row = [(row.term, row.degree, row.trait) for row in model.matrices[matrix]].index(
        (effect.term, effect.degree, effect.trait)
    )
    sd = math.sqrt(study.scales[matrix] * study.problem.variances[matrix][row, row])
    bias, covariance = float((early - whole).mean()), np.cov(early, whole)
    dispersion = ratio = slope = slope_se = math.nan
    if covariance.diagonal().min() > (1e-6 * sd) ** 2:
        dispersion = covariance[0, 1] / covariance[0, 0]
        ratio = covariance[0, 1] / math.sqrt(covariance.diagonal().prod())
        slope, slope_se = prediction_slope(study, effect, compared.young, early)
    else:
        dispersion_se = math.nan
    doubts, scale = [], breeding_value_scale(effect)
    if abs(bias) > max(_MATERIAL * sd, _STANDARD_ERRORS * bias_se):
        doubts.append(f"a bias of {scale * bias:.3g} ± {scale * bias_se:.2g}, where 0 is expected")
    for name, value, error in (("dispersion", dispersion, dispersion_se), ("prediction slope", slope, slope_se)):
        if abs(value - 1) > max(_MATERIAL, _STANDARD_ERRORS * error):
            doubts.append(f"a {name} of {value:.2f} ± {error:.2f}, where 1 is expected")
    if doubts:
        found.warn(
            "validation-doubtful",
            f"{effect_name(study.design, effect)}: the validation finds {'; '.join(doubts)}. "
            "Check the variances, and look for an effect that the model lacks.",
        )
    return {
        **effect_row(study.design, effect),
        "animals": len(early),
        "bias": finite(scale * bias),
        "bias_se": finite(scale * bias_se),
        "genetic_sd": finite(scale * sd),
        "dispersion": finite(dispersion),
        "dispersion_se": finite(dispersion_se),
        "accuracy_ratio": finite(ratio),
        "prediction_slope": finite(slope),
        "prediction_slope_se": finite(slope_se),
        "doubtful": bool(doubts),
    }
