"""Loops for exact inbreeding. bigeval.data.ingest.inbreeding explains the two methods.

Core animals (nodes) are numbered from 1, and 0 stands for an unknown parent or an animal outside the core.
Likewise row 0 of each table of relationships is the unknown parent's, and holds zeros.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from bigeval.kernels.jit import inline, kernel

# sire, dam, each animal's number in the core, the dam's share, and how many of the first rows are metafounders.
Pedigree = tuple[np.ndarray, np.ndarray, np.ndarray, float, int]
# animals, parents, starts and progeny: see `link_core`.
Links = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# One thread's marks, their summary, each node's row, each row's node, the batch's sires, and the table.
Workspace = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]

# The rest of a maternal line adds at most twice its weight, which is far below the rounding of 1 + F.
_NEGLIGIBLE_WEIGHT = 1e-20


@inline
def _variance(sire: int, dam: int, inbreeding: np.ndarray, dam_share: float) -> float:
    variance = 1.0
    if sire >= 0:
        variance -= 0.25 * (1.0 + inbreeding[sire])
    if dam >= 0:
        variance -= dam_share * dam_share * (1.0 + inbreeding[dam])
    return variance


@kernel
def fill_variances(
    sire: np.ndarray, dam: np.ndarray, inbreeding: np.ndarray, dam_share: float, variances: np.ndarray
) -> None:
    for animal in range(len(sire)):
        variances[animal] = _variance(sire[animal], dam[animal], inbreeding, dam_share)


@kernel
def fill_depths(sire: np.ndarray, dam: np.ndarray, depth: np.ndarray) -> int:
    """Give founders depth 1. Return the first animal that does not follow its parents, or -1."""
    for animal in range(len(sire)):
        deepest = 0
        for parent in (sire[animal], dam[animal]):
            if parent >= animal:
                return animal
            if parent >= 0 and depth[parent] > deepest:
                deepest = depth[parent]
        depth[animal] = deepest + 1
    return -1


@kernel
def number_core(sire: np.ndarray, dam: np.ndarray, depth: np.ndarray, core: np.ndarray, ends: np.ndarray) -> None:
    """Number the sires and their ancestors by depth, so that those of depth k end before ends[k].

    `core` and `ends` start as zeros.
    """
    for animal in range(len(sire) - 1, -1, -1):
        if sire[animal] >= 0:
            core[sire[animal]] = 1
        if core[animal]:
            ends[depth[animal]] += 1
            if dam[animal] >= 0:
                core[dam[animal]] = 1
    start = 1
    for level in range(len(ends)):
        start, ends[level] = start + ends[level], start
    for animal in range(len(sire)):
        if core[animal]:
            core[animal] = ends[depth[animal]]
            ends[depth[animal]] += 1


@kernel
def link_core(
    sire: np.ndarray,
    dam: np.ndarray,
    core: np.ndarray,
    first: int,
    animals: np.ndarray,
    parents: np.ndarray,
    starts: np.ndarray,
    progeny: np.ndarray,
) -> None:
    """Fill each core animal's place in the pedigree, its core parents, and its progeny as a sire.

    Those of k are progeny[starts[k]:starts[k + 1]]: the ones from `first` on that have a dam too.
    `parents` and `starts` start as zeros.
    """
    for animal in range(len(sire)):
        node = core[animal]
        if node:
            animals[node] = animal
            if sire[animal] >= 0:
                parents[node, 0] = core[sire[animal]]
            if dam[animal] >= 0:
                parents[node, 1] = core[dam[animal]]
        if animal >= first and sire[animal] >= 0 and dam[animal] >= 0:
            starts[core[sire[animal]]] += 1
    for node in range(1, len(starts)):
        starts[node] += starts[node - 1]
    for animal in range(len(sire) - 1, first - 1, -1):
        if sire[animal] >= 0 and dam[animal] >= 0:
            node = core[sire[animal]]
            starts[node] -= 1
            progeny[starts[node]] = animal


@kernel
def cut_batches(starts: np.ndarray, ends: np.ndarray, lanes: int, bounds: np.ndarray, batch_ends: np.ndarray) -> None:
    """Cut the core into batches, each with up to `lanes` sires of one depth.

    Batch b is bounds[b]:bounds[b + 1], and the batches of depth k end before batch_ends[k].
    """
    batches = 0
    bounds[0] = 1
    batch_ends[0] = 0
    for level in range(1, len(ends)):
        sires = 0
        for node in range(ends[level - 1], ends[level]):
            if starts[node + 1] > starts[node]:
                sires += 1
            if sires == lanes or (sires > 0 and node == ends[level] - 1):
                batches += 1
                bounds[batches] = node + 1
                sires = 0
        batch_ends[level] = batches


def _lower_highest_bit(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (bits,) = arguments
        return builder.sub(bits.type(63), builder.ctlz(bits, context.get_constant(types.boolean, True)))

    return types.int64(types.int64), generate


# The position of the highest set bit of a word that is not zero: one machine instruction.
_highest_bit: Any = intrinsic(_lower_highest_bit)


@inline
def _mark(node: int, marks: np.ndarray, summary: np.ndarray) -> None:
    """Set a node's bit in `marks`, and its word's bit in `summary`, which lets a scan skip empty words."""
    marks[np.uint64(node >> 6)] |= 1 << (node & 63)
    summary[np.uint64(node >> 12)] |= 1 << ((node >> 6) & 63)


@kernel
def _add_ancestry(
    parents: np.ndarray,
    marks: np.ndarray,
    summary: np.ndarray,
    rows: np.ndarray,
    nodes: np.ndarray,
    used: int,
) -> int:
    """Give rows, youngest first, to the marked nodes and their ancestors that have none.

    Clear the marks, and return the number of rows in use.
    """
    for block in range(len(summary) - 1, -1, -1):
        while summary[block]:
            word = 64 * block + _highest_bit(summary[block])
            while marks[word]:
                bit = _highest_bit(marks[word])
                marks[word] ^= 1 << bit
                node = np.uint64(64 * word + bit)
                if rows[node] < 0:
                    rows[node] = used
                    nodes[used] = node
                    used += 1
                    _mark(parents[node, 0], marks, summary)
                    _mark(parents[node, 1], marks, summary)
            summary[block] ^= 1 << (word & 63)
    return used


@inline
def _step_up(animal: int, sire: np.ndarray, dam: np.ndarray, core: np.ndarray) -> tuple[int, float, int]:
    """Return the core animal that a maternal line meets here, its share, and the line's next animal.

    An animal outside the core is no sire's ancestor, so it is related to a sire only through its parents.
    """
    if core[animal]:
        return core[animal], 1.0, -1
    return (core[sire[animal]] if sire[animal] >= 0 else 0), 0.5, dam[animal]


@inline
def _offsets(
    row: int, nodes: np.ndarray, parents: np.ndarray, rows: np.ndarray, width: np.uint64
) -> tuple[np.uint64, np.uint64, np.uint64]:
    """Return where a row of the table starts, and where those of its sire and dam do.

    Unsigned indices need no test for wrapping round, so the loops over lanes vectorise.
    """
    node = np.uint64(nodes[row])
    of_sire, of_dam = rows[np.uint64(parents[node, 0])], rows[np.uint64(parents[node, 1])]
    return np.uint64(row) * width, np.uint64(of_sire) * width, np.uint64(of_dam) * width


@kernel
def _fill_columns(
    pedigree: Pedigree,
    links: Links,
    workspace: Workspace,
    inbreeding: np.ndarray,
    sires: np.ndarray,
    ancestors: int,
    used: int,
) -> None:
    """Fill the table with a column of A for each sire: A e = T D T' e, by Colleau's indirect method.

    The rows before `ancestors` are the sires and their ancestors, where alone T' e is not zero.
    """
    sire, dam, _, dam_share, metafounders = pedigree
    animals, parents, _, _ = links
    _, _, rows, nodes, _, table = workspace
    lanes = len(sires)
    width = np.uint64(lanes)
    for cell in range(ancestors * lanes):
        table[cell] = 0.0
    for lane in range(lanes):
        table[rows[sires[lane]] * lanes + lane] = 1.0
    for row in range(1, ancestors):
        own, of_sire, of_dam = _offsets(row, nodes, parents, rows, width)
        for column in range(width):
            table[of_sire + column] += 0.5 * table[own + column]
        for column in range(width):
            table[of_dam + column] += dam_share * table[own + column]
    for lane in range(lanes):
        table[lane] = 0.0

    for row in range(ancestors - 1, 0, -1):
        own, of_sire, of_dam = _offsets(row, nodes, parents, rows, width)
        animal = animals[nodes[row]]
        variance = _variance(sire[animal], dam[animal], inbreeding, dam_share) * (animal >= metafounders)
        for column in range(width):
            inherited = 0.5 * table[of_sire + column] + dam_share * table[of_dam + column]
            table[own + column] = variance * table[own + column] + inherited
    for row in range(used - 1, ancestors - 1, -1):
        own, of_sire, of_dam = _offsets(row, nodes, parents, rows, width)
        for column in range(width):
            table[own + column] = 0.5 * table[of_sire + column] + dam_share * table[of_dam + column]


@kernel
def relate_batches(
    pedigree: Pedigree,
    links: Links,
    workspace: Workspace,
    bounds: np.ndarray,
    first: int,
    stop: int,
    step: int,
    inbreeding: np.ndarray,
) -> None:
    """Add to the inbreeding of the progeny of the sires in batches first:stop:step.

    All sires of smaller depth must be done. `rows` is -1 but for rows[0], and nothing is marked.
    """
    sire, dam, core, dam_share, _ = pedigree
    _, parents, starts, progeny = links
    marks, summary, rows, nodes, sires, table = workspace
    for batch in range(first, stop, step):
        count = 0
        for node in range(bounds[batch], bounds[batch + 1]):
            crossed = False
            for child in progeny[starts[node] : starts[node + 1]]:
                if dam[child] == sire[child]:
                    inbreeding[child] = dam_share * (1.0 + inbreeding[sire[child]])
                else:
                    crossed = True
            if crossed:
                sires[count] = node
                _mark(sires[count], marks, summary)
                count += 1
        # The literal 1 would have a type of its own, and compile the search a second time.
        ancestors = _add_ancestry(parents, marks, summary, rows, nodes, int(np.int64(1)))

        for node in sires[:count]:
            previous = -1
            for child in progeny[starts[node] : starts[node + 1]]:
                line, weight = dam[child], 1.0
                if line != previous:
                    previous = line
                    while line >= 0 and weight > _NEGLIGIBLE_WEIGHT:
                        met, _, line = _step_up(line, sire, dam, core)
                        _mark(met, marks, summary)
                        weight *= dam_share
        used = _add_ancestry(parents, marks, summary, rows, nodes, ancestors)

        # Where the table has no room for every sire's column, they take turns.
        width = len(table) // used
        for done in range(0, count, width):
            turn = sires[done : done + width if done + width < count else count]
            _fill_columns(pedigree, links, workspace, inbreeding, turn, ancestors, used)
            for lane in range(len(turn)):
                previous, relationship = -1, 0.0
                for child in progeny[starts[turn[lane]] : starts[turn[lane] + 1]]:
                    line, weight = dam[child], 1.0
                    if line != previous:
                        previous, relationship = line, 0.0
                        while line >= 0 and weight > _NEGLIGIBLE_WEIGHT:
                            met, share, line = _step_up(line, sire, dam, core)
                            relationship += weight * share * table[rows[met] * len(turn) + lane]
                            weight *= dam_share
                    if dam[child] != sire[child]:
                        inbreeding[child] += dam_share * relationship

        for row in range(1, used):
            rows[nodes[row]] = -1


@kernel
def assign_window(sire: np.ndarray, dam: np.ndarray, last: np.ndarray, rows: np.ndarray, free: np.ndarray) -> int:
    """Lend each parent a row until its last progeny. Return the rows needed, or 0 if len(free) are too few.

    A founder needs its row only from its first progeny. `last` and `rows` start as zeros.
    """
    for animal in range(len(sire)):
        for parent in (sire[animal], dam[animal]):
            if parent >= 0:
                last[parent] = animal
    width, spare = 1, 0
    for animal in range(len(sire)):
        if sire[animal] < 0 and dam[animal] < 0:
            continue
        for member in (np.int64(sire[animal]), np.int64(dam[animal]), np.int64(animal)):
            if member >= 0 and last[member] and not rows[member]:
                if spare:
                    spare -= 1
                    rows[member] = free[spare]
                elif width < len(free):
                    rows[member] = width
                    width += 1
                else:
                    return 0
        for parent in (sire[animal], dam[animal]):
            if parent >= 0 and last[parent] == animal:
                last[parent] = 0
                free[spare] = rows[parent]
                spare += 1
    return width


@kernel
def slide_window(
    sire: np.ndarray,
    dam: np.ndarray,
    dam_share: float,
    rows: np.ndarray,
    holders: np.ndarray,
    table: np.ndarray,
    inbreeding: np.ndarray,
) -> None:
    """Run the tabular method on the rows of `assign_window`. `holders` starts as -1, `table` as zeros."""
    for animal in range(len(sire)):
        if sire[animal] < 0 and dam[animal] < 0:
            continue
        for parent in (sire[animal], dam[animal]):
            if parent >= 0 and holders[rows[parent]] != parent:
                # A founder's first progeny: until now it was related to nobody.
                own = rows[parent]
                holders[own] = parent
                for other in range(len(table)):
                    table[own, other] = table[other, own] = 0.0
                table[own, own] = 1.0
        of_sire = rows[sire[animal]] if sire[animal] >= 0 else 0
        of_dam = rows[dam[animal]] if dam[animal] >= 0 else 0
        inbreeding[animal] = dam_share * table[of_sire, of_dam]
        own = rows[animal]
        if own:
            holders[own] = animal
            for other in range(len(table)):
                relationship = 0.5 * table[of_sire, other] + dam_share * table[of_dam, other]
                table[own, other] = table[other, own] = relationship
            table[own, own] = 1.0 + inbreeding[animal]
