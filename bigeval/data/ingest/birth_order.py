"""Finds parents that were born after their progeny."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from bigeval.data import tables
from bigeval.data.store.labels import LabelCoder
from bigeval.data.tables.dates import YEAR, time_spans
from bigeval.errors import counted, some_of
from bigeval.findings import Findings

_YEAR = re.compile(r"(19|20)\d\d|0|")
_MOST_DATES = 100_000  # distinct ones, each of which is read in Python
_BIRTH = re.compile(
    r"(date|day|year|yr)?(of)?(birth|born|geb|geburts|naissance|hatch)(date|day|year|yr|dt|y|jahr|datum)?"
    r"|[dy]ob|b(year|yr|date|day)"
)
_AT_ONCE = 1 << 20
_EXAMPLES = 3


class Births:
    """The dates of birth in a pedigree's rows."""

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = list(columns)
        self._coders = {column: LabelCoder() for column in columns}
        self._dated: tuple[np.ndarray, list[str]] | None = None
        self._codes: dict[str, list[np.ndarray]] = {column: [] for column in columns}

    def add(self, batch: tables.Batch) -> tables.Batch:
        for column, coder in self._coders.items():
            if len(coder) <= _MOST_DATES:
                codes = coder.encode(batch.text[column])
                self._codes[column].append(codes.astype(np.min_scalar_type(-1 - len(coder))))
        return batch

    def report(
        self, rows: np.ndarray, parents: Sequence[np.ndarray], animals: LabelCoder, found: Findings
    ) -> list[str]:
        """Return the columns that were checked. `rows` has each animal's row; any beyond the last stands for none."""
        checked = []
        for column, coder in self._coders.items():
            if len(coder) > _MOST_DATES:
                problem = f"has over {_MOST_DATES:,} distinct values, too many to check that parents were born first."
                found.note("parent-born-later", f"The pedigree's column {column} {problem}")
                continue
            labels = coder.labels().to_pylist()
            if _names_birth(column) or all(map(_YEAR.fullmatch, labels)):
                by_row = np.concatenate([*self._codes.pop(column), np.full(1, -1, np.int8)])
                pieces = np.array_split(rows, 1 + len(rows) // _AT_ONCE)  # take would widen all rows at once
                codes = np.concatenate([by_row.take(piece, mode="clip") for piece in pieces])
                report_birth_order(column, codes, labels, parents, animals.names, found)
                checked.append(column)
                self._dated = self._dated or (codes, labels)
        return checked

    def years(self) -> np.ndarray | None:
        """After `report`: each animal's year, or 0."""
        readings = time_spans(self._dated[1]) if self._dated else []
        return (readings[0][0] // YEAR).astype(np.int16)[self._dated[0]] if self._dated and readings else None


def birth_columns(header: Sequence[str], group_by: Sequence[str]) -> list[str]:
    """Return the first column with a name such as born, yob or birth_date; or else those that form parent groups."""
    return [name for name in header if _names_birth(name)][:1] or list(group_by)


def _names_birth(column: str) -> bool:
    return _BIRTH.fullmatch(re.sub(r"[^a-z]", "", column.casefold())) is not None


def report_birth_order(
    column: str,
    codes: np.ndarray,
    labels: list[str],
    parents: Sequence[np.ndarray],
    names: Callable[[np.ndarray], list[str]],
    found: Findings,
) -> None:
    """`codes` has each animal's label, or -1. What is no date counts as unknown, and any order that fits is allowed."""
    readings = time_spans(labels)
    count = 0
    examples: list[str] = []
    for start in range(0, len(codes) if readings else 0, _AT_ONCE):
        own = codes[start : start + _AT_ONCE]
        for of_all in parents:
            parent = of_all[start : start + _AT_ONCE]
            theirs = np.where(parent >= 0, codes.take(parent, mode="clip"), -1)
            late = np.flatnonzero(np.all([earliest[theirs] > latest[own] for earliest, latest in readings], axis=0))
            count += len(late)
            for at in late[: _EXAMPLES - len(examples)]:
                elder, progeny = names(np.array([parent[at], start + at], np.int32))
                examples.append(f"'{elder}' ({labels[theirs[at]]}) is a parent of '{progeny}' ({labels[own[at]]})")
    if count:
        found.counts["parents_born_later"] = count
        found.warn(
            "parent-born-later",
            f"By the pedigree's column {column}, a parent was born after its progeny in {counted(count, 'case')}: "
            f"{some_of(examples, count)}. The pedigree is used as it stands. Correct the dates or the IDs.",
        )
