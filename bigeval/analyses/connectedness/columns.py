"""Exact columns of the matrices over groups, and draws that have those matrices as covariances."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from bigeval.analyses.connectedness.grouping import Grouping, founder_shares, shifted
from bigeval.analyses.connectedness.means import (
    DRIFT,
    FUNCTION_2,
    FUNCTION_3,
    MATRICES,
    MISSED,
    OWN,
    PEV_MEAN,
    ROWS,
    WITHIN,
    Mean,
    exact_tolerance,
    sum_records,
)
from bigeval.analyses.connectedness.parent_groups import GroupErrors
from bigeval.inference.checkpoint import Checkpoint
from bigeval.inference.draws import draw
from bigeval.inference.linear_functions import unit_rows
from bigeval.inference.runner import Runner
from bigeval.inference.solve_many import Reduction, Rows, Solve, solve_many
from bigeval.kernels import lanes
from bigeval.kernels.rows import times
from bigeval.mme.equations import Equations
from bigeval.mme.problem import Problem

MOST_OTHERS = 250  # other fixed equations that are solved for one by one
# Group means are the slowest part of a solution to converge, so a draw needs more than a loose solve.
SAMPLED = 1e-6


class ExactColumns:
    """One solve a group under the paper's conditions. Else two, or three if the other fixed effects are many."""

    def __init__(
        self, runner: Runner, problem: Problem, grouping: Grouping, group_errors: GroupErrors, columns: int
    ) -> None:
        """About so many `columns` will be solved."""
        self._solve_many, self._tolerance = (
            partial(solve_many, runner, problem),
            exact_tolerance(problem, len(grouping)),
        )
        self._grouping, self._group_errors = grouping, group_errors
        # Function 2 - function 3 = K'Y + Y'K, of low rank. Y = (inv(C) B + inv(C) K / 2) in the rows of X2.
        self._correction: np.ndarray | None = None  # K and Y, each other equations by groups
        if grouping.holmes and len(others := grouping.holmes.other_equations) <= min(columns, MOST_OTHERS):
            into, task = Rows(np.empty((len(others), 2, len(grouping)))), partial(_other_columns, grouping)
            self._correction = self._solve_many(task, others, into, self._tolerance).rows.swapaxes(0, 1)

    def solve(
        self,
        weights: scipy.sparse.csr_array,
        into: Reduction,
        label: str = "",
        checkpoint: Checkpoint | None = None,
        *,
        tolerance: float = 0.0,
        functions: bool = True,
    ) -> None:
        """Hand on the product of each row of weights on the groups with each matrix. Each needs `complete` yet.

        Without `functions`, those of Var(b) are left as NaN, which may save solves.
        """
        grouping = self._grouping if functions else replace(self._grouping, holmes=None)
        task, tolerance = partial(_columns, grouping, self._correction is None), max(tolerance, self._tolerance)
        self._solve_many(task, weights, into, tolerance, label=label, checkpoint=checkpoint, in_layout=True)

    def complete(self, column: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Fill in the matrices that need no solve of their own."""
        column[WITHIN] = column[PEV_MEAN] - self._group_errors.shared_by(self._grouping, groups, weights)
        if self._correction is not None:
            k, y = self._correction
            column[FUNCTION_2] = column[FUNCTION_3] + k[:, groups] @ weights @ y + y[:, groups] @ weights @ k
        column[np.ix_([FUNCTION_2, FUNCTION_3], np.isnan(self._grouping.own))] = np.nan
        return column

    def times(self, weights: scipy.sparse.csr_array, label: str = "", **options: Any) -> np.ndarray:
        """Return complete products, as (row of weights, matrix, group)."""
        into = Rows(np.empty((weights.shape[0], ROWS, len(self._grouping))))
        self.solve(weights, into, label, **options)
        for column, at in zip(into.rows, itertools.starmap(slice, itertools.pairwise(weights.indptr)), strict=True):
            self.complete(column, weights.indices[at], weights.data[at])
        return into.rows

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
    found, vectors = np.full((count, ROWS, len(grouping)), np.nan), grouping.plain.spread(equations, weights, dtype)
    x, shifts, rows = solve(vectors), shifted(equations.design, grouping), equations.design.blocks[0].rows
    found[:, PEV_MEAN] = grouping.plain.of(equations, x, count)
    by_animal = replace(grouping.plain, effects=shifts).spread(equations, weights, dtype, rows)
    found[:, OWN] = founder_shares(grouping, equations, by_animal, count)
    lanes.plain(by_animal)[:] = 0.0
    sum_records(equations, equations.effects, x, shifts, by_animal)
    del x
    found[:, MISSED] = found[:, OWN] - founder_shares(grouping, equations, by_animal, count)
    del by_animal
    if holmes := grouping.holmes:
        found[:, FUNCTION_3] = (
            found[:, PEV_MEAN] * holmes.share**2 if holmes.share else error_covariances(holmes.random)
        )
        if solves_function_2:
            found[:, FUNCTION_2] = error_covariances(holmes.whole)
    for name in {effect.term.matrix or "" for effect in grouping.effects}:
        component = equations.components[name]
        own = [at for at, effect in enumerate(component.effects) if effect in grouping.effects]
        for part in map(component.of, vectors):
            related = component.relationship.multiply(part if len(own) == part.shape[1] else part[:, own])
            times(related, component.covariance[own], part)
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
