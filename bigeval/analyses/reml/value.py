"""The parts of -2logL that need no more than the solutions."""

import numpy as np

from bigeval.analyses.reml.projection import Projection, seen_on
from bigeval.mme.equations import Equations


def degrees_of_freedom(equations: Equations) -> int:
    """Return n - rank X. Fixed parent groups count among the columns of X."""
    equations, design = equations, equations.design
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
    equations, design = equations, equations.design
    total, seen = degrees_of_freedom(equations) * np.log(2 * np.pi), design.traits_seen()
    for count, inverse, flags in zip(pattern_counts(equations), equations.residual.inverses, seen, strict=True):
        total -= count * np.linalg.slogdet(inverse[np.ix_(flags, flags)])[1]
    for chunk, residuals in data.of_observations():
        total += np.vdot(residuals.scaled, residuals.pull)
        if len(chunk.root_weights):
            total -= 2 * np.log(chunk.root_weights[seen_on(equations, chunk)]).sum()
    for name, component in equations.components.items():
        covariance, relationship = component.covariance, component.relationship
        total += relationship.rank * np.linalg.slogdet(covariance)[1] + len(covariance) * relationship.log_determinant()
        total += np.vdot(component.of(data.x), data.reach[name])
    # The equations hold covariates on a scale of their own, and X is meant in the users' units.
    kept = ~equations.fixed.dropped
    return float(
        total - 2 * sum(kept[each.equations].sum() * np.log(design.to_users_unit(each)) for each in design.fixed)
    )
