"""The tables of merits, from the best animal down."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bigeval.analyses.merits.weights import Function
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import inherited_effects
from bigeval.data.store.dataset import Dataset
from bigeval.data.store.part import LABEL_BATCH
from bigeval.data.tables.arrays import from_numpy, string_array
from bigeval.job.factors import ANIMALS
from bigeval.results.reader import NUMBER, TEXT
from bigeval.results.result import Table
from bigeval.results.tables import numbers_or_empty
from bigeval.runtime.memory_plan import Array

_OF_BASE = {"rank": pa.int64(), "animal": TEXT, "merit": NUMBER}
_NAMED = {"name": TEXT, "animal": TEXT, "value": NUMBER, "rank": pa.int64()}
_PASSES = 8  # over the labels, at most


def declare_ranking(animals: int) -> list[Array]:
    """The merits with their order, and the labels that are gathered in one pass."""
    return [
        Array("merits", (animals,)) * 3,
        Array("merits", (min(animals, max(LABEL_BATCH, animals // _PASSES + 1)), 150), np.uint8),
    ]


@dataclass
class Ranked:
    """The published value is shift + factor times the weighted sum."""

    study: Study
    function: Function
    columns: dict[str, np.ndarray]  # from [reliability], for the weighted sum
    shift: float = 0.0
    factor: float = 1.0

    def values(self) -> np.ndarray:
        study, effects = self.study, inherited_effects(self.study.design)
        values = np.full(study.problem.dataset.level_count(ANIMALS), self.shift)
        means = study.base.means if study.base else np.zeros(len(effects))
        for effect, mean, weight in zip(effects, means, self.function.on_solutions(effects), strict=True):
            if weight:
                values += (study.x[effect.equations] - mean) * (weight * self.factor)
        return values


def ranked_table(ranked: Ranked) -> Table:
    schema = pa.schema((_OF_BASE if ranked.function.name is None else _NAMED) | dict.fromkeys(ranked.columns, NUMBER))
    return Table(schema, _batches(ranked, schema))


def _batches(ranked: Ranked, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Equal merits share a rank."""
    dataset, lack = ranked.study.problem.dataset, ranked.values()
    np.negative(lack, out=lack)  # so that it sorts upwards
    order = np.argsort(lack, kind="stable").astype(np.int32)
    lack.sort()
    step = declare_ranking(len(lack))[1].shape[0]
    for start in range(0, len(order), step):
        labels = _labels_of(dataset, order[start : start + step])
        for at in range(0, len(labels), LABEL_BATCH):
            some = labels.slice(at, LABEL_BATCH)
            rows = slice(start + at, start + at + len(some))
            columns = {
                "name": string_array([ranked.function.name or ""]).take(from_numpy(np.zeros(len(some), np.int32))),
                "animal": some,
                "rank": from_numpy(np.searchsorted(lack, lack[rows]).astype(np.int64) + 1),
                **dict.fromkeys(("merit", "value"), from_numpy(0.0 - lack[rows])),
            }
            for name, values in ranked.columns.items():
                columns[name] = numbers_or_empty(values[order[rows]] * (ranked.factor**2 if name == "pev" else 1.0))
            yield pa.record_batch([columns[name] for name in schema.names], schema=schema)


def _labels_of(dataset: Dataset, animals: np.ndarray) -> pa.Array:
    ascending, pieces, start = np.sort(animals), [], 0
    for labels in dataset.label_batches(ANIMALS):
        first, beyond = np.searchsorted(ascending, np.array([start, start + len(labels)], animals.dtype))
        pieces.append(labels.take(from_numpy(ascending[first:beyond] - start)))
        start += len(labels)
    places = np.empty(len(animals), np.int64)
    places[np.argsort(animals)] = np.arange(len(animals))
    return pa.concat_arrays(pieces).take(from_numpy(places))
