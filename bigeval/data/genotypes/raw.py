"""What the reader of every format provides: the calls of a file as they stand, marker by marker."""

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.packing import as_copies
from bigeval.data.store.labels import LabelCoder, known_animals
from bigeval.data.tables import ReadOptions
from bigeval.data.tables.arrays import string_array
from bigeval.data.tables.cells import TextCleaner
from bigeval.data.tables.decoding import TextBlocks
from bigeval.errors import InputError, counted, some_of
from bigeval.findings import Finding, note

MARKER_LABELS = ("marker", "allele", "other_allele")


@dataclass
class RawCalls:
    name: str
    animals: pa.Array
    markers: pa.Table  # the columns MARKER_LABELS
    read: Callable[[int, int], np.ndarray]  # the packed rows of a range of markers
    place: Callable[[int], str]  # where an animal stands in the file
    chromosomes: Sequence[str] = ()
    names_markers: bool = True  # otherwise they are only numbered
    coding: str | None = None  # of a table: how its numbers were read
    is_imputed: bool = False  # it has dosages that count as missing calls
    # Copies as [marker, animal], NaN where missing, if calls cannot hold them. The calls then only compare animals.
    dosages: Callable[[int, int], np.ndarray] | None = None
    ploidy: int = 2
    notes: list[Finding] = field(default_factory=list)

    def copies(self, start: int, stop: int) -> np.ndarray:
        return self.dosages(start, stop) if self.dosages else as_copies(self.read(start, stop), len(self.animals))


def require_distinct_animals(animals: pa.Array, place: Callable[[int], str]) -> None:
    if not (known := known_animals(TextCleaner(()).trimmed(animals))).all():
        raise InputError(
            f"{place(int(known.argmin()))}: the ID is missing or 0. Give every genotype its ID.",
            code="genotype-file",
        )
    codes = LabelCoder().encode(animals)
    if len(repeats := np.flatnonzero(codes != np.arange(len(codes)))):
        again = int(repeats[0])
        raise InputError(
            f"{place(again)}: animal '{animals[again]}' already has a genotype, at "
            f"{place(int(codes[again]))}. Keep one genotype for each animal.",
            code="genotype-file",
        )


def text_lines(path: Path, options: ReadOptions, notes: list[Finding]) -> Iterator[tuple[int, bytes]]:
    """Yield the numbered lines that are not blank."""
    for first, block in TextBlocks(path, path.name, options, notes):
        for number, line in enumerate(block.split(b"\n"), first):
            if line and not line.isspace():
                yield number, line


def on_lines(path: Path, lines: Sequence[int]) -> Callable[[int], str]:
    """Return the `place` of animals that have a line each."""
    return lambda row: f"{path.name} line {lines[row]}"


def named_alleles(sides: Iterable[Sequence[str]]) -> list[list[str]]:
    """PLINK writes 0 or a point for an allele that it has not seen."""
    return [["" if allele in ("0", ".") else allele for allele in side] for side in sides]


def marker_list(
    names: Sequence[str], notes: list[Finding], where: str, alleles: Sequence[Sequence[str]] | None = None
) -> pa.Table:
    """Predictions find markers by name, so a name that comes again is numbered."""
    seen: collections.Counter[str] = collections.Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    if repeated := [name for name, count in seen.items() if count > 1]:
        notes.append(
            note(
                "marker-names-repeated",
                f"{where}: {counted(len(repeated), 'marker name')} used more than once: {some_of(repeated)}. "
                "All are kept, and the later ones get the endings #2, #3 and so on.",
            )
        )
    columns = [distinct, *(alleles or ([""] * len(names),) * 2)]
    return pa.table(dict(zip(MARKER_LABELS, map(string_array, columns), strict=True)))
