"""The groups of one genetic term and trait, as one pass over its records finds them."""

from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
import scipy.sparse

from bigeval.analyses.connectedness.window import UNDATED, Window
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import trait_records
from bigeval.mme.design import Design, Effect


class Groups(NamedTuple):
    """Those in which some record of the window has the term, in the order of their labels."""

    effects: list[Effect]  # one for each coefficient, and for each term that shares the name
    window: Window | None
    levels: np.ndarray
    records: np.ndarray
    ungrouped: int  # records with no group, or in a group where none has the term
    undated: int
    covariates: np.ndarray  # of each effect: the mean over the records that have it
    contemporaries: Effect | None  # the fixed class that is the group, or whose levels each lie in one
    rollup: scipy.sparse.csr_array | None  # the share of each group's records in each of those levels


def find_groups(study: Study, trait: int, term: str, window: Window | None) -> Groups:
    design, factor = study.design, study.design.slots[study.design.group_slot]
    effects = [
        each for each in design.random if each.trait == trait and each.term.is_genetic and each.term.name == term
    ]
    labels, nesting = study.problem.dataset.labels(factor.level_set), _Nesting(design, trait)
    counts, has_term = np.zeros(len(labels), np.int64), np.zeros(len(labels), bool)
    sums, total, undated = np.zeros((len(effects), 2)), 0, 0
    for records in trait_records(study.problem, trait):
        groups, inside = records.codes(factor), np.ones(len(records.rows), bool)
        if window:
            codes = records.codes(design.slots[window.slot])
            inside, undated = window.holds(codes), undated + int((window.of_code[codes] == UNDATED).sum())
        if nesting.effect:
            nesting.add(records.levels(nesting.effect), groups, inside)
        total, inside = total + int(inside.sum()), inside & (groups >= 0)
        counts += np.bincount(groups[inside], minlength=len(labels))
        for effect, own in zip(effects, sums, strict=True):
            reached = inside & (records.levels(effect) >= 0)
            has_term[groups[reached]] = True
            own += records.covariate(effect)[reached].sum(), np.count_nonzero(reached)
    order = np.from_dlpack(pc.sort_indices(labels)).astype(np.int64)
    levels = order[has_term[order]]
    ungrouped, covariates = int(total - counts[levels].sum()), sums[:, 0] / np.maximum(sums[:, 1], 1)
    return Groups(
        effects, window, levels, counts[levels], ungrouped, undated, covariates, *nesting.rollup(levels, counts)
    )


class _Nesting:
    """Finds whether each level of the class that carries a trait's mean lies in one group."""

    def __init__(self, design: Design, trait: int) -> None:
        carrier = next((effect for effect in design.fixed if effect.trait == trait), None)
        self.effect = carrier if carrier and carrier.term.is_class and carrier.term.columns else None
        levels = self.effect.levels if self.effect else 0
        self._lowest, self._highest = np.full(levels, np.iinfo(np.int32).max, np.int32), np.full(levels, -1, np.int32)
        self._counts = np.zeros(levels, np.int64)

    def add(self, levels: np.ndarray, groups: np.ndarray, inside: np.ndarray) -> None:
        np.minimum.at(self._lowest, levels, groups)
        np.maximum.at(self._highest, levels, groups)
        np.add.at(self._counts, levels[inside], 1)

    def rollup(self, groups: np.ndarray, records: np.ndarray) -> tuple[Effect | None, scipy.sparse.csr_array | None]:
        if not self.effect or (self._lowest < self._highest).any():
            return None, None
        levels = np.flatnonzero((self._counts > 0) & (self._highest >= 0))
        shares = self._counts[levels] / records[self._highest[levels]]
        whole = scipy.sparse.csr_array((shares, (self._highest[levels], levels)), (len(records), len(self._counts)))
        return self.effect, whole[groups]
