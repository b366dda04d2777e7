"""The recorded animals of a trait, with their groups, years and parents."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from bigeval.analyses.connectedness.founders import pedigree_of
from bigeval.analyses.connectedness.groups import Groups
from bigeval.analyses.connectedness.window import UNDATED
from bigeval.analyses.trait_records import own_effect
from bigeval.mme.equations import Equations


class Progeny(NamedTuple):
    """An animal has a row for each of its groups and years, in that order. Without years, all are of year 0."""

    animal: np.ndarray  # -1 throughout where records name only a parent
    group: np.ndarray
    year: np.ndarray
    sire: np.ndarray  # -1 if unknown
    dam: np.ndarray

    def within(self, groups: Groups, levels: int) -> "Progeny":
        """Turn levels, of which there are so many, into places among the `groups`, and keep only those."""
        place = np.full(levels, -1, np.int32)
        place[groups.levels] = np.arange(len(groups.levels))
        placed = self._replace(group=place[self.group])
        return Progeny(*(each[placed.group >= 0] for each in placed)) if (placed.group < 0).any() else placed

    def once(self, first: int = UNDATED) -> np.ndarray:
        """Flag one row of each animal in each group, among those from the `first` year on."""
        animal, group, flags = self.animal, self.group, self.year >= first
        is_repeat = (animal[1:] >= 0) & (animal[1:] == animal[:-1]) & (group[1:] == group[:-1]) & flags[:-1]
        return flags & np.append(True, ~is_repeat)

    def by_year(self, shape: tuple[int, int], values: np.ndarray | None = None) -> np.ndarray:
        """Count the rows, or sum their values, by group and year."""
        cells = self.group.astype(np.int64) * (shape[1] + 1) + self.year + 1
        return np.bincount(cells, values, shape[0] * (shape[1] + 1)).reshape(shape[0], -1)[:, 1:]

    def tally(self, flags: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        """Count the flagged rows by group and by their column, if they have one."""
        kept = flags & (columns >= 0)
        return scipy.sparse.csr_array((np.ones(kept.sum(), np.float32), (self.group[kept], columns[kept])), shape)


def read_progeny(equations: Equations, groups: Groups) -> Progeny:
    """Its groups are levels."""
    design, window, trait = equations.design, groups.window, groups.effects[0].trait
    own, pedigree, parts = own_effect(design, trait), pedigree_of(equations), []
    assert own
    for chunk in equations.records.chunks():
        animals, levels = chunk.levels[own.slot], chunk.levels[design.group_slot]
        kept = (levels >= 0) & (design.traits_seen()[chunk.patterns, trait] if len(chunk.patterns) else True)
        years = window.of_code[chunk.levels[window.slot]] if window else np.zeros(chunk.size, np.int16)
        kept &= (animals >= 0) | (own.term.kind != "animal")
        parts.append((animals[kept], levels[kept], years[kept]))
    animal, group, year = map(np.concatenate, zip(*parts, strict=True))
    del parts
    nobody = np.full(len(animal), -1, np.int32)
    if own.term.kind != "animal":
        return Progeny(nobody, group, year, *((animal, nobody) if own.term.kind == "sire" else (nobody, animal)))
    if not design.has_single_records:
        order = np.lexsort((year, group, animal))
        animal, group, year = animal[order], group[order], year[order]
        is_new = np.append(True, (np.diff(animal) != 0) | (np.diff(group) != 0) | (np.diff(year) != 0))
        animal, group, year, nobody = (each[is_new] for each in (animal, group, year, nobody))
    first = pedigree.groups
    sire, dam = (np.maximum(parent[first + animal] - first, -1) for parent in (pedigree.sire, pedigree.dam))
    return Progeny(animal, group, year, sire, dam if pedigree.dam_share == 0.5 else nobody)
