"""Reads delimited text.

Arrow parses each block that is tidy. A block with anything unusual goes through the plain splitter,
which defines the right answer and words the complaints.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from bigeval.data.tables.arrays import string_array
from bigeval.data.tables.decoding import TextBlocks
from bigeval.data.tables.dialect import first_lines, split_head
from bigeval.data.tables.header import PADDING, Head, NamedColumns, filled_width
from bigeval.data.tables.options import ReadOptions
from bigeval.data.tables.part import Chunk, Part, shown
from bigeval.data.tables.row_filter import RowFilter
from bigeval.data.tables.splitting import BLANKS, Splitter
from bigeval.data.tables.tidy import TidyParser
from bigeval.errors import InputError, counted
from bigeval.findings import Finding, note

_UNTIDY_CHUNK_ROWS = 20_000


class DelimitedFile(Part):
    unit = "line"

    def __init__(self, path: Path, name: str, options: ReadOptions, wanted: NamedColumns) -> None:
        options.refuse(("sheet",), name, "a text file")
        self.name, self._path, self._options = name, path, options
        lines = first_lines(TextBlocks(path, name, options, []), options.skip or 0)
        self._delimiter, head = split_head(lines, name, options, wanted)
        self._head, self.layout = head, wanted.from_head(head)
        self.point_may_group = self._delimiter == ";" or (self._delimiter != "," and head.hints_at_grouping_points())
        self._width = self._row_width(head, dict(lines))

    def _row_width(self, head: Head, lines: dict[int, str]) -> int:
        """Return the number of cells that every row must have.

        Trailing delimiters count only when all rows have them: on one row, they may be the sign of a
        decimal comma that has pushed the other values along.
        """
        names = self.layout.names
        rows = head.data_rows(self.layout)
        rows_as_usual = [row for row in rows if len(row.cells) == head.width]
        if not rows_as_usual or head.width < filled_width(names):
            return len(names)
        if not any(any(row.cells[len(names) :]) for row in rows_as_usual):
            return head.width
        # R's write.table quotes a name for each row, and leaves that column out of the header.
        has_row_names = all(lines[row.first].startswith('"') and row.cells[0].isdigit() for row in rows)
        if has_row_names and head.width == len(names) + 1 and lines.get(self.layout.above, "").endswith('"'):
            names.insert(0, "")
            self.layout.note("file-layout", f"{self.name}: the first column has no header and was taken as row names.")
        return len(names)

    def chunks(self, columns: Sequence[int], notes: list[Finding]) -> Iterator[Chunk]:
        row_filter = RowFilter(self._head, self.layout)
        tidy = TidyParser(self._delimiter, len(self.layout.names), self._width, columns, row_filter)
        waiting, folded_rows = deque[tuple[int, bytes]](), list[int]()

        def handed_out() -> Iterator[tuple[int, bytes]]:
            for block in self._data_blocks(notes):
                waiting.append(block)
                yield block

        outcomes = ((waiting.popleft(), parsed) for parsed in self.spread(tidy.parse, handed_out()))
        for block, parsed in outcomes:
            if parsed:
                row_filter.empty += parsed[1]
                yield parsed[0]
            else:
                lines = _Lines(*block, (following for following, _ in outcomes))
                yield from self._parse_untidy(lines, columns, row_filter, folded_rows)
        notes += row_filter.notes()
        if folded_rows:
            notes.append(
                note(
                    "file-layout",
                    f"{self.name} line {folded_rows[0]} is the first row with a quoted cell that runs over "
                    "several lines. If it should not, look for a stray quotation mark.",
                )
            )

    def _data_blocks(self, notes: list[Finding]) -> Iterator[tuple[int, bytes]]:
        for first, block in TextBlocks(self._path, self.name, self._options, notes):
            start = 0
            while first <= self.layout.above and start < len(block):
                start, first = block.index(b"\n", start) + 1, first + 1
            if start < len(block):
                yield first, block[start:]

    def _parse_untidy(
        self, lines: "_Lines", columns: Sequence[int], row_filter: RowFilter, folded_rows: list[int]
    ) -> Iterator[Chunk]:
        splitter = Splitter(self._delimiter, self.name)
        places: list[int] = []
        values: dict[int, list[str]] = {index: [] for index in columns}
        while not lines.at_end_of_block:
            number, line = next(lines)
            cells = splitter.split(number, line, lines)
            if lines.number != number and not folded_rows:
                folded_rows.append(number)
            if row_filter.keeps(number, cells):
                if len(cells) != self._width or "".join(cells[len(self.layout.names) :]).strip(PADDING):
                    raise self._ragged(number, line, len(cells))
                places.append(number)
                for index, column in values.items():
                    column.append(cells[index])
            if places and (len(places) == _UNTIDY_CHUNK_ROWS or lines.at_end_of_block):
                yield Chunk(np.array(places), {index: string_array(values[index]) for index in columns})
                places, values = [], {index: [] for index in columns}

    def _ragged(self, number: int, line: str, count: int) -> InputError:
        expected = len(self.layout.names) if count == self._width else self._width
        if self._delimiter == BLANKS:
            remedy = "Write NA for a missing value, and put a value that has blanks in double quotes."
        elif count > expected:
            remedy = f"Put a value that holds {self._delimiter!r} in double quotes, or remove the extra cell."
        else:
            remedy = "Give every column a cell, even an empty one, or delete the line if it is not data."
        return InputError(
            f"{self.name} line {number} has {counted(count, 'cell')} instead of {expected}: {shown(line)}. "
            f"{remedy} If the delimiter is not {self._delimiter!r}, set {self._options.key('delimiter')}.",
            code="bad-row",
        )


class _Lines:
    """The numbered lines of a block. A quoted cell that outlasts the block draws in the next one."""

    def __init__(self, first: int, block: bytes, blocks: Iterator[tuple[int, bytes]]) -> None:
        self._blocks = blocks
        self._load(first, block)

    def _load(self, first: int, block: bytes) -> None:
        self.number, self._text, self._position = first - 1, block.decode(), 0

    @property
    def at_end_of_block(self) -> bool:
        return self._position == len(self._text)

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> tuple[int, str]:
        if self.at_end_of_block:
            self._load(*next(self._blocks))
        start = self._position
        self._position = self._text.index("\n", start) + 1
        self.number += 1
        return self.number, self._text[start : self._position - 1]
