"""The likelihood of balanced data from their sums of squares and products, as in the paper's simulation."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bigeval.analyses.reml.likelihood import Evaluation
from bigeval.analyses.reml.parameters import Parameters


@dataclass(frozen=True)
class SumsOfSquares:
    """Independent Wishart matrices. The mean square of stratum s has expectation sum over k of shares[s, k] Sigma_k.

    Any design of like, unrelated families takes this form in the eigenvectors of a family's relationship matrix.
    """

    parameters: Parameters
    shares: np.ndarray  # stratum by matrix
    freedom: np.ndarray
    mean_squares: np.ndarray
    starts: dict[str, np.ndarray] = field(default_factory=dict)
    cut_short = 0

    def _expectations(self, theta: np.ndarray) -> np.ndarray:
        return self._mix([linear(theta) for linear in self.parameters.linear.values()])

    def _mix(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        return np.tensordot(self.shares, np.array(matrices), 1)

    def values(self, theta: np.ndarray, samples: int = 1) -> np.ndarray:
        """The constant is left out."""
        expected = self._expectations(theta)
        traces = np.linalg.solve(expected, self.mean_squares).trace(axis1=1, axis2=2)
        return np.array([self.freedom @ (np.linalg.slogdet(expected)[1] + traces)])

    def evaluate(self, theta: np.ndarray, samples: int = 1) -> Evaluation:
        inverses = np.linalg.inv(self._expectations(theta))
        slopes = inverses[:, None] @ self._mix([linear.slopes for linear in self.parameters.linear.values()])
        fitted = slopes @ (inverses @ self.mean_squares)[:, None]
        gradient = self.freedom @ (slopes - fitted).trace(axis1=2, axis2=3)
        shape = (len(self.freedom), len(theta), -1)
        products = slopes.reshape(shape) @ fitted.swapaxes(2, 3).reshape(shape).swapaxes(1, 2)
        information = np.tensordot(self.freedom, products, 1)
        return Evaluation(theta, float(self.values(theta)[0]), gradient[None], (information + information.T) / 2)
