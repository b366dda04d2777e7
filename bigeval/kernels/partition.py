"""Passes over a pedigree that deal its animals out to shards. Rows before `first` are parent groups."""

import numpy as np

from bigeval.kernels.jit import kernel


@kernel
def find_homes(dam: np.ndarray, first: int, spare_from: int, spares: int, homes: np.ndarray) -> None:
    """Give an animal with no home that of a progeny, or else its dam's. A line with none takes a spare one."""
    for i in range(len(dam) - 1, first - 1, -1):
        if dam[i] >= first and homes[dam[i]] < 0:
            homes[dam[i]] = homes[i]
    for i in range(first, len(dam)):
        if homes[i] < 0:
            homes[i] = homes[dam[i]] if dam[i] >= first else spare_from + i % spares


@kernel
def share_ancestors(sire: np.ndarray, dam: np.ndarray, shared: int, owners: np.ndarray) -> None:
    """A parent is shared unless its owner has all its progeny."""
    for i in range(len(sire) - 1, -1, -1):
        for parent in (sire[i], dam[i]):
            if parent >= 0 and owners[parent] != owners[i]:
                owners[parent] = shared


@kernel
def claim(levels: np.ndarray, shards: np.ndarray, unclaimed: int, shared: int, owners: np.ndarray) -> None:
    """A level is shared unless one shard has all its records."""
    for r in range(len(levels)):
        if levels[r] >= 0 and owners[levels[r]] != shards[r]:
            owners[levels[r]] = shards[r] if owners[levels[r]] == unclaimed else shared
