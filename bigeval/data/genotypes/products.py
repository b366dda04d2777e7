"""One chunk of packed calls or of dosages: its counts, and products with it."""

from typing import NamedTuple

import numpy as np
from llvmlite.binding import get_host_cpu_features

from bigeval.kernels import calls, dosages, lanes, lookup, packed

WIDEST = 4  # columns in one pass over a chunk
_BLOCK = lanes.lanes_of(np.float64, packed.BLOCK)
_IN_REGISTERS = bool(get_host_cpu_features().get("avx512f"))  # or else by tables


class Chunk(NamedTuple):
    genotypes: np.ndarray  # words[group, animal], or dosages[marker, animal] with NaN where missing
    means: np.ndarray
    has_missing: bool = True

    @property
    def is_packed(self) -> bool:
        return self.genotypes.dtype == np.uint64

    @property
    def height(self) -> int:
        """The markers of a row."""
        return packed.GROUP if self.is_packed else 1

    def unpack(self, markers: np.ndarray, animals: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
        """Set out[marker, animal], less the means and times the scales. The markers are in order."""
        first = markers[:1].sum() // self.height
        chosen = self.genotypes[first : markers[-1:].sum() // self.height + 1].take(animals, axis=1)
        if self.is_packed:
            packed.unpack(chosen, markers - first * self.height, self.means[markers], scales, out)
        else:
            out[:] = np.nan_to_num(chosen[markers - first] - self.means[markers, None]) * scales[:, None]

    def add_squares(self, scales: np.ndarray, out: np.ndarray) -> None:
        if self.is_packed:
            packed.add_squares(self.genotypes, self.means, scales, out)
        else:
            out += scales**2 @ np.nan_to_num(self.genotypes - self.means[:, None]) ** 2

    def sums(self) -> np.ndarray:
        """Return each marker's sums of 1, x and x² over its calls."""
        if not self.is_packed:
            x, called = np.nan_to_num(self.genotypes), (~np.isnan(self.genotypes)).sum(axis=1)
            return np.column_stack(
                [called, x.sum(axis=1, dtype=np.float64), np.einsum("ji,ji->j", x, x, dtype=np.float64)]
            )
        bits = np.zeros((packed.GROUP * len(self.genotypes), 3), np.int64)
        calls.count_bits(self.genotypes, bits)
        low, high, missing = bits[: len(self.means)].T
        return np.column_stack(
            [self.genotypes.shape[1] - missing, low + 2 * high - 3 * missing, low + 4 * high - 5 * missing]
        )

    def missing(self, markers: np.ndarray) -> np.ndarray:
        """Return each animal's missing calls at the flagged markers."""
        if not self.is_packed:
            return np.isnan(self.genotypes[markers]).sum(axis=0, dtype=np.int32)
        flags, counts = (
            np.zeros((len(self.genotypes) * packed.GROUP, 2), bool),
            np.zeros(self.genotypes.shape[1], np.int32),
        )
        flags[: len(markers), 0] = markers
        calls.add_missing(self.genotypes, np.packbits(flags, bitorder="little").view(np.uint64), counts)
        return counts


class ByAnimal:
    """Columns with a row for each animal, laid out for the kernels."""

    def __init__(self, animals: int, columns: int, *, is_packed: bool) -> None:
        self._animals, self._columns, self._is_packed = animals, columns, is_packed
        self._parts = [slice(first, min(first + WIDEST, columns)) for first in range(0, columns * is_packed, WIDEST)]
        self._widths = [1 << (part.stop - part.start - 1).bit_length() for part in self._parts]
        self._blocks = [
            lanes.zeros(-(-animals * width // packed.BLOCK), _BLOCK)
            if _IN_REGISTERS
            else lanes.zeros(animals, lanes.lanes_of(np.float64, width))
            for width in self._widths
        ]
        self._plain = np.zeros((columns * (not is_packed), animals))

    @classmethod
    def of(cls, values: np.ndarray, *, is_packed: bool) -> "ByAnimal":
        new = cls(*values.shape, is_packed=is_packed)
        for own, rows, columns in new._views():
            own[:] = values[rows, columns].reshape(own.shape)
        return new

    def values(self) -> np.ndarray:
        out = np.empty((self._animals, self._columns))
        for own, rows, columns in self._views():
            out[rows, columns] = own.reshape(-1, own.shape[-1])
        return out

    def add_product(self, chunk: Chunk, effects: np.ndarray) -> None:
        if not self._is_packed:
            dosages.add_product(chunk.genotypes, chunk.means, np.ascontiguousarray(effects), self._plain)
            return
        means = self._means(chunk)
        for part, width, sums in zip(self._parts, self._widths, self._blocks, strict=True):
            own = np.zeros(len(means), lanes.lanes_of(np.float64, width))
            lanes.plain(own)[: len(effects), : part.stop - part.start] = effects[:, part]
            if _IN_REGISTERS:
                packed.add_product(*self._for_registers(chunk, means, width), own, sums)
            else:
                lookup.add_product(
                    chunk.genotypes.view(np.uint8), means, own, lanes.zeros(lookup.ENTRIES, own.dtype), sums
                )

    def transposed_product(self, chunk: Chunk, out: np.ndarray) -> None:
        if not self._is_packed:
            dosages.transposed_product(chunk.genotypes, chunk.means, self._plain, out)
            return
        means = self._means(chunk)
        for part, width, values in zip(self._parts, self._widths, self._blocks, strict=True):
            own = np.empty(len(means), lanes.lanes_of(np.float64, width))
            if _IN_REGISTERS:
                work = lanes.zeros(packed.GROUP, _BLOCK)
                packed.transposed_product(*self._for_registers(chunk, means, width), values, work, own)
            else:
                tables = lanes.zeros(lookup.ENTRIES, own.dtype)
                lookup.transposed_product(chunk.genotypes.view(np.uint8), means, values, tables, own)
            out[:, part] = lanes.plain(own)[: len(out), : part.stop - part.start]

    def _views(self) -> list[tuple[np.ndarray, slice, slice]]:
        """Return arrays whose last axis is the column, each with the animals and the columns that it holds."""
        if not self._is_packed:
            return [(self._plain.T, slice(None), slice(None))]
        views = []
        for part, width, blocks in zip(self._parts, self._widths, self._blocks, strict=True):
            own = lanes.plain(blocks).reshape(len(blocks), width, -1)[:, : part.stop - part.start].mT
            whole = (len(own) - 1) * own.shape[1]
            views += [(own[:-1], slice(whole), part), (own[-1, whole - self._animals :], slice(whole, None), part)]
        return views

    def _means(self, chunk: Chunk) -> np.ndarray:
        means = np.zeros(packed.GROUP * len(chunk.genotypes))
        means[: len(chunk.means)] = chunk.means
        return means

    def _for_registers(self, chunk: Chunk, means: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, bool]:
        """The last block must not start before the first animal."""
        lacking = packed.BLOCK // width - self._animals
        words = np.pad(chunk.genotypes, ((0, 0), (lacking, 0))) if lacking > 0 else chunk.genotypes
        # With several columns the test for missing calls costs nothing, and the compiler does worse without it.
        return words, packed.with_offsets(means), chunk.has_missing or width > 1
