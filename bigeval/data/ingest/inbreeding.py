"""Exact inbreeding, and the variance of Mendelian sampling that follows from it.

The model is u_i = u_s / 2 + dam_share u_d + m_i, so F_i = dam_share a(s, d), and A = T D T'.

One pass up the pedigree and one down give a sire's column of A (Colleau's indirect method). Here the
passes carry a batch of sires side by side, and visit only the part of the *core*, the sires and their
ancestors, that the batch and its mates descend from. A mate outside the core is related to any sire by
the sum, along her maternal line, of the shares of that line's sires.

That work grows with the square of the number of generations. So a very deep pedigree that is narrow
enough takes the tabular method instead, on a *window*: the animals that still have progeny to come.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bigeval.kernels import inbreeding as kernels

_LANES = 16
_BYTES_PER_ANIMAL = 48
_SMALLEST_BUDGET = 32 << 20
_DEEP = 64
_BATCHES_WORTH_SHARING = 8


def inbreeding(
    sire: np.ndarray,
    dam: np.ndarray,
    known: np.ndarray | tuple[()] = (),
    *,
    dam_share: float = 0.5,
    threads: int = 1,
    of_metafounders: tuple[int, np.ndarray] | None = None,
) -> np.ndarray:
    """Return each animal's inbreeding coefficient F, which does not depend on `threads`.

    Parents precede their progeny, and a negative one is unknown. `known` has the F of the first animals of a
    pedigree that has grown. `dam_share` is 0.25 where `dam` holds maternal grandsires. Peak memory, with the
    result, is kept to 48 bytes an animal, or 32 MiB if more.

    `of_metafounders` tells how many of the first rows are such, and the part of each row's F that is due to them.
    """
    sire, dam = _as_parents(sire, dam)
    depth = np.empty(len(sire), np.int32)
    if (misplaced := kernels.fill_depths(sire, dam, depth)) >= 0:
        raise ValueError(f"animal {misplaced} does not come after its parents")
    generations = int(depth.max(initial=0))
    core = np.zeros(len(sire), np.int32)
    ends = np.zeros(generations + 1, np.int32)
    kernels.number_core(sire, dam, depth, core, ends)
    del depth

    metafounders, coefficients = of_metafounders or (0, np.zeros(len(sire)))
    coefficients[: len(known)] = known
    budget = max(_BYTES_PER_ANIMAL * len(sire), _SMALLEST_BUDGET)
    budget -= coefficients.nbytes + core.nbytes + ends.nbytes
    if generations < _DEEP or metafounders or not _fill_by_window(sire, dam, float(dam_share), budget, coefficients):
        _fill_by_sires(
            (sire, dam, core, float(dam_share), metafounders), ends, len(known), budget, threads, coefficients
        )
    # Rounding must not take a fully inbred line past 1, where its Mendelian variance would be negative.
    return np.minimum(coefficients, 1.0, out=coefficients)


def mendelian_variance(sire: np.ndarray, dam: np.ndarray, inbreeding: np.ndarray, dam_share: float = 0.5) -> np.ndarray:
    """Return the diagonal of D: 1 - (1 + F_s) / 4 - dam_share^2 (1 + F_d), less the unknown parents' terms.

    It is zero where both parents are fully inbred, as rounding makes them after some 53 selfings.
    """
    sire, dam = _as_parents(sire, dam)
    if max(sire.max(initial=-1), dam.max(initial=-1)) >= len(inbreeding):
        raise ValueError("a parent has no inbreeding coefficient")
    variances = np.empty(len(sire))
    kernels.fill_variances(sire, dam, np.ascontiguousarray(inbreeding, np.float64), float(dam_share), variances)
    return variances


def _as_parents(sire: np.ndarray, dam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(sire) != len(dam):
        raise ValueError("sire and dam differ in length")
    return np.ascontiguousarray(sire, np.int32), np.ascontiguousarray(dam, np.int32)


def _fill_by_window(sire: np.ndarray, dam: np.ndarray, dam_share: float, budget: int, coefficients: np.ndarray) -> bool:
    """Return False, with nothing done, if the window does not fit in `budget` bytes."""
    rows = np.zeros(len(sire), np.int32)
    free = np.empty(math.isqrt(max(budget - rows.nbytes, 0) // 8), np.int32)
    width = kernels.assign_window(sire, dam, np.zeros(len(sire), np.int32), rows, free)
    if width:
        holders = np.full(width, -1, np.int32)
        kernels.slide_window(sire, dam, dam_share, rows, holders, np.zeros((width, width)), coefficients)
    return width > 0


def _fill_by_sires(
    pedigree: kernels.Pedigree,
    ends: np.ndarray,
    first: int,
    budget: int,
    threads: int,
    coefficients: np.ndarray,
) -> None:
    sire, dam, core, *_ = pedigree
    size = int(ends[-1])
    animals, parents = np.zeros(size, np.int32), np.zeros((size, 2), np.int32)
    starts, progeny = np.zeros(size + 1, np.int32), np.empty(len(sire) - first, np.int32)
    links = (animals, parents, starts, progeny)
    kernels.link_core(sire, dam, core, first, *links)
    bounds, batch_ends = np.empty(size // _LANES + len(ends) + 1, np.int32), np.empty_like(ends)
    kernels.cut_batches(starts, ends, _LANES, bounds, batch_ends)

    budget -= sum(array.nbytes for array in (*links, bounds, batch_ends))
    # A thread is worth its memory only with room for a few lanes over the whole core.
    threads = max(1, min(threads, budget // (40 * size)))
    workspaces = [_workspace(size, budget // threads) for _ in range(threads)]

    def relate(start: int, stop: int, thread: int = 0, step: int = 1) -> None:
        workspace = workspaces[thread]
        kernels.relate_batches(pedigree, links, workspace, bounds, start + thread, stop, step, coefficients)

    # Sires of one depth need only those of smaller depths. Runs of thin depths go in one call.
    done = 0
    with ThreadPoolExecutor(threads) as pool:
        for level in np.flatnonzero(np.diff(batch_ends) >= _BATCHES_WORTH_SHARING):
            start, stop = int(batch_ends[level]), int(batch_ends[level + 1])
            relate(done, start)
            for task in [pool.submit(relate, start, stop, thread, threads) for thread in range(threads)]:
                task.result()
            done = stop
    relate(done, int(batch_ends[-1]))


def _workspace(size: int, budget: int) -> kernels.Workspace:
    marks, summary = np.zeros(size // 64 + 1, np.int64), np.zeros(size // 64**2 + 1, np.int64)
    rows, nodes = np.full(size, -1, np.int32), np.empty(size, np.int32)
    rows[0] = 0
    cells = (budget - sum(array.nbytes for array in (marks, summary, rows, nodes))) // 8
    table = np.empty(min(max(cells, size), _LANES * size) + 8)
    # Vector loads are slower when they straddle cache lines.
    return marks, summary, rows, nodes, np.empty(_LANES, np.int32), table[-table.ctypes.data % 64 // 8 :]
