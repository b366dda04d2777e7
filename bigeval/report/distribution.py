"""Summaries of a column that is seen once, a batch at a time."""

import math

import numpy as np

_MOST_BINS = 72


class Distribution:
    """Moments, and a histogram whose bins merge in pairs whenever the values outgrow it."""

    def __init__(self) -> None:
        self.count, self.mean, self.lowest, self.highest = 0, 0.0, math.inf, -math.inf
        self.counts = np.zeros(0, np.int64)
        self._squares = 0.0
        self._width, self._first = 2.0**-200, 0

    @property
    def sd(self) -> float:
        return math.sqrt(self._squares / self.count)

    @property
    def edges(self) -> np.ndarray:
        if self.lowest == self.highest:
            return self.lowest + np.array([-0.01, 0.01]) * (abs(self.lowest) or 1.0)
        return (self._first + np.arange(len(self.counts) + 1)) * self._width

    def add(self, values: np.ndarray) -> None:
        values = values[np.isfinite(values)]
        if not len(values):
            return
        mean, total = float(values.mean()), self.count + len(values)
        self._squares += len(values) * (float(values.var()) + (mean - self.mean) ** 2 * self.count / total)
        self.mean += (mean - self.mean) * len(values) / total
        self.count = total
        self.lowest, self.highest = min(self.lowest, float(values.min())), max(self.highest, float(values.max()))

        needed = max((self.highest - self.lowest) / _MOST_BINS, abs(self.highest) * 2.0**-30, self._width)
        width = 2.0 ** math.ceil(math.log2(needed))
        first = math.floor(self.lowest / width)
        earlier = np.floor((self._first + np.arange(len(self.counts))) * (self._width / width)).astype(np.int64)
        counts = np.bincount(
            np.floor(values / width).astype(np.int64) - first, minlength=math.floor(self.highest / width) - first + 1
        )
        np.add.at(counts, earlier - first, self.counts)
        self.counts, self._width, self._first = counts, width, first
