"""The lines of a parameter file: keywords, values, and numbers as Fortran spells them."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bigeval.data.tables import ReadOptions
from bigeval.data.tables.decoding import TextBlocks
from bigeval.errors import InputError, counted, did_you_mean

LARGEST_INTEGER = 2**31 - 1
_LONGEST_FILE = 1 << 24
# The exponent may have D or Q for its letter, or only a sign.
_REAL = re.compile(r"([-+]?(?:\d++\.?\d*+|\.\d++))(?:[edq]([-+]?\d+)|([-+]\d+))?", re.ASCII | re.IGNORECASE)
_SPELLINGS = {
    "OBSERVATION": "OBSERVATION(S)",
    "OBSERVATIONS": "OBSERVATION(S)",
    "WEIGHT": "WEIGHT(S)",
    "WEIGHTS": "WEIGHT(S)",
    "RANDOM_RESIDUAL_VALUES": "RANDOM_RESIDUAL",
    "FIELDS_PASSED_TO_OUTPUT": "FIELDS_PASSED",
}


def is_real(word: str) -> bool:
    return _REAL.fullmatch(word) is not None


@dataclass(frozen=True)
class Line:
    file: str
    number: int
    text: str  # without its comment

    @property
    def words(self) -> list[str]:
        return self.text.replace(",", " ").split()

    @property
    def keyword(self) -> str:
        first = re.split(r"[\s:]", self.text, maxsplit=1)[0]
        return _SPELLINGS.get(first, first)

    def says(self, message: str) -> str:
        return f"{self.file} line {self.number}: {message}"

    def fault(self, problem: str) -> InputError:
        return InputError(self.says(problem), code="blupf90-parameters")

    def integer(self, word: str, what: str, lowest: int = 0, highest: int = LARGEST_INTEGER) -> int:
        if not re.fullmatch(r"[-+]?\d{1,12}(\.0*)?", word, re.ASCII) or not lowest <= float(word) <= highest:
            span = f"from {lowest} to {highest}" if highest < LARGEST_INTEGER else f"of {lowest} or more"
            raise self.fault(f"'{word:.40}' cannot be {what}. Give a whole number {span}.")
        return int(float(word))

    def real(self, word: str, what: str, lowest: float = -math.inf, highest: float = math.inf) -> float:
        parts = _REAL.fullmatch(word)
        value = float(f"{parts[1]}e{parts[2] or parts[3] or 0}") if parts else math.nan
        if not (math.isfinite(value) and lowest <= value <= highest):
            span = f" from {lowest:g} to {highest:g}" if math.isfinite(lowest) else ""
            raise self.fault(f"'{word:.40}' cannot be {what}. Give a number{span}.")
        return value

    def integers(self, what: str, lowest: int = 0, counts: Collection[int] = ()) -> tuple[int, ...]:
        if not self.words or (counts and len(self.words) not in counts):
            wanted = " or ".join(map(str, sorted(set(counts)))) or "some"
            raise self.fault(f"there are {len(self.words)} values where each is {what}. Give {wanted}.")
        return tuple(self.integer(word, what, lowest) for word in self.words)

    def choice(self, word: str, what: str, choices: Collection[str], unsupported: Collection[str] = ()) -> str:
        if word in choices:
            return word
        if word in unsupported:
            raise self.fault(f"{what} {word} is not supported. bigeval has {', '.join(choices)}.")
        raise self.fault(f"'{word:.40}' is no {what}.{did_you_mean(word[:40], choices)} Use {', '.join(choices)}.")

    def file_named(self, name: str | None = None) -> Path:
        """Names are relative to the current folder. A compressed file stands in for one that is not there."""
        name = name or self.text.split()[0].strip("'\"")
        try:
            return next(path for end in ("", ".gz", ".bz2", ".xz") if (path := Path(name + end)).is_file())
        except (StopIteration, OSError, ValueError):
            raise self.fault(f"there is no file '{name:.200}'. Names are relative to the current folder.") from None


@dataclass(frozen=True)
class Matrix:
    values: np.ndarray
    line: Line


def read_lines(path: Path) -> list[Line]:
    """Lines that hold only a comment are left out. Blank ones stay, since they can be values."""
    lines, size = [], 0
    for first, block in TextBlocks(path, str(path), ReadOptions("records"), []):
        if (size := size + len(block)) > _LONGEST_FILE:
            raise InputError(f"{path} is too long for a parameter file. Check the name.", code="blupf90-parameters")
        for number, raw in enumerate(block.decode().split("\n")[:-1], start=first):
            text, comment, _ = raw.partition("#")
            if text.strip() or not comment:
                lines.append(Line(str(path), number, text.strip()))
    return lines or [Line(str(path), 1, "")]


class Cursor:
    """Steps through a file whose keywords come in a fixed order."""

    def __init__(self, lines: list[Line], keywords: Collection[str]) -> None:
        self._ahead, self._last, self._keywords = lines[::-1], lines[-1], keywords
        self._keyword = lines[0]

    def peek(self) -> Line | None:
        while self._ahead and not self._ahead[-1].text:
            self._ahead.pop()
        return self._ahead[-1] if self._ahead else None

    def accept(self, keyword: str) -> Line | None:
        line = self.peek()
        if line is None or line.keyword != keyword:
            return None
        self._keyword = self._ahead.pop()
        return line

    def expect(self, keyword: str) -> Line:
        if line := self.accept(keyword):
            return line
        raise self.unexpected(keyword)

    def unexpected(self, wanted: str) -> InputError:
        line = self.peek()
        if line is None:
            return self._last.fault(f"the file ends where {wanted} should come. Add it.")
        if line.keyword in self._keywords:
            hint = " Keywords have a fixed order."
        else:
            hint = did_you_mean(line.keyword[:40], self._keywords) or " Remove the line, or put # before it."
        return line.fault(f"expected {wanted}, but found '{line.text:.60}'.{hint}")

    def has_value(self) -> bool:
        line = self.peek()
        return line is not None and line.keyword not in self._keywords

    def value(self) -> Line:
        if not self.has_value():
            raise self._keyword.fault(f"{self._keyword.keyword} lacks a value. Give it on the line below.")
        return self._ahead.pop()

    def value_of(self, keyword: str) -> Line:
        self.expect(keyword)
        return self.value()

    def optional(self, keyword: str) -> Line | None:
        return self.value() if self.accept(keyword) else None

    def value_or_blank(self, keyword: str) -> Line | None:
        line = self.expect(keyword)
        if any(map(is_real, line.words[1:2])):
            raise line.fault(f"a value beside {keyword} would not be read. Put it on the line below.")
        return self.value() if self._ahead and self._ahead[-1].text and self.has_value() else None

    def matrix(self, order: int) -> Matrix:
        """Read the numbers after a keyword as a stream, in which 3*0.0 stands for three zeros."""
        heading, size = self._keyword, order * order
        shape = f"The matrix is {order} x {order}, written in full: give {counted(size, 'number')}."
        counts: list[int] = []
        values: list[float] = []
        while sum(counts) < size:
            if not self.has_value():
                raise heading.fault(f"{heading.keyword} has {counted(sum(counts), 'number')}. {shape}")
            line = self.value()
            for word in line.words:
                times, star, number = word.rpartition("*")
                counts.append(line.integer(times, "a repeat count", 1) if star else 1)
                values.append(line.real(number, "a (co)variance", -1e30, 1e30))
            if sum(counts) > size:
                raise line.fault(f"there are too many numbers. {shape}")
        return Matrix(np.repeat(values, counts).reshape(order, order), heading)

    def options(self, otherwise: str) -> list[Line]:
        """Read the OPTION lines, with which the file must end."""
        options = []
        while line := self.accept("OPTION"):
            options.append(line)
        if self.peek():
            raise self.unexpected("OPTION" if options else f"{otherwise} or OPTION")
        return options
