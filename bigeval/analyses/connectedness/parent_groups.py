"""Takes the errors of random parent groups out of those of the means.

All flocks that descend from a group share its error, so their errors correlate although no animal links them. Given
the groups' errors g, those of the means have the covariance PEVMean - K' inv(Var(g)) K, where K = Cov(g, means).
"""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse

from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.means import exact_tolerance
from bigeval.inference.linear_functions import unit_rows
from bigeval.inference.runner import Runner
from bigeval.inference.solve_many import Rows, Solve, solve_many
from bigeval.mme.equations import Equations
from bigeval.mme.problem import Problem


def random_group_equations(problem: Problem) -> np.ndarray:
    block = problem.design.animal_block
    if not (block and problem.pedigree_settings.group_type != "fixed"):
        return np.empty(0, np.int64)
    return (block.start + block.width * np.arange(block.groups)[:, None] + np.arange(block.inherited)).ravel()


class GroupErrors:
    """One solve for each effect of each random group serves all groupings."""

    def __init__(self, runner: Runner, problem: Problem, groupings: list[Grouping]) -> None:
        self.equations = equations = random_group_equations(problem)
        ends, task = np.cumsum([len(equations), *map(len, groupings)]), partial(_covariances, equations, groupings)
        into, tolerance = Rows(np.empty((len(equations), ends[-1]))), exact_tolerance(problem, max(map(len, groupings)))
        found = solve_many(runner, problem, task, equations, into, tolerance).rows
        variance, *covariances = np.split(found, ends[:-1], axis=1)
        self._root = np.linalg.cholesky((variance + variance.T) / 2)
        self._loadings = {id(each.groups): self._whitened(k) for each, k in zip(groupings, covariances, strict=True)}

    def shared_by(self, grouping: Grouping, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return K' inv(Var(g)) K times the weights on some groups."""
        loadings = self._loadings[id(grouping.groups)]
        return loadings[:, groups] @ weights @ loadings

    def explained(self, grouping: Grouping, draws: np.ndarray) -> np.ndarray:
        """Return K' inv(Var(g)) g, for a column of g for each sample."""
        return self._loadings[id(grouping.groups)].T @ self._whitened(draws)

    def _whitened(self, rows: np.ndarray) -> np.ndarray:
        return scipy.linalg.solve_triangular(self._root, rows, lower=True) if len(rows) else rows


def _covariances(
    of_groups: np.ndarray, groupings: list[Grouping], equations: Equations, solve: Solve, some: np.ndarray
) -> np.ndarray:
    x = solve(unit_rows(some, equations.size))
    return np.hstack([x[:, of_groups], *(grouping.plain.of(equations, x) for grouping in groupings)])
