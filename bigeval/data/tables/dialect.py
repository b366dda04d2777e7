"""Works out the delimiter of a text file from its first lines."""

import re
from collections.abc import Iterable

from bigeval.data.tables.header import HEAD_ROWS, PADDING, Head, NamedColumns, Row
from bigeval.data.tables.options import ReadOptions
from bigeval.data.tables.part import MAX_COLUMNS
from bigeval.data.tables.splitting import BLANKS, Splitter
from bigeval.errors import InputError

# On a tie the earlier wins: commas and blanks also occur inside values.
DELIMITERS = ("\t", ";", "|", ",", BLANKS)

_HEAD_BYTES = 1 << 19
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)

Lines = list[tuple[int, str]]


def first_lines(blocks: Iterable[tuple[int, bytes]], skip: int) -> Lines:
    """Return the first lines that have text, below the skipped ones."""
    lines: Lines = []
    size = 0
    for first, block in blocks:
        if block.isspace():
            continue
        start, number = 0, first
        while start < len(block):
            end = block.index(b"\n", start)
            line = block[start:end].decode()
            if (number > skip and line.strip(PADDING + ",;|")) or (number == 1 and _DECLARATION.fullmatch(line)):
                lines.append((number, line))
                size += len(line)
                if len(lines) >= HEAD_ROWS or (size > _HEAD_BYTES and len(lines) > 3):
                    return lines
            start, number = end + 1, number + 1
    return lines


def _rows(lines: Lines, delimiter: str, name: str) -> list[Row]:
    splitter = Splitter(delimiter, name)
    rows = []
    index = 0
    while index < len(lines):
        number, line = lines[index]
        following = iter(lines[index + 1 :])
        try:
            cells = splitter.split(number, line, following)
            index = len(lines) - sum(1 for _ in following)
        except InputError:
            # A title may hold any quotes. A row of data is refused when it is read in earnest.
            cells = line.split(None if delimiter == BLANKS else delimiter)
            index += 1
        if len(cells) > MAX_COLUMNS:
            raise InputError(
                f"{name} line {number} has more than the limit of {MAX_COLUMNS:,} columns. "
                "Save only the columns that the job uses.",
                code="over-limit",
            )
        cells = [cell.strip(PADDING) for cell in cells]
        if delimiter == BLANKS and cells[0] == "#" and len(cells) > 1:
            cells[:2] = ["#" + cells[1]]
        if any(cells):
            rows.append(Row(number, lines[index - 1][0], cells))
    return rows


def split_head(lines: Lines, name: str, options: ReadOptions, wanted: NamedColumns) -> tuple[str, Head]:
    """Return the delimiter, and the lines as it splits them."""
    delimiter = options.delimiter
    if lines and (declared := _DECLARATION.fullmatch(lines[0][1])):
        delimiter = delimiter or declared[1]
        lines = lines[1:]
    text = "".join(line for _, line in lines)
    # A comma is always tried, so that a file of one column keeps the blanks in its values.
    signs = text + "," + BLANKS * ("\t" in text)
    tried = [delimiter] if delimiter else [each for each in DELIMITERS if each in signs]
    heads = {each: Head(name, "line", _rows(lines, each, name), options) for each in tried}
    heads = {each: head for each, head in heads.items() if head.rows}
    if not heads:
        below = f" below the {options.skip} lines that {options.key('skip')} leaves out" if options.skip else ""
        raise InputError(f"{name} is empty{below}. Check the path, or save the file again.", code="file-empty")
    merits = {each: _merit(head, wanted) for each, head in heads.items()}
    best = max(heads, key=merits.__getitem__)
    # "1 0 0 2,5 3,5" splits evenly at blanks and at commas.
    if best == "," and merits.get(BLANKS) == merits[","] == (0, True):
        first_cells = [row.cells[0].split() for row in heads[","].rows]
        is_even = len({len(row.cells) for row in heads[BLANKS].rows}) == 1
        if is_even and all(len(words) >= wanted.least_width for words in first_cells):
            raise InputError(
                f"{heads[best].place(0)} could be separated by commas or by blanks. Set "
                + options.key('delimiter = ","')
                + ' or `delimiter = " "`.',
                code="layout-unclear",
            )
    return best, heads[best]


def _merit(head: Head, wanted: NamedColumns) -> tuple[int, bool]:
    """Rank a delimiter by how well it shows the header, then by whether it splits the rows."""
    options = head.options
    if options.columns is not None:
        return 0, head.width - (not head.rows[-1].cells[-1]) <= len(options.columns) <= head.width
    if options.header is not False and any(scores := wanted.scores(head)):
        header = head.rows[head.best_header(scores)].cells
        # Blanks find words in any title, so they count only if the rows are about as wide.
        if abs(len(header) - head.width) <= 1 or head.width >= wanted.least_width:
            return max(scores), len(header) > 1
    return 0, head.width >= wanted.least_width
