"""Var(u): the diagonal of the covariance that was fitted."""

from collections.abc import Callable

import numpy as np

from bigeval.mme.equations import Equations
from bigeval.relationship.protocol import Relationship


def fixed_rows(relationship: Relationship) -> int:
    """Return how many of the first rows are fixed parent groups."""
    return relationship.size - relationship.rank


def prior_variances(equations: Equations, otherwise: Callable[[Relationship], np.ndarray] | None = None) -> np.ndarray:
    """Return Var(u), infinite for all that is not random. Where it is not known, it is NaN or found `otherwise`."""
    variances = np.full(equations.size, np.inf)
    diagonals: dict[int, np.ndarray] = {}
    for component in equations.components.values():
        relationship = component.relationship
        if id(relationship) not in diagonals:
            diagonal = relationship.diagonal()
            if diagonal is None:
                diagonal = otherwise(relationship) if otherwise else np.full(relationship.size, np.nan)
            diagonals[id(relationship)] = diagonal
        rows = slice(fixed_rows(relationship), component.block.level_rows.stop)
        component.of(variances)[rows] = diagonals[id(relationship)][rows, None] * component.covariance.diagonal()
    return variances
