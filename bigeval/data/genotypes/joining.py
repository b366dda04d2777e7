"""Joins files with the same markers, such as a year's animals each, or with the same animals."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.alleles import compared, described
from bigeval.data.genotypes.packing import MISSING, pack, recoded, unpack
from bigeval.data.genotypes.raw import RawCalls, marker_list
from bigeval.errors import InputError, some_of


def joined(files: list[RawCalls], name: str, ploidy: int) -> RawCalls:
    if len(files) == 1:
        return files[0]
    has_dosages = any(raw.dosages for raw in files)
    same_markers = all(raw.markers["marker"].equals(files[0].markers["marker"]) for raw in files)
    whole = _below_each_other(files, ploidy) if same_markers else _side_by_side(files)
    if whole is None:
        raise InputError(
            f"The files of {name} ({some_of([raw.name for raw in files])}) have neither the same markers and alleles, "
            "nor the same animals with different markers, in the same order. Merge them, or impute them to one chip.",
            code="genotype-file",
        )
    notes = [note for raw in files for note in raw.notes]
    return replace(whole, name=name, notes=notes, dosages=whole.dosages if has_dosages else None)


def _below_each_other(files: list[RawCalls], ploidy: int) -> RawCalls | None:
    """Each file may count another allele of a marker, such as its own rarer one."""
    names, alleles = described(files[0].markers)
    swaps = []
    for raw in files:
        own = described(raw.markers)[1]
        same, swapped = compared(alleles, own)
        if not (same | swapped).all() or (alleles != "").any() != (own != "").any():
            return None
        alleles = np.where(alleles == "", np.where(swapped, own[::-1], own), alleles)
        swaps.append(swapped[:, None])
    starts = np.cumsum([0, *(len(raw.animals) for raw in files)])

    def read(start: int, stop: int) -> np.ndarray:
        pieces = []
        for raw, swapped in zip(files, swaps, strict=True):
            calls = raw.read(start, stop)
            calls = np.where(swapped[start:stop], recoded(calls, [2, 1, 0, MISSING]), calls)
            pieces.append(unpack(calls, len(raw.animals)))
        return pack(np.hstack(pieces))

    def dosages(start: int, stop: int) -> np.ndarray:
        pieces = zip((raw.copies(start, stop) for raw in files), swaps, strict=True)
        return np.hstack([np.where(swapped[start:stop], ploidy - copies, copies) for copies, swapped in pieces])

    def place(row: int) -> str:
        index = int(np.searchsorted(starts, row, "right")) - 1
        return files[index].place(row - starts[index])

    animals, markers = pa.concat_arrays([raw.animals for raw in files]), marker_list(names, [], "", alleles.tolist())
    return replace(files[0], animals=animals, markers=markers, read=read, dosages=dosages, place=place)


def _side_by_side(files: list[RawCalls]) -> RawCalls | None:
    markers = pa.concat_tables([raw.markers for raw in files]).combine_chunks()
    if len(markers["marker"].unique()) < len(markers) or not all(raw.animals.equals(files[0].animals) for raw in files):
        return None
    ends = np.cumsum([len(raw.markers) for raw in files]).tolist()

    def across(read: Callable[[RawCalls, int, int], np.ndarray], start: int, stop: int) -> np.ndarray:
        spans = ((raw, end - len(raw.markers), end) for raw, end in zip(files, ends, strict=True))
        overlaps = ((raw, max(start, begin) - begin, min(stop, end) - begin) for raw, begin, end in spans)
        return np.concatenate([read(raw, low, high) for raw, low, high in overlaps if low < high])

    chromosomes = [each for raw in files for each in raw.chromosomes or [""] * len(raw.markers)]
    read, dosages = partial(across, lambda raw, low, high: raw.read(low, high)), partial(across, RawCalls.copies)
    return replace(files[0], markers=markers, read=read, dosages=dosages, chromosomes=chromosomes)
