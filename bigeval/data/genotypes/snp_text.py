"""Reads BLUPF90's SNP file: an ID, blanks, and one unbroken string of calls; and its file of cross references."""

import functools
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.coding import Coding
from bigeval.data.genotypes.collector import Collector
from bigeval.data.genotypes.raw import RawCalls, on_lines, text_lines
from bigeval.data.tables import ReadOptions
from bigeval.data.tables.arrays import string_array
from bigeval.data.tables.part import shown
from bigeval.errors import InputError, counted
from bigeval.findings import Finding

MISSING_CALL = "5"
_DOSAGE_PLACES = np.array([1, 0, 0.1, 0.01])


def is_snp_text(line: bytes) -> bool:
    return re.fullmatch(rb"\s*[^\s,;]+\s+(\d{2,}|(?:\d\.\d\d){2,})\s*", line) is not None


def read_snp_text(path: Path, options: ReadOptions, coding: Coding, scratch: IO[bytes]) -> RawCalls:
    name, notes, ids, lines = path.name, list[Finding](), [], []
    _, example = next(text_lines(path, options, []))
    length = len(example.split()[1])
    form = np.frombuffer(example.split()[1], np.uint8) == ord(".")
    count = length // 4 if form.any() else length
    collector = Collector(name, coding, scratch, count, by_marker=False)

    def place(number: int, marker: int) -> str:
        return f"{name} line {number}, marker {marker + 1:,}"

    for number, line in text_lines(path, options, notes):
        fields = line.split()
        if len(fields) != 2 or len(fields[1]) != length:
            found = f"{len(fields[1]):,} characters of calls" if len(fields) == 2 else counted(len(fields), "field")
            raise InputError(
                f"{name} line {number} has {found}: {shown(line.decode())}. Each line needs an ID, blanks, and "
                f"{length:,} characters of calls, as the first has. The file may be cut short.",
                code="genotype-file",
            )
        text, here = np.frombuffer(fields[1], np.uint8), functools.partial(place, number)
        digits = text - np.uint8(ord("0"))
        if (wrong := np.where(form, text != ord("."), digits > 9)).any():
            at = int(wrong.argmax())
            character = fields[1][at:].decode(errors="replace")[0]
            raise InputError(
                f"{here(at * count // length)}: {character!r} is no call. Use 0, 1, 2, and 5 for missing.",
                code="genotype-calls",
            )
        values = digits.astype(np.float64) if count == length else digits.reshape(-1, 4) @ _DOSAGE_PLACES
        collector.add_numbers(values, here)
        ids.append(fields[0].decode())
        lines.append(number)
    markers = [str(marker + 1) for marker in range(count)]
    raw = collector.finish(string_array(ids), markers, on_lines(path, lines), notes)
    return replace(raw, names_markers=False)


def cross_referenced(
    name: str, animals: pa.Array, place: Callable[[int], str], path: Path, options: ReadOptions, notes: list[Finding]
) -> tuple[pa.Array, Callable[[int], str]]:
    """Return new IDs and their places. Each line has the new ID, then that of the genotype in the same place."""
    rows = [(number, line.decode().split()) for number, line in text_lines(path, options, notes)]
    remedy = "It needs a line for each genotype, in the same order: the animal, and its ID in the genotype file."
    for row, ((number, fields), label) in enumerate(zip(rows, animals.to_pylist(), strict=False)):
        if fields[1:] != [label]:
            line = shown(" ".join(fields))
            raise InputError(
                f"{path.name} line {number} ({line}) is not for '{label}' of {place(row)}. {remedy}",
                code="genotype-file",
            )
    if len(rows) != len(animals):
        raise InputError(
            f"{path.name} has {counted(len(rows), 'line')}, and {name} has "
            f"{counted(len(animals), 'genotype')}. {remedy}",
            code="genotype-file",
        )
    return string_array([fields[0] for _, fields in rows]), on_lines(path, [number for number, _ in rows])
