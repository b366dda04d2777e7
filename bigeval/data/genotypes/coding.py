"""Turns the numbers of a marker table into calls."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from bigeval.data.genotypes.packing import MISSING, recoded
from bigeval.data.tables.cells import missing_words
from bigeval.data.tables.header import PADDING
from bigeval.data.tables.part import shown
from bigeval.errors import InputError, counted
from bigeval.findings import Finding, note, warning
from bigeval.job.sections import Genomic
from bigeval.kernels import call_text as kernels

_RANGES = {"auto": (-1.0, 2.0), "0/1/2": (0.0, 2.0), "-1/0/1": (-1.0, 1.0), "0/1": (0.0, 1.0)}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_REMEDY = "If it means a missing call, add it to [genomic] missing."


class Coding:
    """The coding may be plain only from the last row. So a number is first kept modulo 3, and then `settled`.

    `usual` is taken where the numbers allow it: the coding of the evaluation that new animals are predicted from.
    `fixed` is that of a format which has only one.
    """

    def __init__(
        self, settings: Genomic, data_missing: Sequence[str], usual: str | None = None, fixed: str | None = None
    ) -> None:
        self.settings, self.ploidy = settings, settings.ploidy
        self._given, self._tolerance, self._usual = fixed or settings.coding, settings.dosage_tolerance, usual
        self.rounds = "dosage_tolerance" in settings.model_fields_set
        self._highest, self.is_used = 0.0, False
        # The records may use 0 or -1 for a missing value, but here those are calls.
        codes = [*settings.missing, *(code for code in data_missing if not -1 <= _number(code) <= self.ploidy)]
        self.words = set(missing_words(codes))
        self._missing = np.array([number for number in map(_number, codes) if not np.isnan(number)])
        self._first_beyond: dict[str, str] = {}  # where a value below 0, and one above 1, was first met
        self._rounded = self.doubtful = 0  # dosages near a call, and far from one

    def refuse_keys(self, name: str, what: str, keys: Sequence[str]) -> None:
        for key in keys:
            if key in self.settings.model_fields_set and (key, self.ploidy) != ("ploidy", 2):
                raise InputError(
                    f"`[genomic] {key}` does not apply to {name}, which is {what}. Remove it.", code="job-key"
                )

    def is_call(self, cell: str) -> bool:
        return cell in self.words or -1.1 <= _number(cell) <= self.ploidy + 0.1

    def numbers(self, cells: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
        """Read any cells, slowly. A missing call is NaN."""
        known = {}
        for cell in dict.fromkeys(cells):
            word = cell.strip(PADDING)
            known[cell] = np.nan if word in self.words else _number(word)
            if np.isnan(known[cell]) and word not in self.words:
                raise InputError(
                    f"{place(cells.index(cell))}: {shown(word)} is not a number. Code all calls as numbers, or all "
                    f"as letters. {_REMEDY}",
                    code="genotype-calls",
                )
        return np.array([known[cell] for cell in cells])

    def calls(self, values: np.ndarray, place: Callable[[int], str]) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the codes, and the dosages if the codes do not tell all. Missing `values` become NaN."""
        self.is_used = True
        if self.ploidy > 2:
            return self._of_polyploid(values, place), values
        codes, counts = np.empty(len(values), np.uint8), np.array([-1, -1, -1, 0, 0])
        unit = 0.5 if self._given == "0/1" else 1.0
        kernels.hard_calls(values, self._missing, *_RANGES[self._given], unit, self._tolerance, codes, counts)
        outside, below, above, rounded, doubtful = counts.tolist()
        if outside >= 0:
            coding = "any coding (0/1/2, -1/0/1 or 0/1)" if self._given == "auto" else f"the coding {self._given}"
            raise self._outside(values, outside, place, coding)
        for side, index in (("below", below), ("above", above)):
            if index >= 0 and side not in self._first_beyond:
                self._first_beyond[side] = f"{place(index)} has {values[index]:g}"
        if len(self._first_beyond) == 2:
            raise InputError(
                f"{' and '.join(self._first_beyond.values())}, which fit no one coding. "
                'If -1 means a missing call, set [genomic] missing = ["-1"].',
                code="genotype-calls",
            )
        self._rounded += rounded
        self.doubtful += doubtful
        return codes, values if rounded + doubtful and not self.rounds else None

    def _of_polyploid(self, values: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
        """A parent and its progeny differ by half the ploidy at most, so they are never at opposite ends."""
        values[np.isin(values, self._missing)] = np.nan
        for outside in np.flatnonzero((values < -0.1) | (values > self.ploidy + 0.1))[:1]:
            raise self._outside(values, outside, place, f"a ploidy of {self.ploidy}")
        self._highest = float(np.fmax.reduce(values, initial=self._highest))
        ends = 1 + (4 * values > 3 * self.ploidy).astype(np.uint8) - (4 * values < self.ploidy)
        return np.where(np.isnan(values), MISSING, ends)

    def _outside(self, values: np.ndarray, at: int, place: Callable[[int], str], coding: str) -> InputError:
        highest = np.nanmax(np.where(values < 8.5, values, 0))
        polyploid = (
            f" For the dosages of a polyploid, set [genomic] ploidy = {max(4, 2 * math.ceil(highest / 2 - 0.05))}."
        )
        return InputError(
            f"{place(at)}: {values[at]:g} is not a call in {coding}.{polyploid * bool(2 < values[at] < 8.5)} {_REMEDY} "
            "If that column is no marker, delete it.",
            code="genotype-calls",
        )

    @property
    def name(self) -> str:
        if self.ploidy > 2:
            return f"0 to {self.ploidy}"
        if self._given != "auto":
            return self._given
        if self._first_beyond:
            return "-1/0/1" if "below" in self._first_beyond else "0/1/2"
        return self._usual or "0/1"

    def settled(self, calls: np.ndarray) -> np.ndarray:
        if self.name == "-1/0/1":
            return recoded(calls, [1, 2, 0, MISSING])
        return recoded(calls, [0, 2, MISSING, MISSING]) if self.name == "0/1" != self._given else calls

    def settled_dosages(self, values: np.ndarray) -> np.ndarray:
        return values + 1 if self.name == "-1/0/1" else 2 * values if self.name == "0/1" else values

    def notes(self, where: str) -> list[Finding]:
        inbred = ", where 1 is the other homozygote" * (self.name == "0/1")
        message = f"{where}: the calls were read as {self.name}{inbred}."
        return [note("genotype-coding", message)] if self._given == "auto" else []

    def dosage_findings(self, where: str) -> list[Finding]:
        if self.ploidy > 2:
            message = f"{where}: no dosage is above {self._highest:g}. Check [genomic] ploidy = {self.ploidy}."
            return [warning("ploidy-doubtful", message)] * (self._highest <= self.ploidy / 2)
        if not self._rounded + self.doubtful:
            return []
        if not self.rounds:
            message = (
                f"{where}: {counted(self._rounded + self.doubtful, 'dosage')} between whole calls, used as they are. "
                "Rounded ones take a sixteenth of the memory: for that, set [genomic] dosage_tolerance = 0.5."
            )
            return [note("dosages", message)]
        message = (
            f"{where}: of the dosages, {self._rounded:,} within [genomic] dosage_tolerance = {self._tolerance:g} of a "
            f"call were rounded, and {counted(self.doubtful, 'other')} count as missing and take the marker's mean. "
            "Remove that key to use them as they are."
        )
        return [warning("dosages-rounded", message)]


def _number(cell: str) -> float:
    cell = cell.replace(",", ".").replace("\u2212", "-")
    return float(cell) if _NUMBER.fullmatch(cell) else np.nan
