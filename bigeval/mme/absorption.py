"""Which fixed effects are absorbed through a factor, and which the solver iterates on.

Absorbing halves the rounds. But classes that cross each other fill the factor in, and it grows with the square of the
traits. So classes are absorbed only while the factor stays in proportion to the levels. Sizes and the pattern of the
records decide this, and never the memory.
"""

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from bigeval.data.store.dataset import Dataset
from bigeval.mme.chunks import derive_chunk
from bigeval.mme.design import NONE, Design, Effect
from bigeval.solvers import cholesky

_ALWAYS_ABSORBED, _PER_EQUATION = 2_000_000, 16  # nonzeros of the factor
_WORTH_COUNTING = 300_000  # a looser bound than this on the nonzeros is replaced by their true number


@dataclass(frozen=True)
class Absorption:
    iterated: frozenset[int]  # slots
    elements: int  # of the lower triangle that is factored, at most
    nonzeros: int  # of its factor

    def split(self, effects: list[Effect]) -> tuple[list[Effect], list[Effect]]:
        """Return the absorbed effects, and the iterated ones."""
        absorbed = [effect for effect in effects if effect.slot not in self.iterated]
        return absorbed, [effect for effect in effects if effect.slot in self.iterated]


def choose_absorption(dataset: Dataset, design: Design) -> Absorption:
    levels = {effect.slot: effect.levels for effect in design.fixed}
    width = Counter(effect.slot for effect in design.fixed)
    most = max(_ALWAYS_ABSORBED, _PER_EQUATION * design.fixed_size)
    within = sum(levels[slot] * width[slot] * (width[slot] + 1) // 2 for slot in levels)
    pairs = list(itertools.combinations(levels, 2))
    elements = within + sum(min(dataset.record_count, levels[a] * levels[b]) * width[a] * width[b] for a, b in pairs)
    # Eliminating the largest class first fills in no more than the square of the others.
    others = design.fixed_size - max(levels[slot] * width[slot] for slot in levels)
    if elements + others**2 <= min(max(_WORTH_COUNTING, 5 * within), most):
        return Absorption(frozenset(), elements, elements + others**2)

    met = _levels_that_meet(dataset, design, {(a, b): most // (width[a] * width[b]) for a, b in pairs}, levels)
    carriers = {design.carrier(trait).slot for trait in range(len(design.means))}
    # Plain regressions are few. After them come the classes that carry the means, and then the smallest.
    order = sorted(levels, key=lambda slot: (slot != NONE, -levels[slot] if slot in carriers else levels[slot]))
    absorbed, sizes = list[int](), (within, within)
    for slot in order:
        is_needed = not set(absorbed) - {NONE}
        found = _factor_sizes([*absorbed, slot], met, levels, width, within)
        if is_needed or (found and found[1] <= most + within):
            absorbed, sizes = [*absorbed, slot], found or sizes
    return Absorption(frozenset(levels) - set(absorbed), *sizes)


def _levels_that_meet(
    dataset: Dataset, design: Design, most: dict[tuple[int, int], int], levels: dict[int, int]
) -> dict[tuple[int, int], np.ndarray]:
    """Return a * levels + b for the levels that share a record. Slots that have too many such pairs are left out."""
    met = {pair: [np.empty(0, np.int64)] for pair in most}
    for index in range(dataset.chunk_count):
        chunk = derive_chunk(dataset, design, index)
        for (a, b), pieces in list(met.items()):
            first, second = chunk.levels_of(a), chunk.levels_of(b)
            pieces.append((first.astype(np.int64) * levels[b] + second)[(first >= 0) & (second >= 0)])
            if sum(map(len, pieces)) > 2 * len(pieces[0]) or index == dataset.chunk_count - 1:
                keys = np.sort(np.concatenate(pieces))
                pieces[:] = [keys[np.diff(keys, prepend=-1) > 0]]
                if len(pieces[0]) > most[a, b] and NONE not in (a, b):
                    del met[a, b]
    return {pair: keys for pair, (keys,) in met.items()}


def _factor_sizes(
    slots: list[int], met: dict[tuple[int, int], np.ndarray], levels: dict[int, int], width: Counter[int], within: int
) -> tuple[int, int] | None:
    """Return the elements and the factor's nonzeros, from an ordering in which a level is one node for all traits."""
    starts = dict(zip(slots, itertools.accumulate((levels[slot] for slot in slots), initial=0), strict=False))
    size, elements = sum(levels[slot] for slot in slots), within
    links = [np.tile(np.arange(size), (2, 1))]
    for a, b in itertools.combinations((slot for slot in levels if slot in slots), 2):
        if (a, b) not in met:
            return None
        first, second = np.divmod(met[a, b], levels[b])
        links.append(np.sort([starts[a] + first, starts[b] + second], axis=0))
        elements += len(first) * width[a] * width[b]
    columns, rows = np.hstack(links)
    fill = cholesky.analyse(scipy.sparse.csc_array((np.ones(len(rows)), (rows, columns)))).nonzeros - len(rows)
    return elements, elements + fill * max(width[slot] for slot in slots) ** 2
