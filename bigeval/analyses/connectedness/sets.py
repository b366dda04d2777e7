"""Finds the sets of groups that are tied to each other and hardly to the rest. A solve then judges each.

A random walk along the ties soon evens out any values within such a set, and only slowly between sets. So after some
steps its members lie close together, whatever its size.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from bigeval.analyses.connectedness.ties import Ties

_MOST_OUTSIDE = 1 / 3  # the share of a set's ties that may leave it
_STEPS, _DIMENSIONS, _STRIDE = 24, 8, 2 / 3
_DISTANCES = 1.6 ** -np.arange(30.0, -5, -1)


def find_sets(ties: Ties, anchors: np.ndarray) -> list[np.ndarray]:
    """Return the members of each set, the most isolated first. One set may lie within another.

    `anchors` has the records of the reference groups. A set with most of them is the main one, and is left out.
    """
    sets, is_taken = [], np.zeros(len(ties), bool)
    for _, members in sorted(_candidates(ties, anchors), key=lambda each: (round(each[0], 9), len(each[1]))):
        if is_taken[members].all():
            continue
        inside = np.zeros(len(ties), bool)
        inside[members] = True
        # A set stays isolated when a bystander joins it, so the members that are new have to show it themselves.
        to_set, new = ties.to(inside), inside & ~is_taken
        if to_set[new].sum() >= (1 - _MOST_OUTSIDE) * ties.totals[new].sum():
            inside |= (2 * to_set > ties.totals) & (ties.totals > 0) & ~is_taken
            if 2 * anchors[inside].sum() <= anchors.sum():
                sets.append(np.flatnonzero(inside))
                is_taken |= inside
    return sets


def _candidates(ties: Ties, anchors: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Yield the share of its ties that leave it, and the members, of each cluster that is isolated enough."""
    places = np.random.default_rng(0).standard_normal((len(ties), _DIMENSIONS))
    totals = np.where(ties.totals > 0, ties.totals, np.inf)[:, None]
    for _ in range(_STEPS):
        places += _STRIDE * (ties.times(places) / totals - places)
    one, other = ties.nearest.nonzero()
    lengths, earlier = np.linalg.norm(places[one] - places[other], axis=1), np.ones(len(ties), np.int64)
    for distance in _DISTANCES:
        near = lengths <= distance
        graph = scipy.sparse.csr_array((np.ones(near.sum()), (one[near], other[near])), (len(ties),) * 2)
        labels = connected_components(graph, directed=False)[1]
        sizes = np.bincount(labels)
        has_grown, earlier = np.bincount(labels, sizes[labels] > earlier) > 0, sizes[labels]
        if (is_new := has_grown & (2 * np.bincount(labels, anchors) <= anchors.sum())).any():
            outside = 1 - np.bincount(labels, ties.within(labels)) / np.bincount(labels, totals[:, 0])
            for label in np.flatnonzero(is_new & (outside <= _MOST_OUTSIDE)):
                yield outside[label], np.flatnonzero(labels == label)
