"""Reads the rows of a pedigree as codes. A parent is an animal's code, UNKNOWN, or a group's code."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.data import tables
from bigeval.data.ingest.birth_order import Births, birth_columns
from bigeval.data.ingest.pedigree_columns import check_columns
from bigeval.data.ingest.sources import Input
from bigeval.data.memory import declare_labels, require_labels
from bigeval.data.store.dataset import group_code
from bigeval.data.store.labels import UNKNOWN, LabelCoder, known_animals, report_unknown_words
from bigeval.data.tables.arrays import from_numpy, string_array, to_mask
from bigeval.errors import InputError, counted, some_of
from bigeval.findings import Findings, log_progress
from bigeval.job.schema import PedigreeSection
from bigeval.runtime.memory_plan import Limit, total
from bigeval.runtime.threads import Spread, ahead

UNKNOWN_GROUP = "unknown"


def names_a_group(labels: pa.Array, settings: PedigreeSection) -> np.ndarray:
    flags = np.zeros(len(labels), bool)
    if settings.groups:
        flags |= to_mask(pc.is_in(labels, value_set=string_array(settings.groups)))
    if settings.group_prefix:
        flags |= to_mask(pc.starts_with(labels, settings.group_prefix))
    return flags


@dataclass
class PedigreeRows:
    """One entry for each row of the file. `animal` is UNKNOWN in a row that was left out."""

    table: tables.Table
    animals: LabelCoder
    groups: LabelCoder
    animal: np.ndarray
    parents: list[np.ndarray]  # sire, dam
    parents_of_unlisted: list[int]
    variances: np.ndarray | None  # of Mendelian sampling, where the file gives them
    births: Births


def read_rows(source: Input, settings: PedigreeSection, budget: Limit, threads: int, found: Findings) -> PedigreeRows:
    given = [settings.mendelian_variance] if settings.mendelian_variance else []
    table, columns = tables.open_pedigree(
        source.source,
        source.options,
        animal=settings.animal,
        sire=settings.sire,
        dam=settings.dam,
        extra=[*settings.group_by, *given],
        third="mgs" if settings.kind == "sire-mgs" else "dam",
    )
    if table.layout.guessed:
        check_columns(table, columns, table.layout.guessed)
    dated = birth_columns([name for name in table.columns if name not in columns], settings.group_by)
    read = partial(_read, table, source.spread, columns, settings, budget, threads, found)
    try:
        return read(Births(dated))
    except InputError as error:
        if error.code not in ("bad-cell", "column-not-found") or set(dated) <= set(settings.group_by):
            raise
    # The job did not ask for the dates, so they must not stop it.
    rows = read(Births([]))
    found.note("parent-born-later", f"{table.name}: the column {dated[0]} cannot be read, so it is not checked.")
    return rows


def _read(
    table: tables.Table,
    spread: Spread,
    columns: tuple[str, str, str],
    settings: PedigreeSection,
    budget: Limit,
    threads: int,
    found: Findings,
    births: Births,
) -> PedigreeRows:
    given = [settings.mendelian_variance] if settings.mendelian_variance else []
    reader = _RowCoder(table, columns, settings)
    coded: list[list[np.ndarray]] = [[], [], []]
    text = list(dict.fromkeys([*columns, *settings.group_by, *births.columns]))
    batches = ahead(map(births.add, table.batches(text, given, spread)), threads)
    variances: list[np.ndarray] = []
    for batch in batches:
        variances += batch.numbers.values()
        for pieces, codes in zip(coded, reader.code(batch), strict=True):
            pieces.append(codes)
        rows_read = batch.first_row + batch.size
        log_progress(f"Reading the pedigree: {rows_read:,} rows")
        if total(declare_labels(len(reader.animals), reader.animals.text_bytes, with_parents=True)) > budget.free:
            # Count the other rows without keeping them, so that the refusal can give the whole amount.
            animals = max(len(reader.animals), rows_read + sum(rest.size for rest in batches))
            require_labels(
                budget, animals, reader.animals.text_bytes * animals // len(reader.animals), with_parents=True
            )
    if not len(reader.animals):
        raise InputError(f"{table.name} lists no animals. Check that it is the pedigree.", code="file-empty")
    animal, sire, dam = (np.concatenate(coded.pop(0)) for _ in range(3))
    reader.animals.close()
    found.extend(table.notes)
    reader.report(found)
    by_row = np.concatenate(variances) if given else None
    return PedigreeRows(
        table, reader.animals, reader.groups, animal, [sire, dam], reader.catch_all_groups(), by_row, births
    )


class _RowCoder:
    def __init__(self, table: tables.Table, columns: tuple[str, str, str], settings: PedigreeSection) -> None:
        self.animals, self.groups = LabelCoder(), LabelCoder()
        self._table, self._columns, self._settings = table, columns, settings
        third = "mgs" if settings.kind == "sire-mgs" else "dam"
        self._prefixes = ["sire:", f"{third}:"] if settings.group_by_parent else ["", ""]
        self._rows_without_id: list[int] = []
        self._words: Counter[str] = Counter()
        self._without_id = self._group_rows = self._named_groups = 0

    def code(self, batch: tables.Batch) -> list[np.ndarray]:
        ids = batch.text[self._columns[0]]
        is_group = names_a_group(ids, self._settings)
        listed = known_animals(ids, self._words, is_group)
        without_id = np.flatnonzero(~listed & ~is_group)
        self._without_id += len(without_id)
        self._rows_without_id = [*self._rows_without_id, *(batch.first_row + without_id[:5]).tolist()][:5]
        self._group_rows += int(is_group.sum())
        coded = [self.animals.encode(ids, listed)]
        for column, prefix in zip(self._columns[1:], self._prefixes, strict=True):
            parents = batch.text[column]
            grouped = names_a_group(parents, self._settings)
            known = known_animals(parents, self._words, grouped)
            for row in np.flatnonzero(is_group & known)[:1]:
                raise InputError(
                    f"{self._table.locate([batch.first_row + row])[0]}: '{ids[row]}' has a parent, but the job "
                    "makes it a parent group. Change [pedigree] groups or group_prefix, or rename the animal.",
                    code="job-key",
                )
            codes = self.animals.encode(parents, known & listed)
            if (grouped := grouped & listed).any():
                self._named_groups += 1
                codes[grouped] = group_code(self.groups.encode(parents, grouped)[grouped])
            if self._settings.group_by and len(rows := np.flatnonzero(listed & (codes == UNKNOWN))):
                codes[rows] = self._formed_groups(batch, rows, prefix)
            coded.append(codes)
        return coded

    def _formed_groups(self, batch: tables.Batch, rows: np.ndarray, prefix: str) -> np.ndarray:
        prefix_text, colon, nothing, unknown = string_array([prefix, ":", "", UNKNOWN_GROUP])
        values = [batch.text[column].take(from_numpy(rows)) for column in self._settings.group_by]
        labels = pc.binary_join_element_wise(*values, colon).fill_null(unknown)
        return group_code(self.groups.encode(pc.binary_join_element_wise(prefix_text, labels, nothing)))

    def catch_all_groups(self) -> list[int]:
        """Return the parents of animals with no row: such an animal has no values to be grouped by."""
        if not self._settings.group_by:
            return [UNKNOWN, UNKNOWN]
        return group_code(self.groups.encode(string_array([p + UNKNOWN_GROUP for p in self._prefixes]))).tolist()

    def report(self, found: Findings) -> None:
        settings, name = self._settings, self._table.name
        report_unknown_words(name, self._words, found)
        found.counts["pedigree_rows_without_id"] = self._without_id
        if self._without_id:
            places = some_of(self._table.locate(self._rows_without_id), self._without_id)
            found.warn(
                "pedigree-rows-without-id", f"Left out {counted(self._without_id, 'row')} with no animal ID: {places}."
            )
        if self._group_rows:
            found.note(
                "rows-skipped", f"{name}: passed over {counted(self._group_rows, 'row')} listing a parent group."
            )
        if (settings.groups or settings.group_prefix) and not self._named_groups:
            raise InputError(
                f"{name}: no parent matches [pedigree] groups or group_prefix. Correct the key, or remove it.",
                code="job-key",
            )
        seen = self.groups.encode(string_array(settings.groups), insert=False)
        if unused := [label for label, code in zip(settings.groups, seen, strict=True) if code == UNKNOWN]:
            found.warn("groups-unused", f"{name}: no animal has these parent groups of the job: {some_of(unused)}.")
