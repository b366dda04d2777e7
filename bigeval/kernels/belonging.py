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


@kernel
def home_shares(links: Links, groups: int, home: np.ndarray, shares: np.ndarray) -> None:
    """Give each animal its share of genes that never left its home. The last two arrays have no rows for groups.

    An animal whose `home` is -1 takes that of its progeny, or -2 if they have several.
    """
    sire, dam, share, _ = links
    is_given = home >= 0
    for i in range(len(sire) - groups - 1, -1, -1):
        for parent in (sire[groups + i] - groups, dam[groups + i] - groups):
            if parent >= 0 and home[i] != -1 and not is_given[parent] and home[parent] != home[i]:
                home[parent] = home[i] if home[parent] == -1 else -2
    for i in range(len(sire) - groups):
        shares[i] = 1.0
        for parent, part in ((sire[groups + i] - groups, 0.5), (dam[groups + i] - groups, share)):
            if parent >= 0:
                shares[i] -= part * (1 - shares[parent] * (home[parent] == home[i]))
