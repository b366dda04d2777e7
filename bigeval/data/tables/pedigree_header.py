"""Finds the animal and parent columns of a pedigree, which may have no header."""

import re
from collections.abc import Sequence

from bigeval.data.tables.header import Head, NamedColumns, find_column, has_digit, is_number, uncommented
from bigeval.data.tables.part import Layout, shown
from bigeval.errors import InputError, counted, some_of
from bigeval.job.column_names import may_name_the_animal, names_an_animal, role_of, roles_in

# V1 V2 V3, or 0 1 2: the names that R and pandas make up.
_MADE_UP_NAMES = re.compile(r"(\D*)0\n\1[1]\n\1[2]|(\D+)1\n\2[2]\n\2[3]")


class PedigreeColumns(NamedColumns):
    least_width = 3

    def __init__(self, given: Sequence[str | None], extra: Sequence[str], third: str) -> None:
        super().__init__([*(name for name in given if name is not None), *extra])
        self._given = given
        self._roles = ("animal", "sire", third)

    def score(self, cells: list[str]) -> int:
        roles = set(roles_in(cells[:1000])) & {"animal", "sire", "dam", "mgs"}
        signs = super().score(cells) + len(roles)
        # One usual word proves nothing: it may be in a title, or an animal's name.
        return signs if signs > 1 else 0

    def from_names(self, layout: Layout, where: str, hint: str = "") -> Layout:
        names = super().from_names(layout, where, hint).names
        roles = roles_in(names)
        if not names[0] and self._given[0] is None and "animal" not in roles and len(names) > 2 and roles[1]:
            names[0], roles[0] = "id", "animal"
            layout.note("pedigree-columns", f"{where}: took the first column, which has no name, as the animal.")
        listed = some_of([shown(name) for name in names if name], most=30)
        if sum(map(bool, names)) < 3:
            raise InputError(
                f"{where} needs columns for the animal, its sire and its {self._roles[2]}, "
                f"but has only {listed}. Add a column of 0 for a parent that is never known.",
                code="layout-unclear",
            )
        found = [None if name is None else find_column(name, names, where) for name in self._given]
        taken = [index for index in found if index is not None]
        if len(set(taken)) < len(taken):
            raise InputError("`[pedigree] animal`, `sire` and `dam` must name three different columns.", code="job-key")
        for slot, role in enumerate(self._roles):
            if found[slot] is None:
                usual = [i for i, own in enumerate(roles) if own == role and i not in taken]
                usual = [i for i in usual if names_an_animal(names[i])] or usual
                if len(usual) > 1:
                    raise InputError(
                        f"{where}: the {role} could be in {' or '.join(shown(names[i]) for i in usual[:5])}. "
                        f"Name its column in {_key(slot)}.",
                        code="layout-unclear",
                    )
                found[slot] = usual[0] if usual else None
        layout.guessed = [slot for slot, index in enumerate(found) if index is None]
        animal, sire, dam = (names[index] for index in self._fill_by_position(found, layout, where, listed))
        layout.roles = (animal, sire, dam)
        return layout

    def _fill_by_position(self, found: list[int | None], layout: Layout, where: str, listed: str) -> list[int]:
        """Give the roles that no name settled to what is left of the first three columns."""
        names = layout.names
        first_three = [index for index, name in enumerate(names) if name][:3]
        left = [index for index in first_three if index not in found]
        leading = [names[index] for index in first_three]
        if layout.header is None and None in found and is_number(leading[0]) and leading != ["0", "1", "2"]:
            raise InputError(
                f"{where} has the column names {listed}, which look like a first animal that was taken for a "
                "header. Make the table again with names for its columns.",
                code="layout-unclear",
            )
        is_plain = len(left) == found.count(None)
        columns = []
        for slot, index in enumerate(found):
            if index is None:
                index = left.pop(0)
                role = role_of(names[index])
                if (
                    not is_plain
                    or role is not None
                    or (slot == 0 and index != first_three[0] and not may_name_the_animal(names[index]))
                ):
                    hint = ' For maternal grandsires, set `[pedigree] kind = "sire-mgs"`.' * (role == "mgs")
                    raise InputError(
                        f"{where}: cannot tell which column holds the {self._roles[slot]}. Its columns are "
                        f"{listed}. Name the right one in {_key(slot)}.{hint}",
                        code="layout-unclear",
                    )
            columns.append(index)
        if None in found:
            uses = ", ".join(f"{shown(names[i])} as the {r}" for i, r in zip(columns, self._roles, strict=True))
            layout.note(
                "pedigree-columns",
                f"{where}: going by the order of the columns, took {uses}. "
                "`[pedigree] animal`, `sire` and `dam` name others.",
            )
        return columns

    def _detected(self, head: Head, scores: list[int]) -> Layout:
        options = head.options
        if options.header is not False and any(scores):
            layout = head.with_header(index := head.best_header(scores))
            if "animal" not in roles_in(layout.names) and self._given[0] is None and roles_in(layout.names)[0]:
                layout.names = head.names_with_row_names(index)
            return self.from_names(layout, head.name)
        if scores[0] and not _recurs(head, 0):
            raise InputError(
                f"{head.place(0)} ({head.quote(0)}) looks like the names of columns, but {options.key('header')} is "
                "false, which would make them animals. Remove that key.",
                code="layout-unclear",
            )
        if _is_fam(head):
            layout = head.without_header(0, ["family", "id", "sire", self._roles[2], "sex", "phenotype"])
            message = f"{head.name} has the layout of PLINK's .fam: animal, sire and dam were read from columns 2 to 4."
            layout.note("pedigree-columns", message)
            return self.from_names(layout, head.name)
        if head.width < 3:
            raise InputError(
                f"{head.name} has {counted(head.width, 'column')}, but a pedigree needs three: the animal, "
                f"its sire and its {self._roles[2]}. If it has them, set {options.key('delimiter')}.",
                code="layout-unclear",
            )
        first = 0
        if options.skip is None:
            while first < len(head.rows) - 1 and _is_title(head, first):
                first += 1
        if _is_header(head, first) if options.header is None else options.header:
            return self.from_names(head.with_header(first), head.name)
        if self.needed:
            raise InputError(
                f"{head.name} has no header, so it has no column '{self.needed[0]}'. Name its columns, as in "
                + options.key('columns = ["id", "sire", "dam", "year"]')
                + ".",
                code="layout-unclear",
            )
        layout = head.without_header(first, list(self._roles))
        layout.names += [f"column {index + 1}" for index in range(3, head.width)]
        layout.roles, layout.guessed = self._roles, [0, 1, 2]
        if options.header is None:
            layout.note(
                "pedigree-columns",
                f"{head.name} has no header: its first three columns were read as {', '.join(self._roles)}, "
                f"from {head.unit} {head.rows[first].first} ({head.quote(first)}).",
            )
        return layout


