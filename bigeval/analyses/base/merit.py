"""The total merit: breeding values times their economic weights, summed and ranked."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import inherited_effects
from bigeval.data.store.dataset import Dataset
from bigeval.data.store.part import LABEL_BATCH
from bigeval.data.tables.arrays import from_numpy
from bigeval.errors import counted, did_you_mean
from bigeval.job.factors import ANIMALS
from bigeval.mme.design import Effect
from bigeval.results.tables import breeding_value_scale
from bigeval.runtime.memory_plan import Array

MERIT_COLUMNS = pa.schema({"rank": pa.int64(), "animal": pa.string(), "merit": pa.float64()})
_PASSES = 8  # over the labels, at most


def declare_merits(animals: int) -> list[Array]:
    """The merits with their order, and the labels that are gathered in one pass."""
    return [
        Array("merits", (animals,)) * 3,
        Array("merits", (min(animals, max(LABEL_BATCH, animals // _PASSES + 1)), 150), np.uint8),
    ]


def economic_weights(study: Study) -> dict[Effect, float]:
    assert study.job.settings.base
    design = study.design
    named: dict[str, list[Effect]] = {}
    for effect in inherited_effects(design):
        named.setdefault(f"{effect.term.name}:{design.model.traits[effect.trait].name}", []).append(effect)
    weights: dict[Effect, float] = {}
    for key, values in study.job.settings.base.weights.items():
        effects = named.get(f"animal:{key}") or named.get(f"sire:{key}") or named.get(key)
        if not effects:
            known = [name.removeprefix("animal:").removeprefix("sire:") for name in named]
            problem = f"'{key}' has no breeding values.{did_you_mean(key, known)} These have: {', '.join(known)}."
        elif len(values) != len(effects):
            problem = f"'{key}' has {counted(len(effects), 'coefficient')}. Give one weight for each, lowest first."
        elif effects[0] in weights:
            problem = f"'{key}' has a weight already, under its other name. Keep one."
        else:
            weights |= zip(sorted(effects, key=lambda effect: effect.degree), values, strict=True)
            continue
        raise study.fault("base.weights", problem)
    return weights


def merit_batches(study: Study, weights: dict[Effect, float], means: np.ndarray) -> Iterator[pa.RecordBatch]:
    """Yield the animals from the best down. Equal merits share a rank."""
    dataset = study.problem.dataset
    merits, gathered = declare_merits(dataset.level_count(ANIMALS))
    lack = merits.zeros()  # the merit's negative, which sorts upwards
    for effect, mean in zip(inherited_effects(study.design), means, strict=True):
        if effect in weights:
            lack -= (study.x[effect.equations] - mean) * (weights[effect] * breeding_value_scale(effect))
    order = np.argsort(lack, kind="stable").astype(np.int32)
    lack.sort()
    step = gathered.shape[0]
    for start in range(0, len(order), step):
        labels = _labels_of(dataset, order[start : start + step])
        for at in range(0, len(labels), LABEL_BATCH):
            some = labels.slice(at, LABEL_BATCH)
            values = lack[start + at :][: len(some)]
            ranks = np.searchsorted(lack, values).astype(np.int64) + 1
            yield pa.record_batch([from_numpy(ranks), some, from_numpy(0.0 - values)], schema=MERIT_COLUMNS)


def _labels_of(dataset: Dataset, animals: np.ndarray) -> pa.Array:
    ascending, pieces, start = np.sort(animals), [], 0
    for labels in dataset.label_batches(ANIMALS):
        first, beyond = np.searchsorted(ascending, np.array([start, start + len(labels)], animals.dtype))
        pieces.append(labels.take(from_numpy(ascending[first:beyond] - start)))
        start += len(labels)
    places = np.empty(len(animals), np.int64)
    places[np.argsort(animals)] = np.arange(len(animals))
    return pa.concat_arrays(pieces).take(from_numpy(places))
