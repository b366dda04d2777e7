"""Reads the Final Report of Illumina's GenomeStudio in its standard form: a row for each sample and marker."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow.compute as pc

from bigeval.data import tables
from bigeval.data.genotypes.coding import Coding
from bigeval.data.genotypes.collector import Collector
from bigeval.data.genotypes.letters import Letters
from bigeval.data.genotypes.raw import RawCalls, text_lines
from bigeval.data.store.labels import LabelCoder
from bigeval.data.tables.arrays import is_present, string_array
from bigeval.data.tables.header import fold
from bigeval.errors import InputError
from bigeval.findings import note

_MARKER = "SNP Name"
_STRANDS = ("AB", "Top", "Forward", "Plus", "Design")  # the first that the file has is used
_LONGEST_HEADER = 30  # lines


def find_data(path: Path, options: tables.ReadOptions) -> tuple[str, tables.ReadOptions] | None:
    """If this is a Final Report, return which of its two forms it has, and the options that skip its header."""
    first_lines = itertools.islice(text_lines(path, options, []), _LONGEST_HEADER)
    is_below = False
    for number, line in first_lines:
        start = line[:1000].lower().lstrip(b'" ')
        is_standard = b"allele1" in start and re.search(rb"snp.?name", start) is not None
        if is_standard or is_below:
            return "report" if is_standard else "report matrix", replace(options, skip=number - 1)
        is_below = start.startswith(b"[data]")
    return None


def read_report(path: Path, options: tables.ReadOptions, coding: Coding, scratch: IO[bytes]) -> RawCalls:
    table = tables.open_table(path, replace(options, missing=("-",)), [_MARKER])
    columns = set(map(fold, table.columns))
    sample = coding.settings.id_column or ("Sample Name" if "sample id" not in columns else "Sample ID")
    strand = next((each for each in _STRANDS if fold(f"Allele1 - {each}") in columns), _STRANDS[0])
    rows = _coded(table, (sample, _MARKER), strand, Letters(coding.words), coders := (LabelCoder(), LabelCoder()))
    first = next(rows)
    by_marker = first.shape[1] > 1 and first[0, 0] != first[0, 1]
    collector, places = None, list[int]()
    for row, (outer, inner, pairs) in _runs(itertools.chain([first], rows), by_marker):
        if collector is None:
            width = len(inner)
            collector = Collector(path.name, coding, scratch, width, by_marker=by_marker)
        seen = np.bincount(inner, minlength=width)
        if outer[0] != len(places) or len(seen) > width or seen.max() > 1:
            raise InputError(
                f"{table.locate([row])[0]}: the rows that start here repeat a genotype, or have markers or samples "
                "that the first rows lack. Export each sample once, from one chip, grouped by sample or by marker.",
                code="genotype-file",
            )
        line = np.zeros(width, np.uint16)
        line[inner] = pairs
        collector.add_pairs(line)
        places.append(row)
    assert collector
    notes = [*table.notes, note("file-layout", f"{path.name}: a Final Report, read by its {strand} alleles.")]
    animals, markers = (coder.labels().to_pylist() for coder in coders)
    lines = table.locate(range(len(animals)) if by_marker else places)  # all at once, since it reads the file again
    return collector.finish(string_array(animals), markers, lines.__getitem__, notes)


def _coded(
    table: tables.Table, labels: tuple[str, str], strand: str, letters: Letters, coders: tuple[LabelCoder, ...]
) -> Iterator[np.ndarray]:
    """Yield the codes of the samples and markers, and the pairs of alleles, as three rows."""
    alleles, calls = [f"Allele{side} - {strand}" for side in (1, 2)], LabelCoder()
    for batch in table.batches([*labels, *alleles], []):
        for column in labels:
            for row in np.flatnonzero(~is_present(batch.text[column]))[:1]:
                place = table.locate([batch.first_row + row])[0]
                raise InputError(f"{place} has no {column}. Export the file again.", code="genotype-file")
        codes = calls.encode(
            pc.binary_join_element_wise(*(batch.text[each] for each in alleles), string_array([""])[0])
        )

        def place_of(call: int, first: int = batch.first_row, codes: np.ndarray = codes) -> str:
            return table.locate([first + int((codes == call).argmax())])[0]

        pairs = np.append(letters.pairs(calls.labels().to_pylist(), place_of), 0)[codes]
        yield np.stack(
            [*(coder.encode(batch.text[column]) for coder, column in zip(coders, labels, strict=True)), pairs]
        )


def _runs(batches: Iterator[np.ndarray], by_marker: bool) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each run of rows of one sample, or of one marker, with its first row. What is constant comes first."""
    held, start = np.empty((3, 0), np.int64), 0
    for batch in batches:
        rows = np.hstack([held, batch[[1, 0, 2]] if by_marker else batch])
        *whole, held = np.split(rows, np.flatnonzero(np.diff(rows[0])) + 1, axis=1)
        for run in whole:
            yield start, run
            start += run.shape[1]
    yield start, held
