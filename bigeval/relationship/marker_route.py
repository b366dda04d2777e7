"""The marker route: no matrix of genotyped by genotyped animals, and the marker effects among the unknowns."""

import numpy as np

from bigeval.data.genotypes.markers import Markers
from bigeval.kernels.lanes import plain
from bigeval.relationship.ancestry import Ancestry
from bigeval.relationship.blending import Blend
from bigeval.relationship.pedigree import Pedigree
from bigeval.relationship.single_step import SingleStep


class MarkerRoute(SingleStep):
    """L is Z, scaled; a constant column for the shift that tuning adds to G; and a root of the blended part of A22."""

    def __init__(
        self, pedigree: Pedigree, genotyped: np.ndarray, ancestry: Ancestry, products: Markers, blend: Blend
    ) -> None:
        super().__init__(pedigree, genotyped, ancestry)
        self.products, self.blend, self._polygenic = products, blend, blend.pedigree
        self._scale, self._constant = np.sqrt(blend.markers), np.sqrt(blend.constant)
        self.markers = products.marker_count + 1
        self.sources = self.markers + ancestry.size
        self.rounding = 1e-13 / self._polygenic

    def root_times(self, sources: np.ndarray) -> np.ndarray:
        polygenic = self.ancestry.root_times(sources[self.markers :])
        return self.markers_times(sources[: self.markers]) + np.sqrt(self._polygenic) * polygenic

    def root_transposed_times(self, values: np.ndarray) -> np.ndarray:
        polygenic = self.ancestry.root_transposed_times(np.sqrt(self._polygenic) * values)
        return np.vstack([self.markers_transposed_times(values), polygenic])

    def rest_times(self, values: np.ndarray) -> np.ndarray:
        product = self.ancestry.times(values)
        plain(product)[:] *= self._polygenic
        return product

    def markers_times(self, effects: np.ndarray) -> np.ndarray:
        return self._scale * self.products.times(effects[:-1]) + self._constant * effects[-1]

    def markers_transposed_times(self, values: np.ndarray) -> np.ndarray:
        markers = self.products.transposed_times(values)
        return np.vstack([self._scale * markers, self._constant * values.sum(axis=0)])

    def marker_effects(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sources = rows[self.pedigree.size :]
        return self._scale * sources[:-1], self._constant * sources[-1]

    def marker_functions(self, markers: np.ndarray) -> np.ndarray:
        """Return columns k such that k' rows are the effects of some markers."""
        functions = np.zeros((self.size, len(markers)))
        functions[self.pedigree.size + markers, np.arange(len(markers))] = self._scale
        return functions

    def reconcile(self, rows: np.ndarray) -> None:
        """Turn earlier breeding values, and the results of `marker_effects`, into a start, in place.

        An animal that was not genotyped then lies far from its markers' value, and is moved close to it.
        """
        animals, sources = np.split(rows, [self.pedigree.size])
        if not sources.any():
            return
        sources[:-1] /= self._scale
        sources[-1] = sources[-1] / self._constant if self._constant else 0.0
        polygenic = self.without_groups(animals) - self.markers_times(sources)
        centre = np.median(polygenic, axis=0)
        is_new = (abs(polygenic - centre) > 8 * np.median(abs(polygenic - centre), axis=0)).any(axis=1)
        animals[self.genotyped[is_new]] -= polygenic[is_new] - centre

    def genomic_log_determinant(self) -> float:
        return len(self.genotyped) * float(np.log(self._polygenic)) + self.ancestry.log_determinant()

    def diagonal_without_pedigree(self, squares: np.ndarray) -> np.ndarray:
        """Return the animals' diagonal where A is I, given that of Z Z'."""
        diagonal = np.ones(self.pedigree.size)
        diagonal[self.genotyped] = self._scale**2 * squares + self._constant**2 + self._polygenic
        return diagonal

    def diagonal(self) -> None:
        return None

    inverse_diagonal = sparse_inverse = diagonal

    def genomic_precision(self, s: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        added, polygenic = self.given_markers(s, self.markers_times(sources))
        return added, sources - self.markers_transposed_times(polygenic)

    def given_markers(self, s: np.ndarray, by_markers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Given Z a, return what the genotyped animals' rows gain, and the t of which the markers' rows lose Z' t."""
        unexplained = (s - by_markers) / self._polygenic
        polygenic, by_pedigree = np.split(self.ancestry.times_inverse(np.hstack([unexplained, s])), 2, axis=1)
        return polygenic - by_pedigree, polygenic
