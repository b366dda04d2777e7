"""Reads and writes a PLINK 1 binary file set: .bed, .bim and .fam. The counted allele is the first of the .bim."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from bigeval.data.genotypes.packing import MISSING, packed_width, recoded
from bigeval.data.genotypes.raw import RawCalls, marker_list, named_alleles, on_lines, text_lines
from bigeval.data.tables import ReadOptions
from bigeval.data.tables.arrays import string_array
from bigeval.data.tables.part import shown
from bigeval.data.tables.sources import reading
from bigeval.errors import InputError, counted
from bigeval.findings import Finding

MAGIC = b"\x6c\x1b\x01"
_TO_BED = [3, 2, 0, 1]
_FROM_BED = [2, MISSING, 1, 0]


def companions(path: Path) -> list[Path]:
    """Return the .map of a .ped, or the .bim and the .fam of a .bed."""
    suffixes = (".map",) if path.suffix.lower() == ".ped" else (".bim", ".fam")
    found = [path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix) for suffix in suffixes]
    for other in found:
        if not other.is_file():
            needs = " and ".join(suffixes) + (" files" if len(suffixes) > 1 else " file")
            raise InputError(f"{other} does not exist. {path.name} needs its {needs} beside it.", code="file-missing")
    return found


def marker_name(name: str, chromosome: str, position: str) -> str:
    return f"{chromosome}:{position}" if name == "." else name


def read_plink(bed: Path, options: ReadOptions) -> RawCalls:
    bim, fam = companions(bed)
    notes: list[Finding] = []
    lines, ids = zip(*((line, cells[1]) for line, cells in rows_of(fam, options, notes)), strict=True)
    chromosomes, names, _, positions, *alleles = zip(*(cells for _, cells in rows_of(bim, options, notes)), strict=True)
    named = list(map(marker_name, names, chromosomes, positions))
    width = packed_width(len(ids))
    _check_bed(bed, len(ids), len(named))

    def read(start: int, stop: int) -> np.ndarray:
        with reading(bed):
            calls = np.fromfile(bed, np.uint8, (stop - start) * width, offset=len(MAGIC) + start * width)
        if len(calls) < (stop - start) * width:
            raise InputError(
                f"{bed.name} changed while it was being read. Run again when it is complete.", code="input-changed"
            )
        calls = calls.reshape(-1, width)
        # Unused places are zero. A call there betrays a .fam that is a line or three short, which the size cannot.
        if len(ids) % 4 and np.isin(calls[:, -1:] >> np.arange(2 * (len(ids) % 4), 8, 2) & 3, (2, 3)).any():
            raise InputError(
                f"{bed.name} holds more animals than the {len(ids):,} of {fam.name}. Use its own .fam.",
                code="genotype-file",
            )
        return recoded(calls, _FROM_BED)

    markers = marker_list(named, notes, bim.name, named_alleles(alleles))
    return RawCalls(bed.name, string_array(ids), markers, read, on_lines(fam, lines), chromosomes, notes=notes)


def write_plink(bed: Path, animals: Sequence[str], chromosomes: np.ndarray, blocks: Iterable[np.ndarray]) -> None:
    """Write consecutive blocks of packed markers, which get made-up names, places and alleles."""
    with bed.open("wb") as file:
        file.write(MAGIC)
        for block in blocks:
            calls = recoded(block, _TO_BED)
            calls[:, -1] &= 0xFF >> 2 * (-len(animals) % 4)
            file.write(calls.data)
    markers = (f"{chromosome} SNP{index} 0 {index} A G\n" for index, chromosome in enumerate(chromosomes, 1))
    bed.with_suffix(".bim").write_text("".join(markers), encoding="utf-8")
    bed.with_suffix(".fam").write_text("".join(f"0 {animal} 0 0 0 -9\n" for animal in animals), encoding="utf-8")


def rows_of(
    path: Path, options: ReadOptions, notes: list[Finding], widths: Sequence[int] = (6,)
) -> Iterator[tuple[int, list[str]]]:
    number = 0
    for number, line in text_lines(path, options, notes):
        cells = line.decode().split()
        if len(cells) not in widths:
            raise InputError(
                f"{path.name} line {number} has {counted(len(cells), 'field')} instead of {widths[-1]}: "
                f"{shown(line.decode())}. Write the file again with PLINK; names cannot hold blanks.",
                code="genotype-file",
            )
        yield number, cells
    if not number:
        raise InputError(f"{path.name} is empty. Write the file set again.", code="genotype-file")


def _check_bed(bed: Path, animals: int, markers: int) -> None:
    with reading(bed), bed.open("rb") as file:
        start, size = file.read(len(MAGIC)), bed.stat().st_size
    if start == MAGIC[:2] + b"\0":
        raise InputError(
            f"{bed.name} is in PLINK's old layout, by individual. Convert it with plink --make-bed.",
            code="genotype-file",
        )
    if start != MAGIC:
        raise InputError(
            f"{bed.name} does not start as a PLINK .bed file does. Write it with plink --make-bed.",
            code="genotype-file",
        )
    if size != (expected := len(MAGIC) + markers * packed_width(animals)):
        fault = "is truncated" if size < expected else "is too long"
        raise InputError(
            f"{bed.name} {fault}: it has {size:,} bytes, and the {counted(animals, 'animal')} of its .fam by the "
            f"{counted(markers, 'marker')} of its .bim take {expected:,}. Copy all three files again.",
            code="genotype-file",
        )
