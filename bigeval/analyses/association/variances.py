"""The variances of the estimates of marker effects. For a function k' u, that is k' (Var(u) - inv(C)) k."""

from functools import partial

import numpy as np
import scipy.linalg

from bigeval.analyses.marker_effects import Route, as_route
from bigeval.analyses.reliability.accuracy import block_covariance
from bigeval.analyses.study import Study
from bigeval.inference.choice import choose_engine
from bigeval.inference.draws import draw
from bigeval.inference.solve_many import Rows, Solve, Sum, solve_many
from bigeval.job.sections import Association
from bigeval.mme.equations import Equations
from bigeval.mme.problem import Problem
from bigeval.relationship.dense import unit_columns
from bigeval.relationship.genomic import GenomicDenseRoute

_EXACT_TOLERANCE, _SAMPLE_TOLERANCE = 1e-8, 1e-5


def goes_by_animal(problem: Problem) -> bool:
    """On the dense route, a solve for each genotyped animal serves all markers."""
    assert problem.dataset.genotypes
    facts = problem.dataset.genotypes.facts
    return not problem.genotype_bytes and facts["animals"] < facts["markers"]


def exact_solves(problem: Problem) -> int:
    assert problem.dataset.genotypes
    facts = problem.dataset.genotypes.facts
    return (facts["animals"] if goes_by_animal(problem) else facts["markers"]) * problem.design.blocks[0].inherited


def of_all(study: Study) -> np.ndarray:
    """Return them by marker and effect."""
    route, count = as_route(study.relationships()[0]), study.animal_block.inherited
    variances = np.empty((route.products.marker_count, count))
    if not goes_by_animal(study.problem):
        return of_some(study, np.argwhere(np.ones(variances.shape))).reshape(variances.shape)
    assert isinstance(route, GenomicDenseRoute)
    problem, animals = choose_engine(study.runner, study.problem, exact_solves(study.problem)), len(route.genotyped)
    for effect in range(count):
        task, into = partial(_of_whitened, effect), Rows(np.empty((animals, animals)))
        solve_many(
            study.runner, problem, task, range(animals), into, _EXACT_TOLERANCE, label="Association: solve", here=True
        )
        for markers, z in route.products.stretches(np.arange(animals), animals // 32):
            y = scipy.linalg.solve_triangular(route.genomic_root, z.T, lower=True, check_finite=False)
            variances[markers, effect] = route.blend.markers**2 * np.einsum("ij,ij->j", y, into.rows @ y)
        del into
    return variances


def of_some(study: Study, items: np.ndarray) -> np.ndarray:
    """Each item is a marker and an effect, and takes a solve."""
    problem, saved = choose_engine(study.runner, study.problem, len(items)), study.checkpoint("markers", None, items)
    into, label = Rows(np.empty(len(items))), "Association: exact solve"
    here = problem.solver.method == "direct"
    return solve_many(
        study.runner, problem, _of_markers, items, into, _EXACT_TOLERANCE, label=label, checkpoint=saved, here=here
    ).rows


def sampled(study: Study, settings: Association) -> np.ndarray:
    """Return the mean squares of the estimates from simulated data, by marker and effect."""
    shape = as_route(study.relationships()[0]).products.marker_count, study.animal_block.inherited
    into = solve_many(
        study.runner,
        choose_engine(study.runner, study.problem, settings.samples, tolerance=_SAMPLE_TOLERANCE),
        partial(_sum_of_squares, settings.seed),
        range(settings.samples),
        Sum(settings.samples, shape[0] * shape[1]),
        _SAMPLE_TOLERANCE,
        label="Association: sample",
        checkpoint=study.checkpoint("association", "association"),
    )
    return into.total.reshape(shape) / settings.samples


def _sum_of_squares(seed: int, equations: Equations, solve: Solve, samples: range) -> np.ndarray:
    block, route, (bs, us) = (
        equations.design.blocks[0],
        as_route(equations.first_relationship),
        draw(equations, seed, samples),
    )
    us -= solve(bs)
    effects = route.marker_effects(np.hstack([block.of(u)[:, : block.inherited] for u in us]))[0]
    return np.square(effects).reshape(len(effects), len(samples), -1).sum(axis=1).ravel()


def _of_markers(equations: Equations, solve: Solve, items: np.ndarray) -> np.ndarray:
    route = as_route(equations.first_relationship)
    functions = route.marker_functions(items[:, 0])
    return np.einsum("ij,ij->j", functions, _covariances(equations, route, solve, functions, items[:, 1]))


def _of_whitened(effect: int, equations: Equations, solve: Solve, items: range) -> np.ndarray:
    """Return rows of the covariance of the estimates of inv(L) s, where L L' = G."""
    route = equations.first_relationship
    assert isinstance(route, GenomicDenseRoute)
    divide = partial(scipy.linalg.solve_triangular, route.genomic_root, lower=True, check_finite=False)
    functions = np.zeros((route.size, len(items)))
    route.add_to_rows(divide(unit_columns(len(route.genotyped), slice(items.start, items.stop)), trans="T"), functions)
    return divide(route.without_groups(_covariances(equations, route, solve, functions, np.full(len(items), effect)))).T


def _covariances(
    equations: Equations, route: Route, solve: Solve, functions: np.ndarray, effects: np.ndarray
) -> np.ndarray:
    """Return (Var(u) - inv(C)) k for each column k, which lies in the rows of one effect, in those rows."""
    block, bs = equations.design.blocks[0], np.zeros((len(effects), equations.size))
    for b, function, effect in zip(bs, functions.T, effects, strict=True):
        block.of(b)[:, effect] = function
    errors = np.column_stack([block.of(x)[:, effect] for x, effect in zip(solve(bs), effects, strict=True)])
    return route.multiply(functions) * block_covariance(block, equations.variances).diagonal()[effects] - errors
