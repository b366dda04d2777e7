"""Tells the forms of a relationship file apart: a list of elements, or a square with IDs on one side or both."""

from collections.abc import Sequence

from bigeval.data.tables.header import Head, NamedColumns, fold, is_number
from bigeval.data.tables.part import Layout
from bigeval.errors import InputError

LIST = ("row", "column", "value")
_MADE_UP = ("v1", "x1", "x0", "col1", "column1", "column_0", "column_1")


class MatrixColumns(NamedColumns):
    """`roles` names the columns of a list."""

    def __init__(self) -> None:
        super().__init__(LIST)

    def ids_in(self, layout: Layout) -> Sequence[str]:
        return ()

    def from_names(self, layout: Layout, where: str, hint: str = "") -> Layout:
        if set(LIST) <= set(map(fold, layout.names)):
            layout.roles = LIST
        return layout

    def _detected(self, head: Head, scores: list[int]) -> Layout:
        options = head.options
        if max(scores) == len(LIST) and options.header is not False:
            return self.from_names(head.with_header(head.best_header(scores)), head.name)
        # Lines may end in a delimiter.
        width = head.width - all(not row.cells[-1] for row in head.rows if len(row.cells) == head.width)
        first = next((at for at in head.candidates() if sum(map(bool, head.rows[at].cells)) >= min(2, width - 1)), 0)
        cells = head.rows[first].cells
        if options.header is False or (options.header is None and _is_data(head, first, width)):
            names = list(LIST) if width == 3 else ["id", *(f"column {at + 1}" for at in range(1, width))]
            layout = self.from_names(head.without_header(first, names), head.name)
            layout.note("file-layout", f"{head.name} has no header.")
            return layout
        return Layout(head.names_with_row_names(first)[:width], cells, head.rows[first].last, head.title_notes(first))


def _is_data(head: Head, first: int, width: int) -> bool:
    """Numbers may be IDs. Those are whole, and differ from each other."""
    cells = [cell for cell in head.rows[first].cells[1:] if cell]
    if width == 3 and len(head.rows) - first > 3:
        return len(cells) == 2 and is_number(cells[1]) and head.rows[first].cells != ["0", "1", "2"]
    are_ids = all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)
    return all(map(is_number, cells)) and not are_ids and bool(head.rows[first].cells[0])


def is_made_up(first_name: str) -> bool:
    return fold(first_name) in _MADE_UP


def without_ids(name: str, size: int) -> InputError:
    return InputError(
        f"{name} is a {size} x {size} square of numbers with no IDs, and their order is never guessed. Put the IDs in "
        "a first column, or in a header, or both.",
        code="matrix-file",
    )
