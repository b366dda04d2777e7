"""Reliabilities with no inversion: if Var(b) = C, then e = inv(C) b has the variance of the prediction errors.

The sampling is that of Garcia-Cortes et al. (1995). docs/reliability.md derives the estimator.
"""

import sys
from functools import partial

import numpy as np

from bigeval.analyses.reliability.accuracy import Accuracy, declare_accuracy, fixed_rows, prior_variances
from bigeval.analyses.reliability.conditioning import Conditioning
from bigeval.analyses.reliability.exact import block_of_inverse
from bigeval.analyses.reliability.request import Request
from bigeval.analyses.reliability.sums import FILE, Known, SampleSums, declare_sums, write_state
from bigeval.analyses.study import Study
from bigeval.inference.draws import declare_draw, draw
from bigeval.inference.needs import Needs
from bigeval.inference.solve_many import Each, Solve, solve_many
from bigeval.kernels.reliability import add_sample
from bigeval.mme.cross_products import declare_information
from bigeval.mme.equations import Equations
from bigeval.mme.problem import Problem
from bigeval.results.result import Result
from bigeval.runtime.memory_plan import Array

# A mode of C with eigenvalue λ adds λ to a draw's squared norm, which is about the number of equations n. So a solve
# that has missed one with λ > n TOLERANCE² cannot stop, whichever animals the mode belongs to.
TOLERANCE = 1e-7


def declare(problem: Problem) -> Needs:
    design, sums = problem.design, declare_sums(problem.design.size, problem.has_fixed_groups)
    vector = Array("draws", (design.size,))
    return Needs(
        held=[declare_accuracy(design.size) * 2.5],  # what is `Known`
        kept=[sums],
        per_process=[*map(declare_information, design.blocks), Array("the fixed effects", (design.fixed_size,)) * 40],
        per_task=[sums, *declare_draw(problem), vector * (3 * problem.has_fixed_groups)],
        per_column=[vector * 2],
        returned=[sums],
    )


def sample(study: Study, request: Request) -> tuple[Accuracy, Result]:
    many, seed, known = partial(solve_many, study.runner, study.problem), request.settings.seed, dict[int, Known]()
    many(partial(_describe, request.chosen), range(1), Each(1, known.__setitem__), TOLERANCE)
    sums, task = SampleSums(study, request, known[0]), partial(sum_samples, seed, request.chosen)
    checkpoint = study.checkpoint("reliability", "reliability")
    many(task, range(sys.maxsize), sums, TOLERANCE, label="Reliability: sample", checkpoint=checkpoint)
    (accuracy, rms), count = sums.finish(), sums.done
    if request.target and rms > request.target:
        warning = f"After {count:,} samples, mc_se is {rms:.2g}, above target_se. Raise [reliability] samples."
        study.found.warn("reliability-target-missed", warning)
    study.found.note(
        "reliability", f"Reliabilities are from {count:,} samples, with a root mean square mc_se of {rms:.2g}."
    )
    return accuracy, Result(
        {
            "reliability": {
                "method": "monte-carlo",
                "samples": count,
                "seed": seed,
                "rms_mc_se": rms,
                "iterations": sums.products,
            }
        },
        files={FILE: partial(write_state, sums.state(), study.key("reliability"))},
    )


def _describe(chosen: np.ndarray, equations: Equations, solve: Solve, _: range) -> list[Known]:
    conditioning, scale = equations.shared(Conditioning), np.where(equations.dropped(), np.float32(0), equations.scale)
    return [
        Known(scale, conditioning.floor(), prior_variances(equations), block_of_inverse(conditioning.fixed, chosen))
    ]


def sum_samples(
    seed: int, chosen: np.ndarray, equations: Equations, solve: Solve, samples: range
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums, and c = e - m at the chosen equations for each sample."""
    conditioning, rows = equations.shared(Conditioning), []
    sums = declare_sums(
        equations.size, any(fixed_rows(each.relationship) for each in equations.components.values())
    ).zeros()
    for start in range(0, len(samples), solve.width):
        b, effects = draw(equations, seed, samples[start : start + solve.width])
        for own_b, u, error in zip(b, effects, solve(b), strict=True):
            own = conditioning.own_part(own_b)
            add_sample(error, _within_groups(equations, error), own, u, equations.scale, sums)
            rows.append(error[chosen] - own[chosen])
        del b, effects, own_b, u, error, own
    return sums, np.array(rows)


def _within_groups(equations: Equations, error: np.ndarray) -> np.ndarray:
    """K inv(K) takes out what is inherited from the fixed groups."""
    within = error
    for component in equations.components.values():
        if first := fixed_rows(component.relationship):
            within = error.copy() if within is error else within
            scaled = component.relationship.multiply_inverse(component.of(error))
            component.of(within)[first:] = component.relationship.multiply(scaled)[first:]
    return within
