"""Reads PLINK's text pair: a .ped with six leading fields and two alleles a marker, and its .map."""

from pathlib import Path
from typing import IO

import numpy as np

from bigeval.data.genotypes.coding import Coding
from bigeval.data.genotypes.collector import Collector
from bigeval.data.genotypes.plink import marker_name, rows_of
from bigeval.data.genotypes.raw import RawCalls, on_lines, text_lines
from bigeval.data.tables import ReadOptions
from bigeval.data.tables.arrays import string_array
from bigeval.errors import InputError, counted
from bigeval.findings import Finding, note

_LEADING = 6
_ONE_ZERO, _ZERO_ONE = ord("1"), ord("1") << 8  # as pairs of alleles
_AS_ALLELE = bytes(0 if chr(byte) in "0-.N?" else byte for byte in bytes(range(256)).upper())


def read_ped(ped: Path, map_file: Path, options: ReadOptions, coding: Coding, scratch: IO[bytes]) -> RawCalls:
    notes: list[Finding] = []
    sites = [cells for _, cells in rows_of(map_file, options, notes, (3, 4))]
    # PLINK leaves out a marker whose position is negative.
    kept = np.array([not cells[-1].startswith("-") for cells in sites])
    if not kept.any():
        raise InputError(f"{map_file.name} has only negative positions. Write it again.", code="genotype-file")
    collector, ids, lines = Collector(ped.name, coding, scratch, int(kept.sum()), by_marker=False), [], []
    for number, line in text_lines(ped, options, notes):
        if line.startswith(b"#"):
            continue
        *leading, rest = line.split(None, _LEADING)
        letters = rest.translate(_AS_ALLELE, b" \t")
        is_single = len(rest.split()) in (len(sites), 2 * len(sites))
        if len(leading) < _LEADING or len(letters) != 2 * len(sites) or not is_single or not rest.isascii():
            raise InputError(
                f"{ped.name} line {number} does not have six fields and then two alleles, of one character each, for "
                f"the {counted(len(sites), 'marker')} of {map_file.name}. Convert it with plink --make-bed.",
                code="genotype-file",
            )
        pairs = np.frombuffer(letters, "<u2")
        if (pairs == _ONE_ZERO).any() or (pairs == _ZERO_ONE).any():
            raise InputError(
                f"{ped.name} line {number} has the call 0 1, as from plink --recode 01, but in a .ped file 0 is a "
                "missing allele. Write it with --recode 12 or --make-bed.",
                code="genotype-file",
            )
        collector.add_pairs(pairs[kept])
        ids.append(leading[1].decode())
        lines.append(number)
    if not ids:
        raise InputError(f"{ped.name} is empty. Write the file set again.", code="genotype-file")
    if not kept.all():
        left_out = f"{map_file.name}: left out {counted(int((~kept).sum()), 'marker')} with a negative position."
        notes.append(note("sites-left-out", left_out))
    sites = [cells for cells, is_kept in zip(sites, kept, strict=True) if is_kept]
    names, chromosomes = [marker_name(cells[1], cells[0], cells[-1]) for cells in sites], [cells[0] for cells in sites]
    return collector.finish(string_array(ids), names, on_lines(ped, lines), notes, None, chromosomes)
