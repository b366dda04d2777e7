"""Z from dosages, which are stored as numbers: imputed ones, or those of a polyploid."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg.blas

from bigeval.data.genotypes.markers import Markers, as_columns
from bigeval.data.genotypes.stored import calls_array
from bigeval.data.store.part import Part
from bigeval.kernels import dosages as kernels
from bigeval.runtime.threads import Threads

_GRAM_MARKERS = 512


def open_markers(part: Part, scale: str, threads: Threads, memory: int) -> Markers:
    return (Dosages if calls_array(part) == "dosages" else Markers)(part, scale, threads, memory)


class Dosages(Markers):
    """A chunk is [marker, animal], with missing calls at the mean."""

    def _add_product(self, columns: np.ndarray, single: bool, chunks: range, out: np.ndarray) -> None:
        span = self.span(chunks)
        effects = np.ascontiguousarray(columns * self.scale[span, None])

        def multiply(piece: range) -> np.ndarray:
            sums = np.zeros((columns.shape[1], self.animal_count))
            for rows, dosages in self._rows(piece):
                kernels.add_product(dosages, self.mean[rows], effects[rows.start - span.start :], sums)
            return sums

        for sums in self._map_pieces(multiply, chunks):
            out += sums.T

    def transposed_times(self, values: np.ndarray, *, single: bool = False, chunks: range | None = None) -> np.ndarray:
        chunks = range(self.chunk_count) if chunks is None else chunks
        span, columns = self.span(chunks), np.ascontiguousarray(as_columns(values, self.animal_count).T, np.float64)
        products = np.empty((span.stop - span.start, len(columns)))

        def multiply(piece: range) -> None:
            for rows, dosages in self._rows(piece):
                kernels.transposed_product(dosages, self.mean[rows], columns, products[rows.start - span.start :])

        self._map_pieces(multiply, chunks)
        return (products * self.scale[span, None]).reshape(len(products), *values.shape[1:])

    def gram(self, animals: np.ndarray | None = None) -> np.ndarray:
        chosen = self._chosen(animals)
        block = np.zeros((len(chosen),) * 2, order="F")
        step = max(1, min(_GRAM_MARKERS, len(chosen) // 8) // self._height)
        for first in range(0, self.chunk_count, step):
            z = self._dense(range(self.chunk_count)[first : first + step], chosen).T
            block = scipy.linalg.blas.dgemm(1.0, z, z, 1.0, block, trans_b=True, overwrite_c=True)
        return block.T

    def diagonal(self) -> np.ndarray:
        blocks = (self.unpacked(chunk, self._chosen(None)) for chunk in range(self.chunk_count))
        return sum((np.einsum("ji,ji->i", block, block) for block in blocks), np.zeros(self.animal_count))

    def unpacked(self, chunk: int, animals: np.ndarray) -> np.ndarray:
        return self._dense(range(chunk, chunk + 1), animals)

    def _dense(self, chunks: range, animals: np.ndarray) -> np.ndarray:
        span, dosages = self.span(chunks), np.vstack([each.take(animals, axis=1) for _, each in self._rows(chunks)])
        return (dosages - self.mean[span, None]) * self.scale[span, None]

    def _rows(self, chunks: range) -> Iterator[tuple[slice, np.ndarray]]:
        return ((self.span(range(chunk, chunk + 1)), self._chunk(chunk)) for chunk in chunks)
