"""Compares animals in pairs, on a panel of informative markers: progeny with parents, and look-alikes."""

import numpy as np

from bigeval.data.genotypes.packing import as_words, regrouped, unpack
from bigeval.data.genotypes.raw import RawCalls
from bigeval.kernels import calls as kernels
from bigeval.kernels.packed import GROUP

PANEL_MARKERS = 2048
FEWEST_MARKERS = 50  # on fewer, two animals can be alike, or one miscall a conflict, by chance
DUPLICATE_LIKENESS = 0.98
_BANDS, _BAND_MARKERS = 128, 20
_NEIGHBOURS = 4


class Panel:
    """Up to PANEL_MARKERS of the candidates, evenly spread, as one packed row an animal."""

    def __init__(self, raw: RawCalls, candidates: np.ndarray) -> None:
        self.size = min(PANEL_MARKERS, len(candidates))
        chosen = np.zeros(len(raw.markers), bool)
        self.markers = candidates[np.arange(self.size) * len(candidates) // self.size]
        chosen[self.markers] = True
        self._words = np.empty((len(raw.animals), -(-self.size // GROUP)), np.uint64)
        for group, calls in enumerate(regrouped((calls[chosen[span]] for span, calls in raw.blocks()), GROUP)):
            self._words[:, group] = as_words(calls)[0, : len(raw.animals)]

    def opposite_rates(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The share of markers at which each pair are opposite homozygotes, which parent and progeny cannot be."""
        called, _, opposite = self._compare(first, second)
        return np.where(called >= FEWEST_MARKERS, opposite / np.maximum(called, 1), 0.0)

    def opposites_by_marker(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        one, other = (unpack(self._words[rows].view(np.uint8), self.size) for rows in (first, second))
        return ((one + other == 2) & (one != other)).sum(axis=0)

    def likeness(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        called, unlike, _ = self._compare(first, second)
        return np.where(called >= FEWEST_MARKERS, 1 - unlike / np.maximum(called, 1), 0.0)

    def look_alikes(self, animals: np.ndarray) -> np.ndarray:
        """Return for each of `animals` the first one with the same genotype, which is itself for most.

        Sorting by the calls at a few random markers brings duplicates together, and only neighbours are compared.
        One sort misses a pair that has a miscall or a missing call at those markers, so there are many.
        """
        from scipy.sparse import coo_array, csgraph

        random = np.random.default_rng(0)
        keys, count = np.empty(len(self._words), np.int64), len(animals)
        leader = np.arange(count)
        for _ in range(_BANDS):
            kernels.band_keys(self._words.view(np.uint8), random.choice(self.size, _BAND_MARKERS, replace=False), keys)
            order = random.permutation(np.flatnonzero(keys[animals] >= 0))
            order = order[np.argsort(keys[animals[order]], kind="stable")]
            ordered = keys[animals[order]]
            for gap in range(1, _NEIGHBOURS + 1):
                at = np.flatnonzero((ordered[gap:] == ordered[:-gap]) & (leader[order[gap:]] != leader[order[:-gap]]))
                at = at[self.likeness(animals[order[at]], animals[order[at + gap]]) >= DUPLICATE_LIKENESS]
                if len(at):
                    ends = leader[order[at]], leader[order[at + gap]]
                    links = coo_array((np.ones(len(at)), ends), shape=(count, count))
                    sets = csgraph.connected_components(links, directed=False)[1]
                    leader = np.unique(sets, return_index=True)[1][sets[leader]]
        return animals[leader]

    def _compare(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        counts = np.empty((len(first), 3), np.int64)
        kernels.compare_pairs(self._words, first.astype(np.int64), second.astype(np.int64), counts)
        return counts.T
