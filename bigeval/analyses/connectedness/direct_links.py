"""Counts of the sires and dams that have recorded progeny in both groups of a pair, within the window."""

import numpy as np
import scipy.sparse

from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.trait_records import trait_records
from bigeval.data.store.labels import UNKNOWN
from bigeval.job.factors import ANIMALS
from bigeval.mme.problem import Problem

_PAIRS_AT_ONCE = 1 << 20


class CommonParents:
    """`role` is "sire" or "dam". A count is NaN where the job does not know parents of that sex."""

    def __init__(self, problem: Problem, grouping: Grouping, role: str) -> None:
        self._used = None
        parents = _parents(problem, grouping, role)
        if parents is None:
            return
        factor = problem.design.slots[problem.design.group_slot]
        position = np.full(problem.dataset.level_count(factor.level_set) + 1, UNKNOWN)
        position[grouping.levels] = np.arange(len(grouping))
        found = []
        for records in trait_records(problem, grouping.effects[0].trait):
            groups = position[records.codes(factor)]
            if window := grouping.groups.window:
                groups[~window.holds(records.codes(problem.design.slots[window.slot]))] = UNKNOWN
            for term in {effect.term for effect in grouping.effects}:
                parent = parents[records.columns.levels(term)[records.rows]]
                found.append(_distinct((groups * len(parents) + parent)[(groups >= 0) & (parent >= 0)]))
        keys = np.concatenate(found)
        del found
        keys = _distinct(keys)
        starts = np.searchsorted(keys, np.arange(len(grouping) + 1) * len(parents))
        keys %= len(parents)
        self._used = scipy.sparse.csr_array((np.ones(len(keys), np.int32), keys, starts), (len(grouping), len(parents)))
        self._users = self._used.T.tocsr()

    def count(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """`a` ascends."""
        counts = np.full(len(a), np.nan)
        if self._used is not None:
            rows, index = np.unique(a, return_inverse=True)
            step = max(1, _PAIRS_AT_ONCE // self._used.shape[0])
            for start in range(0, len(rows), step):
                at = slice(*np.searchsorted(index, [start, start + step]))
                counts[at] = (self._used[rows[start : start + step]] @ self._users).toarray()[index[at] - start, b[at]]
        return counts


def _distinct(keys: np.ndarray) -> np.ndarray:
    keys.sort()
    return keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]


def _parents(problem: Problem, grouping: Grouping, role: str) -> np.ndarray | None:
    """Return the parent for each level of the term, and a last, unknown one that the code -1 picks."""
    pedigree, count = problem.dataset.pedigree, problem.dataset.level_count(ANIMALS)
    parents = np.full(count + 1, UNKNOWN, np.int32)
    if grouping.effects[0].term.kind == "sire":
        parents[:count] = np.arange(count)
        return parents if role == "sire" else None
    if pedigree is None or (role == "dam" and problem.pedigree_settings.kind == "sire-mgs"):
        return None
    pedigree.read_into(role, parents)
    return parents
