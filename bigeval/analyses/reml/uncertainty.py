"""What the AI matrix says of the estimates: their covariance, and what the data cannot tell at all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from bigeval.analyses.reml.factors import against_turning, bending, without_idle
from bigeval.analyses.reml.likelihood import Evaluation
from bigeval.analyses.reml.parameters import FLOOR, Bound, Parameters
from bigeval.analyses.reml.penalty import Penalty
from bigeval.analyses.reml.step import solve_definite

_NO_INFORMATION = 1e-6  # on the scale of the phenotypic variance
_INVOLVED = 1e-3


class Blind(NamedTuple):
    """Directions in which the likelihood is flat."""

    vectors: np.ndarray  # orthonormal columns, for theta * scale
    scale: np.ndarray

    @property
    def normals(self) -> np.ndarray:
        return self.vectors * self.scale[:, None]

    @property
    def sets(self) -> list[np.ndarray]:
        """Group the components that can be traded against each other."""
        lengths = np.linalg.norm(self.vectors, axis=1)
        involved = np.flatnonzero(lengths > _INVOLVED)
        if not len(involved):
            return []
        rows = self.vectors[involved] / lengths[involved, None]
        _, labels = scipy.sparse.csgraph.connected_components(abs(rows @ rows.T) > 0.01, directed=False)
        return [involved[labels == label] for label in np.unique(labels)]


def blind_directions(information: np.ndarray, units: np.ndarray, resolution: float) -> Blind:
    informed = information.diagonal() * units**2 > _NO_INFORMATION
    scale = np.sqrt(np.where(informed, information.diagonal(), units**-2.0))
    roots, vectors = np.linalg.eigh(information / np.outer(scale, scale) * np.outer(informed, informed))
    return Blind(vectors[:, roots < resolution], scale)


@dataclass(frozen=True)
class Uncertainty:
    """Estimates on a boundary are taken as held there, and the others' errors are conditional on that."""

    covariance: np.ndarray  # the inverse AI matrix
    sampling: np.ndarray  # the covariance due to Monte Carlo sampling alone
    blind: Blind
    boundary: dict[str, np.ndarray]  # for each singular matrix, the standardised directions without variance
    _fixed: np.ndarray  # orthonormal columns, for theta * blind.scale: what the bounds hold

    def error(self, slopes: np.ndarray, *, sampling: bool = False) -> float | None:
        """Return the delta-method error of a function, or None if it is undetermined or stuck on a boundary."""
        scaled = slopes / self.blind.scale
        size = np.linalg.norm(scaled)
        if size and np.linalg.norm(scaled @ self.blind.vectors) > _INVOLVED * size:
            return None
        free = np.linalg.norm(scaled - self._fixed @ (scaled @ self._fixed))
        if not np.isfinite(size) or free < _INVOLVED * size:
            return None
        return float(np.sqrt(max(slopes @ (self.sampling if sampling else self.covariance) @ slopes, 0.0)))


def assess(
    parameters: Parameters, bounds: Sequence[Bound], theta: np.ndarray, last: Evaluation, penalty: Penalty | None
) -> Uncertainty:
    information = against_turning(parameters, last.theta, last.information)
    if without_idle(parameters, theta)[1]:
        information += bending(parameters, last)
    blind = blind_directions(information, parameters.units(theta), last.resolution)
    spreads, boundary, normals = parameters.spreads(theta), {}, [np.empty((len(theta), 0))]
    for bound in bounds:
        slack = bound.slack * (1 / np.outer(spreads[bound.matrix], spreads[bound.matrix]))
        roots, vectors = np.linalg.eigh(slack(theta))
        if (met := vectors[:, roots < FLOOR]).size:
            boundary[bound.matrix] = met
            normals.append((met.T @ slack.slopes @ met).reshape(len(theta), -1))
    held = np.hstack(normals) / blind.scale[:, None]
    fixed = scipy.linalg.orth(held / np.maximum(np.linalg.norm(held, axis=0), 1e-300), 1e-4) if held.size else held
    moving = (scipy.linalg.null_space(fixed.T) if fixed.size else np.eye(len(theta))) / blind.scale[:, None]
    hessian = information + (penalty.derivatives(theta)[1] if penalty and penalty.psi else 0.0)
    stiffened = moving.T @ (hessian + blind.normals @ blind.normals.T) @ moving
    inverse = moving @ solve_definite(stiffened, moving.T) if moving.size else np.zeros_like(hessian)
    noise = np.atleast_2d(np.cov(last.gradients.T)) / last.samples if last.is_sampled else np.zeros_like(hessian)
    return Uncertainty(inverse + inverse.T, inverse @ noise @ inverse, blind, boundary, fixed)
