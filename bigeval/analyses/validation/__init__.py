"""[validation]: the LR method of Legarra and Reverter (2018).

It compares the young animals' breeding values p, from the early records, with w, from all. Under the model, w - p has
mean zero, is independent of the early records, and has the covariance inv(Cp) - inv(Cw). That gives exact standard
errors for the bias and, given p, for the dispersion.
"""

import math
from dataclasses import dataclass

import numpy as np

from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import effect_row, inherited_effects
from bigeval.analyses.validation.prediction import prediction_slope
from bigeval.analyses.validation.young import FEWEST_YOUNG, Split, split_records
from bigeval.errors import counted
from bigeval.findings import Findings
from bigeval.inference.linear_functions import error_variances
from bigeval.inference.needs import Needs
from bigeval.mme.design import Effect
from bigeval.mme.problem import Problem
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


def check(study: Study) -> Split:
    assert study.job.settings.validation
    if not inherited_effects(study.design):
        problem = "no model has animal(), maternal() or sire(), so there are no breeding values to validate."
        raise study.fault("validation", problem)
    return split_records(study, study.job.settings.validation)


def declare(study: Study, request: Split) -> Needs:
    young = Array("validation", (sum(map(len, request.young.values())),))
    return Needs(held=[young * 5, Array("validation", (study.design.blocks[0].rows,)) * 4])


def run(study: Study, request: Split) -> Result:
    assert study.job.settings.validation
    found = Findings()
    study.runner.release()
    partial, statistics = study.subset([request.early])
    removed = study.statistics.records - statistics.records
    del statistics
    comparisons, converged = _solve_early(study, partial, request, found)

    def variances(problem: Problem) -> np.ndarray:
        def fill(first: int, rows: np.ndarray) -> None:
            for at, row in enumerate(rows, start=first):
                comparisons[at // 2].fill(row, problem, at % 2 == 1)

        return error_variances(study.runner, problem, 2 * len(comparisons), fill, study.found)

    errors = np.sqrt((variances(partial) - variances(study.problem)).clip(0)).reshape(-1, 2)
    results = [_statistics(study, each, its[0], its[1], found) for each, its in zip(comparisons, errors, strict=True)]
    study.found.publish(found)
    by = study.job.settings.validation.by
    summary = ValidationSummary(by=by, after=request.cutoff, records_removed=removed, results=results)
    return Result({"validation": summary}, converged=converged)


def _solve_early(study: Study, partial: Problem, split: Split, found: Findings) -> tuple[list[_Comparison], bool]:
    solution = study.runner.equations(partial).solve()
    if not solution.converged:
        found.warn(
            "not-converged",
            f"NOT CONVERGED: the evaluation of the early records has a residual of {solution.residual:.2e} after "
            f"{solution.iterations} rounds. Do not use the validation. Raise [solver] max_iterations.",
        )
    comparisons = []
    for column, effect in enumerate(inherited_effects(study.design)):
        young, base = split.young[effect], study.base.animals if study.base else None
        if study.problem.has_fixed_groups:
            old = np.unpackbits(split.old[effect], count=effect.levels).view(bool)
            unplaced = _from_groups_without_records(partial, old)
            if left_out := int(unplaced[young].sum()):
                found.note(
                    "validation-left-out",
                    f"{_name(study, effect)}: the validation leaves out {counted(left_out, 'young animal')} "
                    "from parent groups that have no early records.",
                )
            # Fixed groups leave the level open, so the two evaluations need a common base.
            young, base = young[~unplaced[young]], old if base is None else base & ~unplaced
        if len(young) < FEWEST_YOUNG or (base is not None and not base.any()):
            found.warn("validation-left-out", f"{_name(study, effect)}: too few young or base animals to validate.")
            continue
        early = _on_base(solution.x[0][inherited_effects(partial.design)[column].equations], young, base)
        comparisons.append(_Comparison(column, young, base, early))
    return comparisons, solution.converged


def _from_groups_without_records(problem: Problem, recorded: np.ndarray) -> np.ndarray:
    pedigree = problem.load_pedigree()
    assert pedigree
    groups = pedigree.groups
    shares = np.zeros((groups + len(recorded), 1))
    shares[groups:, 0] = recorded
    pedigree.trace_back(shares)
    shares[:groups], shares[groups:] = shares[:groups] == 0, 0.0
    pedigree.inherit(shares)
    return shares[groups:, 0] > 0


def _on_base(values: np.ndarray, young: np.ndarray, base: np.ndarray | None) -> np.ndarray:
    return values[young] - (0.0 if base is None else values.mean(where=base))


def _name(study: Study, effect: Effect) -> str:
    name = study.design.model.traits[effect.trait].name
    name += f", {effect.term.name}" * (effect.term.name != "animal")
    return name + f", coefficient {effect.degree}" * bool(effect.term.regression)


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
            f"{_name(study, effect)}: the validation finds {'; '.join(doubts)}. "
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
