"""Finds the header among the first rows of a text file or sheet, and columns by their names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

from bigeval.data.tables.options import ReadOptions
from bigeval.data.tables.part import Layout, shown
from bigeval.errors import InputError, counted, did_you_mean, some_of, toml_list
from bigeval.findings import Finding, note

HEAD_ROWS = 200
PADDING = " \t\n\r\v\f\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff"

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*+([eE][-+]?\d+)?")
_DECIMAL_COMMA = re.compile(r"-?[\d.]+,\d+")
_GROUPED_BY_POINTS = re.compile(r"-?[1-9]\d{0,2}(\.\d{3})*")


class Row(NamedTuple):
    """A row that is not empty, with its trimmed cells and the lines on which it starts and ends."""

    first: int
    last: int
    cells: list[str]


def fold(name: str) -> str:
    """Reduce a column name to what matters when matching it."""
    return " ".join(unicodedata.normalize("NFKC", name.strip(PADDING)).casefold().split())


def find_column(wanted: str, names: Sequence[str], where: str, hint: str = "") -> int:
    found = [index for index, name in enumerate(names) if name == wanted]
    found = found or [index for index, name in enumerate(names) if fold(name) == fold(wanted)]
    if not found:
        listed = some_of([shown(name) for name in names if name], most=30)
        raise InputError(
            f"{where} has no column '{wanted}'.{did_you_mean(wanted, names[:1000])} Its columns are {listed}.{hint}",
            code="column-not-found",
        )
    if len(found) > 1:
        listed = some_of([f"{shown(names[index])} (column {index + 1})" for index in found])
        raise InputError(
            f"{where} has more than one column that fits '{wanted}': {listed}. Rename one.", code="column-not-found"
        )
    return found[0]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def has_digit(cell: str) -> bool:
    return any(character.isdigit() for character in cell)


def counts_rows(cells: list[str]) -> bool:
    """Tell whether a column only numbers its rows, from 0 as pandas does or from 1 as R does."""
    return cells in ([str(row + first) for row in range(len(cells))] for first in (0, 1))


def filled_width(cells: list[str]) -> int:
    """Count the cells up to the last that is not empty."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1]), 0)


def uncommented(cells: list[str]) -> list[str]:
    """Drop the # that NumPy and PLINK put before a header."""
    return [cells[0].removeprefix("#").strip(), *cells[1:]]


