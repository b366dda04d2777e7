"""Deals the animals, records and levels of a job out to shards, by herd.

A job need not name its herds. They are found as the sets of contemporary groups that dams and repeated records link.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from bigeval.job.factors import ANIMALS
from bigeval.kernels import partition as kernels
from bigeval.mme.design import NONE, Design
from bigeval.mme.overlap import SHARED
from bigeval.mme.problem import Problem
from bigeval.mme.selection import ChunkColumns
from bigeval.relationship.pedigree import Pedigree

OWNER = np.int16
_UNCLAIMED = -2
_PIECES_A_SHARD = 32  # no herd is joined up beyond one such piece, which bounds the imbalance
_SPARE_HOMES, _LINKS_A_LEVEL, _FEWEST_LINKS, _JOININGS = 4096, 8, 500_000, 8
_UNEVEN = 1.3


@dataclass
class Owners:
    """The shard of everything, or SHARED."""

    records: list[np.ndarray]  # by stored chunk
    levels: dict[str, np.ndarray]  # by the level sets of the random effects. Parent groups are left out
    fixed: np.ndarray


def deal(problem: Problem, pedigree: Pedigree | None, genotyped: np.ndarray, count: int) -> Owners:
    design = problem.design
    levels = {
        design.level_set(block.effects[0]): np.full(block.effects[0].levels, _UNCLAIMED, OWNER)
        for block in design.blocks
    }
    of_fixed = {each.slot: np.full(each.levels, _UNCLAIMED, OWNER) for each in design.fixed if each.slot != NONE}
    slot = _herd_slot(design, count)
    of_herds, of_rows = _deal_herds(problem, slot, pedigree, count)
    if pedigree:
        levels[ANIMALS] = of_rows[pedigree.groups :]
    records = []
    for index, columns in enumerate(_stored_chunks(problem)):
        herds = _levels(design, columns, slot)
        shards = of_herds[herds]
        unplaced = np.flatnonzero(shards < 0)
        shards[unplaced] = (index + unplaced * count // len(shards)) % count
        if pedigree:
            animals = design.levels(columns, _animal_slot(design))
            np.copyto(shards, levels[ANIMALS][animals], where=animals >= 0)
        records.append(shards)
    random = {each.slot for each in design.random if design.level_set(each) in levels}
    claimed = [*of_fixed.items(), *((each, levels[design.slots[each].level_set]) for each in random)]
    for columns, shards in zip(_stored_chunks(problem), records, strict=True):
        for each, owners in claimed:
            kernels.claim(design.levels(columns, each), shards, _UNCLAIMED, SHARED, owners)

    # A given matrix links all its levels, and a column that is fixed too must keep its codes.
    related = [design.model.level_set(name) for name in problem.dataset.matrices]
    for name in (*related, *(design.slots[each].level_set for each in random & of_fixed.keys())):
        levels[name][:] = SHARED
    if pedigree:
        of_rows[: pedigree.groups] = of_rows[pedigree.groups + genotyped] = SHARED
        kernels.share_ancestors(pedigree.sire, pedigree.dam, SHARED, of_rows)
    fixed = np.full(design.fixed_size, SHARED, OWNER)
    for owners in (*levels.values(), *of_fixed.values()):
        unclaimed = np.flatnonzero(owners == _UNCLAIMED)
        owners[unclaimed] = unclaimed % count
    for effect in problem.absorption.split(design.fixed)[0]:
        fixed[effect.equations] = of_fixed.get(effect.slot, SHARED)
    return Owners(records, levels, fixed)


def _stored_chunks(problem: Problem) -> Iterator[ChunkColumns]:
    return (ChunkColumns(problem.dataset, problem.design.model, at) for at in range(problem.dataset.chunk_count))


def _levels(design: Design, columns: ChunkColumns, slot: int) -> np.ndarray:
    return np.full(len(columns.source_rows()), NONE, np.int32) if slot == NONE else design.levels(columns, slot)


def _animal_slot(design: Design) -> int:
    """That of the effect whose records stay with its animals."""
    return min(design.blocks[0].effects, key=lambda each: (not each.term.is_genetic, each.term.kind != "animal")).slot


def _herd_slot(design: Design, count: int) -> int:
    """The largest fixed class, or else the largest random one, if it has enough levels."""
    for effects in (design.fixed, design.random):
        classes = [each for each in effects if each.slot != NONE and design.level_set(each) != ANIMALS]
        if classes and (largest := max(classes, key=lambda each: each.levels)).levels >= 4 * count:
            return largest.slot
    return NONE


def _deal_herds(problem: Problem, slot: int, pedigree: Pedigree | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the shard of each level of the slot, and last NONE; and that of each row of the pedigree."""
    design, dataset = problem.design, problem.dataset
    levels = 0 if slot == NONE else dataset.level_count(design.slots[slot].level_set)
    loads, links = np.zeros(levels + _SPARE_HOMES), [np.empty((2, 0), np.int32)]
    homes, most = np.full(pedigree.size if pedigree else 0, NONE, np.int32), max(_FEWEST_LINKS, _LINKS_A_LEVEL * levels)
    for columns in _stored_chunks(problem) if levels else ():
        herds = design.levels(columns, slot)
        np.add.at(loads, herds[herds >= 0], 1.0)
        if pedigree:
            animals = design.levels(columns, _animal_slot(design))
            known = (animals >= 0) & (herds >= 0)
            rows, herds = pedigree.groups + animals[known], herds[known]
            homes[rows] = herds
            some = slice(None, None, 1 + dataset.record_count // most)
            links.append(np.stack([herds[some], homes[rows[some]]]))
    if pedigree:
        homes[np.append(loads > loads.sum() / (2 * count), False)[homes]] = NONE  # these go by their dams' lines
        kernels.find_homes(pedigree.dam, pedigree.groups, levels, _SPARE_HOMES, homes)
        homes[: pedigree.groups] = levels
        np.add.at(loads, homes, 1.0)
        rows = np.arange(0, pedigree.size, 1 + pedigree.size // most)
        rows = rows[pedigree.dam[rows] >= pedigree.groups]
        links.append(np.stack([homes[rows], homes[pedigree.dam[rows]]]))
    ends = np.hstack(links)
    pieces = _joined(ends, loads, loads.sum() / (_PIECES_A_SHARD * count))
    of_pieces = np.bincount(pieces, loads)
    # The pieces of a large herd are dealt out one after another, so that few herds are split.
    order = np.argsort(_joined(pieces[ends], of_pieces, loads.sum() / count), kind="stable")
    middles = np.empty(len(order))
    middles[order] = of_pieces[order].cumsum() - of_pieces[order] / 2
    shards = (middles * count / max(loads.sum(), 1)).astype(OWNER).clip(max=count - 1)[pieces]
    of_rows, of_levels = shards[homes], np.append(shards[:levels], OWNER(NONE))
    if np.bincount(shards, loads).max() > _UNEVEN * loads.sum() / count:  # as with a few large families of plants
        of_rows, of_levels[:] = np.resize(np.arange(count, dtype=OWNER), len(homes)), NONE
    return of_levels, of_rows


def _joined(links: np.ndarray, loads: np.ndarray, largest: float) -> np.ndarray:
    """Return each level's herd. Again and again, each set joins that to which it has most links (Borůvka)."""
    herds, weights = np.arange(len(loads)), np.ones(links.shape[1])
    for _ in range(_JOININGS):
        count, apart = len(loads), links[0] != links[1]
        graph = scipy.sparse.coo_array((weights[apart], links[:, apart]), (count, count)).tocsr().tocoo()
        both = (graph + graph.T).tocsr()
        rows = np.repeat(np.arange(count), np.diff(both.indptr))
        strongest, chosen = np.zeros(count), np.arange(count)
        np.maximum.at(strongest, rows, both.data)
        best = both.data == strongest[rows]
        chosen[rows[best]] = both.indices[best]
        labels = _components(chosen)
        chosen = np.where(np.bincount(labels, loads)[labels] <= largest, chosen, np.arange(count))
        labels = _components(chosen)
        herds, loads = labels[herds], np.bincount(labels, loads)
        links, weights = labels[np.stack([graph.row, graph.col])], graph.data
    return herds


def _components(partners: np.ndarray) -> np.ndarray:
    count = len(partners)
    graph = scipy.sparse.csr_array((np.ones(count), partners, np.arange(count + 1)), (count, count))
    return connected_components(graph, directed=False)[1]
