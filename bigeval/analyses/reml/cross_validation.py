"""Chooses psi by the likelihood of records that the fit has not seen. Each fold is a pure task."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import threadpoolctl

from bigeval.analyses.reml.estimate import Route, begin
from bigeval.analyses.reml.folds import Fold
from bigeval.analyses.reml.path import COARSE_GRID, Path, fine_grid
from bigeval.analyses.reml.penalty import Penalty
from bigeval.findings import log_progress
from bigeval.inference.needs import Allotment
from bigeval.inference.runner import Runner
from bigeval.mme.problem import Problem
from bigeval.runtime.resources import Resources, Surroundings
from bigeval.runtime.stages import Stages

# In standard errors. The last step is taken, so a fit ends several times closer than this.
_FOLD_TOLERANCE = 0.3
_FEWEST_SAMPLES = 16


@dataclass(frozen=True)
class Curve:
    psis: list[float]
    losses: np.ndarray  # fold by psi: the validation -2logL, less that without a penalty
    failures: int  # fits that did not converge

    @property
    def best(self) -> float:
        return self.psis[int(self.losses.mean(axis=0).argmin())]


class _Task(NamedTuple):
    fold: Fold
    route: Route
    penalty: Penalty
    start: np.ndarray
    psis: Sequence[float]


class _Scored(NamedTuple):
    values: list[float]
    thetas: list[np.ndarray]
    failures: int


class _Places:
    """Lets as many folds run at once as the memory holds, each on one thread."""

    def __init__(self, content: tuple[Allotment, int], around: Surroundings) -> None:
        (self._allotment, factor_bytes), self._scratch = content, around.scratch
        own, memory = self._allotment.per_process, self._allotment.per_process + around.memory
        count = max(1, min(around.threads, memory // (own + factor_bytes)))
        self.slots, self._each, self._factor_bytes = threading.Semaphore(count), memory // count, factor_bytes

    @contextlib.contextmanager
    def runner(self, problem: Problem) -> Iterator[Runner]:
        with contextlib.closing(
            Runner(Resources(self._each, 1, 0, None, None, None), self._scratch, Stages())
        ) as runner:
            shared = self._allotment.sharing(self._each - self._allotment.per_process - self._factor_bytes, problem)
            runner.enter(shared._replace(spare=shared.spare + self._factor_bytes))
            yield runner


def _score(places: _Places, task: _Task) -> _Scored:
    route, samples = task.route, task.route.rules.samples
    with places.slots:
        with places.runner(task.fold.training) as runner:
            optimiser = route.optimiser(runner, task.fold.training)
            path = Path(optimiser, task.penalty, begin(optimiser, task.start, samples))
            fits = [path.at(psi) for psi in task.psis]
            failures = sum(not fit.converged or optimiser.likelihood.cut_short > 0 for fit in fits)
            del optimiser, path
        with places.runner(task.fold.validation) as runner:
            likelihood = route.likelihood(runner, task.fold.validation)
            values = [float(likelihood.values(fit.theta, samples).mean()) for fit in fits]
    return _Scored(values, [fit.theta for fit in fits], len(fits) if likelihood.cut_short else failures)


def cross_validate(runner: Runner, folds: Sequence[Fold], route: Route, penalty: Penalty, start: np.ndarray) -> Curve:
    """`start` is the unpenalized estimate from all records."""
    samples = min(route.rules.samples, max(_FEWEST_SAMPLES, route.rules.samples // 8))
    rules = replace(route.rules, tolerance=_FOLD_TOLERANCE, em_rounds=0, samples=samples)
    content = runner.allotment, route.factor_bytes

    def run(psis: Sequence[float], starts: Sequence[np.ndarray], name: str) -> list[_Scored]:
        tasks = [
            _Task(fold, replace(route, rules=rules, seed=route.seed + 1 + at), penalty, theta, psis)
            for at, (fold, theta) in enumerate(zip(folds, starts, strict=True))
        ]
        scored: list[_Scored] = []
        with threadpoolctl.threadpool_limits(1), runner.opened(_Places, content, route.factor_bytes) as run_tasks:
            for each in run_tasks(_score, tasks):
                scored.append(each)
                log_progress(f"Cross-validation, {name} grid: fold {len(scored)}", len(scored) / len(tasks))
        return scored

    coarse = run(COARSE_GRID, [start] * len(folds), "coarse")
    best = int(np.mean([each.values for each in coarse], axis=0).argmin())
    finer = fine_grid(COARSE_GRID[best])
    fine = run(finer, [each.thetas[max(best - 1, 0)] for each in coarse], "fine")
    psis = np.array([*COARSE_GRID, *finer])
    values = np.array([one.values + other.values for one, other in zip(coarse, fine, strict=True)])
    if not np.isfinite(values).all():
        raise ArithmeticError("the equations of a validation fold could not be solved")
    order = psis.argsort()
    return Curve(psis[order].tolist(), (values - values[:, :1])[:, order], sum(each.failures for each in coarse + fine))
