"""The one path from the lines of any format to its calls. A format only cuts its file into lines."""

from collections.abc import Callable, Sequence
from typing import IO

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.coding import Coding
from bigeval.data.genotypes.letters import Letters
from bigeval.data.genotypes.packing import as_copies
from bigeval.data.genotypes.raw import RawCalls, marker_list
from bigeval.data.genotypes.spool import Spool
from bigeval.errors import InputError, counted, some_of
from bigeval.findings import Finding, note

Place = Callable[[int], str]
_MOST_WITH_A_THIRD = 0.2


class Collector:
    """A line is one marker of all animals, or one animal at all markers, in numbers or in letters."""

    def __init__(self, name: str, coding: Coding, scratch: IO[bytes], width: int, *, by_marker: bool) -> None:
        self.name, self._coding, self._by_marker = name, coding, by_marker
        self._spool = Spool(scratch, width, by_marker=by_marker)
        self.letters, self._is_lettered = Letters(coding.words), False

    def add_numbers(self, values: np.ndarray, place: Place) -> None:
        self._spool.add(*self._coding.calls(values, place))

    def add_pairs(self, pairs: np.ndarray) -> None:
        if not self._is_lettered:
            self._coding.refuse_keys(self.name, "a file of calls as letters", ("coding", "dosage_tolerance", "ploidy"))
        self._is_lettered = True
        self._spool.add(self.letters.codes(pairs, self._spool.lines if self._by_marker else None))

    def add_cells(self, cells: Sequence[str], place: Place, *, lettered: bool) -> None:
        if lettered:
            self.add_pairs(self.letters.pairs(cells, place))
        else:
            self.add_numbers(self._coding.numbers(cells, place), place)

    def finish(
        self,
        animals: pa.Array,
        markers: Sequence[str],
        place: Place,
        notes: list[Finding],
        alleles: Sequence[Sequence[str]] | None = None,
        chromosomes: Sequence[str] = (),
    ) -> RawCalls:
        """`place` tells where an animal stands in the file, and `alleles` are the counted and the other ones."""
        spool, coding = self._spool, self._coding
        spool.finish()
        has_third = np.zeros(len(markers), bool)
        if self._is_lettered:
            *alleles, third = self.letters.alleles(len(markers))
            has_third = np.array(third) != ""
            self._report_third_alleles(markers, has_third, list(zip(*alleles, third, strict=True)), notes)

        def read(start: int, stop: int) -> np.ndarray:
            calls = spool.read(start, stop)
            calls[has_third[start:stop]] = 0xFF
            return calls if self._is_lettered else coding.settled(calls)

        def dosages(start: int, stop: int) -> np.ndarray:
            values = coding.settled_dosages(spool.read_dosages(start, stop))
            return np.where(np.isnan(values), as_copies(read(start, stop), len(animals)), values)

        listed = marker_list(markers, notes, self.name, alleles)
        found = dosages if spool.has_dosages else None
        return RawCalls(self.name, animals, listed, read, place, chromosomes, dosages=found, notes=notes)

    def _report_third_alleles(
        self, markers: Sequence[str], has_third: np.ndarray, alleles: list[tuple[str, ...]], notes: list[Finding]
    ) -> None:
        count = int(has_third.sum())
        examples = some_of([f"{markers[at]} ({', '.join(alleles[at])})" for at in np.flatnonzero(has_third)[:5]], count)
        message = f"{self.name}: {counted(count, 'marker')} with over two alleles"
        if count > max(1, _MOST_WITH_A_THIRD * len(markers)):
            raise InputError(
                f"{message}: {examples}. If a letter means a missing call, add it to [genomic] missing. Or else "
                "export all animals on one strand.",
                code="genotype-calls",
            )
        if count:
            notes.append(note("sites-left-out", f"{message} count as not called: {examples}."))
