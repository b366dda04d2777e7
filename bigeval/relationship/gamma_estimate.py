"""Γ from the genotypes, at the fixed point of pseudo-EM (Legarra et al. 2024), with a weak prior.

A marker's calls have the covariance Q Γ Q' + A*, where A* = T D T'. Given D they speak only through the small matrices
M = Q' inv(A*) Q and B B', where B = Q' inv(A*) Z. So EM runs on those, and D is renewed a few times. The prior draws
a metafounder that the genotypes hardly reach towards the typical diagonal and off-diagonal of the others.
"""

from typing import NamedTuple

import numpy as np

from bigeval.data.genotypes.markers import Markers
from bigeval.findings import log_progress
from bigeval.relationship.ancestry import Ancestry
from bigeval.relationship.metafounders import with_gamma
from bigeval.relationship.pedigree import Pedigree
from bigeval.relationship.protocol import column_batches

_PRIOR = 0.002  # its weight beside that of the markers
_MOST_RENEWALS, _SETTLED = 40, 5e-4
_MOST_STEPS, _STEP_SETTLED = 5000, 1e-7
_LEAST_APART, _HIGHEST = 0.01, 1.98


class Estimate(NamedTuple):
    gamma: np.ndarray
    informed: np.ndarray  # the share of each diagonal that comes from the genotypes, and not from the prior
    is_settled: bool


def estimate_gamma(pedigree: Pedigree, genotyped: np.ndarray, markers: Markers) -> Estimate:
    ancestry, count = Ancestry(pedigree, genotyped), pedigree.groups
    shares = np.hstack([ancestry.from_groups(np.eye(count)[:, some]) for some in column_batches(count, ancestry.size)])
    gamma = np.clip(markers.column_means @ markers.column_means, 0.05, 1.5) + 0.05 * np.eye(count)
    for renewal in range(_MOST_RENEWALS):
        related = with_gamma(ancestry.pedigree, gamma, markers.threads.count)
        within = Ancestry(related.within_groups, ancestry.chosen, markers.threads)
        weights = np.hstack([within.times_inverse(shares[:, some]) for some in column_batches(count, ancestry.size)])
        information, pulls = shares.T @ weights, markers.transposed_times(weights)
        before, (gamma, informed) = gamma, _maximised(gamma, information, pulls.T @ pulls)
        log_progress(f"Estimating gamma: round {renewal + 1}, change {abs(gamma - before).max():.1e}")
        if abs(gamma - before).max() < _SETTLED:
            return Estimate(gamma, informed, True)
    return Estimate(gamma, informed, False)


def _maximised(gamma: np.ndarray, information: np.ndarray, crossed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    for _ in range(_MOST_STEPS):
        errors = np.linalg.inv(np.linalg.inv(gamma) + information)
        reliable = (1 - errors.diagonal() / gamma.diagonal()).clip(0)
        before = gamma
        gamma = (errors @ crossed @ errors + errors + _PRIOR * _typical(gamma, information.diagonal())) / (1 + _PRIOR)
        units = np.sqrt(np.minimum(1.0, _HIGHEST / gamma.diagonal()))
        gamma = (gamma + gamma.T) / 2 * np.outer(units, units)
        if abs(gamma - before).max() < _STEP_SETTLED:
            break
    own = (information.diagonal() * gamma.diagonal() / (1 + information.diagonal() * gamma.diagonal())) ** 2
    return gamma, np.minimum(own, reliable**2) / (np.minimum(own, reliable**2) + _PRIOR)


def _typical(gamma: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return the matrix with one diagonal and one off-diagonal, from the metafounders that the genotypes reach."""
    weights = (information / (1 + information)) ** 2 + 1e-9
    pairs = np.outer(weights, weights) * ~np.eye(len(gamma), dtype=bool)
    diagonal = np.average(gamma.diagonal(), weights=weights)
    # With one metafounder to go by, another is taken to be closely related to it.
    between = ((pairs * gamma).sum() + 1e-3 * 0.8 * diagonal) / (pairs.sum() + 1e-3)
    between = min(max(between, 0.0), (1 - _LEAST_APART) * diagonal)
    return between + (diagonal - between) * np.eye(len(gamma))
