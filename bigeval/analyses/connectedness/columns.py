"""Exact columns of the matrices over groups, and draws that have those matrices as covariances."""

from functools import partial

import numpy as np
import scipy.sparse

from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.means import (
    DRIFT,
    FUNCTION_2,
    FUNCTION_3,
    MATRICES,
    PEV_MEAN,
    WITHIN,
    Mean,
    exact_tolerance,
)
from bigeval.analyses.connectedness.parent_groups import GroupErrors
from bigeval.inference.checkpoint import Checkpoint
from bigeval.inference.draws import draw
from bigeval.inference.linear_functions import unit_rows
from bigeval.inference.runner import Runner
from bigeval.inference.solve_many import Reduction, Rows, Solve, solve_many
from bigeval.kernels.rows import times
from bigeval.mme.equations import Equations
from bigeval.mme.problem import Problem

MOST_OTHERS = 250  # other fixed equations that are solved for one by one
# Group means are the slowest part of a solution to converge, so a draw needs more than a loose solve.
SAMPLED = 1e-6


class ExactColumns:
    """One solve a group under the paper's conditions. Else two, or three if the other fixed effects are many."""

    def __init__(self, runner: Runner, problem: Problem, grouping: Grouping, group_errors: GroupErrors) -> None:
        self._solve_many = partial(solve_many, runner, problem, tolerance=exact_tolerance(problem, len(grouping)))
        self._grouping, self._group_errors = grouping, group_errors
        # Function 2 - function 3 = K'Y + Y'K, of low rank. Y = (inv(C) B + inv(C) K / 2) in the rows of X2.
        self._correction: np.ndarray | None = None  # K and Y, each other equations by groups
        if grouping.holmes and len(others := grouping.holmes.other_equations) <= min(len(grouping), MOST_OTHERS):
            into = Rows(np.empty((len(others), 2, len(grouping))))
            self._correction = self._solve_many(partial(_other_columns, grouping), others, into).rows.swapaxes(0, 1)

    def solve(
        self, weights: scipy.sparse.csr_array, into: Reduction, label: str = "", checkpoint: Checkpoint | None = None
    ) -> None:
        """Hand on the product of each matrix with each row of weights on the groups. Each needs `complete` yet."""
        task = partial(_columns, self._grouping, self._correction is None)
        self._solve_many(task, weights, into, label=label, checkpoint=checkpoint, in_layout=True)

    def complete(self, column: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Fill in the matrices that need no solve of their own."""
        column[WITHIN] = column[PEV_MEAN] - self._group_errors.shared_by(self._grouping, groups, weights)
        if self._correction is not None:
            k, y = self._correction
            column[FUNCTION_2] = column[FUNCTION_3] + k[:, groups] @ weights @ y + y[:, groups] @ weights @ k
        column[np.ix_([FUNCTION_2, FUNCTION_3], np.isnan(self._grouping.own))] = np.nan
        return column

    def times(self, weights: np.ndarray) -> list[np.ndarray]:
        into = Rows(np.empty((len(weights), MATRICES, len(self._grouping))))
        self.solve(scipy.sparse.csr_array(weights), into)
        return [self.complete(column, np.arange(len(row)), row) for column, row in zip(into.rows, weights, strict=True)]

    def correction_diagonal(self) -> np.ndarray | None:
        """Return the diagonal of function 3 - function 2, if it is known without a solve for every group."""
        return None if self._correction is None else -2 * np.einsum("eg,eg->g", *self._correction)


def _other_columns(grouping: Grouping, equations: Equations, solve: Solve, others: np.ndarray) -> np.ndarray:
    assert grouping.holmes
    random, fixed, b = grouping.holmes.random, grouping.holmes.fixed, unit_rows(others, equations.size)
    x = solve(b)
    return np.stack([fixed.of(equations, b), random.of(equations, x) + fixed.of(equations, x) / 2], axis=1)


def _columns(
    grouping: Grouping, solves_function_2: bool, equations: Equations, solve: Solve, weights: scipy.sparse.csr_array
) -> np.ndarray:
    def error_covariances(mean: Mean) -> np.ndarray:
        return mean.of(equations, solve(mean.spread(equations, weights, dtype)), count)

    count, dtype = solve.layout(weights.shape[0])
    found, vectors = np.full((count, MATRICES, len(grouping)), np.nan), grouping.plain.spread(equations, weights, dtype)
    found[:, PEV_MEAN] = grouping.plain.of(equations, solve(vectors), count)
    if holmes := grouping.holmes:
        found[:, FUNCTION_3] = (
            found[:, PEV_MEAN] * holmes.share**2 if holmes.share else error_covariances(holmes.random)
        )
        if solves_function_2:
            found[:, FUNCTION_2] = error_covariances(holmes.whole)
    for name in {effect.term.matrix or "" for effect in grouping.effects}:
        component = equations.components[name]
        own = [at for at, effect in enumerate(component.effects) if effect in grouping.effects]
        for rows in map(component.of, vectors):
            related = component.relationship.multiply(rows if len(own) == rows.shape[1] else rows[:, own])
            times(related, component.covariance[own], rows)
    found[:, DRIFT] = grouping.plain.of(equations, vectors, count)
    return found


def draw_means(
    groupings: list[Grouping], of_groups: np.ndarray, seed: int, equations: Equations, solve: Solve, samples: range
) -> np.ndarray:
    """Return (sample, matrix, group): the groups of all groupings side by side, and last the given equations."""
    found = [np.full((len(samples), MATRICES, len(grouping)), np.nan, np.float32) for grouping in groupings]
    b, u = draw(equations, seed, samples)
    for means, grouping in zip(found, groupings, strict=True):
        means[:, DRIFT] = grouping.plain.of(equations, u)
    del u
    errors = solve(b)
    for means, grouping in zip(found, groupings, strict=True):
        means[:, PEV_MEAN] = grouping.plain.of(equations, errors)
        if grouping.holmes:
            for matrix, mean in ((FUNCTION_2, grouping.holmes.whole), (FUNCTION_3, grouping.holmes.random)):
                means[:, matrix] = np.where(np.isnan(grouping.own), np.nan, mean.of(equations, errors))
    return np.concatenate([*found, errors[:, None, of_groups].repeat(MATRICES, axis=1)], axis=2, dtype=np.float32)
