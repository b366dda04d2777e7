"""The parents that link groups: those with a record, or with recorded progeny, in another group too."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from bigeval.analyses.connectedness.founders import pedigree_of
from bigeval.analyses.connectedness.groups import Groups
from bigeval.analyses.connectedness.network import main_label
from bigeval.analyses.connectedness.window import UNDATED
from bigeval.analyses.trait_records import own_effect
from bigeval.mme.equations import Equations
from bigeval.runtime.memory_plan import Array

_HALF_KNOWN = 10  # progeny, at which a group has half of all that it can tell of a parent
_OWN_RECORD = 4  # the progeny that tell as much
_FADED, _YEARS_BEFORE = 1 / 3, 3  # of the link share in so many years before the last


def declare_links(records: int, animals: int) -> Array:
    return Array("links by parents", (8 * records + 2 * animals,))


class Progeny(NamedTuple):
    """A trait's recorded animals, once for each group and year. Groups are levels; an unknown animal is -1."""

    animal: np.ndarray  # -1 throughout where records name only a parent
    group: np.ndarray
    year: np.ndarray
    sire: np.ndarray
    dam: np.ndarray


class Sires(NamedTuple):
    """What the advice goes by. All but the first are by group."""

    in_use: np.ndarray  # the animals with progeny in the last year
    progeny: scipy.sparse.csr_array  # of each of them, in any year
    homes: np.ndarray  # the group of each one's own record, or -1
    crop: np.ndarray  # the animals of a group's last year
    staying: np.ndarray  # those that will still be in the window next year
    foreign_share: np.ndarray  # of the window's animals, by link sires from elsewhere
    home_sires: np.ndarray  # the effective number of the others, in a group's last year


@dataclass(frozen=True)
class Links:
    """All by group. Without years, all records are of one."""

    share: np.ndarray  # of the window's animals, with a linking parent
    animals: np.ndarray  # by year
    linked: np.ndarray  # likewise
    information: scipy.sparse.csr_array  # on each linking parent, in progeny, over all years
    apart: np.ndarray  # numbers the sets whose parents in the window do not lead to the main set, which has -1
    is_fading: np.ndarray
    sires: Sires


def find_links(equations: Equations, groups: Groups, reference: np.ndarray, levels: int) -> Links:
    """`levels` counts all groups, also those with no record in the window."""
    progeny, window, size = _read_progeny(equations, groups), groups.window, equations.design.blocks[0].rows
    first, last, years = (window.first, window.last, len(window.years)) if window else (UNDATED, 0, 1)
    place, count = np.full(levels + 1, -1, np.int32), len(groups.levels)
    place[groups.levels] = np.arange(count)

    # Every array over the animals has a last element, which an unknown one picks.
    lowest, highest = np.full(size + 1, levels, np.int32), np.full(size + 1, -1, np.int32)
    for animals in (progeny.animal, progeny.sire, progeny.dam):
        np.minimum.at(lowest, animals, progeny.group)
        np.maximum.at(highest, animals, progeny.group)
    is_link, home = lowest < highest, np.full(size + 1, -1, np.int32)
    del lowest, highest
    progeny = progeny._replace(group=place[progeny.group])
    if (progeny.group < 0).any():
        progeny = Progeny(*(each[progeny.group >= 0] for each in progeny))
    home[progeny.animal] = progeny.group
    is_link[-1], home[-1] = False, -1
    is_linked, inside = is_link[progeny.sire] | is_link[progeny.dam], progeny.year >= first

    def by_year(flags: np.ndarray) -> np.ndarray:
        cells = (progeny.group.astype(np.int64) * years + progeny.year)[flags & (progeny.year != UNDATED)]
        return np.bincount(cells, minlength=count * years).reshape(count, years)

    animals, linked, once = by_year(np.ones(len(inside), bool)), by_year(is_linked), _once(progeny, inside)
    share = np.bincount(progeny.group[once & is_linked], minlength=count) / np.maximum(
        np.bincount(progeny.group[once], minlength=count), 1
    )
    column = np.where(is_link, np.cumsum(is_link, dtype=np.int32) - 1, -1)

    def tally(flags: np.ndarray, *roles: np.ndarray) -> scipy.sparse.csr_array:
        return _tally(progeny.group, [column[role] for role in roles], flags, (count, int(is_link.sum())))

    ever = _once(progeny, np.ones(len(inside), bool))
    known = tally(ever, progeny.sire, progeny.dam) + _OWN_RECORD * tally(ever, progeny.animal)
    known.data = known.data / (1 + known.data / _HALF_KNOWN)
    apart, apart_lately = (
        _apart(tally(flags, progeny.sire, progeny.dam), known, groups.records, reference)
        for flags in (inside, progeny.year == last)
    )
    before = slice(max(last - _YEARS_BEFORE, 0), last)
    has_fallen = linked[:, last] * animals[:, before].sum(axis=1) < _FADED * animals[:, last] * linked[:, before].sum(1)
    is_foreign = is_link[progeny.sire] & (home[progeny.sire] != progeny.group)
    sires = _sires(progeny, groups, animals, home, is_foreign, once, ever)
    return Links(share, animals, linked, known, apart, (apart_lately >= 0) | (linked[:, last] == 0) | has_fallen, sires)