@dataclass
class Head:
    """The first rows of a table, and what they show about its form."""

    name: str
    unit: str
    rows: list[Row]
    options: ReadOptions
    # The usual number of cells, taken from the later rows to be clear of titles.
    width: int = field(init=False)

    def __post_init__(self) -> None:
        widths = Counter(len(row.cells) for row in self.rows[len(self.rows) // 2 :])
        self.width = widths.most_common(1)[0][0] if widths else 0

    def place(self, index: int) -> str:
        return f"{self.name} {self.unit} {self.rows[index].first}"

    def quote(self, index: int) -> str:
        return shown(" ".join(cell for cell in self.rows[index].cells if cell))

    def is_unknown(self, cell: str) -> bool:
        return cell in ("", "0", "NA", "NaN", "nan", ".") or cell in self.options.missing

    def candidates(self) -> range:
        """Return the rows that could be the header."""
        return range(min(len(self.rows), 1) if self.options.skip is not None else len(self.rows))

    def used_width(self) -> int:
        """Return the usual number of cells, less those at the end that no row fills."""
        return max((filled_width(row.cells) for row in self.rows if len(row.cells) == self.width), default=0)

    def data_rows(self, layout: Layout) -> list[Row]:
        return [row for row in self.rows if row.first > layout.above and row.cells != layout.header]

    def fits_column(self, cell: str, column: int, below: int) -> bool:
        """Tell whether a cell is a number, or has a digit, if that holds for the column under row `below`."""
        values = [row.cells[column] for row in self.rows[below + 1 :] if len(row.cells) == self.width]
        values = [value for value in values if not self.is_unknown(value)]
        if self.is_unknown(cell) or not values:
            return True
        return all(test(cell) or not all(map(test, values)) for test in (is_number, has_digit))

    def is_comment(self, index: int) -> bool:
        """Tell "# exported today" from a row whose ID is "#12"."""
        cells = self.rows[index].cells
        has_values = len(cells) == self.width and all(
            cell and (has_digit(cell) or self.is_unknown(cell)) for cell in cells[1:3]
        )
        return cells[0].startswith("#") and not has_values and not self.rows[-1].cells[0].startswith("#")

    def resembles_data(self, index: int, below: int) -> bool:
        cells = self.rows[index].cells
        if len(cells) != self.width or self.is_comment(index):
            return False
        return all(self.fits_column(cell, column, below) for column, cell in enumerate(cells[:50]))

    def hints_at_grouping_points(self) -> bool:
        """Tell whether there are decimal commas, or a column such as 950, 8.421, 10.230."""
        rows = [row.cells for row in self.rows if len(row.cells) == self.width]
        for column in islice(zip(*rows, strict=True), 1000):
            numbers = [cell for cell in column if is_number(cell) and not self.is_unknown(cell)]
            if any(_DECIMAL_COMMA.fullmatch(cell) for cell in numbers):
                return True
            is_mixed = len({"." in cell for cell in numbers}) == 2
            if is_mixed and all(_GROUPED_BY_POINTS.fullmatch(cell) for cell in numbers):
                return True
        return False

    def best_header(self, scores: Sequence[int]) -> int:
        """Return the first row with the top score, preferring one as wide as the data."""
        top = max(scores)
        best = [index for index, score in enumerate(scores) if score == top]
        as_wide = [index for index in best if len(self.rows[index].cells) == self.width]
        # A later candidate that only repeats the first is no better.
        if as_wide and self.rows[as_wide[0]].cells[:2] != self.rows[best[0]].cells[:2]:
            return as_wide[0]
        return best[0]

    def title_notes(self, count: int) -> list[Finding]:
        message = f"{self.name}: skipped {counted(count, 'title ' + self.unit)}, starting {self.quote(0)}."
        return [note("rows-skipped", message)] if count else []

    def with_header(self, index: int) -> Layout:
        for above in range(index):
            cells = self.rows[above].cells
            is_filled = sum(map(bool, cells)) > 1 or is_number(cells[0])
            if is_filled and self.resembles_data(above, index):
                skip = self.options.key(f"skip = {self.rows[index].first - 1}")
                raise InputError(
                    f"{self.place(above)} ({self.quote(above)}) looks like data, but stands above the header "
                    f"on {self.unit} {self.rows[index].first}. Move the header to the top or, to leave out "
                    f"all that is above it, set {skip}.",
                    code="layout-unclear",
                )
        row = self.rows[index]
        return Layout(uncommented(row.cells), row.cells, row.last, self.title_notes(index))

    def names_with_row_names(self, index: int) -> list[str]:
        """R's write.table leaves the column of row names out of the header."""
        cells, below = self.rows[index].cells, self.rows[index + 1 :]
        is_short = (
            bool(below)
            and all(len(row.cells) == len(cells) + 1 for row in below)
            and any(row.cells[-1] for row in below)
        )
        return [""] * is_short + uncommented(cells)

    def without_header(self, index: int, names: list[str]) -> Layout:
        return Layout(names, None, self.rows[index].first - 1, self.title_notes(index))

    def with_given_columns(self, columns: Sequence[str]) -> Layout:
        key = self.options.key
        used = self.used_width()
        if not used <= len(columns) <= self.width:
            raise InputError(
                f"{key('columns')} has {counted(len(columns), 'name')}, but {self.name} has "
                f"{counted(self.width, 'column')}. Name every column, in order.",
                code="layout-unclear",
            )
        first = self.rows[0]
        if self.options.header:
            return Layout(list(columns), first.cells, first.last)
        if self.options.header is None:
            if [fold(cell) for cell in uncommented(first.cells)[: len(columns)]] == list(map(fold, columns)):
                message = f"{self.place(0)} repeats the names in {key('columns')} and was read as the header."
                return Layout(list(columns), first.cells, first.last, [note("file-layout", message)])
            shares_a_name = not {fold(cell) for cell in first.cells}.isdisjoint(map(fold, columns))
            has_values = any(is_number(cell) or (cell and self.is_unknown(cell)) for cell in first.cells)
            if shares_a_name or not (has_values or self.resembles_data(0, 0)):
                raise InputError(
                    f"{self.place(0)} ({self.quote(0)}) does not look like data. If it is a header that "
                    f"{key('columns')} replaces, set `header = true`; if it is a title, set `skip`; "
                    "if it is data, set `header = false`.",
                    code="layout-unclear",
                )
        return self.without_header(0, list(columns))


class NamedColumns:
    """Finds a table by the names of the columns that the job uses."""

    least_width = 2

    def __init__(self, needed: Sequence[str], ids: Sequence[str] = ()) -> None:
        self.needed, self._ids = list(needed), ids
        self._folded = set(map(fold, needed))

    def ids_in(self, layout: Layout) -> Sequence[str]:
        """Return the columns that hold animals."""
        return layout.roles or self._ids

    def score(self, cells: list[str]) -> int:
        """Count the signs that these cells are the header."""
        return len(self._folded.intersection(map(fold, [*uncommented(cells), cells[0]])))

    def from_names(self, layout: Layout, where: str, hint: str = "") -> Layout:
        """Complete a layout whose names are known."""
        if layout.header and layout.header[0].startswith("#") and fold(layout.header[0]) in self._folded:
            layout.names[0] = layout.header[0]
        for name in self.needed:
            find_column(name, layout.names, where, hint)
        return layout

    def scores(self, head: Head) -> list[int]:
        return [self.score(head.rows[index].cells) for index in head.candidates()]

    def from_head(self, head: Head) -> Layout:
        if head.options.columns is not None:
            return self.from_names(head.with_given_columns(head.options.columns), head.name)
        return self._detected(head, self.scores(head))

    def _detected(self, head: Head, scores: list[int]) -> Layout:
        """Work out the layout where the job does not name the columns."""
        options = head.options
        name_them = "name its columns, as in " + options.key('columns = ["id", "herd", "weight"]')
        if options.header is False:
            raise InputError(
                f"{options.key('header')} is false for {head.name}, so {name_them}.", code="layout-unclear"
            )
        index = head.best_header(scores)
        hint = "" if scores[index] else f" If the file has no header, {name_them}."
        # A missing column is the more useful complaint, so it goes before any about the rows above.
        cells = head.rows[index].cells
        names, notes = self._with_row_names(head, index) if scores[index] else (uncommented(cells), [])
        self.from_names(Layout(names, cells), head.name, hint)
        layout = head.with_header(index)
        return self.from_names(replace(layout, names=names, notes=layout.notes + notes), head.name)

    def _with_row_names(self, head: Head, index: int) -> tuple[list[str], list[Finding]]:
        """R and pandas save IDs as row names, in a first column that has no name. They save row numbers alike."""
        written = uncommented(head.rows[index].cells)
        names = head.names_with_row_names(index)
        lacking = {fold(name): name for name in self.needed if fold(name) not in map(fold, written)}
        if names[0] or len(lacking) != 1:
            return written, []
        (name,) = lacking.values()
        values = [row.cells[0] for row in head.rows[index + 1 :]]
        # Unlike in `counts_rows`, there may be gaps: a subset keeps the numbers that its rows had.
        may_count_rows = all(map(str.isdecimal, values)) and values == sorted(values, key=float)
        may_be_values = name not in self._ids and not any(map(str.isalpha, "".join(values)))
        if may_count_rows or may_be_values or did_you_mean(name, written):
            setting = head.options.key(f"columns = {toml_list([name, *names[1:]])}")
            hint = f" Its first column has no name. If that is '{name}', set {setting} and `header = true`."
            find_column(name, written, head.name, hint)
        told = note("file-layout", f"{head.name}: took the first column, which has no name, as '{name}'.")
        return [name, *names[1:]], [told]


class AnyColumns(NamedColumns):
    """Finds a table whose names are not known yet. A title is told from the header by its empty cells."""

    def __init__(self) -> None:
        super().__init__([])

    def scores(self, head: Head) -> list[int]:
        half = head.used_width() / 2
        return [sum(map(bool, head.rows[index].cells)) > half for index in head.candidates()]
