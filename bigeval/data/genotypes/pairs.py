"""Compares animals in pairs, on a panel of informative markers: progeny with parents, and look-alikes."""

from collections.abc import Iterator

import numpy as np

from bigeval.data.genotypes.joining import Joined
from bigeval.data.genotypes.packing import unpack
from bigeval.kernels import calls as kernels
from bigeval.kernels.packed import GROUP

PANEL_MARKERS = 2048
FEWEST_MARKERS = 50  # on fewer, two animals can be alike, or one miscall a conflict, by chance
DUPLICATE_LIKENESS = 0.98
_BANDS, _BANDS_AT_ONCE, _BAND_MARKERS = 128, 8, 20
_NEIGHBOURS = 4


class Panel:
    """Up to PANEL_MARKERS of the candidates, evenly spread, as one packed row an animal."""

    def __init__(self, joined: Joined, candidates: np.ndarray) -> None:
        self.size = min(PANEL_MARKERS, len(candidates))
        self.markers = candidates[np.arange(self.size) * len(candidates) // self.size]
        places, words = (
            np.full(len(joined.markers), -1),
            np.zeros((-(-self.size // GROUP), len(joined.animals)), np.uint64),
        )
        places[self.markers] = np.arange(self.size)
        words[-1] = np.uint64((1 << 64) - (1 << 2 * ((self.size - 1) % GROUP + 1)))  # missing calls fill it up
        for batch in joined.batches:
            own, rows = places[batch.columns], slice(batch.rows[0], batch.rows[-1] + 1)
            for span, chunk in batch.chunks_with(own >= 0, "calls"):
                for j in np.flatnonzero(own[span] >= 0).tolist():
                    group, place = divmod(own[span][j], GROUP)
                    kernels.copy_marker(
                        chunk.genotypes[j // GROUP], j % GROUP, batch.swapped[span][j], words[group, rows], place
                    )
        self._words = np.ascontiguousarray(words.T)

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

        count = len(animals)
        leader = np.arange(count)
        for order, ordered in self._sorted_by_bands(animals):
            for gap in range(1, _NEIGHBOURS + 1):
                at = np.flatnonzero(ordered[gap:] == ordered[:-gap])
                at = at[leader[order[at]] != leader[order[at + gap]]]
                at = at[self.likeness(animals[order[at]], animals[order[at + gap]]) >= DUPLICATE_LIKENESS]
                if len(at):
                    ends = leader[order[at]], leader[order[at + gap]]
                    links = coo_array((np.ones(len(at)), ends), shape=(count, count))
                    sets = csgraph.connected_components(links, directed=False)[1]
                    leader = np.unique(sets, return_index=True)[1][sets[leader]]
        return animals[leader]

    def _sorted_by_bands(self, animals: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield places among `animals` in the order of their calls at a band of markers, and those calls."""
        random, keys = np.random.default_rng(0), np.empty((_BANDS_AT_ONCE, len(self._words)), np.int64)
        bits = len(animals).bit_length()
        for _ in range(_BANDS // _BANDS_AT_ONCE):
            bands = [random.choice(self.size, min(_BAND_MARKERS, (63 - bits) // 2), replace=False) for _ in keys]
            kernels.band_keys(self._words.view(np.uint8), np.array(bands), keys)
            shuffled = random.permutation(len(animals))
            for own in keys.take(animals[shuffled], axis=1):
                # Sorting numbers that end in their place is far faster than sorting places.
                both = np.sort((own << bits | np.arange(len(own)))[own >= 0])
                yield shuffled[both & ((1 << bits) - 1)], both >> bits

    def _compare(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        counts = np.empty((len(first), 3), np.int64)
        kernels.compare_pairs(self._words, first.astype(np.int64), second.astype(np.int64), counts)
        return counts.T
