"""The equations of the genotyped animals' ancestry, once all other animals are eliminated: K = D + inv(A) ⊗ inv(G0).

D is the information that each animal has gathered. P is the pedigree preconditioner with some rows held in place, and
Ψ is how the rest respond when those move: two damped steps with P towards the least energy under K.
"""

import numpy as np

from bigeval.kernels import lanes
from bigeval.kernels.lanes import plain
from bigeval.kernels.rows import add_packed_product
from bigeval.mme.cross_products import packed_places
from bigeval.mme.preconditioners.pedigree import PedigreePreconditioner
from bigeval.mme.priors import Prior
from bigeval.runtime.threads import Threads

_HOLD = 1e20  # times the prior precision, as information that keeps an animal in place
_DAMPINGS = (0.6, 1.6)  # Chebyshev's, for eigenvalues of P K from 0.4 to 1.9
_ROWS_AT_ONCE = 1 << 16


class Ancestors:
    """Arrays are rows by effects, and may hold lanes."""

    def __init__(self, prior: Prior, held: np.ndarray, information: np.ndarray) -> None:
        """`information` is used up. Only the inherited effects are held."""
        self.prior, self.held, self._own = prior, held, information.astype(np.float32)
        self._related = related = prior.block.inherited
        hold = prior.precision[np.tril_indices(related)]
        information[held, : len(hold)] += _HOLD * hold
        self._sweeps = PedigreePreconditioner(prior, information)

    def log_determinant(self) -> float:
        """That of inv(P) over what is not held."""
        precision = self.prior.precision[: self._related, : self._related]
        return self._sweeps.log_determinant() - len(self.held) * np.linalg.slogdet(_HOLD * precision)[1]

    def gather(self, r: np.ndarray, threads: Threads) -> tuple[np.ndarray, np.ndarray]:
        """Return P r and Ψ' r. `r` is used up."""
        first = self._swept(lanes.copied(r), threads)
        self._subtract(_DAMPINGS[0], self._stiffness(first, threads), r)
        self._subtract(_DAMPINGS[1], self._stiffness(self._swept(lanes.copied(r), threads), threads), r)
        return first, r[self.held, : self._related]

    def respond(self, values: np.ndarray, threads: Threads) -> np.ndarray:
        """Return Ψ values."""
        moved = lanes.zeros((len(self._own), self.prior.block.width), values.dtype)
        moved[self.held, : self._related] = values
        for damping in _DAMPINGS:
            self._subtract(damping, self._swept(self._stiffness(moved, threads), threads), moved)
        return moved

    def resistance(self, values: np.ndarray, threads: Threads) -> np.ndarray:
        """Return Ψ' K Ψ values."""
        return self.gather(self._stiffness(self.respond(values, threads), threads), threads)[1]

    def genetic_information(self) -> tuple[np.ndarray, np.ndarray]:
        """Absorb the independent effects. Return the mean of D, and each animal's as one number without a unit."""
        related, precision, places = self._related, self.prior.precision, packed_places(self.prior.block.width)
        covariance = np.linalg.inv(precision[:related, :related])
        total, scalar = np.zeros(covariance.shape), np.empty(len(self._own))
        for start in range(0, len(self._own), _ROWS_AT_ONCE):
            own = self._own[start : start + _ROWS_AT_ONCE].astype(np.float64)[:, places]
            genetic, cross = own[:, :related, :related], own[:, related:, :related]
            if cross.size:
                genetic -= cross.mT @ np.linalg.solve(own[:, related:, related:] + precision[related:, related:], cross)
            total += genetic.sum(axis=0)
            scalar[start : start + len(own)] = np.einsum("iab,ab->i", genetic, covariance).clip(0) / related
        return total / len(scalar), scalar

    def _stiffness(self, x: np.ndarray, threads: Threads) -> np.ndarray:
        out = lanes.zeros(x.shape, x.dtype)
        self.prior.multiply(x.ravel(), out.ravel(), threads)
        add_packed_product(self._own, x, out)
        return out

    def _swept(self, r: np.ndarray, threads: Threads) -> np.ndarray:
        self._sweeps.sweep(r, threads)
        return r

    @staticmethod
    def _subtract(factor: float, values: np.ndarray, out: np.ndarray) -> None:
        plain(values)[:] *= factor
        plain(out)[:] -= plain(values)
