"""The likelihood on the iterative engine, with no factor of C.

For data y* simulated from the model, y*' P V_i P y* has expectation tr(P V_i) (Garcia-Cortes et al. 1992,
Matilainen et al. 2013). Its variance is that of the gradient itself, so n samples add 1/n to an estimate's variance.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from bigeval.analyses.reml.likelihood import RESOLUTION, Evaluation, all_but_log_determinant
from bigeval.analyses.reml.parameters import Parameters
from bigeval.analyses.reml.projection import (
    Projection,
    add_right_hand_side,
    by_theta,
    information_rows,
    observed_forms,
    of_data,
    per_pattern,
)
from bigeval.inference.draws import draw_effects, residual_signs
from bigeval.inference.log_determinant import log_determinant_samples
from bigeval.inference.runner import Runner
from bigeval.inference.solve_many import Each, Rows, Solve, solve_many
from bigeval.job.variances import Variances
from bigeval.kernels.lanes import plain
from bigeval.mme.chunks import Chunk
from bigeval.mme.equations import Equations, Solution
from bigeval.mme.fitted import by_pattern, discounted
from bigeval.mme.layout import Layout, unpacked
from bigeval.mme.problem import Problem
from bigeval.mme.span import Span
from bigeval.runtime.memory_plan import Array

_DATA_TOLERANCE = 1e-8
_TOLERANCE = 3e-5  # of the other solves. At 60,000 animals, 1e-4 shifted the estimates by 0.0005 standard errors
_WELL_INSIDE = 0.03  # the least eigenvalue of a correlation matrix for which that will do
_NOISE = 1000  # squared tolerances. The solves move an eigenvalue of the scaled AI matrix by up to 100
_ROUND_SAMPLES = 2  # of log|C| in each round. It is only shown: the steps go by the gradients


Start = tuple[int, np.ndarray | None, bool]  # a number, the last solution for it, and whether to keep the next
RowsOf = Callable[[Equations, Layout, Callable[[np.ndarray], np.ndarray], range], np.ndarray]


def _from_last_round(rows_of: RowsOf, equations: Equations, solve: Solve, items: list[Start]) -> list[tuple]:
    """Return the row of each item, and its solution if that is to be kept. Absorbed rows need no start."""
    kept: list[np.ndarray | None] = [None] * len(items)
    active = equations.active

    def solve_warm(b: np.ndarray) -> np.ndarray:
        layout, start = Layout(len(items), b.dtype), None
        if items[0][1] is not None:
            rows, start = np.zeros((len(items), active), np.float32), layout.zeros(equations.size)
            for row, (_, last, _) in zip(rows, items, strict=True):
                if last is not None:
                    row[: len(last)] = last[:active]
            plain(start)[:, :active] = plain(layout.pack(rows))
            del rows, row
        x = solve(b, start)
        if count := sum(keep for _, _, keep in items):
            kept[:count] = map(np.copy, unpacked(x[:, :active], len(items), np.float32)[:count])
        return x

    some = range(items[0][0], items[-1][0] + 1)
    return list(zip(rows_of(equations, solve.layout(len(some)), solve_warm, some), kept, strict=True))


def _information(
    x: np.ndarray, jacobian: Variances, equations: Equations, _: Layout, solve: Callable, some: range
) -> np.ndarray:
    return information_rows(of_data(equations, x), jacobian, solve, some)


def _traces(
    seed: int, jacobian: Variances, equations: Equations, layout: Layout, solve: Callable, samples: range
) -> np.ndarray:
    """Return y*' P V_i P y* by every component i, for each sample."""
    covariances, inverses = per_pattern(equations, equations.variances), equations.residual.inverses
    roots = np.linalg.cholesky(covariances)
    truths = [(samples[part], u) for part, u in zip(layout.parts, layout.zeros(equations.size), strict=True)]

    def noise(chunk: Chunk, signs: np.ndarray) -> np.ndarray:
        values = by_pattern(chunk, roots, signs)
        if not len(chunk.liabilities):
            return values
        # The part of a liability that the other traits leave open grows by 1 / sqrt(s).
        return by_pattern(chunk, covariances, discounted(chunk, inverses, by_pattern(chunk, inverses, values), -0.5))

    def simulated(some: range, u: np.ndarray) -> Iterator[tuple[Chunk, np.ndarray]]:
        for chunk, signs in residual_signs(equations, seed, some, layout.dtype):
            values = Projection(equations, u).fitted(chunk)
            plain(values)[:] += plain(noise(chunk, signs))
            yield chunk, values

    b, rows = layout.zeros(equations.size), []
    for truth, own in zip(truths, b, strict=True):
        draw_effects(equations, seed, *truth)
        for chunk, values in simulated(*truth):
            add_right_hand_side(equations, chunk, values, own)
    for truth, x, own in zip(truths, solve(b), b, strict=True):
        solved = Projection(equations, x, own)
        forms = solved.sampled_forms()
        for chunk, values in simulated(*truth):
            residuals = solved.residuals(chunk, values)
            solved.add_forms(chunk, residuals, residuals, forms)
        rows.append(by_theta(jacobian, forms))
    return np.vstack(rows)[: len(samples)]


