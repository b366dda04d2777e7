"""Compares two lists of the same markers by their alleles."""

import re

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.raw import MARKER_LABELS

_WITH_ALLELE = re.compile(r"(.+)_([ACGT]+|[BDI0])")


def described(markers: pa.Table, *, by_suffix: bool = False) -> tuple[list[str], np.ndarray]:
    """Return the names, and two rows of alleles. `by_suffix` reads names such as snp_A, as PLINK's .raw has them."""
    names, *sides = (markers[column].to_pylist() for column in MARKER_LABELS)
    alleles = np.array([[(allele or "").upper() for allele in side] for side in sides], object)
    if by_suffix and not (alleles != "").any() and all(parts := list(map(_WITH_ALLELE.fullmatch, names))):
        names, alleles[0] = [part[1] for part in parts if part], [part[2].strip("0") for part in parts if part]
    return names, alleles


def compared(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flag the markers at which both count the same allele, and those at which each counts the other's other.

    A file may leave an allele without a name. A marker has two, so another name in the same place is the other one.
    """

    def fits(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return ((one == other) | (one == "") | (other == "")).all(axis=0)

    crossed = ((ours == theirs[::-1]) & (ours != "")).any(axis=0)
    same = fits(ours, theirs) & ~crossed
    return same, ~same & fits(ours, theirs[::-1])
