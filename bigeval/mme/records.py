"""The records' part of the coefficient matrix, W' inv(R) W, applied by iteration on data."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigeval.kernels import records as kernels
from bigeval.kernels.lanes import PLAIN
from bigeval.kernels.vectors import drain
from bigeval.mme.chunks import Chunk, ChunkCache
from bigeval.mme.design import NONE, Design, effect_table
from bigeval.mme.residual import Residual
from bigeval.runtime.memory import zeros_in_small_pages
from bigeval.runtime.threads import Threads, split
from bigeval.solvers.pcg import Vectors, zero_forms

_FEW_SPANS = 3


@dataclass(frozen=True)
class Pass:
    """Adds W[targets]' inv(R) f to a vector, where f = W[sources] x, plus the data if `observed`."""

    sources: np.ndarray
    targets: np.ndarray
    residual: Residual
    observed: bool = False

    def apply(self, chunk: Chunk, x: np.ndarray, out: np.ndarray) -> float:
        return kernels.product(*self.residual.weigh(chunk), self.residual.inverses, self.sources, x, self.targets, out)

    def writes(self, level_ranges: np.ndarray) -> list[slice]:
        return touched(self.targets, level_ranges)


def touched(effects: np.ndarray, level_ranges: np.ndarray) -> list[slice]:
    """Return the stretches of a vector that effects reach, given each slot's range of levels."""
    ends = []
    for _, slot, _, start, stride in effects.tolist():
        lowest, beyond = (0, 1) if slot == NONE else level_ranges[slot].tolist()
        if lowest < beyond:
            ends.append((start + lowest * stride, start + (beyond - 1) * stride + 1))
    merged: list[slice] = []
    for start, stop in sorted(ends):
        if merged and start <= merged[-1].stop:
            merged[-1] = slice(merged[-1].start, max(stop, merged[-1].stop))
        else:
            merged.append(slice(start, stop))
    return merged


def joint_ranges(level_ranges: np.ndarray) -> np.ndarray:
    """Combine the ranges of several chunks."""
    return np.stack([level_ranges[:, :, 0].min(axis=0), level_ranges[:, :, 1].max(axis=0)], axis=1)


def total_length(stretches: list[slice]) -> int:
    return sum(stretch.stop - stretch.start for stretch in stretches)


class Records:
    """Gives each thread a span of consecutive chunks.

    Records are sorted by animal, so spans touch few common equations. Where they touch none, all add
    straight into the result. Otherwise each span but the first sums into a vector of its own, of which
    only the touched pages ever take memory. A pass uses fewer threads where those would exceed one vector in all.
    """

    def __init__(self, cache: ChunkCache, design: Design, threads: Threads) -> None:
        self.cache, self._design, self._threads = cache, design, threads
        self._ranges: dict[int, list[np.ndarray]] = {}  # of the spans' levels, by the number of spans
        self._most_spans = len(self._deal(partial(touched, effect_table(design.effects)), threads.count))
        self._private: dict[tuple[int, int], np.ndarray] = {}

    def chunks(self, *, observed: bool = False) -> Iterator[Chunk]:
        """Yield every chunk, for sums that are made once."""
        return self.cache.read(observed=observed)

    def product(
        self, work: Pass, xs: Vectors, outs: Vectors, alongside: Sequence[Callable[[], None]] = ()
    ) -> np.ndarray:
        """Run a pass for each vector, and return each f' inv(R) f. `alongside` may run at the same time."""
        if len(xs) >= self._threads.count or xs[0].dtype != PLAIN:
            # No two threads write to one vector. Lanes always go this way, since private vectors are plain.
            columns = split(0, len(xs), self._threads.count)
            tasks = [partial(self._run, work, slice(None), xs[some], outs[some]) for some in columns]
            return np.concatenate(self._beside(alongside, tasks))
        spans, plan = zip(*self._deal(work.writes, self._most_spans), strict=True)
        sums = [
            [self._private_vector(span, column) for column in range(len(outs))] if stretches else outs
            for span, stretches in enumerate(plan)
        ]
        tasks = [partial(self._run, work, span, xs, own) for span, own in zip(spans, sums, strict=True)]
        forms = self._beside(alongside, tasks)
        for stretches, own in zip(plan, sums, strict=True):
            for stretch, (private, out) in itertools.product(stretches, zip(own, outs, strict=True)):
                self._threads.run(
                    [partial(drain, private[at], out[at]) for at in self._threads.pieces(stretch.start, stretch.stop)]
                )
        return np.sum(forms, axis=0)

    def _beside(self, alongside: Sequence[Callable[[], None]], tasks: Sequence[Callable[[], np.ndarray]]) -> list:
        everything: list[Callable[[], object]] = [*alongside, *tasks]
        return self._threads.run(everything)[len(alongside) :]

    def _run(self, work: Pass, span: slice, xs: Vectors, outs: Vectors) -> np.ndarray:
        forms = zero_forms(xs)
        for chunk in self.cache.read(span, observed=work.observed):
            for column, (x, out) in enumerate(zip(xs, outs, strict=True)):
                forms[column] += work.apply(chunk, x, out)
        return forms

    def _deal(self, writes: Callable[[np.ndarray], list[slice]], count: int) -> list[tuple[slice, list[slice]]]:
        """Return up to `count` spans, each with the stretches that it sums privately."""
        while True:
            spans = split(0, len(self.cache), count)
            if count not in self._ranges:
                self._ranges[count] = [joint_ranges(self.cache.level_ranges[span]) for span in spans]
            stretches = [writes(ranges) for ranges in self._ranges[count]]
            ordered = sorted(itertools.chain(*stretches), key=lambda stretch: stretch.start)
            overlap = any(one.stop > other.start for one, other in itertools.pairwise(ordered))
            private = [own if overlap and span else [] for span, own in enumerate(stretches)]
            length, most = sum(map(total_length, private)), self._design.size + len(spans) * self._design.fixed_size
            if length <= most:
                return list(zip(spans, private, strict=True))
            count = 1 + (len(spans) - 1) * most // length

    def _private_vector(self, span: int, column: int) -> np.ndarray:
        if (span, column) not in self._private:
            # Huge pages are faster, but each span would touch several that it hardly uses.
            zeros = np.zeros if self._most_spans <= _FEW_SPANS else zeros_in_small_pages
            self._private[span, column] = zeros(self._design.size)
        return self._private[span, column]
