"""S, which stands for the error variance of s and the marker effects.

Each canonical effect has a strength θ, and Var(α) = inv(I + θ B) in errors, with the B of spectrum.py. That is
D - D F inv(I / θ + F' D F) F' D, where D is the same without F (Woodbury).
"""

import numpy as np

from bigeval.kernels import dosages
from bigeval.mme.preconditioners.spectrum import Spectrum
from bigeval.relationship.single_step import SingleStep

_LEAST_SHARE = 1e-5  # of a prior variance. Directions in single precision cannot take more away


class ErrorVariance:
    """Inside, arrays have a row for each canonical effect."""

    def __init__(self, step: SingleStep, spectrum: Spectrum, strengths: np.ndarray, canonical: np.ndarray) -> None:
        self._step, self._spectrum, self._canonical, theta = step, spectrum, canonical, strengths[:, None]
        self._of_rest, self._of_others = (
            1 / (1 + theta * each) for each in (spectrum.of_rest, spectrum.of_other_markers)
        )
        shares = np.maximum(
            1 / (1 + theta * (spectrum.values + spectrum.of_other_markers)), _LEAST_SHARE * self._of_others
        )
        self._changes = shares - self._of_others
        inner = (spectrum.overlap.T * self._changes[:, None]) @ spectrum.overlap
        inner += (
            self._of_others[..., None] * spectrum.gram_of_markers + self._of_rest[..., None] * spectrum.gram_of_rest
        )
        values, vectors = np.linalg.eigh(inner)
        values = values.clip(0)
        theta = np.minimum(theta, 1 / (_LEAST_SHARE * values.max(axis=1, keepdims=True, initial=1e-30)))
        self._inverses = (vectors * (theta / (1 + theta * values))[:, None]) @ vectors.mT
        others = (step.markers - shares.shape[1]) * np.log(self._of_others) + len(step.genotyped) * np.log(
            self._of_rest
        )
        self.log_determinant = float(np.log(shares).sum() + others.sum() - np.log1p(theta * values).sum())

    def times(self, on_markers: np.ndarray, on_animals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Given the pulls on the marker effects and on s, return those effects and the rest of s."""
        spectrum, canonical = self._spectrum, self._canonical
        markers, animals = (np.einsum("ab,ia->bi", canonical, each, order="C") for each in (on_markers, on_animals))
        along = _along(spectrum.on_markers, self._without_families(markers))
        along += self._of_rest * _along(spectrum.on_rest, animals)
        along = -np.einsum("aij,aj->ai", self._inverses, along)
        rest = np.ascontiguousarray(self._step.rest_times(animals.T).T)
        _add(spectrum.on_markers, along, markers)
        _add(spectrum.on_rest, along, rest)
        effects, rest = (
            np.einsum("ab,bi->ia", canonical, each) for each in (self._without_families(markers), self._of_rest * rest)
        )
        return effects, rest

    def _without_families(self, pulls: np.ndarray) -> np.ndarray:
        """Multiply by D."""
        product, first = pulls * self._of_others, 0
        for markers, directions in self._spectrum.blocks:
            own, changes = np.zeros(pulls[:, markers].shape), self._changes[:, first : first + len(directions)]
            _add(directions, changes * _along(directions, pulls[:, markers].copy()), own)
            product[:, markers] += own
            first += len(directions)
        return product


def _along(directions: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return rows directions'. Sums in double precision keep S linear and symmetric."""
    out = np.empty((len(directions), len(rows)))
    dosages.transposed_product(directions, np.zeros(len(directions)), rows, out)
    return out.T


def _add(directions: np.ndarray, amounts: np.ndarray, rows: np.ndarray) -> None:
    dosages.add_product(directions, np.zeros(len(directions)), np.ascontiguousarray(amounts.T), rows)
