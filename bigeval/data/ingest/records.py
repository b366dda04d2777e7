"""Imports the columns of the records that a model uses, as codes and numbers sorted by animal."""

import contextlib
import functools
import operator
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.data import tables
from bigeval.data.genotypes.importer import Recorded, report_record_overlap
from bigeval.data.ingest.near_misses import report_near_misses
from bigeval.data.ingest.pedigree_rows import names_a_group
from bigeval.data.ingest.record_groups import RecordGroups
from bigeval.data.ingest.record_sort import RowSorter
from bigeval.data.ingest.sources import Input
from bigeval.data.memory import require_labels
from bigeval.data.store.dataset import CHUNK
from bigeval.data.store.labels import LabelCoder, known_animals, report_unknown_words
from bigeval.data.store.part import LevelSet, Part, PartWriter
from bigeval.data.tables.arrays import is_present, string_array
from bigeval.errors import InputError, counted, some_of
from bigeval.findings import MANY, Findings, log_progress
from bigeval.job.factors import ANIMALS, GROUPS, Factor
from bigeval.job.model import Model
from bigeval.job.schema import PedigreeSection
from bigeval.runtime.memory_plan import Limit
from bigeval.runtime.threads import ahead

# Joins combined levels while they are coded, so that ("a:b", "c") and ("a", "b:c") stay apart.
_SEPARATOR = "\x1f"


@dataclass(frozen=True)
class GivenLevels:
    """The parts that name levels before the records do."""

    pedigree: Part | None
    genotypes: Part | None
    matrices: dict[str, Part]

    @property
    def keys(self) -> list[object]:
        parts = (self.pedigree, self.genotypes, *self.matrices.values())
        return [*self.matrices, *(part and part.manifest["key"] for part in parts)]


def records_key(source: Input, model: Model, given: GivenLevels, revision: int) -> str:
    """The columns of animals are part of the key, because they decide who is added to the pedigree."""
    return source.key(revision, given.keys, _animal_columns(model))


def _animal_columns(model: Model) -> list[tuple[str, ...]]:
    return [factor.columns for factor in model.factors if factor.level_set == ANIMALS]


def serves(part: Part, model: Model) -> bool:
    """Tell whether an earlier import holds every column that this model uses."""
    has_factors = all(factor.key in part.facts["factors"] for factor in model.factors)
    return has_factors and all(column in part.facts["numbers"] for column in model.number_columns)


def open_records(source: Input, model: Model) -> tables.Table:
    ids = [column for factor in model.factors for column in factor.id_columns]
    return tables.open_table(source.source, source.options, [*_text_columns(model), *model.number_columns], ids)


def recorded_animals(source: Input, model: Model) -> Recorded:
    columns = [first for first, *_ in _animal_columns(model)]

    def ids() -> Iterator[pa.Array]:
        return (labels for batch in open_records(source, model).batches(columns, []) for labels in batch.text.values())

    return Recorded(source.checksum, source.key(0, columns), ids)


