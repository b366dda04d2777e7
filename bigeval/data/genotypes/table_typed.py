"""Reads a marker table that has columns: a Parquet file, a workbook, or a table in memory. A column is a line."""

import functools
from typing import IO

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.coding import Coding
from bigeval.data.genotypes.collector import Collector
from bigeval.data.genotypes.raw import RawCalls
from bigeval.data.genotypes.table_form import Known, sampled_columns, table_form
from bigeval.data.genotypes.table_text import finish_table
from bigeval.data.tables.arrays import to_floats
from bigeval.data.tables.cells import TextCleaner, cell_text, decoded
from bigeval.data.tables.header import HEAD_ROWS, PADDING
from bigeval.data.tables.numbers import typed_numbers
from bigeval.data.tables.part import BadCell, Chunk, Part
from bigeval.errors import InputError

_CELLS_AT_ONCE = 1 << 20


def read_typed_table(table: Part, coding: Coding, scratch: IO[bytes], known: Known) -> RawCalls:
    names, notes = table.layout.names, table.layout.notes
    head = next(table.chunks(sampled_columns(names), []), None) if len(names) > 1 else None
    if head is None:
        raise InputError(
            f"{table.name} is empty. Give a row for each animal: its ID, and then a column a marker.",
            code="genotype-file",
        )
    form = table_form(
        table.name, names, {at: _cells(each[:HEAD_ROWS]) for at, each in head.columns.items()}, coding, known
    )
    chunks = list(table.chunks(sorted({form.label, *form.described.values(), len(names) - 1}), notes))
    rows = np.concatenate([chunk.places for chunk in chunks])
    labels = [label or "" for chunk in chunks for label in _labels(table, chunk, form.label).to_pylist()]
    described = {
        key: [cell for chunk in chunks for cell in _cells(chunk.columns[at])] for key, at in form.described.items()
    }

    def place(row: int) -> str:
        return table.place(rows[row])

    def cell(column: int, start: int, row: int) -> str:
        return f"{place(start + row)}, {'animal' if form.by_marker else 'marker'} '{names[column]}'"

    collector = Collector(table.name, coding, scratch, len(rows), by_marker=not form.by_marker)
    step = max(1, _CELLS_AT_ONCE // len(rows))
    for first in range(0, len(form.columns), step):
        chunks = list(table.chunks(some := form.columns[first : first + step], []))
        starts = np.cumsum([0, *(len(chunk.places) for chunk in chunks)])
        for column in some:
            here = functools.partial(cell, column, 0)
            if form.is_lettered:
                cells = [each for chunk in chunks for each in _cells(chunk.columns[column])]
                collector.add_cells(cells, here, lettered=True)
                continue
            places = (functools.partial(cell, column, start) for start in starts)
            pieces = [_numbers(chunk.columns[column], coding, at) for chunk, at in zip(chunks, places, strict=False)]
            collector.add_numbers(np.concatenate(pieces), here)
    return finish_table(collector, form, labels, described, place, notes)


def _cells(array: pa.Array) -> list[str]:
    return ["" if value is None else cell_text(value).strip(PADDING) for value in array.to_pylist()]


def _numbers(array: pa.Array, coding: Coding, place: functools.partial[str]) -> np.ndarray:
    try:
        array = decoded(array)
        if array.type == pa.string():
            return coding.numbers([text or "" for text in array.to_pylist()], place)
        return to_floats(array.cast(pa.float64())) if array.type == pa.float32() else typed_numbers(array)
    except BadCell as error:
        raise InputError(f"{place(error.row)}: {error}", code="genotype-calls") from None


def _labels(table: Part, chunk: Chunk, column: int) -> pa.Array:
    try:
        return TextCleaner(()).labels(table, chunk, column, table.layout.names[column])
    except BadCell as error:
        raise InputError(f"{table.place(chunk.places[error.row])}, the ID: {error}", code="genotype-file") from None
