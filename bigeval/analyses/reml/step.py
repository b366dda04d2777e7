"""One step: the minimum, within the bounds, of the quadratic model of -2logL plus the exact penalty.

Where the plain Newton step stays inside, that is the answer. Otherwise a primal-dual interior-point method finds it
(Nocedal and Wright 2006, chapter 19, with the direction of Helmberg et al. 1996). This needs no solve with C.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from bigeval.analyses.reml.parameters import Linear, is_definite
from bigeval.analyses.reml.penalty import Penalty

_MOST_ITERATIONS = 500
_SETTLED = 1e-14  # a Newton decrement, in units of -2logL
_QUADRATIC = 1e-8  # below this decrement, rounding would mislead a line search
_LAST_SLACK = 1e-10


@dataclass(frozen=True)
class Model:
    """gradient' d + d' hessian d / 2 + penalty(origin + d), as a function of theta = origin + d."""

    origin: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    penalty: Penalty | None

    def likelihood_change(self, theta: np.ndarray) -> float:
        step = theta - self.origin
        return float(step @ (self.gradient + self.hessian @ step / 2))

    def value(self, theta: np.ndarray) -> float:
        return self.likelihood_change(theta) + (self.penalty.value(theta) if self.penalty else 0.0)

    def derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient = self.gradient + self.hessian @ (theta - self.origin)
        if self.penalty is None or not self.penalty.psi:
            return gradient, self.hessian
        first, second = self.penalty.derivatives(theta)
        return gradient + first, self.hessian + second


def minimise(model: Model, slacks: Sequence[Linear], units: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the minimum and whether it was reached. Slacks are positive definite at the origin, and of order one."""
    slack = Linear(
        scipy.linalg.block_diag(*(each.constant for each in slacks)),
        _stack_diagonally([each.slopes for each in slacks]),
    )
    theta, reached = _newton(model, slack)
    return (theta, True) if reached else _interior_point(model, slack, theta, units)


def _stack_diagonally(stacks: list[np.ndarray]) -> np.ndarray:
    ends = np.cumsum([stack.shape[1] for stack in stacks])
    whole = np.zeros((len(stacks[0]), ends[-1], ends[-1]))
    for stack, end in zip(stacks, ends, strict=True):
        whole[:, end - stack.shape[1] : end, end - stack.shape[1] : end] = stack
    return whole


def _newton(model: Model, slack: Linear) -> tuple[np.ndarray, bool]:
    """Give up at the first step that would leave the space."""
    theta, before = model.origin, np.inf
    for _ in range(_MOST_ITERATIONS):
        gradient, hessian = model.derivatives(theta)
        step = -solve_definite(hessian, gradient)
        decrement = -gradient @ step
        if not is_definite(slack(theta + step)):
            break
        if hessian is model.hessian or _has_settled(decrement, before):
            return theta + step, True
        if decrement > _QUADRATIC:
            step *= _backtrack(model, slack, 0.0, theta, step)
        theta, before = theta + step, decrement
    return theta, False


def _interior_point(model: Model, slack: Linear, theta: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, bool]:
    force = max(1.0, float(abs(model.gradient * units).max()))
    barrier, last = 1e-2 * force, _LAST_SLACK * force
    dual, before = force * np.eye(len(slack.constant)), np.inf
    flat = slack.slopes.reshape(len(theta), -1)
    for _ in range(_MOST_ITERATIONS):
        inside = slack(theta)
        inverse = np.linalg.inv(inside)
        gradient, hessian = model.derivatives(theta)
        gradient = gradient - barrier * flat @ inverse.ravel()
        bending = (inverse @ slack.slopes @ dual).reshape(flat.shape) @ flat.T
        step = -solve_definite(hessian + (bending + bending.T) / 2, gradient)
        decrement, change = -gradient @ step, slack.change(step)
        length = _safe_length(inside, change)
        if decrement > max(_QUADRATIC, 1e-2 * barrier):
            length *= _backtrack(model, slack, barrier, theta, length * step)
        turn = inverse @ change @ dual
        dual_step = barrier * inverse - dual - turn
        dual_step = (dual_step + dual_step.T) / 2
        if is_definite(slack(theta + length * step)):
            theta = theta + length * step
        dual = dual + _safe_length(dual, dual_step) * dual_step
        if barrier == last and _has_settled(decrement, before):
            return theta, True
        before = decrement if barrier == last else np.inf
        if decrement < len(inside) * barrier:
            barrier = max(barrier / 30, last)
    return theta, False


def _has_settled(decrement: float, before: float) -> bool:
    """Newton's method either converges fast, or has met the limit of double precision."""
    return decrement < _SETTLED or before / 2 < decrement < _QUADRATIC


def _safe_length(matrix: np.ndarray, change: np.ndarray) -> float:
    """Return how much of `change`, up to all, keeps `matrix` safely positive definite."""
    roots, _, failed = lapack.dsygv(change, matrix, jobz="N")
    return 0.0 if failed else 0.99 / max(0.99, -roots[0])


def _backtrack(model: Model, slack: Linear, barrier: float, theta: np.ndarray, step: np.ndarray) -> float:
    def merit(point: np.ndarray) -> float:
        return model.value(point) - (barrier * np.linalg.slogdet(slack(point))[1] if barrier else 0.0)

    start = merit(theta)
    return next((length for length in 0.5 ** np.arange(40) if merit(theta + length * step) < start), 0.0)


def solve_definite(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve, turning any negative curvature positive so that a Newton step goes downhill."""
    _, solution, failed = lapack.dposv(matrix, right)
    if not failed:
        return solution
    scale = np.sqrt(np.maximum(abs(matrix.diagonal()), np.finfo(float).tiny))
    roots, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    vectors /= scale[:, None]
    return vectors / np.maximum(abs(roots), 1e-14 * abs(roots).max()) @ (vectors.T @ right)
