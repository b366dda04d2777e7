"""Joins stored files with the same markers, such as a month's animals each, or with the same animals."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.alleles import compared, described
from bigeval.data.genotypes.batches import Batch
from bigeval.data.genotypes.raw import MARKER_LABELS, marker_list, require_distinct_animals
from bigeval.data.store.part import Part
from bigeval.errors import InputError, some_of
from bigeval.findings import Finding, Findings

_NOT_AUTOSOMES = {"x", "y", "z", "w", "m", "mt"}


@dataclass(frozen=True)
class Joined:
    name: str
    batches: list[Batch]
    animals: pa.Array
    markers: pa.Table  # the columns MARKER_LABELS
    chromosomes: list[str]  # empty where the file names none
    place: Callable[[int], str]  # where an animal stands in its file
    notes: list[Finding]

    @property
    def ploidy(self) -> int:
        return self.batches[0].part.facts["ploidy"]

    @property
    def coding(self) -> str | None:
        """Of tables: how their numbers were read."""
        return self.batches[0].part.facts["coding"]

    @property
    def names_markers(self) -> bool:
        return self.batches[0].part.facts["names_markers"]

    @property
    def is_imputed(self) -> bool:
        return any(batch.part.facts["is_imputed"] for batch in self.batches)

    def autosomal(self) -> np.ndarray:
        return np.array([name.lower().removeprefix("chr") not in _NOT_AUTOSOMES for name in self.chromosomes])


def joined(parts: list[Part], name: str) -> Joined:
    files = list(map(_alone, parts))
    if len(files) == 1:
        return files[0]
    same_markers = all(each.markers["marker"].equals(files[0].markers["marker"]) for each in files)
    whole = _below_each_other(files) if same_markers else _side_by_side(files)
    if whole is None:
        raise InputError(
            f"The files of {name} ({some_of([each.name for each in files])}) have neither the same markers and "
            "alleles, "
            "nor the same animals with different markers, in the same order. Merge them, or impute them to one chip.",
            code="genotype-file",
        )
    require_distinct_animals(whole.animals, whole.place)
    return replace(whole, name=name, notes=[note for each in files for note in each.notes])


def _alone(part: Part) -> Joined:
    markers = pa.table({name: part.labels(name) for name in MARKER_LABELS}).combine_chunks()
    return Joined(
        part.facts["name"],
        [Batch.whole(part)],
        part.labels("animals").combine_chunks(),
        markers,
        part.labels("chromosome").to_pylist(),
        lambda row: part.labels("places")[row].as_py(),
        Findings.from_json(part.facts["findings"]).items,
    )


def _below_each_other(files: list[Joined]) -> Joined | None:
    """Each file may count another allele of a marker, such as its own rarer one."""
    names, alleles = described(files[0].markers)
    starts, batches = np.cumsum([0, *(len(each.animals) for each in files)]).tolist(), []
    for each, start in zip(files, starts, strict=False):
        own = described(each.markers)[1]
        same, swapped = compared(alleles, own)
        if not (same | swapped).all() or (alleles != "").any() != (own != "").any():
            return None
        alleles = np.where(alleles == "", np.where(swapped, own[::-1], own), alleles)
        batches.append(replace(Batch.whole(each.batches[0].part, start), swapped=swapped))

    def place(row: int) -> str:
        index = int(np.searchsorted(starts, row, "right")) - 1
        return files[index].place(row - starts[index])

    animals, markers = pa.concat_arrays([each.animals for each in files]), marker_list(names, [], "", alleles.tolist())
    return replace(files[0], batches=batches, animals=animals, markers=markers, place=place)


def _side_by_side(files: list[Joined]) -> Joined | None:
    markers = pa.concat_tables([each.markers for each in files]).combine_chunks()
    if len(markers["marker"].unique()) < len(markers) or not all(
        each.animals.equals(files[0].animals) for each in files
    ):
        return None
    starts = np.cumsum([0, *(len(each.markers) for each in files)]).tolist()
    batches = [Batch.whole(each.batches[0].part, 0, start) for each, start in zip(files, starts, strict=False)]
    return replace(
        files[0], batches=batches, markers=markers, chromosomes=[name for each in files for name in each.chromosomes]
    )
