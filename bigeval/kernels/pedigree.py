"""Passes over a pedigree for one effect an animal. parents.py has the notation."""

import numpy as np

from bigeval.kernels.indexing import span
from bigeval.kernels.jit import inline, kernel
from bigeval.kernels.lanes import double
from bigeval.kernels.parents import Links, parent_average, pass_up


@inline
def _pass_up_squared(x: np.ndarray, sire: int, dam: int, share: float, value: float) -> None:
    if sire >= 0:
        x[np.uint32(sire)] += (0.25 + share * (sire == dam)) * value  # selfing: (1/2 + share)^2 in all
    if dam >= 0:
        x[np.uint32(dam)] += share * share * value


@kernel
def multiply_inverse(
    links: Links, prior: float, x: np.ndarray, out: np.ndarray, parents: np.ndarray, first: int, beyond: int
) -> float:
    """Set some rows of out = prior inv(A) x, and return their part of x' out. They pass up into `parents`."""
    sire, dam, share, precision = links
    form = 0.0
    for i in span(first, beyond):
        father, mother = sire[i], dam[i]
        mendelian = x[i] - parent_average(x, father, mother, share)
        weighted = prior * precision[i] * mendelian
        out[i] = weighted
        pass_up(parents, father, mother, share, -weighted)
        form += double(weighted * mendelian)
    return form


@kernel
def inverse_diagonal(links: Links, out: np.ndarray) -> None:
    sire, dam, share, precision = links
    for i in range(len(sire)):
        out[i] = precision[i]
        _pass_up_squared(out, sire[i], dam[i], share, precision[i])


@kernel
def factor(
    links: Links, prior: float, information: np.ndarray, pivots: np.ndarray, gains: np.ndarray, first: int, beyond: int
) -> None:
    """Factor some rows of diag(information) + prior inv(A) from youngest to oldest, without the fill between mates.

    `pivots` gets prior / pivot, and `gains` w / pivot. `information` is used up.
    """
    sire, dam, share, precision = links
    for i in range(beyond - 1, first - 1, -1):
        w = prior * (precision[i] if precision[i] > 0 else 1.0)  # a fixed group may have no information
        inverse = 1.0 / (information[i] + w)
        pivots[i] = prior * inverse
        gains[i] = w * inverse
        _pass_up_squared(information, sire[i], dam[i], share, w * inverse * information[i])


@kernel
def sweep_up(
    links: Links,
    prior: float,
    pivots: np.ndarray,
    gains: np.ndarray,
    z: np.ndarray,
    parents: np.ndarray,
    first: int,
    beyond: int,
) -> float:
    """The first half of inv(M) r, in place, for some rows of `z`. What they pass up is added to `parents`.

    Return their part of r' inv(M) r.
    """
    sire, dam, share, _ = links
    variance, form = 1.0 / prior, 0.0
    for step in range(beyond - first):
        i = np.uint64(beyond - 1 - step)
        value, father, mother, gain = z[i], sire[i], dam[i], gains[i]
        z[i] = scaled = variance * pivots[i] * value
        form += double(scaled * value)
        pass_up(parents, father, mother, share, gain * value)
    return form


@kernel
def sweep_down(links: Links, gains: np.ndarray, z: np.ndarray, first: int, beyond: int) -> None:
    sire, dam, share, _ = links
    for step in range(beyond - first):
        i = np.uint64(first + step)
        z[i] += gains[i] * parent_average(z, sire[i], dam[i], share)


@kernel
def add_parents_variances(links: Links, gains: np.ndarray, variances: np.ndarray) -> None:
    """Turn the pivots of `factor`, for a prior of 1, into the diagonal of inv(M), as if mates were unrelated."""
    sire, dam, share, _ = links
    for i in range(len(sire)):
        of_sire, of_dam = variances[sire[i]] * (sire[i] >= 0), variances[dam[i]] * (dam[i] >= 0)
        variances[i] += gains[i] ** 2 * (0.25 * of_sire + share**2 * of_dam)


@kernel
def unit_scale(information: np.ndarray, prior: float, diagonal: np.ndarray, scale: np.ndarray) -> None:
    for i in range(len(scale)):
        scale[i] = 1.0 / np.sqrt(information[i] + prior * diagonal[i])


@kernel
def draw(links: Links, u: np.ndarray, scaled: np.ndarray) -> None:
    """Turn random signs in `u` into breeding values, and set scaled = inv(A) u."""
    sire, dam, share, precision = links
    for i in range(len(sire)):
        father, mother, root = sire[i], dam[i], np.sqrt(precision[i])
        scaled[i] = weighted = u[i] * root
        u[i] = u[i] * (1 / root if root > 0 else 0.0) + parent_average(u, father, mother, share)
        pass_up(scaled, father, mother, share, -weighted)
