"""The solve for breeding values, with its progress and its checkpoints."""

import logging
import math

import numpy as np

from bigeval.analyses.study import Study
from bigeval.data.memory import declare_batches
from bigeval.findings import Findings, log_progress
from bigeval.inference.checkpoint import Checkpoint, State
from bigeval.inference.needs import Needs
from bigeval.mme.equations import Equations, Solution
from bigeval.pipeline.examine import examine
from bigeval.plausibility.breeding_values import report_absurd_spread
from bigeval.relationship.marker_route import MarkerRoute
from bigeval.results.earlier import check_starting_values, starting_values
from bigeval.results.result import Result
from bigeval.results.summary import describe_solution
from bigeval.runtime.memory import release_freed_memory
from bigeval.runtime.memory_plan import Array

log = logging.getLogger(__name__)


def check(study: Study) -> None:
    if study.job.settings.solver.start_from is not None:
        check_starting_values(study.path(study.job.settings.solver.start_from), study.found)


def declare(study: Study, request: None) -> Needs:
    design = study.problem.design
    writing = [
        declare_batches(design.size) * 0.5,
        Array("inbreeding", (design.blocks[0].rows if design.blocks else 0,)),
    ]
    return Needs(solved=[Array("the solutions", (design.size,))], writing=writing)


def run(study: Study, request: None) -> Result:
    stages, checkpoint = study.runner.stages, study.checkpoint("solve", None)
    with stages.measure("setup"):
        start = _resume(checkpoint, study.problem.design.size, study.found)
        if start is None and study.problem.solver.start_from is not None:
            start = earlier_solutions(study)
        examine(study, study.problem)
    equations = study.equations()
    with stages.measure("solve"):
        solution = _solve_data(equations, start, checkpoint, study.found)
    study.x = solution.x[0]
    report_absurd_spread(study.problem, study.x, lambda: study.scales, study.found)
    return Result(describe_solution(solution, equations.method), converged=solution.converged)


def _resume(checkpoint: Checkpoint, size: int, found: Findings) -> Solution | None:
    saved = checkpoint.load(is_a_start=lambda part: part.manifest["arrays"]["x"]["length"] == size)
    if saved is None:
        return None
    solution = Solution(saved.arrays["x"][None], history=saved.facts["history"])
    found.note("resumed", f"Resuming from the checkpoint of round {solution.iterations}.")
    found.counts["resumed_at_round"] = solution.iterations
    return solution


def _solve_data(equations: Equations, start: Solution | None, checkpoint: Checkpoint, found: Findings) -> Solution:
    """Any vector is a valid start, so the solutions alone are a checkpoint, even from half a round."""
    solution, tolerance = start or Solution(np.empty((1, 0))), equations.settings.tolerance

    def observe(latest: Solution) -> None:
        nonlocal solution
        solution, done = latest, math.log(min(max(min(latest.history), tolerance), 1.0)) / math.log(tolerance)
        log_progress(f"Round {latest.iterations}: residual {latest.history[-1]:.2e}", done)
        after_step()

    def state() -> State:
        return State({"x": solution.x[0]}, {"history": solution.history})

    log.info("Solving with the %s engine, to a residual of %g.", equations.method, tolerance)
    with checkpoint.keeping(state, lambda: bool(solution.history and np.isfinite(solution.x).all())) as after_step:
        solution = equations.solve(None, start, observe)
    if not np.isfinite(solution.x).all():
        raise ArithmeticError("the solutions overflowed. Check the scales of the variances and covariates")
    if not solution.converged:
        warning = (
            f"NOT CONVERGED: the residual is {solution.residual:.2e} after {solution.iterations} rounds, and the "
            f"tolerance is {tolerance:g}. Do not use these results. Raise [solver] max_iterations, or look for a "
            "nearly singular covariance matrix or a tolerance beyond double precision."
        )
        found.warn("not-converged", warning)
    elif solution.residual > tolerance:
        found.note(
            "rounding-floor",
            f"The residual stops at {solution.residual:.2e}, above the tolerance, where rounding in a nearly singular "
            "relationship matrix lets it fall no further. What is left hardly moves a solution.",
        )
    return solution


def earlier_solutions(study: Study) -> Solution:
    problem, matched = study.problem, Findings()
    study.runner.release()  # matching the IDs takes the place of the equations
    earlier = study.path(problem.solver.start_from or "")
    x = starting_values(earlier, problem, matched)
    study.found.publish(matched)
    release_freed_memory()
    if (block := problem.design.animal_block) and block.markers:
        route = study.relationships()[0]
        assert isinstance(route, MarkerRoute)
        route.reconcile(block.of(x)[:, : block.inherited])
    return Solution(x[None])