def _read_progeny(equations: Equations, groups: Groups) -> Progeny:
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


def _once(progeny: Progeny, flags: np.ndarray) -> np.ndarray:
    """Of the years in which an animal is flagged in a group, which end with its last, keep the first."""
    animal, group = progeny.animal, progeny.group
    is_repeat = (animal[1:] >= 0) & (animal[1:] == animal[:-1]) & (group[1:] == group[:-1]) & flags[:-1]
    return flags & np.append(True, ~is_repeat)


def _tally(
    groups: np.ndarray, roles: list[np.ndarray], flags: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """Count the flagged rows by group and by the column that each role names, if any."""
    total = scipy.sparse.csr_array(shape)
    for columns in roles:
        kept = flags & (columns >= 0)
        total += scipy.sparse.csr_array((np.ones(kept.sum(), np.float32), (groups[kept], columns[kept])), shape)
    return total


def _apart(
    used: scipy.sparse.csr_array, known: scipy.sparse.csr_array, records: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """A group leads to the parents that it uses, and a parent to every group that has ever told of it."""
    count, graph = len(records), scipy.sparse.block_array([[None, used], [known.T, None]], format="csr")
    labels = connected_components(graph, connection="strong")[1][:count]
    start = np.argmax(labels == main_label(labels, records, reference))
    is_apart = np.ones(graph.shape[0], bool)
    is_apart[breadth_first_order(graph.T, start, return_predecessors=False)] = False
    among = connected_components(graph[is_apart][:, is_apart], connection="weak")[1]
    apart = np.full(count, -1)
    apart[is_apart[:count]] = among[: np.count_nonzero(is_apart[:count])]
    return apart


def _sires(
    progeny: Progeny,
    groups: Groups,
    animals: np.ndarray,
    home: np.ndarray,
    is_foreign: np.ndarray,
    once: np.ndarray,
    ever: np.ndarray,
) -> Sires:
    count, window = len(animals), groups.window
    own_last = animals.shape[1] - 1 - np.argmax(animals[:, ::-1] > 0, axis=1)
    in_use = np.unique(progeny.sire[(progeny.year == (window.last if window else 0)) & (progeny.sire >= 0)])
    column = np.full(len(home), -1, np.int32)
    column[in_use] = np.arange(len(in_use))
    total, foreign = (np.bincount(progeny.group[flags], minlength=count) for flags in (once, once & is_foreign))
    staying = total
    if window and window.leaves_out:
        staying = animals[:, window.years > window.years[window.last] + 1 - window.length].sum(axis=1)
    at_home = ~is_foreign & (progeny.year == own_last[progeny.group])
    families = _tally(progeny.group, [progeny.sire], at_home, (count, len(home)))
    return Sires(
        in_use,
        _tally(progeny.group, [column[progeny.sire]], ever, (count, len(in_use))),
        home[in_use],
        animals[np.arange(count), own_last],
        staying,
        foreign / np.maximum(total, 1),
        np.maximum(families.sum(axis=1) ** 2 / np.maximum(families.power(2).sum(axis=1), 1), 1),
    )
