"""Recognises rows below the header that are not data."""

from collections import Counter
from collections.abc import Sequence

from bigeval.data.tables.header import PADDING, Head, fold, is_number
from bigeval.data.tables.part import Layout, shown
from bigeval.errors import InputError, counted
from bigeval.findings import Finding, note

_TOTALS = (
    "total",
    "totals",
    "grand total",
    "subtotal",
    "sum",
    "summe",
    "gesamt",
    "totaal",
    "totale",
    "somme",
)
_AVERAGES = ("mean", "average", "mittelwert", "moyenne", "gemiddelde", "promedio")


def _opening(cells: Sequence[str]) -> str:
    return fold(next((cell for cell in cells if cell.strip(PADDING)), ""))


class RowFilter:
    """Drops empty rows and repeats of the header, and refuses other headers and rows of totals."""

    def __init__(self, head: Head, layout: Layout) -> None:
        self._name, self._unit = head.name, head.unit
        written = [cell for cell in layout.header or () if cell]
        self._header = [fold(cell) for cell in written]
        self._names = {name for name in self._header if not is_number(name)}
        # "average" is a class like any other if several of the first rows begin with it.
        openings = Counter(_opening(row.cells) for row in head.rows)
        words = [*_TOTALS, *(word for word in _AVERAGES if openings[word] < 2)]
        self._summaries = {word + end for word in words for end in ("", ":")}
        # Only a row that is empty, or begins with one of these, is ever held back.
        self.signs = [
            *written[:1],
            *(cell for cell in written[1:50] if not is_number(cell)),
            *self._summaries,
        ]
        self.folded_signs = set(map(fold, self.signs))
        self.empty = 0
        self.headers = 0

    def keeps(self, number: int, cells: Sequence[str]) -> bool:
        opening = _opening(cells)
        if not opening:
            self.empty += 1
            return False
        if opening not in self.folded_signs:
            return True
        filled = [cell for cell in map(fold, cells) if cell]
        if filled == self._header:
            self.headers += 1
            return False
        place = f"{self._name} {self._unit} {number}"
        if len(self._names.intersection(filled)) >= max(2, len(self._names) / 2):
            raise InputError(
                f"{place} is a second header, with other columns or another order than the first. "
                "Put the parts in separate files and name their folder under [data].",
                code="bad-row",
            )
        if opening in self._summaries and all(map(is_number, filled[1:])):
            raise InputError(
                f"{place} begins with {shown(opening)} and looks like a summary of the other rows. "
                "Delete it or, if it is data, change that label.",
                code="bad-row",
            )
        return True

    def notes(self) -> list[Finding]:
        skipped = ((self.empty, "empty row"), (self.headers, "repeated header"))
        return [
            note("rows-skipped", f"{self._name}: skipped {counted(count, what)}.") for count, what in skipped if count
        ]
