"""The matrix Z of genotyped animals by markers: centred, with missing calls at the mean, and scaled so G = Z Z'."""

import functools
import math
import operator
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.products import Bundles, add_gram
from bigeval.data.genotypes.stored import MARKER_LABELS, calls_array, calls_bytes, read_moments
from bigeval.data.store.part import Part
from bigeval.kernels import packed as kernels
from bigeval.runtime.memory_plan import Array, allowance
from bigeval.runtime.threads import Threads, split

Returned = TypeVar("Returned")

_GRAM_MARKERS = 8192
_FEWEST_COLUMNS = 8  # a bundle in single precision, or two in double


class Markers:
    """Chunks are ranges of markers. They stay in memory as far as `memory` bytes allow; the rest are read anew
    for each product. Products may be called from several threads at once."""

    def __init__(self, part: Part, scale: str, threads: Threads, memory: int) -> None:
        self.part, self.threads = part, threads
        self.animal_count: int = part.facts["animals"]
        self.marker_count: int = part.facts["markers"]
        self.chunk_count = part.chunk_count(calls_array(part))
        self._height: int = part.facts["chunk_markers"]
        chunk_bytes = calls_bytes(part, part.facts["chunk_markers"])
        self._resident_chunks = min(self.chunk_count, max(0, memory) // chunk_bytes)
        self.resident_bytes = self._resident_chunks * chunk_bytes
        self._resident: dict[int, np.ndarray] = {}
        self._loading = threading.Lock()

        _, self.mean, squares = read_moments(part).T.copy()
        ploidy = part.facts.get("ploidy", 2)
        self.frequency = self.mean / ploidy  # of the counted allele
        self.scale = _scales(scale, self.frequency, ploidy, squares / (self.animal_count - 1))  # of copies - mean, in Z
        self.column_squares = squares * self.scale**2  # the diagonal of Z' Z
        self._values = np.zeros((self.chunk_count * self._height, 4))  # of Z, by marker and call
        self._values[: self.marker_count, :3] = (np.arange(3.0) - self.mean[:, None]) * self.scale[:, None]

    def labels(self) -> pa.Table:
        """The columns marker, allele (the counted one) and other_allele."""
        return pa.table({name: self.part.labels(name) for name in MARKER_LABELS})

    def span(self, chunks: range) -> slice:
        """The markers of consecutive chunks."""
        return slice(*(min(end * self._height, self.marker_count) for end in (chunks.start, chunks.stop)))

    def times(self, effects: np.ndarray, *, single: bool = False, chunks: range | None = None) -> np.ndarray:
        """Return Z A. With `chunks`, A has the rows of their span only, and the results of all shards add up.
        `single` lets more than four columns be multiplied in single precision; the result is always float64."""
        chunks = range(self.chunk_count) if chunks is None else chunks
        span = self.span(chunks)
        columns = as_columns(effects, span.stop - span.start)
        # Each thread sums on its own, so many threads take few columns at a time.
        step = _FEWEST_COLUMNS * max(1, math.ceil(2 * columns.shape[1] / (_FEWEST_COLUMNS * self.threads.count)))
        total = np.zeros((self.animal_count, columns.shape[1]))
        for at in range(0, columns.shape[1], step):
            self._add_product(columns[:, at : at + step], single, chunks, total[:, at : at + step])
        return total.reshape(self.animal_count, *effects.shape[1:])

    def _add_product(self, columns: np.ndarray, single: bool, chunks: range, out: np.ndarray) -> None:
        bundles, first = Bundles(columns.shape[1], single), self.span(chunks).start
        bundled = bundles.of(columns, len(chunks) * self._height)

        def multiply(piece: range) -> np.ndarray:
            sums = bundles.zeros(self.animal_count)
            for start, words, values in self._blocks(piece):
                bundles.add_product(words, values, bundled[:, start - first :], sums)
            return sums

        out += bundles.columns(functools.reduce(operator.iadd, self._map_pieces(multiply, chunks)))

    def transposed_times(self, values: np.ndarray, *, single: bool = False, chunks: range | None = None) -> np.ndarray:
        """Return Z' V, or with `chunks` the rows of their span."""
        chunks = range(self.chunk_count) if chunks is None else chunks
        span = self.span(chunks)
        bundles = Bundles(math.prod(values.shape[1:]), single)
        bundled = bundles.of(as_columns(values, self.animal_count), self.animal_count)
        products = bundles.zeros(len(chunks) * self._height)

        def multiply(piece: range) -> None:
            for start, words, entries in self._blocks(piece):
                bundles.add_transposed_product(words, entries, bundled, products[:, start - span.start :])

        self._map_pieces(multiply, chunks)
        length = span.stop - span.start
        return bundles.columns(products[:, :length]).reshape(length, *values.shape[1:])

    def gram(self, animals: np.ndarray | None = None) -> np.ndarray:
        """Return G, or its block for chosen animals, in double precision."""
        chosen = self._chosen(animals)
        block = np.zeros((len(chosen),) * 2)
        # Each step passes over the whole block, so it takes many markers, in a small share of the block's memory.
        step = max(1, min(_GRAM_MARKERS, block.nbytes // (8 * self.animal_count)) // self._height)
        for first in range(0, self.chunk_count, step):
            _, words, values = zip(*self._blocks(range(self.chunk_count)[first : first + step]), strict=True)
            add_gram(np.vstack(words), np.vstack(values), chosen, self.threads, block)
        kernels.mirror_upper(block)
        return block

    def diagonal(self) -> np.ndarray:
        """Return the diagonal of G."""
        bundles = Bundles(1)

        def add_squares(piece: range) -> np.ndarray:
            sums = bundles.zeros(self.animal_count)
            for _, words, values in self._blocks(piece):
                bundles.add_product(words, values**2, np.ones((1, len(values))), sums)
            return sums[0]

        return np.sum(self._map_pieces(add_squares, range(self.chunk_count)), axis=0)

    def unpacked(self, chunk: int, animals: np.ndarray) -> np.ndarray:
        """Return a chunk of Z', for chosen animals."""
        ((_, words, values),), span = self._blocks(range(chunk, chunk + 1)), self.span(range(chunk, chunk + 1))
        dense = np.empty((span.stop - span.start, len(animals)))
        kernels.unpack(words, values, animals, dense)
        return dense

    def _blocks(self, chunks: range) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each chunk's first marker, its calls as words[group, animal], and their values."""
        for chunk in chunks:
            start, words = chunk * self._height, self._chunk(chunk)
            yield start, words, self._values[start : start + kernels.GROUP * len(words)]

    def _chunk(self, chunk: int) -> np.ndarray:
        calls = self._resident.get(chunk)
        if calls is None:
            calls = self.part.read_chunk(calls_array(self.part), chunk).reshape(-1, self.animal_count)
            with self._loading:  # the first chunks to be used stay, which on a worker are those of its shard
                if len(self._resident) < self._resident_chunks:
                    self._resident[chunk] = calls
        return calls

    def _map_pieces(self, task: Callable[[range], Returned], chunks: range) -> list[Returned]:
        pieces = split(chunks.start, chunks.stop, self.threads.count)
        return self.threads.run([functools.partial(task, range(piece.start, piece.stop)) for piece in pieces])

    def _chosen(self, animals: np.ndarray | None) -> np.ndarray:
        everyone = np.arange(self.animal_count)
        return everyone if animals is None else everyone[animals]


def declare_products(part: Part, threads: int) -> Array:
    """What the threads of a product hold: each its sums, the chunk that it streams, and the one before."""
    each = 8 * _FEWEST_COLUMNS * part.facts["animals"] + 2 * calls_bytes(part, part.facts["chunk_markers"])
    return allowance("products with genotypes", each) * max(2, min(threads, part.chunk_count(calls_array(part))))


def _scales(kind: str, frequency: np.ndarray, ploidy: int, variance: np.ndarray) -> np.ndarray:
    if kind == "vanraden":
        return np.full(len(frequency), (ploidy * frequency @ (1 - frequency)) ** -0.5)
    varies = variance > 0
    return varies / np.sqrt(np.where(varies, variance, 1.0) * varies.sum())


def as_columns(values: np.ndarray, length: int) -> np.ndarray:
    if len(values) != length:
        raise ValueError(f"Expected {length} rows, not {len(values)}.")
    return values.reshape(length, math.prod(values.shape[1:]))
