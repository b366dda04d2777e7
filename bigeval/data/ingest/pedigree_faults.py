"""Finds, and on request repairs, what cannot be true in a pedigree: conflicts, own parents and loops."""

from dataclasses import dataclass

import numpy as np

from bigeval.data.ingest.pedigree_rows import PedigreeRows
from bigeval.data.store.dataset import group_code
from bigeval.data.store.labels import UNKNOWN
from bigeval.errors import InputError, counted
from bigeval.findings import Findings
from bigeval.kernels.sorting import generations

NO_ROW = np.iinfo(np.int32).max
_MOST_SHOWN = 20


@dataclass
class Lineage:
    """One entry for each animal, in the order of the codes."""

    parents: list[np.ndarray]
    row: np.ndarray  # the animal's first row, or NO_ROW
    generation: np.ndarray


@dataclass(frozen=True)
class _Fault:
    count: int
    heading: str
    repair: str
    rows: np.ndarray  # the first few, in the order in which to show them


def resolve_lineage(rows: PedigreeRows, repair: bool, found: Findings) -> Lineage:
    """Every fault is repaired as it is met, so that one run can report them all."""
    listed = np.flatnonzero(rows.animal != UNKNOWN).astype(np.int32)
    first_row = np.full(len(rows.animals), NO_ROW, np.int32)
    np.minimum.at(first_row, rows.animal[listed], listed)
    repeats = listed[first_row[rows.animal[listed]] != listed]
    del listed
    unlisted = first_row == NO_ROW
    parents = [by_row.take(first_row, mode="clip") for by_row in rows.parents]
    for by_animal, default in zip(parents, rows.parents_of_unlisted, strict=True):
        by_animal[unlisted] = default
    lineage = Lineage(parents, first_row, np.empty(len(first_row), np.int32))
    faults = [
        _merge_repeats(rows, lineage, repeats, found),
        _cut_own_parents(rows, lineage),
        _cut_loops(rows, lineage),
    ]
    faults = [fault for fault in faults if fault.count]
    found.counts["pedigree_animals_repaired"] = sum(fault.count for fault in faults)
    if faults and not repair:
        details = "\n".join(f"{fault.heading}:\n{_show(rows, fault)}" for fault in faults)
        raise InputError(
            f"{rows.table.name} is not a possible pedigree.\n{details}\n"
            "Correct these rows, or set [pedigree] repair = true to make the parents in doubt unknown."
            + _series_hint(rows, faults),
            code="pedigree-impossible",
        )
    for fault in faults:
        found.warn("pedigree-repaired", f"{fault.heading}. Repaired: {fault.repair}.\n{_show(rows, fault)}")
    return lineage


def _series_hint(rows: PedigreeRows, faults: list[_Fault]) -> str:
    own = [row for fault in faults if "own" in fault.heading for row in fault.rows[:_MOST_SHOWN]]
    if len(own) < 2 or not all(map(str.isdecimal, rows.animals.names(rows.animal[own]))):
        return ""
    return (
        " But if parents and progeny are numbered in two series that overlap, a repair would leave progeny as the "
        "parents of their sibs. Then give one series a prefix, such as P1, P2."
    )


def _merge_repeats(rows: PedigreeRows, lineage: Lineage, repeats: np.ndarray, found: Findings) -> _Fault:
    animal = rows.animal[repeats]
    differs = np.zeros(len(repeats), bool)
    for by_row, by_animal in zip(rows.parents, lineage.parents, strict=True):
        differs |= by_row[repeats] != by_animal[animal]
    found.counts["pedigree_rows_merged"] = merged = int((~differs).sum())
    if merged:
        found.note("pedigree-rows-merged", f"{rows.table.name}: merged {counted(merged, 'identical repeated row')}.")
    repeats, animal = repeats[differs], animal[differs]
    for by_row, by_animal, unknown in zip(rows.parents, lineage.parents, rows.parents_of_unlisted, strict=True):
        parent = by_row[repeats]
        np.maximum.at(by_animal, animal, parent)  # a named parent wins over an unknown one
        first = by_row[lineage.row[animal]]
        for claimed in (parent, first):
            by_animal[animal[(claimed >= 0) & (claimed != by_animal[animal])]] = unknown
    in_conflict = np.unique(animal)
    shown = np.union1d(repeats[:_MOST_SHOWN], lineage.row[animal[:_MOST_SHOWN]])
    return _Fault(
        len(in_conflict),
        f"Conflicting rows for {counted(len(in_conflict), 'animal')}",
        "a parent is kept if no row names another",
        shown[np.argsort(rows.animal[shown], kind="stable")],
    )


def _cut_own_parents(rows: PedigreeRows, lineage: Lineage) -> _Fault:
    codes = np.arange(len(lineage.row), dtype=np.int32)
    faulty = np.zeros(len(codes), bool)
    for by_animal, unknown in zip(lineage.parents, rows.parents_of_unlisted, strict=True):
        own = by_animal == codes
        by_animal[own] = unknown
        faulty |= own
    count = int(faulty.sum())
    heading = f"{counted(count, 'animal')} given as {'its' if count == 1 else 'their'} own parent"
    return _Fault(count, heading, "that parent is unknown", lineage.row[faulty])


def _cut_loops(rows: PedigreeRows, lineage: Lineage) -> _Fault:
    on_loops = np.empty(0, np.int64)
    sire, dam = lineage.parents
    if generations(sire, dam, lineage.generation):
        from scipy.sparse import csgraph, csr_array

        # Ancestors of a loop are stuck too; strong components tell them from the loop itself.
        stuck = np.flatnonzero(lineage.generation < 0)
        parent = np.concatenate([sire[stuck], dam[stuck]])
        child = np.tile(np.arange(len(stuck)), 2)[parent >= 0]
        links = (np.ones(len(child)), (child, np.searchsorted(stuck, parent[parent >= 0])))
        _, component = csgraph.connected_components(csr_array(links, (len(stuck),) * 2), connection="strong")
        looped = np.bincount(component)[component] > 1
        loop = np.full(len(sire), -1, np.int32)
        loop[stuck[looped]] = component[looped]
        on_loops = stuck[looped][np.argsort(component[looped], kind="stable")]
        for by_animal, unknown in zip(lineage.parents, rows.parents_of_unlisted, strict=True):
            named = on_loops[by_animal[on_loops] >= 0]
            by_animal[named[loop[by_animal[named]] == loop[named]]] = unknown
        generations(sire, dam, lineage.generation)
    heading = f"{counted(len(on_loops), 'animal')} on a loop, each its own ancestor"
    return _Fault(len(on_loops), heading, "every parent link within a loop is cut", lineage.row[on_loops])


def _show(rows: PedigreeRows, fault: _Fault) -> str:
    def name(code: np.ndarray) -> str:
        if code[0] == UNKNOWN:
            return "unknown"
        return f"'{rows.animals.names(code)[0]}'" if code[0] >= 0 else f"group {rows.groups.names(group_code(code))[0]}"

    shown = fault.rows[:_MOST_SHOWN].tolist()
    lines = [
        f"  {place}: {name(rows.animal[[row]])} has parents "
        + " and ".join(name(by_row[[row]]) for by_row in rows.parents)
        for row, place in zip(shown, rows.table.locate(shown), strict=True)
    ]
    return "\n".join(lines + ["  and more"] * (len(fault.rows) > _MOST_SHOWN))
