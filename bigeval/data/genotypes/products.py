"""Products with one chunk of calls, given as words[group, animal] with the entries values[marker, call]."""

import functools
import math

import numpy as np

from bigeval.kernels import packed as kernels
from bigeval.runtime.threads import Threads

_GRAM_ROWS = 32


class Bundles:
    """Holds columns as the kernels take them: [bundle, row] for one column, else [bundle, row, lane]."""

    def __init__(self, count: int, single: bool = False) -> None:
        self._count = count
        self._dtype = np.dtype(np.float32 if single and count > 4 else np.float64)
        self._lanes = 1 if count == 1 else kernels.ROW_BYTES // self._dtype.itemsize

    def zeros(self, rows: int, bundles: int | None = None) -> np.ndarray:
        """Rows are aligned, or half of them would straddle two lines of the cache."""
        shape = (bundles or -(-self._count // self._lanes), rows, self._lanes)[: 2 if self._lanes == 1 else 3]
        spare = np.zeros(math.prod(shape) * self._dtype.itemsize + 64, np.uint8)
        return spare[-spare.ctypes.data % 64 :][: len(spare) - 64].view(self._dtype).reshape(shape)

    def of(self, columns: np.ndarray, rows: int) -> np.ndarray:
        bundled = self.zeros(rows)
        for index, bundle in enumerate(bundled):
            some = columns[:, index * self._lanes : (index + 1) * self._lanes]
            bundle.reshape(rows, self._lanes)[: len(some), : some.shape[1]] = some
        return bundled

    def columns(self, bundled: np.ndarray) -> np.ndarray:
        columns = np.empty((bundled.shape[1], self._count))
        for index, bundle in enumerate(bundled):
            some = columns[:, index * self._lanes : (index + 1) * self._lanes]
            some[:] = bundle.reshape(len(some), self._lanes)[:, : some.shape[1]]
        return columns

    def add_product(
        self, words: np.ndarray, values: np.ndarray, effects: np.ndarray, out: np.ndarray, first: int = 0
    ) -> None:
        """out += Z[first:] @ effects."""
        work = self.zeros(kernels.WORK_ROWS, 1)[0]
        for bundle, sums in zip(effects, out, strict=True):
            kernels.add_product(words, values, bundle, first, work, sums)

    def add_transposed_product(
        self, words: np.ndarray, values: np.ndarray, columns: np.ndarray, out: np.ndarray
    ) -> None:
        work = self.zeros(kernels.WORK_ROWS, 1)[0]
        for bundle, sums in zip(columns, out, strict=True):
            kernels.add_transposed_product(words, values, bundle, work, sums)


def add_gram(words: np.ndarray, values: np.ndarray, rows: np.ndarray, threads: Threads, out: np.ndarray) -> None:
    """out += Z[rows] @ Z[rows]'. Most of the lower triangle is left out."""
    chosen = words.take(rows, axis=1)

    def add_rows(start: int) -> None:
        animals = rows[start : start + _GRAM_ROWS]
        bundles, dense = Bundles(len(animals)), np.empty((len(values), len(animals)))
        kernels.unpack(words, values, animals, dense)
        sums = bundles.zeros(len(rows) - start)
        bundles.add_product(chosen, values, bundles.of(dense, len(dense)), sums, start)
        out[start : start + _GRAM_ROWS, start:] += bundles.columns(sums).T

    threads.run([functools.partial(add_rows, start) for start in range(0, len(rows), _GRAM_ROWS)])
