"""Linear functions k' x of the solutions, whose errors have the variance k' inv(C) k (Henderson 1975)."""

from collections.abc import Callable, Sequence

import numpy as np

from bigeval.findings import Findings
from bigeval.inference.runner import Runner
from bigeval.inference.solve_many import Rows, Solve, solve_many
from bigeval.mme.equations import Equations
from bigeval.mme.problem import Problem

Fill = Callable[[np.ndarray, Problem], None]

_TOLERANCE = 1e-5  # the error of k' inv(C) k goes with its square


def error_variances(
    runner: Runner, problem: Problem, count: int, fill: Callable[[int, np.ndarray], None], found: Findings
) -> np.ndarray:
    """`fill(first, rows)` writes the functions from `first` on into rows of zeros. A failed solve gives NaN."""

    def task(equations: Equations, solve: Solve, some: range) -> np.ndarray:
        k = np.zeros((len(some), equations.size))
        fill(some.start, k)
        return np.vecdot(k, solve(k)).clip(0) * (np.nan if solve.unconverged else 1.0)

    into = solve_many(runner, problem, task, range(count), Rows(np.empty(count)), _TOLERANCE, here=True, may_fail=True)
    if into.unconverged:
        warning = "A solve for standard errors did not converge, so they are empty. Raise [solver] max_iterations."
        found.warn("standard-errors-empty", warning)
    return into.rows


def variances_of(runner: Runner, problem: Problem, fills: Sequence[Fill], found: Findings) -> np.ndarray:
    """Do the same where each function has its own `fill(row, problem)`."""

    def fill(first: int, rows: np.ndarray) -> None:
        for own, row in zip(fills[first:], rows, strict=False):
            own(row, problem)

    return error_variances(runner, problem, len(fills), fill, found) if fills else np.empty(0)


def unit_rows(places: np.ndarray, size: int) -> np.ndarray:
    """Return the functions that pick single equations."""
    rows = np.zeros((len(places), size))
    rows[np.arange(len(places)), places] = 1.0
    return rows


def rows_of_inverse(columns: np.ndarray, equations: Equations, solve: Solve, rows: np.ndarray) -> np.ndarray:
    """A task that gives a block of inv(C)."""
    return solve(unit_rows(rows, equations.size))[:, columns]
