"""The calibration of one column: true reliability = approximation + x' β + δ.

A sampled value adds its own noise, and a share of two errors that all levels have in common: those of the means of A
and of B. An exact value adds nothing. β and those two have normal priors. Each kind of animal has its own Var(δ).
"""

from typing import NamedTuple

import numpy as np

from bigeval.analyses.reliability.approximation import KINDS
from bigeval.analyses.reliability.predictors import OF_KIND

_PRIOR_OF_ALL, _PRIOR_OF_KIND = 0.02, 0.01  # what a predictor of usual size may add to a reliability
_USUAL_ERROR = 0.01  # the prior of δ
_WORTH_OF_USUAL, _WORTH_OF_POOLED = 1.0, 3.0  # in exact values: of that prior, and of all kinds' δ for each kind
_ALIKE = 4.0  # sampled values that are worth one, since relatives' noise is correlated
_MOST_SHARED = 0.03  # of a level's noise
_ROUNDS = 3
LEAST_SAMPLED = 0.02  # of Var(u), for A


class Observed(NamedTuple):
    kinds: np.ndarray
    predictors: np.ndarray
    scale: np.ndarray  # of δ, within a kind
    guess: np.ndarray  # the approximation
    floor: np.ndarray  # D / Var(u)
    weight: np.ndarray  # of A in the value, and the rest is B's
    values: np.ndarray
    noise: np.ndarray  # their variance, as the samples show it


class Regression:
    def __init__(self, sampled: Observed, exact: Observed, shared: np.ndarray, count: int) -> None:
        """`shared` has the standard errors of the means of A and B, as shares of Var(u)."""
        both = Observed(*(np.concatenate(pair, axis=-1) for pair in zip(sampled, exact, strict=True)))
        is_sampled, kinds = np.arange(len(both.kinds)) < len(sampled.kinds), both.kinds
        self._count, self._exact, self._shared, self._present = count, exact, shared, np.unique(kinds)
        sizes = np.sqrt(np.mean(both.predictors.astype(np.float64) ** 2, axis=1)).clip(1e-3)
        priors = np.concatenate(
            [_PRIOR_OF_ALL / sizes, *[_PRIOR_OF_KIND / sizes[:OF_KIND]] * len(self._present), shared]
        )
        x = self._design(both) * priors[:, None]
        x[-2:] *= is_sampled
        self._usual = _USUAL_ERROR**2 / (np.mean(both.scale**2) + 1e-12)
        self._spreads, fitted = np.full(KINDS, self._usual), both.guess
        for _ in range(_ROUNDS):
            expected = self._expected_noise(both, fitted) * is_sampled
            self._excess = (_sum(kinds, both.noise * is_sampled) + 1e-12) / (_sum(kinds, expected) + 1e-12)
            weighted = x / (self._spreads[kinds] * both.scale**2 + 1e-10 + _ALIKE * expected * self._excess[kinds])
            covariance = np.linalg.inv(weighted @ x.T + np.eye(len(x)))
            coefficients = covariance @ (weighted @ (both.values - both.guess))
            fitted = both.guess + coefficients[:-2] @ x[:-2]
            self._coefficients = (coefficients * priors).astype(np.float32)
            self._root = (np.linalg.cholesky(covariance).T * priors).astype(np.float32)
            self.set_spreads(self.left_over(sampled))

    def left_over(self, seen: Observed, *, is_sampled: bool = True) -> np.ndarray:
        """Return sums for each kind: of δ² as the residuals show it, of its scale, and of the terms of its variance."""
        x = self._design(seen)
        x[-2:] *= is_sampled
        fitted, of_fit = seen.guess + self._coefficients @ x, self._root @ x
        noise = self._expected_noise(seen, fitted) * self._excess[seen.kinds] * is_sampled
        # The fit has taken up the noise that all share, and as much of the rest as it has itself.
        taken = np.minimum(self._shared**2 @ x[-2:] ** 2, _MOST_SHARED * noise) + np.einsum("ji,ji->i", of_fit, of_fit)
        squares = (seen.values - fitted) ** 2 + taken - seen.noise * is_sampled
        terms = squares, seen.scale**2, seen.scale**4, seen.scale**2 * noise, noise**2
        return np.array([_sum(seen.kinds, each) for each in terms])

    def set_spreads(self, of_samples: np.ndarray) -> None:
        """Estimate Var(δ) from what is `left_over`. Within a kind all count alike, since the worst have most noise."""
        both = np.stack([of_samples, self.left_over(self._exact, is_sampled=False)], axis=1)
        squares, scales, fourths, crossed, noises = both
        shown = squares / (scales + 1e-30)
        spreads = np.maximum(self._spreads, shown)  # a far larger error than expected must get its say
        variances = (spreads**2 * fourths + 2 * spreads * crossed + noises) * [[_ALIKE], [1.0]]
        worth = (spreads * scales) ** 2 / (variances + 1e-30)  # in exact values
        seen, worth = (worth * shown).sum(axis=0).clip(0), worth.sum(axis=0)
        pooled = (seen.sum() + _WORTH_OF_USUAL * self._usual) / (worth.sum() + _WORTH_OF_USUAL)
        self._spreads = (seen + _WORTH_OF_POOLED * pooled) / (worth + _WORTH_OF_POOLED)

    def blended(self, seen: Observed) -> tuple[np.ndarray, np.ndarray]:
        """Return the reliabilities, with each level's own samples weighed in, and their standard errors."""
        x = self._design(seen)
        fitted, shared = seen.guess + self._coefficients[:-2] @ x[:-2], self._coefficients[-2:] @ x[-2:]
        own, noise = (
            self._spreads[seen.kinds] * seen.scale**2,
            self._expected_noise(seen, fitted) * self._excess[seen.kinds],
        )
        share = own / (own + noise + 1e-12)
        x[:-2] *= np.float32(1 - share)
        x[-2:] *= np.float32(-share)
        of_fit = self._root @ x
        reliability = fitted + share * (seen.values - shared - fitted)
        return reliability.clip(0, 1 - seen.floor), np.sqrt((1 - share) * own + np.einsum("ji,ji->i", of_fit, of_fit))

    def _design(self, seen: Observed) -> np.ndarray:
        of_kinds = (seen.predictors[:OF_KIND] * (seen.kinds == kind) for kind in self._present)
        return np.vstack([seen.predictors, *of_kinds, -seen.weight, 1 - seen.weight], dtype=np.float32)

    def _expected_noise(self, seen: Observed, reliability: np.ndarray) -> np.ndarray:
        """A level's own measure of its noise rises and falls with its value, and would bias any weights."""
        a, b = np.maximum(1 - reliability - seen.floor, LEAST_SAMPLED), np.maximum(reliability, 0.0)
        return 2 * ((seen.weight * a) ** 2 + ((1 - seen.weight) * b) ** 2) / self._count


def _sum(kinds: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(kinds, values, KINDS)
