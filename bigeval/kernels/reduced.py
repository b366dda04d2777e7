"""The reduced animal model: one trait, with the animals that have no progeny absorbed.

Such an animal's record is a record of its parents' average, with the Mendelian variance added to the residual.
The kernels are compiled for each number of fixed classes, so that all reads and writes of a record overlap in one loop.
`others` is the table of the remaining fixed effects, as in kernels/records.py. What is None is left out of the code.
"""

from typing import NamedTuple

import numpy as np

from bigeval.kernels.jit import inline, kernel
from bigeval.kernels.lanes import double
from bigeval.kernels.parents import parent_average, pass_up


class Family(NamedTuple):
    """The pedigree's rows from `parents` on have no progeny. A record's row is its animal + `groups`."""

    sire: np.ndarray
    dam: np.ndarray
    share: float
    precision: np.ndarray
    prior: float
    parents: int
    groups: int


class Fixed(NamedTuple):
    """The fixed effects of one chunk, with the vector that they read or write."""

    classes: tuple[np.ndarray, ...]  # the levels of each plain class
    of_classes: tuple[np.ndarray, ...]  # their stretches of the vector
    spreads: tuple[int, ...]  # a level has so many sums, a power of two, which the records take in turn
    levels: np.ndarray
    covariates: np.ndarray
    vector: np.ndarray


@inline
def _links(
    family: Family, animals: np.ndarray, root_weights: np.ndarray | None, inverse: float, r: int
) -> tuple[int, int, float, float]:
    """Return a record's (sire, dam, dam's share, weight). A parent stands for both of its own."""
    weight = inverse if root_weights is None else inverse * root_weights[r] ** 2
    row = animals[r] + family.groups
    if row >= family.parents and animals[r] >= 0:
        at = np.uint64(row)
        mendelian = family.prior * family.precision[at]
        return family.sire[at], family.dam[at], family.share, weight * mendelian / (weight + mendelian)
    row = row if animals[r] >= 0 else -1
    return row, row, 0.5, weight


@inline
def _other(fixed: Fixed, others: np.ndarray, e: int, r: int) -> tuple[np.uint64, float]:
    """Return the equation and the coefficient."""
    slot, covariate = others[e, 1], others[e, 2]
    level = fixed.levels[np.uint64(slot), r] if slot >= 0 else 0
    value = fixed.covariates[np.uint64(covariate), r] if covariate >= 0 else 1.0
    return np.uint64(others[e, 3] + level * others[e, 4]), value


@inline
def _fixed_part(fixed: Fixed, others: np.ndarray | None, r: int) -> float:
    total = 0.0
    for e in range(len(fixed.classes)):
        total += fixed.of_classes[e][np.uint32(fixed.classes[e][r])]
    if others is not None:
        for e in range(len(others)):
            equation, value = _other(fixed, others, e, r)
            total += value * fixed.vector[equation]
    return total


@inline
def _add_to_fixed(fixed: Fixed, others: np.ndarray | None, r: int, weighted: float) -> None:
    for e in range(len(fixed.classes)):
        spread = fixed.spreads[e]
        fixed.of_classes[e][np.uint32(fixed.classes[e][r] * spread + (r & (spread - 1)))] += weighted
    if others is not None:
        for e in range(len(others)):
            equation, value = _other(fixed, others, e, r)
            fixed.vector[equation] += value * weighted


@kernel
def to_fixed(
    family: Family,
    animals: np.ndarray,
    root_weights: np.ndarray | None,
    inverse: float,
    others: np.ndarray | None,
    u: np.ndarray,
    out: Fixed,
) -> float:
    """Add X' W Z u to `out`, and return u' Z' W Z u."""
    form = 0.0
    for r in range(len(animals)):
        sire, dam, share, weight = _links(family, animals, root_weights, inverse, r)
        fitted = parent_average(u, sire, dam, share)
        weighted = weight * fitted
        form += double(weighted * fitted)
        _add_to_fixed(out, others, r, weighted)
    return form


@kernel
def to_parents(
    family: Family,
    animals: np.ndarray,
    root_weights: np.ndarray | None,
    inverse: float,
    others: np.ndarray | None,
    b: Fixed,
    u: np.ndarray,
    out: np.ndarray,
) -> float:
    """With f = X b + Z u, add Z' W f to `out`, and return f' W f."""
    form = 0.0
    for r in range(len(animals)):
        sire, dam, share, weight = _links(family, animals, root_weights, inverse, r)
        fitted = parent_average(u, sire, dam, share) + _fixed_part(b, others, r)
        weighted = weight * fitted
        form += double(weighted * fitted)
        pass_up(out, sire, dam, share, weighted)
    return form


@kernel
def reduced_weights(
    family: Family, animals: np.ndarray, root_weights: np.ndarray | None, inverse: float, out: np.ndarray
) -> None:
    """Set `out` to the root weights that give the reduced W."""
    for r in range(len(animals)):
        out[r] = np.sqrt(_links(family, animals, root_weights, inverse, r)[3] / inverse)


@kernel
def absorb_progeny(family: Family, information: np.ndarray, b: np.ndarray, u: np.ndarray, out: np.ndarray) -> None:
    """Solve for the animals without progeny as if the fixed effects were zero.

    Add to `out` what the parents' rows of C u have from those animals, and from the parents' own records.
    """
    for parent in range(family.parents):
        out[parent] += information[parent] * u[parent]
    for step in range(len(u) - family.parents):
        i = np.uint64(family.parents + step)
        sire, dam, mendelian = family.sire[i], family.dam[i], family.prior * family.precision[i]
        average = parent_average(u, sire, dam, family.share)
        u[i] = own = (b[i] + mendelian * average) * (1 / (information[i] + mendelian))
        pass_up(out, sire, dam, family.share, mendelian * (average - own))


@kernel
def allow_for_fixed(
    family: Family,
    animals: np.ndarray,
    root_weights: np.ndarray | None,
    inverse: float,
    others: np.ndarray | None,
    b: Fixed,
    u: np.ndarray,
    out: np.ndarray,
) -> None:
    """Finish what `absorb_progeny` began, now that the fixed effects are known."""
    for r in range(len(animals)):
        sire, dam, share, weight = _links(family, animals, root_weights, inverse, r)
        weighted, row = weight * _fixed_part(b, others, r), animals[r] + family.groups
        pass_up(out, sire, dam, share, weighted)
        if row >= family.parents and animals[r] >= 0:
            u[np.uint64(row)] -= weighted * (1 / (family.prior * family.precision[np.uint64(row)]))
