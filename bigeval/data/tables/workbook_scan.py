"""Looks through an xlsx file before it is loaded.

The reader holds a sheet as a full rectangle, so its size is checked first. It also shows error values
and formulas with no result as empty cells, which would pass for missing values; they are listed here.
"""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from bigeval.errors import InputError

MAX_EXPANDED_BYTES = 1 << 30
MAX_SHEET_CELLS = 50_000_000
UNCALCULATED = "#UNCALCULATED!"

# For each row number: the column, counted from 0, and the text of each cell that would seem empty.
HiddenCells = dict[int, list[tuple[int, str]]]

_MAX_ROW_BYTES = 16 << 20
_PREFIX = rb"<(?:\w+:)?"
_FILLED_CELL = re.compile(_PREFIX + rb'c\s(?:[^<>]*?\s)??r=["\']([A-Z]+)(\d+)[^<>]*(?<!/)>(?!</)')
_CELL_BODY = re.compile(rb"(.*?)</(?:\w+:)?c>", re.DOTALL)
_VALUE = re.compile(_PREFIX + rb"v>([^<]+)<")
_FORMULA = re.compile(_PREFIX + rb"f[\s>/]")
_ERROR_TYPE = re.compile(rb"""\st=["']e["']""")
_TEXT_TYPE = re.compile(rb"""\st=["'](?:str|inlineStr)["']""")


def scan_workbook(path: Path, name: str) -> dict[str, HiddenCells]:
    """Refuse a workbook that is too large, and return the hidden cells of each sheet."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            # The older xls format is not compressed, and has at most 65,536 rows of 256 cells.
            return {}
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{name} is a zip archive, but not an xlsx workbook. Unpack it, or save it as xlsx or CSV.",
                code="file-damaged",
            )
        if sum(member.file_size for member in archive.infolist()) > MAX_EXPANDED_BYTES:
            raise InputError(
                f"{name} expands to more than the limit of {MAX_EXPANDED_BYTES >> 20:,} MB for a workbook. "
                "Save the sheet as CSV, which has no such limit.",
                code="over-limit",
            )
        return {title: _scan_sheet(archive, member, name) for title, member in _sheet_members(archive)}


def _sheet_members(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    members = {member.lower(): member for member in archive.namelist()}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        target = next((targets.get(value, "") for key, value in sheet.items() if key.endswith("}id")), "")
        target = "xl/" + target.removeprefix("/").removeprefix("xl/")
        if target.lower() in members:
            yield sheet.get("name", ""), members[target.lower()]


def _column_index(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _whole_rows(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    rest = b""
    with archive.open(member) as file:
        while block := file.read(1 << 20):
            rows, end, rest = (rest + block).rpartition(b"row>")
            if len(rest) > _MAX_ROW_BYTES:
                rows, rest = rows + end + rest, b""
            yield rows + end
    yield rest


def _scan_sheet(archive: zipfile.ZipFile, member: str, name: str) -> HiddenCells:
    hidden: HiddenCells = {}
    height = width = 0
    for xml in _whole_rows(archive, member):
        if not (cells := _FILLED_CELL.findall(xml)):
            continue
        letters, rows = zip(*cells, strict=True)
        width = max(width, *(_column_index(each) + 1 for each in set(letters)))
        height = max(height, *map(int, set(rows)))
        if height * width > MAX_SHEET_CELLS:
            raise InputError(
                f"{name} has a sheet that spans {height:,} rows and {width:,} columns, over the limit of "
                f"{MAX_SHEET_CELLS:,} cells. Delete stray cells far from the data, or save the sheet as CSV.",
                code="over-limit",
            )
        if _ERROR_TYPE.search(xml) or _FORMULA.search(xml):
            for cell in _FILLED_CELL.finditer(xml):
                if text := _hidden_text(xml, cell):
                    hidden.setdefault(int(cell[2]), []).append((_column_index(cell[1]), text))
    return hidden


def _hidden_text(xml: bytes, cell: re.Match[bytes]) -> str | None:
    body = _CELL_BODY.match(xml, cell.end())
    if body is None:
        raise ValueError("a cell is not closed")
    if value := _VALUE.search(body[1]):
        return value[1].decode() if _ERROR_TYPE.search(cell[0]) else None
    # A formula whose result is text may rightly give an empty one.
    return UNCALCULATED if _FORMULA.search(body[1]) and not _TEXT_TYPE.search(cell[0]) else None
