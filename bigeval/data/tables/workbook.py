"""Reads one sheet of an Excel workbook."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from bigeval.data.tables.cells import cell_text
from bigeval.data.tables.header import HEAD_ROWS, PADDING, Head, NamedColumns, Row, fold
from bigeval.data.tables.options import ReadOptions
from bigeval.data.tables.part import Chunk, Layout, Part, shown
from bigeval.data.tables.row_filter import RowFilter
from bigeval.data.tables.typed import mixed_column
from bigeval.data.tables.workbook_scan import UNCALCULATED, scan_workbook
from bigeval.errors import InputError, counted, did_you_mean, some_of
from bigeval.findings import Finding, note

_CHUNK_ROWS = 20_000


@contextmanager
def _blaming_the_workbook(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit, MemoryError):
        raise
    # A panic in the reader's Rust code is not an Exception.
    except BaseException as error:
        raise InputError(
            f"{name} cannot be read as a workbook ({error}). It may be damaged, cut short or protected by a "
            "password. Save it again as xlsx or CSV.",
            code="file-damaged",
        ) from None


def _opened(path: Path, name: str) -> tuple[Any, dict[str, Any]]:
    """Return the book, and what its reader would hide."""
    from python_calamine import CalamineWorkbook

    with _blaming_the_workbook(name), path.open("rb") as file:
        hidden = scan_workbook(path, name)
        return CalamineWorkbook.from_filelike(file), hidden


def _worksheets(book: Any) -> list[str]:
    return [sheet.name for sheet in book.sheets_metadata if "WorkSheet" in str(sheet.typ)]


def sheet_titles(path: Path) -> list[str]:
    return _worksheets(_opened(path, path.name)[0])


class Workbook(Part):
    # Excel keeps 15 digits, and turns any further ones into zeros.
    exact_below = 1e15

    def __init__(self, path: Path, name: str, options: ReadOptions, wanted: NamedColumns) -> None:
        options.refuse(("encoding", "delimiter"), name, "a workbook")
        self.name, self._options = name, options
        book, hidden = _opened(path, name)
        self._sheet, self.layout = self._choose_sheet(book, wanted)
        self._hidden = hidden.get(self._sheet.name, {})
        if len(book.sheet_names) > 1 and options.sheet is None:
            self.layout.notes.insert(0, note("file-layout", f"{name}: read the sheet {shown(self._sheet.name)}."))

    def _titles(self, book: Any) -> list[str]:
        titles, given = _worksheets(book), self._options.sheet
        if given is None:
            return titles
        chosen = [title for title in titles if title == given] or [t for t in titles if fold(t) == fold(given)]
        if not chosen:
            raise InputError(
                f"{self.name} has no sheet '{given}'.{did_you_mean(given, titles)} Set "
                f"{self._options.key('sheet')} to one of {some_of([shown(t) for t in titles], most=30)}.",
                code="layout-unclear",
            )
        return chosen

    def _choose_sheet(self, book: Any, wanted: NamedColumns) -> tuple[Any, Layout]:
        """Take the one sheet that has the columns. Sheets that show more of the header go first."""
        candidates = []
        for title in self._titles(book):
            with _blaming_the_workbook(self.name):
                sheet = book.get_sheet_by_name(title, load_merged_cells=True)
            if (head := self._head(sheet)).rows:
                candidates.append((max(wanted.score(row.cells) for row in head.rows), sheet, head))
        if not candidates:
            where = f"The sheet '{self._options.sheet}' of " if self._options.sheet else ""
            raise InputError(
                f"{where}{self.name} is empty. Check the path, or save the workbook again.", code="file-empty"
            )
        candidates.sort(key=lambda candidate: -candidate[0])
        fitting, failures = [], []
        for score, sheet, head in candidates:
            try:
                layout = wanted.from_head(head)
            except InputError as error:
                failures.append((score, sheet.name, error))
            else:
                fitting.append((score, sheet, layout, head.rows[-1].last > layout.above))
        fitting = [each for each in fitting if each[3]] or fitting[:1]
        if len(fitting) > 1:
            titles = [sheet.name for _, sheet, _, _ in fitting]
            choose = self._options.key(f'sheet = "{titles[0]}"')
            raise InputError(
                f"{self.name} has several sheets that could hold the {self._options.role}: "
                f"{some_of([shown(title) for title in titles])}. Choose one, as in {choose}.",
                code="layout-unclear",
            )
        # A sheet that looks at least as right, but has a fault, must not lose by default.
        if failures and (not fitting or failures[0][0] >= max(fitting[0][0], 1)):
            _, title, failure = failures[0]
            which = f" This is the sheet {shown(title)}; {self._options.key('sheet')} picks another."
            raise InputError(f"{failure}{which if len(candidates) > 1 else ''}", code="layout-unclear")
        return fitting[0][1], fitting[0][2]

    def _numbered_rows(self, sheet: Any) -> Iterator[tuple[int, list[Any]]]:
        """Yield rows from row 1, each starting at the first column that the sheet uses."""
        if sheet.start is not None:
            with _blaming_the_workbook(self.name):
                for number, cells in enumerate(sheet.iter_rows(), 1):
                    yield number, cells[-sheet.width :]

    def _head(self, sheet: Any) -> Head:
        rows = (
            Row(number, number, [cell_text(cell).strip(PADDING) for cell in cells])
            for number, cells in self._numbered_rows(sheet)
            if number > (self._options.skip or 0)
        )
        filled = list(islice((row for row in rows if any(row.cells)), HEAD_ROWS))
        return Head(self.name, self.unit, filled, self._options)

    def _data_rows(self, columns: Sequence[int], notes: list[Finding]) -> Iterator[tuple[int, list[Any]]]:
        row_filter = RowFilter(self._head(self._sheet), self.layout)
        left = self._sheet.start[1]
        merged_from = {
            (top + 1, column - left): bottom + 1
            for (top, column), (bottom, _) in self._sheet.merged_cell_ranges or ()
            if bottom > top
        }
        merged: dict[int, tuple[int, Any]] = {}
        filled = 0
        for number, cells in self._numbered_rows(self._sheet):
            if number <= self.layout.above:
                continue
            for index, text in self._hidden.get(number, ()):
                if 0 <= index - left < len(cells):
                    cells[index - left] = text
            if not row_filter.keeps(number, [cell if isinstance(cell, str) else "0" for cell in cells]):
                continue
            for index in columns if merged_from else ():
                if (number, index) in merged_from:
                    merged[index] = merged_from[number, index], cells[index]
                elif index in merged and number <= merged[index][0]:
                    cells[index] = merged[index][1]
                    filled += 1
            yield number, cells
        notes += row_filter.notes()
        if filled:
            notes.append(
                note("file-layout", f"{self.name}: filled {counted(filled, 'cell')} from the merged cell above.")
            )

    def chunks(self, columns: Sequence[int], notes: list[Finding]) -> Iterator[Chunk]:
        rows = ((number, [cells[i] for i in columns]) for number, cells in self._data_rows(columns, notes))
        while some := list(islice(rows, _CHUNK_ROWS)):
            chunk = Chunk(np.array([number for number, _ in some]), {})
            for position, index in enumerate(columns):
                values = [cells[position] for _, cells in some]
                chunk.columns[index], chunk.typed_numbers[index] = mixed_column(values)
                if self._hidden and UNCALCULATED in values:
                    raise InputError(
                        f"{self.name} row {some[values.index(UNCALCULATED)][0]}, column "
                        f"'{self.layout.names[index]}': the formula has no stored result. "
                        "Open the workbook in a spreadsheet program and save it again.",
                        code="bad-cell",
                    )
            yield chunk