def _log_determinants(seed: int, equations: Equations, solve: Solve, samples: range) -> list[tuple[float, bool]]:
    layout = solve.layout(len(samples))
    parts = (log_determinant_samples(equations, seed, samples[part], layout.dtype) for part in layout.parts)
    return [sample for part in parts for sample in part]


class SampledLikelihood:
    def __init__(self, runner: Runner, problem: Problem, parameters: Parameters, seed: int, most_samples: int) -> None:
        """Spare memory is filled with the last solutions, from which the next round's solves start."""
        self._runner, self.problem, self._parameters, self._seed = runner, problem, parameters, seed
        start = Array("REML", (problem.design.size,), np.float32)
        self._most_kept = runner.take(start, len(parameters.elements) + most_samples)
        self.starts: dict[str, np.ndarray] = {}
        self.cut_short = 0

    def values(self, theta: np.ndarray, samples: int) -> np.ndarray:
        value = self._solve_data(theta)[1]
        return value + self._log_determinants(samples) if np.isfinite(value) else np.full(samples, value)

    def evaluate(self, theta: np.ndarray, samples: int) -> Evaluation:
        data, value = self._solve_data(theta)
        jacobian, count = self._parameters.jacobian(theta), len(theta)
        if not count or not np.isfinite(value):
            return Evaluation(theta, value, np.zeros((samples, count)), np.eye(count))
        information, failed = self._rows(partial(_information, data.x, jacobian), count, 0)
        traces, failed_too = self._rows(partial(_traces, self._seed, jacobian), samples, count)
        value = np.inf if failed or failed_too else value + self._log_determinants(_ROUND_SAMPLES).mean()
        gradients = traces - by_theta(jacobian, observed_forms(data))
        resolution = max(RESOLUTION, _NOISE * self._tolerance() ** 2)
        return Evaluation(theta, float(value), gradients, (information + information.T) / 2, resolution=resolution)

    def _rows(self, rows_of: RowsOf, count: int, first: int) -> tuple[np.ndarray, int]:
        """Return so many rows, and how many of their solves failed. Their starts are kept from place `first` on."""
        rows = np.empty((count, len(self._parameters.elements)))

        def receive(at: int, result: tuple[np.ndarray, np.ndarray | None]) -> None:
            rows[at], x = result
            if x is not None and (last := items[at][1]) is not None and len(last) == len(x):
                last[:] = x  # in place, since the items hold it
            elif x is not None:
                self.starts[f"start{first + at}"] = x

        items = [(at, self.starts.get(f"start{first + at}"), first + at < self._most_kept) for at in range(count)]
        task, into = partial(_from_last_round, rows_of), Each(count, receive)
        return rows, solve_many(
            self._runner, self.problem, task, items, into, self._tolerance(), may_fail=True
        ).unconverged

    def _tolerance(self) -> float:
        """The forms multiply a solution by inv(G0), and so its error too where that matrix is nearly singular."""
        matrices = [Span.of(self.problem.variances[name]).covariance for name in self.problem.design.model.matrices]
        roots = [scipy.linalg.eigvalsh(each, np.diag(each.diagonal()))[0] for each in matrices]
        return max(_TOLERANCE * min([1.0, *(root / _WELL_INSIDE for root in roots)]), _DATA_TOLERANCE / 10)

    def _solve_data(self, theta: np.ndarray) -> tuple[Projection, float]:
        """Move the problem to theta. Return the solutions, and -2logL less log|C|."""
        self.problem = replace(self.problem.with_method("iterative"), variances=self._parameters.unpack(theta))
        equations, start = self._runner.equations(self.problem), self.starts.pop("start", None)
        solution = equations.solve(None, None if start is None else Solution(start[None]), tolerance=_DATA_TOLERANCE)
        data = of_data(equations, solution.x[0])
        if solution.residual >= _TOLERANCE or np.isnan(solution.residual):
            return data, np.inf
        self.starts["start"] = data.x
        return data, all_but_log_determinant(equations, data)

    def _log_determinants(self, samples: int) -> np.ndarray:
        into, task = Rows(np.empty((samples, 2))), partial(_log_determinants, self._seed)
        values, converged = solve_many(self._runner, self.problem, task, range(samples), into, self._tolerance()).rows.T
        self.cut_short += int(np.count_nonzero(converged == 0))
        return values
