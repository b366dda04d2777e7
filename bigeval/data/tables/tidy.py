"""The fast path for text: Arrow parses a block of lines, once it is known to hold nothing unusual."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bigeval.data.tables.arrays import block_matches
from bigeval.data.tables.cells import missing_words
from bigeval.data.tables.header import PADDING
from bigeval.data.tables.part import Chunk
from bigeval.data.tables.row_filter import RowFilter
from bigeval.data.tables.splitting import BLANKS

_LINE_FEED, _SPACE = ord("\n"), ord(" ")


def _literal(text: str) -> str:
    """Escape text for RE2."""
    return "".join(rf"\x{{{ord(character):x}}}" for character in text)


class TidyParser:
    def __init__(self, delimiter: str, named: int, width: int, columns: Sequence[int], row_filter: RowFilter) -> None:
        self._delimiter, self._columns = delimiter, columns
        self._names = [str(index) for index in range(width)]
        self._unnamed = self._names[named:]
        read = [*map(str, columns), *self._unnamed] or ["0"]
        self._conversion = csv.ConvertOptions(
            check_utf8=False,
            include_columns=read,
            column_types=dict.fromkeys(read, pa.string()),
            null_values=missing_words(()),
            strings_can_be_null=True,
        )
        separator = _literal(delimiter)
        # Runs of blanks are merged before parsing, which could change a quoted cell that has any.
        banned = " " if delimiter == BLANKS else ""
        cell = rf'(?:"(?:[^"\n{banned}]|"")*"|[^"\n{separator}]*)'
        self._plain_quotes = rf"\A(?:{cell}[\n{separator}])*\z"
        padding = _literal(PADDING.replace("\n", "") + '"')
        signs = "|".join(_literal(sign[:100]) + ".*" * (len(sign) > 100) for sign in row_filter.signs)
        self._empty_row = rf"(?m)^[{padding}{separator}]+$"
        self._signed_row = rf"(?im)^[{padding}{separator}]*(?:{signs})[{padding}]*(?:{separator}|$)"
        self._may_open_sign = np.zeros(256, bool)
        for sign in row_filter.signs:
            self._may_open_sign[[sign.upper().encode()[0], sign.lower().encode()[0]]] = True

    def parse(self, numbered: tuple[int, bytes]) -> tuple[Chunk, int] | None:
        """Return the rows of a block with the number of empty lines, or None if it needs a closer look."""
        first, block = numbered
        if not self._delimiter.isascii():
            return None
        if self._delimiter == BLANKS:
            block = _single_blanks(block)
        data = np.frombuffer(block, np.uint8)
        openers = np.concatenate((data[:1], data[1:][data[:-1] == _LINE_FEED]))
        filled = np.flatnonzero(openers != _LINE_FEED)
        if not len(filled) or not self._is_tidy(block, openers[filled]):
            return None
        try:
            table = csv.read_csv(
                pa.BufferReader(block),
                csv.ReadOptions(column_names=self._names, use_threads=False, block_size=len(block) + 1),
                csv.ParseOptions(delimiter=self._delimiter),
                self._conversion,
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != len(filled) or any(pc.count(table[name]).as_py() for name in self._unnamed):
            return None
        columns = {index: _whole(table[str(index)]) for index in self._columns}
        return Chunk(first + filled, columns), len(openers) - len(filled)

    def _is_tidy(self, block: bytes, openers: np.ndarray) -> bool:
        """The first bytes of the lines spare most blocks a search."""
        # Arrow accepts misplaced quotes without a word.
        if b'"' in block and not block_matches(block, self._plain_quotes):
            return False
        may_open_empty = (openers <= ord('"')) | (openers >= 0x80) | (openers == ord(self._delimiter))
        if may_open_empty.any():
            return not (block_matches(block, self._empty_row) or block_matches(block, self._signed_row))
        return not (self._may_open_sign[openers].any() and block_matches(block, self._signed_row))


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else pa.concat_arrays(column.chunks)


def _single_blanks(block: bytes) -> bytes:
    """Leave one space between cells, and none at either end of a line."""
    data = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    is_blank = data == _SPACE
    ends_cell = is_blank | (data == _LINE_FEED)
    # Of each run keep the last blank, unless the line ends there; then drop those that open a line.
    surplus = np.append(is_blank[:-1] & ends_cell[1:], False)
    if surplus.any():
        data = data[~surplus]
    opening = (data == _SPACE) & np.append(True, data[:-1] == _LINE_FEED)
    return (data[~opening] if opening.any() else data).tobytes()
