"""Splits lines into cells in plain Python: for the top of a file, and for blocks that are not tidy."""

import re
from collections.abc import Iterator

from bigeval.data.tables.part import shown
from bigeval.errors import InputError

BLANKS = " "
MAX_LINES_IN_CELL = 1000

_BLANK_RUN = re.compile(r"[ \t]+")


class Splitter:
    """Follows RFC 4180, and also allows blanks around quotes and Excel's ="007"."""

    def __init__(self, delimiter: str, name: str) -> None:
        self._delimiter, self._name = delimiter, name
        if delimiter == BLANKS:
            padding, end, plain = "", r"[ \t]+|\Z", r"[^ \t]*"
        else:
            escaped = re.escape(delimiter)
            padding = " *+" if delimiter == "\t" else r"[ \t]*+"
            end, plain = rf"{escaped}|\Z", rf"[^{escaped}]*"
        self._opening = re.compile(rf'{padding}=?"')
        self._inside = re.compile(r'(?:[^"]++|"")*+')
        self._closing = re.compile(rf'"{padding}({end})')
        self._plain = re.compile(rf"({plain})({end})")

    def split(self, number: int, line: str, following: Iterator[tuple[int, str]]) -> list[str]:
        """Return the cells of a row. A quoted cell takes further lines from `following`."""
        if self._delimiter == BLANKS:
            if '"' not in line:
                return _BLANK_RUN.split(line.strip(" \t"))
            line = line.lstrip(" \t")
        elif '"' not in line:
            return line.split(self._delimiter)
        cells, position = [], 0
        while True:
            if opening := self._opening.match(line, position):
                cell, line, position, separator = self._quoted(number, line, opening.end(), following)
            else:
                plain = self._plain.match(line, position)
                assert plain
                cell, separator, position = plain[1], plain[2], plain.end()
            cells.append(cell)
            if not separator or (self._delimiter == BLANKS and position == len(line)):
                return cells

    def _quoted(
        self, number: int, line: str, position: int, following: Iterator[tuple[int, str]]
    ) -> tuple[str, str, int, str]:
        """Return the cell, the line on which it ends, the position after it, and its separator."""
        start = line[position - 1 :]
        pieces = []
        while True:
            inside = self._inside.match(line, position)
            assert inside
            pieces.append(inside[0])
            if closing := self._closing.match(line, inside.end()):
                return "\n".join(pieces).replace('""', '"'), line, closing.end(), closing[1]
            may_go_on = inside.end() == len(line) and len(pieces) < MAX_LINES_IN_CELL
            if not may_go_on or (further := next(following, None)) is None:
                raise InputError(
                    f"{self._name} line {number}: the quotation mark in {shown(start)} is not closed at the "
                    'end of its cell. Close or remove it; inside quotes, write "" for a quotation mark.',
                    code="bad-row",
                )
            line, position = further[1], 0
