"""The calls of joined files, counted by marker and by animal. The import has counted them all, so only those that are
left out are read."""

from typing import NamedTuple

import numpy as np

from bigeval.data.genotypes.joining import Joined
from bigeval.data.genotypes.stored import moments_of


class CallCounts(NamedTuple):
    """By marker."""

    called: np.ndarray
    mean: np.ndarray
    squares: np.ndarray  # about the mean


def count_calls(joined: Joined, animals: np.ndarray) -> CallCounts:
    """`animals` flags those that count."""
    total, k = np.zeros((len(joined.markers), 3)), joined.ploidy
    for batch in joined.batches:
        sums, hidden = batch.part.read_array("sums").reshape(-1, 3), np.flatnonzero(~animals[batch.rows])
        for span, chunk in batch.chunks_with(np.full(len(sums), len(hidden) > 0)):
            sums[span] -= chunk._replace(genotypes=chunk.genotypes.take(hidden, axis=1)).sums()
        sums[batch.swapped] = sums[batch.swapped] @ np.array([[1, k, k * k], [0, -1, -2 * k], [0, 0, 1]])
        total[batch.columns] += sums
    return CallCounts(*moments_of(total).T)


def missing_calls(joined: Joined, markers: np.ndarray) -> np.ndarray:
    """Return how many each animal has at the flagged markers."""
    missing = np.zeros(len(joined.animals), np.int64)
    for batch in joined.batches:
        own = batch.part.read_array("missing")
        others = ~markers[batch.columns] & (batch.part.read_array("sums")[::3] < len(own))
        for span, chunk in batch.chunks_with(others):
            own -= chunk.missing(others[span])
        missing[batch.rows] += own
    return missing
