"""Exact elements of inv(C): all of its diagonal from the direct engine, or some columns from either engine."""

import logging
from functools import partial

import numpy as np
import scipy.sparse

from bigeval.analyses.reliability.accuracy import Accuracy, Covariance, fixed_rows, prior_variances
from bigeval.analyses.reliability.request import Request
from bigeval.analyses.study import Study
from bigeval.inference.linear_functions import rows_of_inverse, unit_rows
from bigeval.inference.solve_many import Rows, Solve, solve_many
from bigeval.mme.equations import Equations
from bigeval.relationship.protocol import Relationship
from bigeval.solvers import cholesky

log = logging.getLogger(__name__)

_LOOSEST_TOLERANCE = 1e-8
_BLOCK_BYTES = 1 << 22


def by_selected_inverse(study: Study, request: Request) -> Accuracy:
    log.info("Inverting the equations for exact reliabilities.")
    size, chosen = study.design.size, request.chosen
    equations = study.runner.equations(study.problem.with_method("direct"))
    assert equations.direct
    # inv(K) fills in no more than C does, so its factor and inverse come and go before C's inverse takes their place.
    variances = prior_variances(equations, _diagonal_by_inversion)
    accuracy = Accuracy.unknown(size)
    accuracy.set_exact(slice(None), equations.direct.inverse.diagonal(), variances)
    del equations.direct.inverse  # the results take its place in the budget
    if len(chosen):
        accuracy.covariance = _without_error(block_of_inverse(equations.direct.factor, chosen))
    return accuracy


def block_of_inverse(factor: cholesky.Factor, chosen: np.ndarray) -> np.ndarray:
    size = len(factor.dependent)
    block, step = np.empty((len(chosen),) * 2), max(1, _BLOCK_BYTES // (8 * size))
    for start in range(0, len(chosen), step):
        block[start : start + step] = factor.solve(unit_rows(chosen[start : start + step], size))[:, chosen]
    return block


def _diagonal_by_inversion(relationship: Relationship) -> np.ndarray:
    inverse, first = relationship.sparse_inverse(), fixed_rows(relationship)
    assert inverse is not None
    lower = scipy.sparse.tril(inverse[first:, first:], format="csc")
    factor = cholesky.analyse(lower).factor(lower, tolerance=0.0)
    return np.concatenate([np.zeros(first), factor.selected_inverse().diagonal()])


def solve_for_animals(study: Study, request: Request, accuracy: Accuracy) -> None:
    """Put exact values in `accuracy`, at one solve an equation."""
    if len(listed := request.animals):
        into, checkpoint = Rows(np.empty((len(listed), 2))), study.checkpoint("animals", "reliability", listed)
        solve_many(
            study.runner,
            study.problem,
            _pev_and_variance,
            listed,
            into,
            _tolerance(study),
            label="Exact reliability",
            checkpoint=checkpoint,
        )
        accuracy.set_exact(listed, *into.rows.T)


def covariance_block(study: Study, request: Request) -> Covariance | None:
    """Return Var(β̂) of the chosen equations, at one solve each."""
    if not len(chosen := request.chosen):
        return None
    into, task = Rows(np.empty((len(chosen),) * 2)), partial(rows_of_inverse, chosen)
    return _without_error(solve_many(study.runner, study.problem, task, chosen, into, _tolerance(study)).rows)


def _tolerance(study: Study) -> float:
    return min(study.problem.solver.tolerance, _LOOSEST_TOLERANCE)


def _pev_and_variance(equations: Equations, solve: Solve, listed: np.ndarray) -> np.ndarray:
    block, variances = equations.design.blocks[0], []
    for row, column in zip(*np.divmod(listed - block.start, block.width), strict=True):
        component = next(each for each in equations.components.values() if column < each.columns.stop)
        related = component.relationship.multiply(unit_rows(row[None], block.rows).T)[row, 0]
        variances.append(related * component.covariance.diagonal()[column - component.columns.start])
    return np.column_stack([rows_of_inverse(listed, equations, solve, listed).diagonal(), variances])


def _without_error(block: np.ndarray) -> Covariance:
    return Covariance((block + block.T) / 2, np.zeros(block.shape))
