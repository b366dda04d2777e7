"""Derives a smaller dataset in the store: some of the records, with only their animals' ancestors."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from bigeval.data.store.dataset import CHUNK, Dataset, renumbered
from bigeval.data.store.part import Part, PartWriter
from bigeval.data.store.store import Store, content_key
from bigeval.data.tables.arrays import from_numpy
from bigeval.errors import InputError
from bigeval.job.factors import ANIMALS, Factor

_KIND = "subset"


@contextlib.contextmanager
def pruned_subset(dataset: Dataset, only: Sequence[tuple[Factor, np.ndarray]], store: Store) -> Iterator[Dataset]:
    """Yield the records that have one of the given codes in each factor. The parts are removed afterwards.

    Animals get new codes, in the same order. All other levels keep theirs.
    """
    records, pedigree = dataset.records, dataset.pedigree
    assert pedigree
    animal_arrays = [name for key, name in records.facts["factors"].items() if f" in {ANIMALS} with IDs " in key]
    needed, masks = np.zeros(dataset.level_count(ANIMALS), bool), []
    for chunk in range(dataset.chunk_count):
        wanted = np.all([np.isin(dataset.codes(factor, chunk), codes) for factor, codes in only], axis=0)
        masks.append(np.packbits(wanted))
        for name in animal_arrays:
            codes = records.read_chunk(name, chunk)[wanted]
            needed[codes[codes >= 0]] = True
    if not any(mask.any() for mask in masks):
        raise InputError("No record has all the levels asked for. Widen the subset.", code="no-records")
    parents = {name: pedigree.read_array(name) for name in ("sire", "dam")}
    add_ancestors(needed[: pedigree.facts["animals"]], list(parents.values()))
    position = np.cumsum(needed, dtype=np.int32) - 1

    key = content_key(
        [part.manifest["key"] for part in (records, *dataset.edits)],
        [(factor.key, codes.tolist()) for factor, codes in only],
    )
    with store.writing(_KIND, key) as first, store.writing(_KIND, key) as second, store.writing(_KIND, key) as third:
        ancestry = _write_pedigree(pedigree, parents, needed, position, first)
        del parents
        related = _write_metafounders(dataset.metafounders, needed, third) if dataset.metafounders else None
        smaller = Dataset(
            _write_records(dataset, masks, animal_arrays, needed, position, second), ancestry, metafounders=related
        )
        yield smaller  # `writing` discards the parts if this fails
    for url in smaller.urls:
        store.discard(url)


def _regrouped(blocks: Iterable[np.ndarray], length: int) -> Iterator[np.ndarray]:
    """Yield the same values in blocks of one length, and then those that are left."""
    held: np.ndarray | None = None
    for block in blocks:
        held = block if held is None else np.concatenate([held, block])
        while len(held) >= length:
            yield held[:length]
            held = held[length:]
    if held is not None and len(held):
        yield held


def _write_metafounders(part: Part, needed: np.ndarray, writer: PartWriter) -> Part:
    writer.write_labels("groups", part.label_batches("groups"))
    for name in part.manifest["arrays"]:
        writer.write_array(name, part.read_array(name)[slice(None) if name == "gamma" else needed])
    return writer.finish(part.facts)


def add_ancestors(needed: np.ndarray, parents: list[np.ndarray]) -> None:
    latest = np.flatnonzero(needed)
    while len(latest):
        found = np.concatenate([parent[latest] for parent in parents])
        found = found[found >= 0]
        latest = np.unique(found[~needed[found]])
        needed[latest] = True


def _kept_labels(batches: Iterable[pa.Array], kept: np.ndarray) -> Iterator[pa.Array]:
    start = 0
    for batch in batches:
        yield batch.take(from_numpy(np.flatnonzero(kept[start : start + len(batch)])))
        start += len(batch)


def _write_pedigree(
    pedigree: Part, parents: dict[str, np.ndarray], needed: np.ndarray, position: np.ndarray, writer: PartWriter
) -> Part:
    kept = needed[: pedigree.facts["animals"]]
    writer.write_labels("animals", _kept_labels(pedigree.label_batches("animals"), kept))
    writer.write_labels("groups", pedigree.label_batches("groups"))
    for name in pedigree.manifest["arrays"]:
        values = renumbered(parents[name][kept], position) if name in parents else pedigree.read_array(name)[kept]
        writer.write_array(name, values)
    return writer.finish(pedigree.facts | {"animals": int(kept.sum())})


def _write_records(
    dataset: Dataset,
    masks: list[np.ndarray],
    animal_arrays: list[str],
    needed: np.ndarray,
    position: np.ndarray,
    writer: PartWriter,
) -> Part:
    records, count = dataset.records, sum(int(np.bitwise_count(mask).sum()) for mask in masks)

    def chosen(part: Part, name: str) -> Iterator[np.ndarray]:
        for chunk, mask in enumerate(masks):
            values = part.read_chunk(name, chunk)
            values = values[np.unpackbits(mask, count=len(values)).view(bool)]
            yield renumbered(values, position) if name in animal_arrays else values

    facts = records.facts.copy()
    for part in (records, *dataset.edits):
        facts["factors"], facts["numbers"] = (
            facts["factors"] | part.facts["factors"],
            facts["numbers"] | part.facts["numbers"],
        )
        for name in ("row",) * (part is records) + (*part.facts["factors"].values(), *part.facts["numbers"].values()):
            writer.declare(name, part.manifest["arrays"][name]["dtype"], count, CHUNK, "record")
            for chunk, values in enumerate(_regrouped(chosen(part, name), CHUNK)):
                writer.write_range(name, chunk * CHUNK, values)
    level_sets = dict(records.facts["level_sets"])
    for level_set, stored in records.facts["level_sets"].items():
        batches = records.label_batches(stored["labels"])
        if level_set == ANIMALS and dataset.pedigree:
            batches = _kept_labels(batches, needed[dataset.pedigree.facts["animals"] :])
            level_sets[level_set] = stored | {"count": int(needed.sum())}
        writer.write_labels(stored["labels"], batches)
    return writer.finish(facts | {"level_sets": level_sets})
