"""Why an animal's values are likely to have moved, from the evidence of two runs."""

import numpy as np

from bigeval.data.store.dataset import CHUNK
from bigeval.results.evidence import Evidence

# Of those that hold, the last is given.
REASONS = (
    "unknown",
    "relatives",
    "new progeny",
    "changed progeny",
    "new records",
    "new genotype",
    "changed records",
    "changed parent",
)
UNKNOWN, RELATIVES, NEW_PROGENY, CHANGED_PROGENY, NEW_RECORDS, NEW_GENOTYPE, CHANGED_RECORDS, CHANGED_PARENT = range(8)
NEW = NEW_PROGENY, NEW_RECORDS, NEW_GENOTYPE
KINDS = ("sires", "dams", "others with records", "others without")


def likely_reasons(now: Evidence, then: Evidence, places: np.ndarray) -> np.ndarray:
    """`places` has this run's code of each earlier animal, or -1."""
    reasons = np.full(len(now.sire) + 1, RELATIVES, np.uint8)  # the last is of unknown parents
    is_new, renamed = np.ones(len(now.sire), bool), np.append(np.where(places >= 0, places, -2), np.int32(-1))

    def blame(animals: np.ndarray, reason: int) -> None:
        animals = animals[animals >= 0]
        reasons[animals] = np.maximum(reasons[animals], reason)

    def blame_parents(animals: np.ndarray, reason: int) -> None:
        blame(now.sire[animals], reason)
        blame(now.dam[animals], reason)

    for start in range(0, len(places), CHUNK):
        old = start + np.flatnonzero(places[start : start + CHUNK] >= 0)
        own = places[old]
        is_new[own], gained = False, (now.records[own] - then.records[old]).view(np.int16)
        is_edited = (gained < 0) | ((gained == 0) & (now.digest[own] != then.digest[old]))
        for flags, reason, of_parents in (
            (gained > 0, NEW_RECORDS, NEW_PROGENY),
            (now.genotyped[own] > then.genotyped[old], NEW_GENOTYPE, NEW_PROGENY),
            (is_edited, CHANGED_RECORDS, CHANGED_PROGENY),
        ):
            blame(own[flags], reason)
            blame_parents(own[flags], of_parents)
        for parent, before in ((now.sire[own], renamed[then.sire[old]]), (now.dam[own], renamed[then.dam[old]])):
            differs = parent != before
            blame(own[differs], CHANGED_PARENT)
            blame(np.append(parent[differs], before[differs]), CHANGED_PROGENY)
    blame_parents(np.flatnonzero(is_new & ((now.records > 0) | (now.genotyped > 0))), NEW_PROGENY)
    return reasons[:-1]


def kinds_of(now: Evidence) -> np.ndarray:
    kinds = np.append(np.where(now.records > 0, np.uint8(2), np.uint8(3)), np.uint8(0))
    kinds[now.dam], kinds[now.sire] = 1, 0
    return kinds[:-1]
