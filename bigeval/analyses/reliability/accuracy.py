"""What every method gives, and Var(u), against which it is measured."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bigeval.analyses.reliability.quantities import Column, Quantities, with_groups
from bigeval.job.variances import Variances
from bigeval.mme.design import Block
from bigeval.mme.equations import Equations
from bigeval.relationship.protocol import Relationship
from bigeval.relationship.single_step import diagonal_from_groups
from bigeval.runtime.memory_plan import Array


class Covariance(NamedTuple):
    """A block of Var(β̂), and the sampling error of each element."""

    values: np.ndarray
    mc_se: np.ndarray


def declare_accuracy(size: int) -> Array:
    return Array("reliabilities", (size,))


@dataclass
class Accuracy:
    """Vectors laid out as `Quantities`, on the scale of the solutions. NaN is unknown.

    A method gives those of the breeding values less their parent groups' part, and groups.py adds that.
    """

    pev: np.ndarray
    pev_se: np.ndarray
    variance: np.ndarray  # Var(u), infinite for all that is not random
    mc_se: np.ndarray  # of 1 - pev / variance
    covariance: Covariance | None = None
    pev_within: np.ndarray | None = None  # without the part of fixed parent groups or metafounders
    to_contrast: np.ndarray | None = None  # what an approximate PEV gains when it is taken against a metafounder

    @classmethod
    def unknown(cls, size: int) -> "Accuracy":
        pev, pev_se, variance, mc_se = (declare_accuracy(size).full(np.nan) for _ in range(4))
        return cls(pev, pev_se, variance, mc_se)

    def set_exact(self, places: np.ndarray | slice, pev: np.ndarray, variance: np.ndarray) -> None:
        self.pev[places], self.variance[places] = pev, variance
        self.pev_se[places] = self.mc_se[places] = 0.0


def fixed_rows(relationship: Relationship) -> int:
    """Return how many of the first rows are fixed parent groups."""
    return relationship.size - relationship.rank


def block_covariance(block: Block, variances: Variances) -> np.ndarray:
    return scipy.linalg.block_diag(*(variances[name] for name in block.matrices))


def base_variance(column: Column, variances: Variances) -> float:
    """Return that of a level with a relationship of 1 to itself."""
    return float(column.weights @ block_covariance(column.block, variances) @ column.weights)


def prior_variances(
    equations: Equations, quantities: Quantities, otherwise: Callable[[Relationship], np.ndarray] | None = None
) -> np.ndarray:
    """Return Var(u) within parent groups. Where it is not known, it is NaN or found `otherwise`."""
    variances = np.full(quantities.size, np.inf)
    diagonals: dict[int, np.ndarray] = {}
    for column in quantities.columns:
        first = int(np.argmax(column.weights != 0))
        related = next(
            each.relationship
            for each in equations.components.values()
            if each.block.start == column.block.start and first < each.columns.stop
        )
        if id(related) not in diagonals:
            diagonal = related.diagonal()
            if diagonal is None:
                diagonal = otherwise(related) if otherwise else np.full(related.size, np.nan)
            diagonal = diagonal[: column.block.level_rows.stop]
            diagonals[id(related)] = diagonal - diagonal_from_groups(related)
        variances[with_groups(column)] = diagonals[id(related)] * base_variance(column, equations.variances)
    return variances
