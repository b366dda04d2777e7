"""[reliability]: prediction error variances, reliabilities, and the sampling variances of fixed effects.

PEV is the diagonal of inv(C), and reliability is 1 - PEV / Var(u) (Henderson 1975). exact.py inverts, monte_carlo.py
samples, the package approximation passes messages, and calibration.py corrects those by samples. Each gives an
`Accuracy`, to which groups.py adds the parent groups' part, and which publish.py turns into columns.
metafounders.py takes it against their reference.
"""

from dataclasses import replace

import numpy as np

from bigeval.analyses.reliability import approximation, calibration, exact, groups, metafounders, monte_carlo
from bigeval.analyses.reliability.accuracy import Accuracy, declare_accuracy
from bigeval.analyses.reliability.approximation.parent_groups import approximate_part
from bigeval.analyses.reliability.publish import publish
from bigeval.analyses.reliability.request import Request, check
from bigeval.analyses.reliability.sums import Samples
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import inherited_effects
from bigeval.errors import counted
from bigeval.inference.choice import ExactWork, choose_engine
from bigeval.inference.needs import Needs
from bigeval.mme.equations import declare_vectors
from bigeval.mme.refinement import STAGE
from bigeval.results.result import Result
from bigeval.runtime.memory_plan import Array, allowance, total

__all__ = ["check", "declare", "run"]


def declare(study: Study, request: Request) -> Needs:
    problem, quantities, vector = study.problem, request.quantities, declare_accuracy(request.quantities.size)
    # Four vectors, the standard errors, one in the making, and those within the groups.
    results = vector * (6 + 2 * bool(study.design.group_labels) + 3 * bool(problem.dataset.metafounders))
    kept = [results, Array("covariances of fixed effects", (len(request.chosen),) * 2) * 8]
    if request.method == "exact":
        return Needs(held=[vector * 4], kept=kept, inverted=problem)
    if request.settings.samples == 0:
        return Needs(kept=kept)
    approximated, passing = approximation.declare(problem, quantities) if request.method != "monte-carlo" else ([], 0)
    # The approximation and its calibration work while the solver has no vectors, and before there are results.
    unused = [declare_vectors(5, study.design.size)]
    if request.method == "approximate":
        return Needs(held=[*approximated, _beyond(passing, unused + kept)], kept=kept)
    needs = monte_carlo.declare(problem, quantities)
    unused += [*needs.per_task, *needs.per_column]
    held = [*needs.held, *approximated, _beyond(calibration.declare(quantities).nbytes * bool(passing), unused)]
    held.append(_beyond(passing, [*unused, *needs.held, *needs.kept, held[-1]]))
    if study.design.group_labels or len(request.animals):
        return replace(needs, held=held, kept=[*kept, *needs.kept])
    # With no solve after the samples, the results take the place of a task's vectors.
    return replace(needs, held=held, kept=[*kept[1:], *needs.kept], solved=kept[:1])


def _beyond(nbytes: int, unused: list[Array]) -> Array:
    return allowance("approximate reliabilities", max(nbytes - total(unused), 0))


def run(study: Study, request: Request) -> Result:
    result = Result({"reliability": {"method": "exact"}})
    if _is_exact(study, request):
        accuracy = exact.by_selected_inverse(study, request)
        study.found.note("reliability", "Reliabilities are exact.")
        return result | publish(study, request, accuracy)
    if request.settings.samples == 0:
        accuracy = Accuracy.unknown(request.quantities.size)
        accuracy.covariance = exact.covariance_block(study, request)
        accuracy.pev_within = accuracy.pev.copy() if study.problem.has_group_levels else None
        study.found.note("reliability", "Nothing was sampled, so only the listed animals have a reliability.")
    else:
        accuracy, result = (_approximate if request.method == "approximate" else _sampled)(study, request)
    exact.set_listed(study, request, accuracy)
    return result | publish(study, request, accuracy)


def _approximate(study: Study, request: Request) -> tuple[Accuracy, Result]:
    quantities = request.quantities
    accuracy = approximation.as_accuracy(
        study, quantities, approximation.approximate(study, quantities, with_others=False)
    )
    if study.design.group_labels:
        part = approximate_part(study.equations(), quantities, accuracy)
        if study.problem.dataset.metafounders:
            reference = metafounders.reference_of(study)
            accuracy.to_contrast = approximate_part(study.equations(), quantities, accuracy, reference) - part
        groups.add_part(study, quantities, accuracy, part, np.nan)
    accuracy.covariance = exact.covariance_block(study, request)
    study.found.note("reliability", "Reliabilities are approximate, and their error is not measured.")
    return accuracy, Result({"reliability": {"method": "approximate"}})


def _sampled(study: Study, request: Request) -> tuple[Accuracy, Result]:
    quantities, how = request.quantities, "from"
    if request.method == "calibrated":
        calibrated = calibration.Calibration(study, quantities)
        samples, result = monte_carlo.sample(study, request, STAGE, calibrated.largest_error)
        accuracy = calibrated.correct(samples, monte_carlo.estimate(samples))
        how = f"approximated, with {counted(len(calibrated.solved), 'animal')} solved exactly, and calibrated by"
        result.summary["reliability"]["exact_animals"] = len(calibrated.solved)
    else:

        def judge(samples: Samples) -> float:
            return monte_carlo.largest_error(quantities, monte_carlo.estimate(samples))

        samples, result = monte_carlo.sample(study, request, monte_carlo.TOLERANCE, judge)
        accuracy = monte_carlo.estimate(samples)
    count, rms = samples.count, monte_carlo.largest_error(quantities, accuracy)
    del samples
    if request.target and rms > request.target and count == request.settings.samples:
        warning = f"After {count:,} samples, mc_se is {rms:.2g}, above target_se. Raise [reliability] samples."
        study.found.warn("reliability-target-missed", warning)
    if study.design.group_labels:
        part = groups.solved_part(study, quantities, min(exact.affordable_tolerance(study), STAGE))
        groups.add_part(study, quantities, accuracy, part)
        rms = monte_carlo.largest_error(quantities, accuracy)
    study.found.note(
        "reliability", f"Reliabilities are {how} {count:,} samples, with a root mean square mc_se of {rms:.2g}."
    )
    result.summary["reliability"].update({"method": request.method, "rms_mc_se": rms})
    return accuracy, result


def _is_exact(study: Study, request: Request) -> bool:
    settings = request.settings
    if settings.method != "auto" or settings.samples is not None:
        return settings.method == "exact"
    of_groups = groups.group_solves(study)
    solves = request.likely_samples + len(request.animals) * len(inherited_effects(study.design)) + of_groups
    work = ExactWork(solves=len(request.chosen) + of_groups * study.problem.has_group_levels)
    return choose_engine(study.runner, study.problem, solves, work).solver.method == "direct"
