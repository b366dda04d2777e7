"""Reads a delimited marker table: a row for each animal or for each marker, with calls as numbers or letters.

Tens of thousands of columns are too many for the column-wise reader of the records, so lines are parsed one by one.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from bigeval.data.genotypes.coding import Coding
from bigeval.data.genotypes.collector import Collector
from bigeval.data.genotypes.letters import pair_of
from bigeval.data.genotypes.raw import RawCalls, named_alleles, on_lines, text_lines
from bigeval.data.genotypes.table_form import Form, Known, sampled_columns, table_form
from bigeval.data.tables import ReadOptions
from bigeval.data.tables.arrays import string_array
from bigeval.data.tables.decoding import TextBlocks
from bigeval.data.tables.dialect import first_lines, split_head
from bigeval.data.tables.header import PADDING, Head, NamedColumns, filled_width, fold, is_number, uncommented
from bigeval.data.tables.part import Layout, shown
from bigeval.data.tables.row_filter import RowFilter
from bigeval.data.tables.splitting import BLANKS, Splitter
from bigeval.errors import InputError, counted
from bigeval.findings import Finding
from bigeval.job.column_names import names_an_animal
from bigeval.kernels.call_text import plain_numbers


def read_text_table(path: Path, options: ReadOptions, coding: Coding, scratch: IO[bytes], known: Known) -> RawCalls:
    name = path.name
    options.refuse(("sheet", "columns", "decimal"), name, "a marker table in text")
    top = first_lines(TextBlocks(path, name, options, []), options.skip or 0)
    delimiter, head = split_head(top, name, options, NamedColumns([]))
    layout = _layout(head, coding)
    names, notes = layout.names, layout.notes
    rows = [row.cells for row in head.data_rows(layout)]
    sample = {at: [row[at] for row in rows if len(row) >= len(names)] for at in sampled_columns(names)}
    form = table_form(name, names, sample, coding, known)
    splitter, row_filter = Splitter(delimiter, name), RowFilter(head, layout)
    leading, separator = form.columns[0], None if delimiter == BLANKS else delimiter.encode()
    may_be_plain = (
        delimiter.isascii() and not form.is_lettered and max([form.label, *form.described.values()]) < leading
    )
    collector = Collector(name, coding, scratch, len(form.columns), by_marker=form.by_marker)
    values, used = np.empty(len(names) - leading), np.array(form.columns) - leading
    labels, lines, described = list[str](), [], {key: list[str]() for key in form.described}

    def place(number: int, column: int) -> str:
        return f"{name} line {number}, {'animal' if form.by_marker else 'marker'} '{form.names[column]}'"

    for number, line in text_lines(path, options, notes):
        if number <= layout.above:
            continue
        *first, rest = line.split(separator, leading)
        is_plain = may_be_plain and len(first) == leading
        is_plain = is_plain and plain_numbers(np.frombuffer(rest, np.uint8), ord(delimiter), values)
        cells = splitter.split(number, delimiter.encode().join(first).decode() if is_plain else line.decode(), iter(()))
        # Only a row that may be a header, a total or empty is split in full for the filter.
        opening = cells[0].strip(PADDING) if cells else ""
        is_doubtful = not opening or fold(opening) in row_filter.folded_signs
        if is_doubtful and not row_filter.keeps(number, splitter.split(number, line.decode(), iter(()))):
            continue
        here = functools.partial(place, number)
        if is_plain and len(cells) == leading:
            collector.add_numbers(values if len(used) == len(values) else values[used], here)
        else:
            cells = splitter.split(number, line.decode(), iter(())) if is_plain else cells
            if len(cells) < len(names) or "".join(cells[len(names) :]).strip(PADDING):
                raise InputError(
                    f"{name} line {number} has {counted(len(cells), 'cell')} instead of {len(names):,}: "
                    f"{shown(line.decode())}. Give every column a cell, with NA for a missing call.",
                    code="genotype-file",
                )
            collector.add_cells([cells[at] for at in form.columns], here, lettered=form.is_lettered)
        for target, at in ((labels, form.label), *((described[key], at) for key, at in form.described.items())):
            target.append(cells[at].strip(PADDING))
        lines.append(number)
    if not labels:
        raise InputError(f"{name} has column names but no rows of data. Export it again.", code="genotype-file")
    notes += row_filter.notes()
    raw = finish_table(collector, form, labels, described, on_lines(path, lines), notes)
    raw.names_markers = layout.header is not None
    return raw


def finish_table(
    collector: Collector,
    form: Form,
    labels: list[str],
    described: dict[str, list[str]],
    place: Callable[[int], str],
    notes: list[Finding],
) -> RawCalls:
    """`labels`, `described` and `place` are by row of the table."""
    notes += form.notes
    if not form.by_marker:
        return collector.finish(string_array(labels), form.names, place, notes, form.alleles)
    alleles = named_alleles(described[key] for key in ("allele", "other") if key in described)
    return collector.finish(
        string_array(form.names),
        labels,
        lambda animal: f"{collector.name} column {form.columns[animal] + 1}",
        notes,
        alleles or None,
        described.get("chromosome", ()),
    )


def _layout(head: Head, coding: Coding) -> Layout:
    """The header is the first row that is about as wide as the data, unless it holds calls."""

    def is_value(cell: str) -> bool:
        return is_number(cell) or pair_of(cell, ()) is not None

    width = head.used_width()
    wide = (
        index
        for index in head.candidates()
        if len(head.rows[index].cells) >= width - 1 and filled_width(head.rows[index].cells) >= min(2, width)
        if not head.is_comment(index) or filled_width(head.rows[index].cells) == width
    )
    index = next(wide, 0)
    row = head.rows[index]
    # Numbers such as 1, 2, 3 name markers, and a bad call or two do not make a row a header.
    cells = row.cells[1:]
    has_calls = all(map(coding.is_call, cells)) and not names_an_animal(row.cells[0]) and bool(row.cells[0])
    has_calls |= 2 * len(set(cells)) < len(cells) and sum(map(is_value, cells)) > len(cells) / 2
    if head.options.header is False or (head.options.header is None and has_calls):
        layout = head.without_header(index, ["id", *map(str, range(1, width))])
        layout.note("file-layout", f"{head.name} has no header, so its markers are numbered from 1.")
        return layout
    names = uncommented(row.cells[: filled_width(row.cells)])
    # R's write.table leaves the column of row names out of the header.
    if len(names) == width - 1 and len(row.cells) < head.width and not names_an_animal(names[0]):
        names.insert(0, "")
    return Layout(names, row.cells, row.last, head.title_notes(index))
