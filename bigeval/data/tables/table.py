"""A table of one or many files, read as batches of clean columns."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa

from bigeval.data.tables import arrays
from bigeval.data.tables.cells import TextCleaner, decoded
from bigeval.data.tables.delimited import DelimitedFile
from bigeval.data.tables.header import AnyColumns, NamedColumns, find_column, fold
from bigeval.data.tables.numbers import NumberParser, typed_numbers
from bigeval.data.tables.options import ReadOptions
from bigeval.data.tables.part import BadCell, Chunk, Part
from bigeval.data.tables.pedigree_header import PedigreeColumns
from bigeval.data.tables.sources import Source, files_of, is_path, kind_of, partition_of, source_name
from bigeval.data.tables.typed import MemoryTable, ParquetFile
from bigeval.data.tables.workbook import Workbook
from bigeval.errors import InputError
from bigeval.findings import Finding, note
from bigeval.runtime.threads import Spread

BATCH_ROWS = 200_000
BATCH_BYTES = 24 << 20


@dataclass
class Batch:
    """Consecutive rows. Text is trimmed, and null where missing; numbers are float64, NaN where missing."""

    first_row: int
    size: int
    text: dict[str, pa.StringArray]
    numbers: dict[str, np.ndarray]


class Table:
    """Made by `open_table` or `open_pedigree`. `notes` is complete once `batches` is exhausted."""

    def __init__(self, source: Source, options: ReadOptions, wanted: NamedColumns) -> None:
        options.validate()
        self.name = source_name(source, options.role)
        self._options, self._wanted = options, wanted
        self._files = files_of(source) if is_path(source) else []
        self._source = source
        self._root = os.path.commonpath([file.absolute().parent for file in self._files] or [Path()])
        self._first: Part = (
            self._open(self._files[0]) if self._files else MemoryTable(source, self.name, options, wanted)
        )
        self.notes: list[Finding] = list(self._first.layout.notes)
        self.layout = self._first.layout

    @property
    def has_header(self) -> bool:
        return self.layout.header is not None or isinstance(self._first, ParquetFile | MemoryTable)

    @property
    def columns(self) -> list[str]:
        return list(self._first.layout.names)

    def _open(self, path: Path) -> Part:
        name = path.absolute().relative_to(self._root).as_posix()
        kind = kind_of(path)
        if kind == "workbook":
            return Workbook(path, name, self._options, self._wanted)
        if kind == "parquet":
            return ParquetFile(path, name, self._options, self._wanted, partition_of(path, self._source))
        return DelimitedFile(path, name, self._options, self._wanted)

    def _parts(self) -> Iterator[Part]:
        yield self._first
        for path in self._files[1:]:
            part = self._open(path)
            if _pedigree_form(part) != _pedigree_form(self._first):
                raise InputError(
                    f"{part.name} and {self._first.name} do not have the same header names for the animal "
                    f"and its parents. Give all files of {self.name} the same header.",
                    code="layout-unclear",
                )
            yield part

    def batches(self, text: Sequence[str], numbers: Sequence[str], spread: Spread = map) -> Iterator[Batch]:
        """Stream the named columns from the start. A column may be in both lists."""
        return _regrouped(self._pieces(text, numbers, spread))

    def _pieces(self, text: Sequence[str], numbers: Sequence[str], spread: Spread) -> Iterator[Batch]:
        self.notes.clear()
        rows = 0
        for part in self._parts():
            self.notes += part.layout.notes
            converter = _Converter(part, self._options, text, numbers, self._wanted.ids_in(part.layout))
            rows_before, part.spread = rows, spread
            for chunk in part.chunks(converter.columns, self.notes):
                yield converter.convert(chunk, rows)
                rows += len(chunk.places)
            self.notes += converter.notes()
            if rows == rows_before and len(self._files) > 1:
                self.notes.append(note("rows-skipped", f"{part.name} has no rows of data."))
        if not rows:
            raise InputError(f"{self.name} has column names but no rows of data. Export it again.", code="file-empty")

    def locate(self, rows: Sequence[int]) -> list[str]:
        """Name the file and line of data rows, counted from 0. This reads the table again."""
        pending = sorted({int(row) for row in rows}, reverse=True)
        places: dict[int, str] = {}
        first = 0
        chunks = ((part, chunk) for part in self._parts() for chunk in part.chunks([], []))
        while pending and (step := next(chunks, None)):
            part, chunk = step
            while pending and pending[-1] < first + len(chunk.places):
                row = pending.pop()
                places[row] = part.place(chunk.places[row - first])
            first += len(chunk.places)
        return [places.get(int(row), f"{self.name} data row {row + 1}") for row in rows]


def _pedigree_form(part: Part) -> tuple[list[str], bool] | None:
    layout = part.layout
    is_headerless = layout.header is None and not isinstance(part, ParquetFile)
    return layout.roles and ([fold(name) for name in layout.roles], is_headerless)


class _Converter:
    """Turns the raw chunks of one file into batches."""

    def __init__(
        self, part: Part, options: ReadOptions, text: Sequence[str], numbers: Sequence[str], ids: Sequence[str]
    ) -> None:
        self._part, self._options, self._ids = part, options, ids
        self._text = {name: find_column(name, part.layout.names, part.name) for name in text}
        self._numbers = {name: find_column(name, part.layout.names, part.name) for name in numbers}
        self.columns = sorted({*self._text.values(), *self._numbers.values()})
        self._cleaner = TextCleaner(options.missing)
        self._parser = NumberParser(options, part.point_may_group)

    @contextmanager
    def _placing(self, chunk: Chunk, column: str) -> Iterator[None]:
        try:
            yield
        except BadCell as error:
            place = self._part.place(chunk.places[error.row])
            raise InputError(f"{place}, column '{column}': {error}", code="bad-cell") from None

    def convert(self, chunk: Chunk, first_row: int) -> Batch:
        batch = Batch(first_row, len(chunk.places), {}, {})
        for name, index in self._text.items():
            with self._placing(chunk, name):
                batch.text[name] = self._cleaner.labels(self._part, chunk, index, name, has_ids=name in self._ids)
        written = {}
        for name, index in self._numbers.items():
            with self._placing(chunk, name):
                array = decoded(chunk.columns[index])
                if array.type != pa.string():
                    batch.numbers[name] = self._parser.finished(typed_numbers(array))
                    continue
                if index in chunk.typed_numbers:
                    array = arrays.null_where(array, ~np.isnan(chunk.typed_numbers[index]))
                written[name] = self._cleaner.trimmed(array)
        if self._numbers and not written:
            self._options.refuse(("decimal",), self._part.name, "a table of typed numbers")
        self._parser.statistics(list(written.values()))
        for name, array in written.items():
            with self._placing(chunk, name):
                values = self._parser.parse(array)
                if (typed := chunk.typed_numbers.get(self._numbers[name])) is not None:
                    values = np.where(np.isnan(typed), values, typed)
                batch.numbers[name] = self._parser.finished(values)
        return batch

    def notes(self) -> list[Finding]:
        return self._parser.notes(self._part.name) + self._cleaner.notes(self._part.name)


def _regrouped(pieces: Iterable[Batch]) -> Iterator[Batch]:
    """Even out the sizes, which so far follow the blocks of the files."""
    held: list[Batch] = []
    rows = size = 0
    for piece in pieces:
        start = 0
        while start < piece.size:
            stop = min(piece.size, start + BATCH_ROWS - rows)
            text = {name: array[start:stop] for name, array in piece.text.items()}
            numbers = {name: values[start:stop] for name, values in piece.numbers.items()}
            held.append(Batch(piece.first_row + start, stop - start, text, numbers))
            rows += stop - start
            size += sum(column.nbytes for column in (*text.values(), *numbers.values()))
            start = stop
            if rows == BATCH_ROWS or size >= BATCH_BYTES:
                yield _joined(held)
                held, rows, size = [], 0, 0
    if held:
        yield _joined(held)


def _joined(pieces: list[Batch]) -> Batch:
    first = pieces[0]
    return Batch(
        first.first_row,
        sum(piece.size for piece in pieces),
        {name: pa.concat_arrays([piece.text[name] for piece in pieces]) for name in first.text},
        {name: np.concatenate([piece.numbers[name] for piece in pieces]) for name in first.numbers},
    )


def open_table(source: Source, options: ReadOptions, needed: Sequence[str], ids: Sequence[str] = ()) -> Table:
    """Open a table that must have the `needed` columns, whatever their case and padding. `ids` hold animals."""
    return Table(source, options, NamedColumns(needed, ids) if needed else AnyColumns())


def open_pedigree(
    source: Source,
    options: ReadOptions,
    *,
    animal: str | None,
    sire: str | None,
    dam: str | None,
    extra: Sequence[str] = (),
    third: Literal["dam", "mgs"] = "dam",
) -> tuple[Table, tuple[str, str, str]]:
    """Open a pedigree, and return the names of its animal, sire and dam (or maternal grandsire) columns."""
    table = Table(source, options, PedigreeColumns((animal, sire, dam), extra, third))
    assert table.layout.roles
    return table, table.layout.roles
