"""The bias shares of sets of groups. Sets are nearly independent, so many can share a solve."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from bigeval.analyses.connectedness.columns import ExactColumns
from bigeval.analyses.connectedness.links import Links
from bigeval.analyses.connectedness.means import MISSED, PEV_MEAN
from bigeval.analyses.connectedness.network import SURE
from bigeval.analyses.connectedness.probing import CLASSES, SOLVER_ERROR, TOLERANCE, deal
from bigeval.analyses.connectedness.reference import Reference
from bigeval.analyses.connectedness.sets import find_sets
from bigeval.analyses.connectedness.ties import Ties

_CLASSES = 8


@dataclass(frozen=True)
class Sets:
    """By group. Of two sets that a group is in, it shows the one with the higher bias share."""

    number: np.ndarray  # -1 if it is in none
    bias_share: np.ndarray  # NaN then
    pevd: np.ndarray  # of its contrast


def list_sets(ties: Ties, links: Links | None, anchors: np.ndarray) -> scipy.sparse.csr_array:
    """Return a row of flags for each set but the main one. `anchors` has the records of the reference groups."""
    sets = find_sets(ties, anchors)
    if links is not None:
        sets += [np.flatnonzero(links.apart == at) for at in np.flatnonzero(np.bincount(links.apart + 1)[1:] > 1)]
    rest = ties.totals > 0
    for members in sets:
        rest[members] = False
    # The main set is what the search has left, unless another has more records of the reference groups.
    sets = list({members.tobytes(): members for members in [np.flatnonzero(rest), *sets]}.values())
    del sets[int(np.argmax([anchors[members].sum() for members in sets]))]
    sets = [members for members in sets if len(members) > 1 and anchors[members].sum() < anchors.sum()]
    starts, flagged = np.cumsum([0, *map(len, sets)]), np.concatenate([np.empty(0, np.int64), *sets])
    return scipy.sparse.csr_array((np.ones(len(flagged)), flagged, starts), (len(sets), len(anchors)))


def judge_sets(
    sets: scipy.sparse.csr_array,
    columns: ExactColumns,
    reference: Reference,
    ties: Ties,
    limits: tuple[float, ...] | None,
    label: str,
) -> Sets:
    """With `limits`, the sets are probed, and only those near one are solved on their own."""
    (weights, parts), count = reference.of_sets(sets), sets.shape[0]
    found, alone = np.zeros((2, count)), np.arange(count)

    def read(some: np.ndarray, classes: np.ndarray, signs: np.ndarray, tolerance: float) -> np.ndarray:
        """Solve for the sum of each class's contrasts. Return what each set reads from the others, as bias shares."""
        rows, own = np.arange(len(some)), weights[some]
        summing = scipy.sparse.csr_array((signs, (classes, rows)))
        products = columns.times(summing @ own, label, tolerance=tolerance, functions=False)
        missed, errors = (
            (products[:, at] - np.outer(summing @ parts[some], reference.summed[at])).T for at in (MISSED, PEV_MEAN)
        )
        readings = np.array([sets[some] @ missed, own @ errors - np.outer(parts[some], reference.members @ errors)])
        found[:, some], readings[:, rows, classes] = signs * readings[:, rows, classes], 0.0
        return readings[0]

    if limits and count > _CLASSES:
        closeness = ties.nearest + ties.nearest.T + ties.totals.max() * scipy.sparse.eye_array(len(ties))
        rng = np.random.default_rng(0)
        classes = deal((sets @ closeness @ sets.T).tocsr(), _CLASSES, rng)
        others = read(alone, classes, rng.choice([-1.0, 1.0], count), TOLERANCE)
        margins = SURE * np.sqrt(np.square(others).sum(axis=1) / (_CLASSES - 1)) + SOLVER_ERROR
        alone = np.flatnonzero((abs(found[0, :, None] - limits) < margins[:, None]).any(axis=1))
    for some in (alone[first : first + CLASSES] for first in range(0, len(alone), CLASSES)):
        read(some, np.arange(len(some)), np.ones(len(some)), 0.0)
    number = np.full(sets.shape[1], -1)
    for at in np.argsort(found[0].round(2), kind="stable"):
        number[sets.indices[slice(*sets.indptr[at : at + 2])]] = at
    return Sets(number, *np.pad(found, ((0, 0), (0, 1)), constant_values=np.nan)[:, number])
