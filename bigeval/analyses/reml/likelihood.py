"""-2logL = (n - rank X) log 2π + log|R| + log|G| + log|C| + y' P y.

This is equation 4 of Meyer and Kirkpatrick (2010), with its constant, in terms of C.
`Likelihood` is all that the optimiser knows of it.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bigeval.analyses.reml.projection import Projection, seen_on
from bigeval.mme.equations import Equations
from bigeval.mme.problem import Problem

# The least eigenvalue of the AI matrix, scaled to a unit diagonal, that exact solves tell from zero.
# Traits with a correlation r bring one near (1 - r)^2 / 4.
RESOLUTION = 1e-10


@dataclass(frozen=True)
class Evaluation:
    """-2logL and its derivatives at theta."""

    theta: np.ndarray
    value: float  # infinite where the equations could not be solved
    gradients: np.ndarray  # a row for each sample, or one exact row. Sample i is the same draw at every theta
    information: np.ndarray  # y' P V_i P V_j P y: twice the average information, and near the Hessian of -2logL
    has_own_records: bool = False  # working records change with theta, so two values cannot be compared
    resolution: float = RESOLUTION

    @property
    def gradient(self) -> np.ndarray:
        return self.gradients.mean(axis=0)

    @property
    def samples(self) -> int:
        return len(self.gradients)

    @property
    def is_sampled(self) -> bool:
        return self.samples > 1


class Likelihood(Protocol):
    problem: Problem

    @property
    def cut_short(self) -> int:
        """How many samples of log|C| have met the limit of rounds, which makes -2logL too high."""

    @property
    def starts(self) -> dict[str, np.ndarray]:
        """The solutions from which the next solves start. They move a result within the solver's tolerance."""

    def evaluate(self, theta: np.ndarray, samples: int) -> Evaluation:
        """An exact likelihood is asked for one sample."""

    def values(self, theta: np.ndarray, samples: int) -> np.ndarray:
        """Return -2logL alone, once for each sample, on the same draws at every theta."""


def mean_and_error(samples: np.ndarray) -> tuple[float, float]:
    """One value is an exact one."""
    error = samples.std(ddof=1) / np.sqrt(len(samples)) if len(samples) > 1 else 0.0
    return float(samples.mean()), float(error)


def degrees_of_freedom(equations: Equations) -> int:
    """Return n - rank X. Fixed parent groups count among the columns of X."""
    design = equations.design
    groups = sum(
        (each.relationship.size - each.relationship.rank) * len(each.covariance)
        for each in equations.components.values()
    )
    observations = pattern_counts(equations) @ design.traits_seen().sum(axis=1)
    return int(observations - (design.fixed_size + groups - equations.dropped().sum()))


def pattern_counts(equations: Equations) -> np.ndarray:
    patterns = len(equations.design.patterns)
    counts = np.zeros(patterns, np.int64)
    for chunk in equations.records.chunks():
        counts += np.bincount(chunk.patterns, minlength=patterns) if patterns > 1 else chunk.size
    return counts


def all_but_log_determinant(equations: Equations, data: Projection) -> float:
    """Return -2logL - log|C|: the constant, log|R|, log|G| and y' P y.

    y' P y is taken as the minimum of a sum of squares, so that an error in the solutions counts only squared.
    """
    design = equations.design
    total, seen = degrees_of_freedom(equations) * np.log(2 * np.pi), design.traits_seen()
    for count, inverse, flags in zip(pattern_counts(equations), equations.residual.inverses, seen, strict=True):
        total -= count * np.linalg.slogdet(inverse[np.ix_(flags, flags)])[1]
    for chunk, residuals in data.of_observations():
        total += np.vdot(residuals.scaled, residuals.pull)
        if len(chunk.root_weights):
            total -= 2 * np.log(chunk.root_weights[seen_on(equations, chunk)]).sum()
        for trait in chunk.liabilities:  # -log s in the place of -log weight, as in mme/residual.py
            weights, precisions = chunk.root_weights[trait] ** 2, equations.residual.inverses[:, trait, trait]
            total += np.log(weights + (1 - weights) * precisions[chunk.patterns if len(chunk.patterns) else 0]).sum()
    for name, component in equations.components.items():
        span, relationship = component.span, component.relationship  # a singular matrix counts by its factors
        total += relationship.rank * np.linalg.slogdet(span.covariance)[1] + span.rank * relationship.log_determinant()
        if span.is_reduced:
            factors = component.of(data.x) @ span.scores
            total += np.vdot(factors, relationship.multiply_inverse(factors))
        else:
            total += np.vdot(component.of(data.x), data.reach[name])
    # The equations hold covariates on a scale of their own, and X is meant in the users' units.
    kept = ~equations.fixed.dropped
    return float(
        total - 2 * sum(kept[each.equations].sum() * np.log(design.to_users_unit(each)) for each in design.fixed)
    )
