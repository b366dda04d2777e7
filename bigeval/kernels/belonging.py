"""How animals belong to groups of records. analyses/connectedness/founders.py has the notation.

`counts` has an animal's records, or else minus the number of its progeny that belong to any group. Rows before
`groups` are parent groups, which count as unknown parents.
"""

import numpy as np

from bigeval.kernels.jit import kernel
from bigeval.kernels.parents import Links


@kernel
def count_progeny(links: Links, groups: int, counts: np.ndarray) -> None:
    sire, dam, _, _ = links
    for i in range(len(sire) - 1, groups - 1, -1):
        for parent in (sire[i], dam[i] if dam[i] != sire[i] else np.int32(-1)):
            if counts[i] and parent >= groups and counts[parent] <= 0:
                counts[parent] -= 1


@kernel
def hand_down(links: Links, groups: int, counts: np.ndarray, x: np.ndarray) -> None:
    """Turn weights on the Mendelian terms into weights on each record of an animal."""
    sire, dam, share, _ = links
    for i in range(groups, len(sire)):
        father, mother = sire[i], dam[i]
        total = (1 - 0.5 * (father >= groups) - share * (mother >= groups)) * x[i]
        if father >= groups and counts[np.uint32(father)] < 0:
            total += x[np.uint32(father)]
        if mother >= groups and mother != father and counts[np.uint32(mother)] < 0:
            total += x[np.uint32(mother)]
        x[i] = total * (1 / abs(counts[i]) if counts[i] else 0.0)
