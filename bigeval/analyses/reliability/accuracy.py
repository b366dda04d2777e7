"""What every method gives."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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
