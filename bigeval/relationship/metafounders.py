"""A(Γ) = Q Γ Q' + T D T', the relationships of a pedigree whose base populations are related (Legarra et al. 2015)."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigeval.data.ingest.inbreeding import inbreeding, mendelian_variance
from bigeval.errors import some_of
from bigeval.relationship.pedigree import LEAST_MENDELIAN_VARIANCE, Pedigree

_SINGULAR = 1e-8  # the least eigenvalue of the metafounders' correlations


def with_gamma(pedigree: Pedigree, gamma: np.ndarray, threads: int = 1) -> Pedigree:
    """Make the groups metafounders. Each counts as a parent with F = γ - 1."""
    groups, sire, dam = pedigree.groups, pedigree.sire, pedigree.dam
    related = replace(pedigree, precision=np.ones(pedigree.size), gamma=gamma)
    by_mates, own, has_both = np.zeros(pedigree.size), np.zeros(pedigree.size), (sire >= 0) & (dam >= 0)
    for loadings in related.group_loadings():
        by_mates += 0.5 * has_both * np.einsum("ij,ij->i", loadings[sire], loadings[dam])
        own += np.einsum("ij,ij->i", loadings, loadings)
    by_mates[:groups] = gamma.diagonal() - 1
    coefficients = inbreeding(sire, dam, threads=threads, of_metafounders=(groups, by_mates))
    precision = 1 / np.maximum(mendelian_variance(sire, dam, coefficients), LEAST_MENDELIAN_VARIANCE)
    precision[:groups] = np.linalg.inv(gamma).diagonal()
    return replace(related, precision=precision, inbreeding=functools.partial(np.copy, (coefficients - own)[groups:]))


def variance_scale(gamma: np.ndarray) -> float:
    """Return k, the variance within an equal mixture of the base populations."""
    return float(1 + gamma.diagonal().mean() / 2 - gamma.mean())


def why_inadmissible(gamma: np.ndarray, labels: Sequence[str]) -> str | None:
    """Return the first fault of a square matrix, with its remedy."""
    diagonal = gamma.diagonal()
    faults = [
        (~np.isfinite(gamma), "the value for {0} and {1} is {2}. Give a number."),
        (abs(gamma - gamma.T) > 1e-6, "it is not symmetric: {0} and {1} have both {2:g} and {3:g}. Correct one."),
        (np.diag(diagonal <= 0), "the diagonal must be above 0, and {0} has {2:g}. Unrelated founders need no Γ."),
        (
            np.diag(diagonal >= 2),
            "the diagonal must be below 2, where no variance is left, and {0} has {2:g}. Lower it.",
        ),
        (
            gamma**2 > np.outer(diagonal, diagonal) * (1 + _SINGULAR),
            "it is not positive definite: {0} and {1} are related by {2:g}, more than their diagonals allow. Lower "
            "that.",
        ),
    ]
    for flags, fault in faults:
        for one, other in np.argwhere(flags):
            return fault.format(labels[one], labels[other], gamma[one, other], gamma[other, one])
    correlations = gamma / np.sqrt(np.outer(diagonal, diagonal))
    values, vectors = np.linalg.eigh(correlations)
    if values[0] > _SINGULAR:
        return None
    involved = some_of(
        [label for label, part in zip(labels, vectors[:, 0], strict=True) if abs(part) > 0.3 * abs(vectors[:, 0]).max()]
    )
    if values[0] < -_SINGULAR:
        lowest = np.linalg.eigvalsh(gamma)[0]
        return (
            f"it is not positive definite: it has the negative eigenvalue {lowest:.3g}, among {involved}. Check "
            "their values, or bend it."
        )
    return (
        f"it is singular: {involved} are one population, or one is a mixture of the others. Merge them, or add 0.01 "
        "to the diagonal."
    )
