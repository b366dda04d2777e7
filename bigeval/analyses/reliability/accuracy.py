"""What every method gives, and Var(u), against which it is measured."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigeval.mme.equations import Equations
from bigeval.relationship.protocol import Relationship
from bigeval.runtime.memory_plan import Array


class Covariance(NamedTuple):
    """A block of Var(β̂), and the sampling error of each element."""

    values: np.ndarray
    mc_se: np.ndarray


def declare_accuracy(size: int) -> Array:
    return Array("reliabilities", (size,))


@dataclass
class Accuracy:
    """Vectors laid out as a solution, and on its scale. NaN is unknown. Under fixed groups a reliability can be < 0."""

    pev: np.ndarray
    pev_se: np.ndarray
    reliability: np.ndarray
    mc_se: np.ndarray
    covariance: Covariance | None = None

    @classmethod
    def unknown(cls, size: int) -> "Accuracy":
        pev, pev_se, reliability, mc_se = (declare_accuracy(size).full(np.nan) for _ in range(4))
        return cls(pev, pev_se, reliability, mc_se)

    def set_exact(self, equations: np.ndarray | slice, pev: np.ndarray, variance: np.ndarray) -> None:
        """`variance` is Var(u), and infinite for a fixed effect."""
        undefined = np.where(np.isfinite(variance), 0.0, np.nan)
        self.pev[equations], self.pev_se[equations] = pev, 0.0
        self.reliability[equations], self.mc_se[equations] = 1 - pev / variance + undefined, undefined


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
