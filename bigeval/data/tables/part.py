"""What every format's reader provides: one file or in-memory table, as raw chunks of columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from bigeval.findings import Finding, note
from bigeval.runtime.threads import Spread

MAX_COLUMNS = 100_000


@dataclass
class Chunk:
    """Some rows, never none, of the columns asked for, keyed by position."""

    # The line or row of the file that each row came from, counted from 1.
    places: np.ndarray
    columns: dict[int, pa.Array]
    # For a column that mixes numbers and text: its typed numbers, with NaN in the other cells.
    typed_numbers: dict[int, np.ndarray] = field(default_factory=dict)


@dataclass
class Layout:
    """Where the data of a table begin, and what its columns are called."""

    names: list[str]
    # The cells of the header as written, to recognise it when it is repeated. None without a header.
    header: list[str] | None = None
    # The last line that is not data.
    above: int = 0
    notes: list[Finding] = field(default_factory=list)
    # The names of the animal, sire and dam columns of a pedigree, or of those of a list of a matrix's elements.
    roles: tuple[str, str, str] | None = None
    # Those of the three that only the order of the columns settled.
    guessed: list[int] = field(default_factory=list)

    def note(self, code: str, message: str) -> None:
        self.notes.append(note(code, message))


class Part(ABC):
    name: str
    layout: Layout
    unit = "row"  # or "line"
    # Typed numbers from this size up may have lost digits.
    exact_below = 2.0**53
    # Whether the format comes from places where 1.234 is as likely to mean 1234.
    point_may_group = False
    # Where blocks of text are parsed.
    spread: Spread = map

    def place(self, number: int) -> str:
        return f"{self.name} {self.unit} {number}"

    @abstractmethod
    def chunks(self, columns: Sequence[int], notes: list[Finding]) -> Iterator[Chunk]:
        """Read the columns from the start, and add to `notes` what was skipped or repaired."""


class BadCell(Exception):
    """A value cannot be used. The table adds the file, line and column to the complaint."""

    def __init__(self, row: int, complaint: str) -> None:
        super().__init__(complaint)
        self.row = row


def shown(value: object) -> str:
    """Quote a value for a message: short, and with control characters spelt out."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
