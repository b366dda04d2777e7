"""Maximises a likelihood, penalized or not, exact or sampled, by average-information steps within the bounds."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from bigeval.analyses.reml.factors import against_turning, bending, without_idle
from bigeval.analyses.reml.likelihood import Evaluation, Likelihood
from bigeval.analyses.reml.parameters import Bound, Linear, Parameters
from bigeval.analyses.reml.penalty import Penalty
from bigeval.analyses.reml.step import Model, minimise
from bigeval.analyses.reml.uncertainty import blind_directions

_FIRST_KEPT = 0.2  # the share of its distance to the boundary that a matrix keeps in the first step
_MOST_SHORTENINGS = 12
_LONGEST_SLOPE_STEP = 2.0  # in the log variance of a typical record; a far longer one could overflow
_SECANTS = 8
_NEAR = 1.0  # standard errors: within this, -2logL is close to quadratic
_NEGLIGIBLE = 1e-3  # standard errors
_ROUNDING = 1e-6  # of -2logL near a boundary


@dataclass(frozen=True)
class Rules:
    tolerance: float = 1e-5  # on the length of the next step, in standard errors
    max_rounds: int = 100
    em_rounds: int = 0
    samples: int = 1  # at the end; one for an exact likelihood


class Round(NamedTuple):
    kind: str  # "AI" or "EM"
    value: float  # -2logL where the round began
    convergence: float
    samples: int
    theta: np.ndarray  # where it ended


class Progress(NamedTuple):
    """All that the next round depends on."""

    here: Evaluation
    rounds: list[Round]
    kept: float
    secants: list[tuple[np.ndarray, np.ndarray]]
    contraction: float


# "stalled" counts as converged. "stuck" is when no shortening of a step raises the likelihood.
Ending = Literal["converged", "stalled", "stuck", "out of rounds"]


@dataclass(frozen=True)
class Fit:
    theta: np.ndarray
    value: float  # -2logL without the penalty
    ending: Ending
    last: Evaluation  # within the tolerance of theta
    penalty: Penalty | None
    history: list[Round]

    @property
    def converged(self) -> bool:
        return self.ending in ("converged", "stalled")


@dataclass
class Optimiser:
    """Fits with one optimiser share what they have learnt of the curvature, which a penalty does not change."""

    likelihood: Likelihood
    parameters: Parameters
    rules: Rules = Rules()
    _secants: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    _contraction: float = 0.5  # the share of a step by which it is likely to miss

    def begin(self, theta: np.ndarray, samples: int = 0) -> Evaluation:
        """Evaluate a start. Far from the optimum, few samples will do."""
        return self.likelihood.evaluate(theta, self._stage_after(samples - 1))

    def fit(
        self,
        start: Evaluation | Progress,
        penalty: Penalty | None = None,
        observe: Callable[[Round, int, Progress | None], None] | None = None,
        *,
        warm: bool = False,
    ) -> Fit:
        """`observe` gets each round with its number and, unless it is the last, the progress to go on from."""
        if isinstance(start, Evaluation):
            start = Progress(start, [], _FIRST_KEPT**4 if warm else _FIRST_KEPT, self._secants, self._contraction)
        rules, (here, rounds, kept, self._secants, self._contraction) = self.rules, start
        while len(rounds) < rules.max_rounds and len(here.theta):
            value, is_em = here.value, len(rounds) < rules.em_rounds
            if not (rounds or warm or is_em):
                here = self._rescaled(here)
            model = Model(here.theta, here.gradient, self._curvature(here), penalty)
            target, reached = self._minimum(model, kept)
            distance = _length(target - here.theta, model.hessian)
            done = reached and (self._is_close(here, distance) or (not is_em and _has_stalled(rounds, distance)))
            if done and here.is_sampled:
                # A short fit must still reach a boundary that it is heading for.
                farther, found = self._minimum(model, 0.0)
                target = farther if found else target
            elif is_em and not done:
                model = replace(model, hessian=self._em_curvature(here))
                target, _ = self._minimum(model, 0.0)
            there = None if done else self._advance(here, target, model, self._next_samples(here, distance))
            ended = target if done else (there or here).theta
            rounds = [*rounds, Round("EM" if is_em else "AI", value, distance, here.samples, ended)]
            if there is None:
                if observe:
                    observe(rounds[-1], len(rounds), None)
                ending: Ending = "stuck" if not done else "converged" if self._is_close(here, distance) else "stalled"
                return Fit(ended, here.value + model.likelihood_change(ended), ending, here, penalty, rounds)
            self._learn(here, there)
            kept = kept**2 if there.theta is target else _FIRST_KEPT
            here = there
            if observe:
                observe(rounds[-1], len(rounds), Progress(here, rounds, kept, self._secants, self._contraction))
        return Fit(here.theta, here.value, "out of rounds" if len(here.theta) else "converged", here, penalty, rounds)

    def _minimum(self, model: Model, kept: float) -> tuple[np.ndarray, bool]:
        """The model is poor where a variance falls a lot, so each slack keeps the share `kept`."""
        theta, slacks = model.origin, []
        spreads = self.parameters.spreads(theta)
        for bound in all_bounds(self.parameters, model.penalty):
            slack = Linear(bound.slack.constant - kept * bound.slack(theta), bound.slack.slopes)
            slacks.append(slack * (1 / np.outer(spreads[bound.matrix], spreads[bound.matrix])))
        unbounded = Linear(np.eye(1), np.zeros((len(theta), 1, 1)))
        target, reached = minimise(model, slacks or [unbounded], self.parameters.units(theta))
        return without_idle(self.parameters, target)[0], reached

    def _advance(self, here: Evaluation, target: np.ndarray, model: Model, samples: int) -> Evaluation | None:
        """Go to the target, or else take a shorter step that does not lower the penalized likelihood.

        The penalty is not convex, so a part of a step need not go downhill. The minimum of a stiffer model does.
        """
        penalty = model.penalty
        for _ in range(_MOST_SHORTENINGS):
            slopes = abs(target - here.theta) / self.parameters.units(here.theta) * ~self.parameters.is_covariance
            if (excess := slopes.max() / _LONGEST_SLOPE_STEP) > 1:
                target, model = (
                    here.theta + (target - here.theta) / excess,
                    replace(model, hessian=model.hessian * excess),
                )
            there = self.likelihood.evaluate(target, samples)
            step = target - here.theta
            if np.isfinite(there.value) and (
                here.is_sampled or there.has_own_records or _length(step, here.information) < 0.03
            ):
                # The gradients know a small change better than the difference of two large or noisy values does.
                rise = float((here.gradient + there.gradients[: here.samples].mean(axis=0)) @ step) / 2
            else:
                rise = there.value - here.value
            if rise + (penalty.value(target) - penalty.value(here.theta) if penalty else 0.0) < _ROUNDING:
                return there
            model = replace(model, hessian=model.hessian * 2.5)
            target, _ = self._minimum(model, _FIRST_KEPT)
        return None

    def _rescaled(self, here: Evaluation) -> Evaluation:
        """Multiply all covariances by the best common factor. The evaluation there follows from this one."""
        if not self.parameters.holds_only_zeros:
            return here
        covariances = here.theta * self.parameters.powers
        squares = here.information @ covariances  # y' P V_i P y
        total = squares @ covariances  # y' P y
        freedom = (here.gradient + squares) @ covariances  # n - rank X
        if not min(total, freedom) > 0:
            return here
        factor = total / freedom
        stretch = factor**self.parameters.powers
        return Evaluation(
            here.theta * stretch,
            here.value + freedom * np.log(factor) + freedom - total,
            (here.gradients + squares - squares / factor) / stretch,
            here.information / np.outer(stretch, stretch) / factor,
            resolution=here.resolution,
        )

    def _curvature(self, here: Evaluation) -> np.ndarray:
        """Return the AI matrix, stiffened where the data are blind, and corrected by recent steps (damped BFGS)."""
        hessian = against_turning(self.parameters, here.theta, here.information)
        hessian += bending(self.parameters, here)
        blind = blind_directions(hessian, self.parameters.units(here.theta), here.resolution).normals
        hessian += blind @ blind.T
        for step, change in self._secants[-_SECANTS:]:
            expected = hessian @ step
            curvature, found = step @ expected, step @ change
            if found < 0.2 * curvature:
                change = expected + 0.8 * curvature / (curvature - found) * (change - expected)
            hessian = hessian + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curvature
        # With factors, the blind directions curve, and the secants would soften them.
        return hessian + blind @ blind.T if self.parameters.loading_places else hessian

    def _em_curvature(self, here: Evaluation) -> np.ndarray:
        """The slopes of a log variance have no EM update of their own, and take half an AI step."""
        others = ~self.parameters.is_covariance
        return self.parameters.em_information(here.theta) + 2 * self._curvature(here) * np.outer(others, others)

    def _learn(self, here: Evaluation, there: Evaluation) -> None:
        step = there.theta - here.theta
        change = there.gradients[: here.samples].mean(axis=0) - here.gradient
        hessian = self._curvature(there)
        length = _length(step, hessian)
        if length > 1e-6:
            self._contraction = _length(np.linalg.solve(hessian, change) - step, hessian) / length
            self._secants = [*self._secants, (step, change)] if length < _NEAR else []

    def _stage_after(self, samples: int) -> int:
        most = self.rules.samples
        return next((count for count in (max(4, most // 50), max(4, most // 8)) if samples < count < most), most)

    def _noise(self, here: Evaluation) -> float:
        """Return the length, in standard errors, by which sampling is expected to shift the optimum."""
        return float(np.sqrt(len(here.theta) / here.samples)) if here.is_sampled else 0.0

    def _miss(self, distance: float) -> float:
        share = min(max(self._contraction, 0.02), 0.9)
        return distance * share / (1 - share)

    def _next_samples(self, here: Evaluation, distance: float) -> int:
        """More samples are worth their cost once a step would end within the noise of the present ones."""
        return self._stage_after(here.samples) if self._miss(distance) < self._noise(here) else here.samples

    def _is_close(self, here: Evaluation, distance: float) -> bool:
        if here.samples < self.rules.samples:
            return False
        noise = self._noise(here)
        return distance < self.rules.tolerance or (distance < 6 * noise and self._miss(distance) < noise / 4)


def all_bounds(parameters: Parameters, penalty: Penalty | None) -> list[Bound]:
    return parameters.bounds + (penalty.bounds if penalty else [])


def _has_stalled(rounds: list[Round], distance: float) -> bool:
    """Tell whether rounding has put the tolerance out of reach, as it can with many records on a boundary."""
    recent = [each.convergence for each in rounds[-4:] if each.kind == "AI" and each.samples == 1]
    return len(recent) == 4 and recent[0] <= distance and max(*recent, distance) < _NEGLIGIBLE


def _length(step: np.ndarray, hessian: np.ndarray) -> float:
    return float(np.sqrt(max(step @ hessian @ step, 0.0) / 2))
