"""Stored files of genotypes, taken together as one matrix of animals by markers."""

import itertools
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigeval.data.genotypes.products import WIDEST, ByAnimal, Chunk
from bigeval.data.genotypes.stored import calls_array, calls_parts, read_moments
from bigeval.data.store.part import Part, PartWriter
from bigeval.kernels.packed import GROUP
from bigeval.runtime.team import ALONE, Team
from bigeval.runtime.threads import Threads, split

COLUMNS_AT_ONCE = 2 * WIDEST  # of a thread that sums on its own
_READ_AHEAD = 2  # chunks, so that the disk works while the products do
_PLACES = ("rows", "columns", "swapped")


@dataclass(frozen=True, eq=False)
class Batch:
    """One file. `rows` and `columns` place its animals and markers in the matrix, in their order, or are -1."""

    part: Part
    rows: np.ndarray
    columns: np.ndarray
    swapped: np.ndarray  # flags the markers at which it counts the other allele

    @classmethod
    def whole(cls, part: Part, first_row: int = 0, first_column: int = 0) -> "Batch":
        animals, markers = (np.arange(part.facts[name], dtype=np.int32) for name in ("animals", "markers"))  # type: ignore[literal-required]
        return cls(part, first_row + animals, first_column + markers, np.zeros(len(markers), bool))

    def span(self, array: str, chunk: int) -> slice:
        """The markers of a chunk."""
        height = self.part.manifest["arrays"][array]["chunk"] // len(self.rows) * (GROUP if array == "calls" else 1)
        return slice(chunk * height, min((chunk + 1) * height, len(self.columns)))

    def chunks_with(self, flags: np.ndarray, array: str | None = None) -> Iterator[tuple[slice, Chunk]]:
        """Yield the chunks that hold a flagged marker, without means."""
        array = array or calls_array(self.part)
        for index in range(self.part.chunk_count(array)):
            if flags[span := self.span(array, index)].any():
                genotypes = self.part.read_chunk(array, index).reshape(-1, len(self.rows))
                yield span, Chunk(genotypes, np.empty(span.stop - span.start))

    def signs(self) -> np.ndarray:
        return np.where(self.swapped, -1.0, 1.0) * (self.columns >= 0)


def keeping(batches: list[Batch], animals: np.ndarray, markers: np.ndarray) -> list[Batch]:
    """Return the batches of the matrix that has only the flagged rows and columns."""
    rows, columns = (np.where(flags, flags.cumsum() - 1, -1).astype(np.int32) for flags in (animals, markers))
    return [replace(batch, rows=rows[batch.rows], columns=columns[batch.columns]) for batch in batches]


def write_places(writer: PartWriter, batches: list[Batch]) -> None:
    for name in _PLACES:
        writer.write_array(name, np.concatenate([getattr(batch, name) for batch in batches]))


def read_batches(part: Part) -> list[Batch]:
    parts = calls_parts(part)
    if "calls" not in part.facts:
        return [Batch.whole(part)]
    ends = np.cumsum([(each.facts["animals"], each.facts["markers"], each.facts["markers"]) for each in parts], axis=0)
    places = (np.split(part.read_array(name), own[:-1]) for name, own in zip(_PLACES, ends.T, strict=True))
    return list(itertools.starmap(Batch, zip(parts, *places, strict=True)))


