"""The table of pairs. Its measures wait in a scratch file, so that memory holds one trait's network at a time."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from bigeval.analyses.connectedness.direct_links import CommonParents
from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.measures import MEASURES, measure_pairs
from bigeval.analyses.connectedness.network import Network
from bigeval.data.tables.arrays import from_numpy, string_array
from bigeval.mme.problem import Problem
from bigeval.results.reader import COUNT, FLAG, NUMBER, TEXT
from bigeval.results.result import Spool
from bigeval.results.tables import numbers_or_empty

_ROWS_AT_ONCE = 1 << 15
_VALUES = {name + ending: NUMBER for name in MEASURES for ending in ("", "_se")}
_WAITING = pa.schema({"a": COUNT, "b": COUNT, **_VALUES, "linked": FLAG})

PAIR_COLUMNS = pa.schema(
    dict.fromkeys(("term", "trait", "group_a", "group_b"), TEXT)
    | _VALUES
    | {"common_sires": COUNT, "common_dams": COUNT, "linked": FLAG}
)


def names(grouping: Grouping, rows: int) -> list[pa.Array]:
    """Return the columns `term` and `trait`."""
    return [string_array([text]).take(from_numpy(np.zeros(rows, np.int32))) for text in (grouping.term, grouping.trait)]


class PairTable:
    def __init__(self, problem: Problem, scratch: Path) -> None:
        self._problem, self._spool = problem, Spool(_WAITING, scratch)
        self._parts: list[tuple[Grouping, int]] = []  # with the count of its batches

    def add(self, grouping: Grouping, network: Network, draws: np.ndarray) -> None:
        # A sampled table of all pairs is sampled throughout, so that its rows are alike in their errors.
        solved = network.solved & (not (network.keeps_all and draws.size))
        count = 0
        for groups, slots in _all_pairs(len(grouping)) if network.keeps_all else _strongest_pairs(network):
            partners = network.partner[groups, slots]
            ends = np.minimum(groups, partners), np.maximum(groups, partners)
            linked = network.strength[groups, slots] >= network.threshold
            if network.keeps_all:
                linked |= network.strength[slots, groups] >= network.threshold
            measures = measure_pairs(network, draws, grouping.own, (groups, slots), solved).values()
            self._spool.write([*map(from_numpy, ends), *map(numbers_or_empty, measures), from_numpy(linked)])
            count += 1
        self._parts.append((grouping, count))

    def batches(self) -> Iterator[pa.RecordBatch]:
        """Parents are counted only now, when the equations have given their memory back."""
        waiting = self._spool.read()
        for grouping, count in self._parts:
            parents = [CommonParents(self._problem, grouping, role) for role in ("sire", "dam")]
            for batch in itertools.islice(waiting, count):
                a, b, *measures, linked = batch.columns
                common = [numbers_or_empty(each.count(*map(np.from_dlpack, (a, b)))).cast(COUNT) for each in parents]
                keys = [*names(grouping, len(batch)), grouping.labels.take(a), grouping.labels.take(b)]
                yield pa.record_batch([*keys, *measures, *common, linked], schema=PAIR_COLUMNS)
            del parents


def _all_pairs(count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    step = max(1, _ROWS_AT_ONCE // count)
    for start in range(0, count - 1, step):
        groups, slots = np.nonzero(np.arange(start, min(start + step, count))[:, None] < np.arange(count))
        yield start + groups, slots


def _strongest_pairs(network: Network) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    groups, slots = np.nonzero(network.strength > 0)
    partners = network.partner[groups, slots]
    keys = np.minimum(groups, partners) * len(network.solved) + np.maximum(groups, partners)
    _, once = np.unique(keys, return_index=True)
    for start in range(0, len(once), _ROWS_AT_ONCE):
        some = once[start : start + _ROWS_AT_ONCE]
        yield groups[some], slots[some]