def _key(slot: int) -> str:
    return f"`[pedigree] {('animal', 'sire', 'dam')[slot]}`"


def _is_fam(head: Head) -> bool:
    """Family, animal, sire, dam, sex and phenotype. A column of sires would repeat, or be unknown for founders."""
    rows = [row.cells for row in head.rows]
    if head.options.header or any(len(cells) != 6 or cells[4] not in ("0", "1", "2", "-9", "NA") for cells in rows):
        return False
    is_distinct = len({cells[1] for cells in rows if not head.is_unknown(cells[1])}) == len(rows) >= 6
    return is_distinct or head.name.lower().removesuffix(".gz").endswith(".fam")


def _recurs(head: Head, index: int) -> bool:
    """Tell whether one of the row's IDs is also in a later row, other than a copy of this one."""
    cells = head.rows[index].cells
    later = {cell for row in head.rows[index + 1 :] if row.cells != cells for cell in row.cells[:3]}
    return any(cell in later for cell in cells[:3] if not head.is_unknown(cell))


def _is_title(head: Head, index: int) -> bool:
    cells = head.rows[index].cells
    if head.is_comment(index):
        return True
    if len(cells) == head.width and any(cells[1:]):
        return False
    if _recurs(head, index) or any(cell and head.is_unknown(cell) for cell in cells[1:3]):
        return False
    # With empty parents it may be a founder, unless it is words unlike the IDs below.
    return not head.fits_column(cells[0], 0, index) and (len(cells) != head.width or " " in cells[0])


def _is_header(head: Head, index: int) -> bool:
    """Decide about a first row that has no usual names, or ask."""
    cells = uncommented(head.rows[index].cells)[:3]
    is_made_up = _MADE_UP_NAMES.fullmatch("\n".join(cells)) is not None
    unlike = [not head.fits_column(cell, column, index) for column, cell in enumerate(cells)]
    is_founder = any(cell and head.is_unknown(cell) for cell in cells[1:])
    is_named = role_of(cells[0]) == "animal"
    if cells != ["0", "1", "2"] and not is_named and (is_founder or _recurs(head, index)):
        return False
    if all(cells) and not is_founder and not any(map(is_number, cells)):
        has_names = is_named or (unlike[0] and (is_made_up or not any(map(has_digit, cells))))
        # If the next row is no animal either, this one may be a title above the real header.
        if has_names and (index + 2 >= len(head.rows) or head.resembles_data(index + 1, index + 1)):
            return True
    has_ids = all(has_digit(cell) or not cell for cell in cells) or not any(cells[1:])
    if not is_made_up and not is_named and (is_number(cells[0]) or (has_ids and not any(unlike))):
        return False
    raise InputError(
        f"{head.place(index)} ({head.quote(index)}) could be a header, a title or the first animal. Set "
        f"{head.options.key('header = true')} for a header, `skip = {head.rows[index].last}` for a title, "
        "or `header = false` for an animal.",
        code="layout-unclear",
    )