class Centred:
    """Copies less a mean for each marker, with zero for a missing call.

    Chunks stay in memory as far as `memory` bytes allow; the rest are read anew for each product. Products may be
    called from several threads at once. The shards of a team each take a range of every file's markers.
    """

    def __init__(
        self, batches: list[Batch], means: np.ndarray, threads: Threads, memory: int, team: Team = ALONE
    ) -> None:
        self._threads, self._memory, self._team, self.resident_bytes = threads, memory, team, 0
        self.shape = 1 + max(int(batch.rows.max()) for batch in batches), len(means)
        self._chunks = [
            (batch, at) for batch in batches for at in range(batch.part.chunk_count(calls_array(batch.part)))
        ]
        self.chunk_count = len(self._chunks)
        self._own = [at for _, own in self._by_batch(range(self.chunk_count)) for at in own[team.share(len(own))]]
        self._means, self._has_missing = dict[Batch, np.ndarray](), dict[Batch, np.ndarray]()
        for batch in batches:
            own = means[batch.columns]
            self._means[batch] = np.where(batch.swapped, batch.part.facts.get("ploidy", 2) - own, own)
            self._has_missing[batch] = read_moments(batch.part)[:, 0] < len(batch.rows)
        self._resident: dict[int, np.ndarray] = {}
        self._loading = threading.Lock()

    def add_product(self, effects: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
        """In a team, `out` must start as zeros."""

        def multiply(some: np.ndarray, piece: slice) -> list[tuple[Batch, ByAnimal]]:
            found = []
            for batch, own in self._by_batch(self._own[piece]):
                sums = ByAnimal(len(batch.rows), some.shape[1], is_packed=calls_array(batch.part) == "calls")
                factors = scales[batch.columns] * batch.signs()
                for span, chunk in self._read(own):
                    sums.add_product(chunk, some[batch.columns[span]] * factors[span, None])
                found.append((batch, sums))
            return found

        # Each thread sums on its own, so many threads take few columns at a time.
        step = COLUMNS_AT_ONCE * -(-effects.shape[1] // (COLUMNS_AT_ONCE * self._threads.count))
        for columns in (slice(first, first + step) for first in range(0, effects.shape[1], max(step, 1))):
            tasks = [
                partial(multiply, effects[:, columns], piece) for piece in split(0, len(self._own), self._threads.count)
            ]
            for batch, sums in itertools.chain(*self._threads.run(tasks)):
                kept, places = _kept(batch.rows)
                out[places, columns] += sums.values()[kept]
        self._team.add(out)

    def transposed_product(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros((self.shape[1], values.shape[1]))

        def laid_out(batch: Batch) -> ByAnimal:
            kept, places = _kept(batch.rows)
            own = values[places]
            if not isinstance(kept, slice):
                own = np.zeros((len(batch.rows), values.shape[1]), values.dtype)
                own[kept] = values[places]
            return ByAnimal.of(own, is_packed=calls_array(batch.part) == "calls")

        def multiply(values: ByAnimal, out: np.ndarray, piece: range) -> None:
            for span, chunk in self._read(piece):
                values.transposed_product(chunk, out[span])

        for batch, own in self._by_batch(self._own):
            products = np.zeros((len(batch.columns), values.shape[1]))
            task = partial(multiply, laid_out(batch), products)
            self._threads.run([partial(task, piece) for piece in self._pieces(own)])
            products *= batch.signs()[:, None]
            kept, places = _kept(batch.columns)
            total[places] += products[kept]
        self._team.add(total)
        return total

    def unpacked(self, markers: slice, animals: np.ndarray, scales: np.ndarray, dtype: type) -> np.ndarray:
        """Return [marker, animal], times the scales that all markers have."""
        out: np.ndarray = np.empty((len(scales[markers]), len(animals)), dtype)
        for batch, chunks in self._by_batch(range(self.chunk_count)):
            wanted, rows = (
                (batch.columns >= markers.start) & (batch.columns < markers.stop),
                np.flatnonzero(batch.rows >= 0),
            )
            if not (len(rows) and wanted.any()):
                continue
            at = rows[np.searchsorted(batch.rows[rows], animals).clip(max=len(rows) - 1)]
            kept, _ = _kept(np.where(batch.rows[at] == animals, np.arange(len(at)), -1))
            factors = scales[batch.columns] * batch.signs()
            needed = [
                index for index in chunks if wanted[batch.span(calls_array(batch.part), index - chunks.start)].any()
            ]
            for span, chunk in self._read(range(needed[0], needed[-1] + 1)):
                own = np.flatnonzero(wanted[span])
                first = batch.columns[span][own[:1]].sum() - markers.start
                lines = out[first : first + len(own)]
                into = lines if isinstance(kept, slice) else np.empty((len(own), len(kept)), dtype)
                chunk.unpack(own, at[kept], factors[span][own], into)
                if into is not lines:
                    lines[:, kept] = into
        return out

    def row_squares(self, scales: np.ndarray) -> np.ndarray:
        """Return each animal's sum of squares, with each marker times its scale."""

        def add_up(batch: Batch, piece: range) -> np.ndarray:
            sums, factors = np.zeros(len(batch.rows)), scales[batch.columns] * batch.signs()
            for span, chunk in self._read(piece):
                chunk.add_squares(factors[span], sums)
            return sums

        total = np.zeros(self.shape[0])
        for batch, own in self._by_batch(range(self.chunk_count)):
            kept, places = _kept(batch.rows)
            total[places] += np.sum(
                self._threads.run([partial(add_up, batch, at) for at in self._pieces(own)]), axis=0
            )[kept]
        return total

    def _by_batch(self, chunks: Sequence[int]) -> Iterator[tuple[Batch, range]]:
        for batch, group in itertools.groupby(chunks, lambda index: self._chunks[index][0]):
            own = list(group)
            yield batch, range(own[0], own[-1] + 1)

    def _pieces(self, chunks: range) -> list[range]:
        return [range(piece.start, piece.stop) for piece in split(chunks.start, chunks.stop, self._threads.count)]

    def _read(self, chunks: range) -> Iterator[tuple[slice, Chunk]]:
        """Yield chunks of one batch, each with its markers."""
        for index in chunks:
            (batch, at), genotypes = self._chunks[index], self._resident.get(index)
            array = calls_array(batch.part)
            if genotypes is None:
                if index + _READ_AHEAD in chunks and index + _READ_AHEAD not in self._resident:
                    batch.part.expect_chunk(array, at + _READ_AHEAD)
                genotypes = batch.part.read_chunk(array, at).reshape(-1, len(batch.rows))
                with self._loading:  # the first chunks to be used stay
                    has_room = self.resident_bytes + genotypes.nbytes <= self._memory
                    if has_room and index not in self._resident and index in self._own:
                        self._resident[index] = genotypes
                        self.resident_bytes += genotypes.nbytes
            span = batch.span(array, at)
            yield span, Chunk(genotypes, self._means[batch][span], bool(self._has_missing[batch][span].any()))


def _kept(places: np.ndarray) -> tuple[np.ndarray | slice, slice]:
    """Return which are not -1, and the run of places that they take, if they take one."""
    kept = np.flatnonzero(places >= 0)
    first = int(places[kept[0]]) if len(kept) else 0
    return slice(None) if len(kept) == len(places) else kept, slice(first, first + len(kept))
