"""Linear-time orderings of pedigrees and records. A negative parent is unknown, or a group."""

import numpy as np

from bigeval.kernels.jit import kernel


@kernel
def generations(sire: np.ndarray, dam: np.ndarray, generation: np.ndarray) -> int:
    """Set each animal's depth below its founders, and return 0.

    If there are loops, return how many animals lie on or above one, and mark those with -1.
    """
    count = len(sire)
    waiting = np.zeros(count, np.int32)  # progeny not yet peeled off
    for animal in range(count):
        for parent in (sire[animal], dam[animal]):
            if parent >= 0:
                waiting[parent] += 1
    peeled = np.zeros(count, np.int32)
    end = 0
    for animal in range(count):
        generation[animal] = -1
        if waiting[animal] == 0:
            peeled[end] = animal
            end += 1
    at = 0
    while at < end:
        animal = peeled[at]
        at += 1
        generation[animal] = 0
        for parent in (sire[animal], dam[animal]):
            if parent >= 0:
                waiting[parent] -= 1
                if waiting[parent] == 0:
                    peeled[end] = parent
                    end += 1
    if end == count:
        for at in range(count - 1, -1, -1):
            animal = peeled[at]
            for parent in (sire[animal], dam[animal]):
                if parent >= 0 and generation[parent] >= generation[animal]:
                    generation[animal] = generation[parent] + 1
    return count - end


@kernel
def order_by_tier_and_dam(dam: np.ndarray, tier: np.ndarray, cursor: np.ndarray, order: np.ndarray) -> None:
    """Fill `order`; `cursor` holds the first position of each tier. A parent's tier precedes its progeny's.

    Progeny follow the order of their dams, so that a pass over the pedigree reads the dams in sequence,
    and the families of a herd stay together.
    """
    count = len(dam)
    first_child = np.zeros(count, np.int32)  # linked lists of animal + 1
    next_sib = np.zeros(count, np.int32)
    for animal in range(count - 1, -1, -1):
        if dam[animal] >= 0:
            next_sib[animal] = first_child[dam[animal]]
            first_child[dam[animal]] = animal + 1
    for animal in range(count):
        if dam[animal] < 0:
            order[cursor[tier[animal]]] = animal
            cursor[tier[animal]] += 1
    for position in range(count):
        child = first_child[order[position]] - 1
        while child >= 0:
            order[cursor[tier[child]]] = child
            cursor[tier[child]] += 1
            child = next_sib[child] - 1


@kernel
def next_positions(keys: np.ndarray, cursor: np.ndarray, positions: np.ndarray) -> None:
    """One batch of a counting sort: each row takes the next free position of its key."""
    for row in range(len(keys)):
        positions[row] = cursor[keys[row]]
        cursor[keys[row]] += 1


def sorted_by(keys: np.ndarray, count: int, *columns: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return where each of so many keys starts, and the columns in the order of the keys. Ties keep their order."""
    starts, positions = np.zeros(count + 1, np.int64), np.empty(len(keys), np.int32)
    np.cumsum(np.bincount(keys, minlength=count), out=starts[1:])
    next_positions(keys, starts[:-1].copy(), positions)
    moved = [np.empty_like(column) for column in columns]
    for column, out in zip(columns, moved, strict=True):
        out[positions] = column
    return starts, moved
