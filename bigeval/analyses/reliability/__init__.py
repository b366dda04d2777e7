"""[reliability]: prediction error variances, reliabilities, and the sampling variances of fixed effects.

PEV is the diagonal of inv(C), and reliability is 1 - PEV / Var(u) (Henderson 1975). exact.py inverts and
monte_carlo.py samples. Both give an `Accuracy`, which publish.py turns into columns.
"""

from dataclasses import replace

from bigeval.analyses.reliability import exact, monte_carlo
from bigeval.analyses.reliability.accuracy import Accuracy, declare_accuracy
from bigeval.analyses.reliability.publish import publish
from bigeval.analyses.reliability.request import Request, check
from bigeval.analyses.study import Study
from bigeval.inference.choice import ExactWork, choose_engine
from bigeval.inference.needs import Needs
from bigeval.results.result import Result
from bigeval.runtime.memory_plan import Array

__all__ = ["check", "declare", "run"]


def declare(study: Study, request: Request) -> Needs:
    design, settings = study.design, request.settings
    # Four vectors, the standard errors, and one in the making.
    kept = [declare_accuracy(design.size) * 6, Array("covariances of fixed effects", (len(request.chosen),) * 2) * 8]
    if settings.method == "exact":
        return Needs(held=[declare_accuracy(design.size) * 4], kept=kept, inverted=study.problem)
    needs = Needs() if settings.samples == 0 else monte_carlo.declare(study.problem)
    return replace(needs, kept=[*kept, *needs.kept])


def run(study: Study, request: Request) -> Result:
    result = Result({"reliability": {"method": "exact"}})
    if _is_exact(study, request):
        accuracy = exact.by_selected_inverse(study, request)
        study.found.note("reliability", "Reliabilities are exact.")
        return result | publish(study, request, accuracy)
    if request.settings.samples == 0:
        accuracy = Accuracy.unknown(study.design.size)
        accuracy.covariance = exact.covariance_block(study, request)
        study.found.note("reliability", "Nothing was sampled, so only the listed animals have a reliability.")
    else:
        accuracy, result = monte_carlo.sample(study, request)
    exact.solve_for_animals(study, request, accuracy)
    return result | publish(study, request, accuracy)


def _is_exact(study: Study, request: Request) -> bool:
    settings = request.settings
    if settings.method != "auto" or settings.samples is not None:
        return settings.method == "exact"
    solves, work = request.likely_samples + len(request.animals), ExactWork(solves=len(request.chosen))
    return choose_engine(study.runner, study.problem, solves, work).solver.method == "direct"