def import_records(
    source: Input,
    model: Model,
    given: GivenLevels,
    settings: PedigreeSection,
    writer: PartWriter,
    budget: Limit,
    scratch: Path,
    threads: int,
) -> Part:
    table, pedigree = open_records(source, model), given.pedigree
    factors = {f"factor{index}": factor for index, factor in enumerate(model.factors)}
    numbers = {f"number{index}": column for index, column in enumerate(model.number_columns)}
    stored = {"row": "i8"} | dict.fromkeys(numbers, "f8") | dict.fromkeys(factors, "i4")
    dtype = np.dtype([*stored.items(), ("key", "i4"), ("position", "i4")], align=True)
    coders = {factor.level_set: LabelCoder() for factor in factors.values()}
    listed = pedigree.facts["animals"] if pedigree else 0
    if pedigree:
        require_labels(budget, listed, pedigree.facts["text_bytes"])
        coders[ANIMALS] = LabelCoder.of(ahead(pedigree.label_batches("animals"), threads), listed)
    if pedigree and GROUPS in coders:
        groups = RecordGroups(pedigree, settings, model.factors)
        coders[GROUPS] = groups.coder
    genotyped = _add_labels(coders[ANIMALS], given.genotypes, "animals") if given.genotypes else None
    for name, part in given.matrices.items():
        _add_labels(coders[model.level_set(name)], part, "levels")
    known = len(coders.get(ANIMALS, ()))
    recorded = np.zeros(known + 2, bool)  # and one place each for unknown and for new animals
    found, words = Findings(), defaultdict[str, Counter[str]](Counter)

    with contextlib.closing(RowSorter(dtype, scratch, CHUNK)) as sorter:
        for batch in ahead(table.batches(_text_columns(model), model.number_columns, source.spread), threads):
            rows = np.zeros(batch.size, dtype)
            rows["row"] = np.arange(batch.first_row, batch.first_row + batch.size)
            for name, column in numbers.items():
                rows[name] = batch.numbers[column]
            animals: dict[str, np.ndarray] = {}  # by column
            for name, factor in factors.items():
                if factor.level_set == GROUPS:
                    rows[name] = groups.codes(factor, batch, animals[factor.parent[1]] if factor.parent else None)
                    continue
                rows[name] = _code_factor(factor, batch, coders[factor.level_set], settings, words[name])
                if factor.level_set == ANIMALS:
                    animals[factor.columns[0]] = rows[name]
            for codes in animals.values() if given.genotypes else ():
                recorded[np.minimum(codes, known)] = True
            for name, part in given.matrices.items():
                _refuse_new_levels(table.name, coders[model.level_set(name)], part)
            if ANIMALS in coders:
                rows["key"] = rows["factor0"] + 1
            sorter.add(rows)
            log_progress(f"Reading the records: {sorter.length:,} rows")
            labels = sum(map(len, coders.values()))
            text_bytes = sum(coder.text_bytes for coder in coders.values())
            require_labels(budget, labels, text_bytes)
        if not sorter.length:
            raise InputError(f"{table.name} has no records. Check that it is the right file.", code="file-empty")
        found.extend(table.notes)
        report_unknown_words(table.name, functools.reduce(operator.or_, words.values(), Counter()), found)
        found.counts["records"] = sorter.length
        if given.genotypes:
            report_record_overlap(given.genotypes, recorded[genotyped], table.name, found)
        if pedigree or given.genotypes:
            _report_unlisted(table.name, coders[ANIMALS], known, bool(pedigree), found)
        level_sets = _write_level_sets(coders, listed, writer)
        for name, kind in stored.items():
            writer.declare(name, kind, sorter.length, CHUNK, "record")
        for start, rows in ahead(sorter.sorted_buckets(), threads):
            for name in stored:
                writer.write_range(name, start, rows[name])

    factor_arrays = {factor.key: name for name, factor in factors.items()}
    number_arrays = {column: name for name, column in numbers.items()}
    contents = {"factors": factor_arrays, "numbers": number_arrays, "level_sets": level_sets}
    pedigree_key = pedigree.manifest["key"] if pedigree else None
    return writer.finish(source.facts(found, **contents, text_bytes=text_bytes, pedigree=pedigree_key))


def _add_labels(coder: LabelCoder, part: Part, name: str) -> np.ndarray:
    return np.concatenate([coder.encode(labels) for labels in part.label_batches(name)])


def _refuse_new_levels(name: str, coder: LabelCoder, matrix: Part) -> None:
    new = np.arange(matrix.facts["levels"], len(coder), dtype=np.int32)
    if len(new):
        raise InputError(
            f"{name} has levels that {matrix.facts['name']} lacks: {some_of(coder.names(new[:5]), len(new))}. "
            "Add them to the matrix, or use the same IDs in both.",
            code="ids-do-not-match",
        )


def _text_columns(model: Model) -> list[str]:
    return list(dict.fromkeys(column for factor in model.factors for column in factor.columns))


def _code_factor(
    factor: Factor, batch: tables.Batch, coder: LabelCoder, settings: PedigreeSection, words: Counter[str]
) -> np.ndarray:
    texts = [batch.text[column] for column in factor.columns]
    labels = texts[0] if len(texts) == 1 else pc.binary_join_element_wise(*texts, string_array([_SEPARATOR])[0])
    known = is_present(labels)
    for column in factor.id_columns:
        known = known & known_animals(batch.text[column], words, names_a_group(batch.text[column], settings))
    return coder.encode(labels, known)


def _write_level_sets(coders: dict[str, LabelCoder], listed: int, writer: PartWriter) -> dict[str, LevelSet]:
    """Write each coder's labels and free it. Of the animals, only those that the pedigree lacks are new."""
    level_sets = {}
    for index, level_set in enumerate(list(coders)):
        coder = coders.pop(level_set)
        codes = np.arange(listed if level_set == ANIMALS else 0, len(coder), dtype=np.int32)
        batches = (pc.replace_substring(labels, _SEPARATOR, ":") for labels in coder.batches(codes))
        writer.write_labels(f"levels{index}", batches)
        level_sets[level_set] = LevelSet(labels=f"levels{index}", count=len(coder))
    return level_sets


def _report_unlisted(name: str, animals: LabelCoder, listed: int, has_pedigree: bool, found: Findings) -> None:
    unlisted = np.arange(listed, len(animals), dtype=np.int32)
    found.counts["unlisted_recorded_animals"] = len(unlisted)
    if len(unlisted):
        many = len(unlisted) > MANY * min(len(animals), found.counts["records"])
        count = counted(len(unlisted), "animal")
        added = f"founders {count} not in the pedigree" if has_pedigree else f"unrelated {count} with no genotype"
        listing = some_of(animals.names(unlisted[:5]), len(unlisted))
        advice = " That is many: check that both files use the same IDs." if many else ""
        found.tell("animals-unlisted", f"{name}: added as {added}: {listing}.{advice}", loudly=many or not has_pedigree)
    report_near_misses(animals, unlisted, f"animals in {name}", found)
