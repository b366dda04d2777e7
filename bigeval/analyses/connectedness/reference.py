"""The contrast of each group, or of a set of groups, with the unweighted mean of the other reference groups."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc
import scipy.sparse

from bigeval.analyses.connectedness.columns import ExactColumns
from bigeval.analyses.connectedness.founders import pedigree_of
from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.measures import Block
from bigeval.analyses.study import Study
from bigeval.data.tables.arrays import string_array, to_mask
from bigeval.mme.design import NONE, effect_table
from bigeval.mme.equations import Equations

_ALIKE = 1e-5  # two groups' means of a null vector, in which the parent groups move by about 1


def choose_reference(
    study: Study, equations: Equations, grouping: Grouping, labels: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Flag the reference groups, and the groups whose contrast with them is estimable.

    Where confounded parent groups move some groups against the rest, those groups leave the reference set, for they
    would make every contrast arbitrary.
    """
    reference = np.ones(len(grouping), bool)
    if labels:
        reference = to_mask(pc.is_in(grouping.labels, string_array(labels)))
    if not (equations.groups and study.problem.has_fixed_groups and reference.any()):
        return reference, np.full(len(grouping), reference.any())
    lowest = min(effect.degree for effect in grouping.effects)
    constants = [replace(effect, covariate=NONE) for effect in grouping.effects if effect.degree == lowest]
    pedigree, null, of_groups = pedigree_of(equations), np.zeros(equations.size), equations.groups.null_move()
    rows = equations.design.blocks[0].of(null)[: pedigree.size]
    rows[: len(of_groups), : of_groups.shape[1]] = of_groups
    pedigree.inherit(rows)
    moves = replace(grouping.plain, effects=effect_table(constants)).of(equations, null[None])
    order, alike = np.argsort(moves[0]), np.empty(len(grouping), np.int64)
    alike[order] = np.cumsum(np.diff(moves[0, order], prepend=-np.inf) > _ALIKE)
    is_estimable = alike == np.argmax(np.bincount(alike, grouping.records * reference))
    if is_estimable.sum() == 1 < reference.sum():
        return reference, np.zeros(len(grouping), bool)
    return reference & is_estimable, is_estimable


class Reference:
    """One solve for the sum of the reference groups gives each group's covariance with them."""

    def __init__(self, columns: ExactColumns, members: np.ndarray) -> None:
        self.members = members
        weights = np.array([np.ones(len(members)), members])[: 1 if members.all() else 2]
        products = columns.times(scipy.sparse.csr_array(weights))
        self.totals, self.summed = products[0], products[-1]
        self._others = np.where(members.sum() > members, members.sum() - members, np.nan)

    def block(self, diagonal: np.ndarray, matrix: int) -> Block:
        own, total = diagonal[matrix], self.summed[matrix]
        rest = total[self.members].sum() - self.members * (2 * total - own)
        return Block(
            own, np.where(rest > 0, rest, np.nan) / self._others**2, (total - self.members * own) / self._others
        )

    def share(self, diagonal: np.ndarray, row: int) -> np.ndarray:
        """Return what a shift of each group's own founders adds to its contrast, by the row OWN or MISSED."""
        return diagonal[row] - (self.summed[row] - self.members * diagonal[row]) / self._others

    def of_sets(self, sets: scipy.sparse.csr_array) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """Return w and c for each row of flags. That set's contrast is w, less c times each reference group."""
        inside = sets @ scipy.sparse.diags_array(1.0 * self.members)
        parts = 1 / (self.members.sum() - inside.sum(axis=1))
        weights = scipy.sparse.diags_array(1 / sets.sum(axis=1)) @ sets + scipy.sparse.diags_array(parts) @ inside
        return weights.tocsr(), parts
