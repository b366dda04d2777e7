"""The table of pairs. Its measures wait in a scratch file, so that memory holds one trait's network at a time."""

import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from bigeval.analyses.connectedness.direct_links import CommonParents
from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.measures import MEASURES, measure_pairs
from bigeval.analyses.connectedness.network import Network
from bigeval.data.tables.arrays import from_numpy, null_where, string_array
from bigeval.mme.problem import Problem

_ROWS_AT_ONCE = 1 << 15
_VALUES = [name + ending for name in MEASURES for ending in ("", "_se")]
_ROW = np.dtype([("a", np.int32), ("b", np.int32), ("linked", bool), *((name, np.float64) for name in _VALUES)])

PAIR_COLUMNS = pa.schema(
    dict.fromkeys(("term", "trait", "group_a", "group_b"), pa.string())
    | dict.fromkeys(_VALUES, pa.float64())
    | {"common_sires": pa.int64(), "common_dams": pa.int64(), "linked": pa.bool_()}
)


def numbers(values: np.ndarray) -> pa.Array:
    return null_where(from_numpy(values), np.isnan(values))


def names(grouping: Grouping, rows: int) -> list[pa.Array]:
    """Return the columns `term` and `trait`."""
    return [string_array([text]).take(from_numpy(np.zeros(rows, np.int32))) for text in (grouping.term, grouping.trait)]


class PairTable:
    def __init__(self, problem: Problem, scratch: Path) -> None:
        self._problem = problem
        scratch.mkdir(parents=True, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._parts: list[tuple[Grouping, list[int]]] = []

    def add(self, grouping: Grouping, network: Network, draws: np.ndarray) -> None:
        # A sampled table of all pairs is sampled throughout, so that its rows are alike in their errors.
        solved = network.solved & (not (network.keeps_all and draws.size))
        sizes = []
        for groups, slots in _all_pairs(len(grouping)) if network.keeps_all else _strongest_pairs(network):
            rows, partners = np.empty(len(groups), _ROW), network.partner[groups, slots]
            rows["a"], rows["b"] = np.minimum(groups, partners), np.maximum(groups, partners)
            rows["linked"] = network.strength[groups, slots] >= network.threshold
            if network.keeps_all:
                rows["linked"] |= network.strength[slots, groups] >= network.threshold
            for name, values in measure_pairs(network, draws, grouping.own, (groups, slots), solved).items():
                rows[name] = values
            self._file.write(rows.tobytes())
            sizes.append(len(rows))
        self._parts.append((grouping, sizes))

    def batches(self) -> Iterator[pa.RecordBatch]:
        """Parents are counted only now, when the equations have given their memory back."""
        self._file.seek(0)
        for grouping, sizes in self._parts:
            parents = [CommonParents(self._problem, grouping, role) for role in ("sire", "dam")]
            for size in sizes:
                rows = np.frombuffer(self._file.read(size * _ROW.itemsize), _ROW)
                columns = [
                    *names(grouping, size),
                    *(grouping.labels.take(from_numpy(rows[end].copy())) for end in "ab"),
                    *(numbers(rows[name].copy()) for name in _VALUES),
                    *(numbers(common.count(rows["a"], rows["b"])).cast(pa.int64()) for common in parents),
                    from_numpy(rows["linked"]),
                ]
                yield pa.record_batch(columns, schema=PAIR_COLUMNS)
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
