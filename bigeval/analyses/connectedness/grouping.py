"""The groups of one genetic term and trait, and their means."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from bigeval.analyses.connectedness.means import Mean, group_cells, sum_records
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import trait_records
from bigeval.data.tables.arrays import from_numpy
from bigeval.mme.design import Design, Effect, effect_table
from bigeval.results.tables import breeding_value_scale


@dataclass(frozen=True)
class Holmes:
    """What the functions of Var(b) need, where the group is a fixed effect. means.py has the notation."""

    random: Mean  # B
    others: list[Effect]  # X2
    other_equations: np.ndarray
    share: float | None  # B = share M, under the paper's conditions. One solve then serves both

    @property
    def fixed(self) -> Mean:
        """K."""
        return replace(self.random, effects=effect_table(self.others))

    @property
    def whole(self) -> Mean:
        """H."""
        return replace(self.random, effects=np.concatenate([self.random.effects, effect_table(self.others)]))


@dataclass(frozen=True)
class Grouping:
    """Groups are in the order of their labels."""

    effects: list[Effect]  # one for each coefficient, and for each term that shares the name
    trait: str
    levels: np.ndarray
    labels: pa.Array
    records: np.ndarray
    ungrouped: int  # records with no group, or in a group where none has the term
    plain: Mean  # M
    holmes: Holmes | None
    own: np.ndarray  # the diagonal of inv(D); NaN where the group has no estimable effect

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def term(self) -> str:
        return self.effects[0].term.name

    @property
    def solves(self) -> int:
        """What an exact column usually takes."""
        return 2 if self.holmes and not self.holmes.share else 1

    @property
    def name(self) -> str:
        return self.trait if self.term in ("animal", "sire") else f"{self.trait} ({self.term})"


def group_effects(design: Design) -> dict[int, Effect]:
    """Return the group's fixed effect on each trait that has one."""
    return {
        effect.trait: effect for effect in design.fixed if effect.term.is_class and effect.slot == design.group_slot
    }


class Groups(NamedTuple):
    """Those in which some record has the term, in the order of their labels."""

    effects: list[Effect]
    levels: np.ndarray
    records: np.ndarray


def find_groups(study: Study, trait: int, term: str) -> Groups:
    design, factor = study.design, study.design.slots[study.design.group_slot]
    effects = [
        each for each in design.random if each.trait == trait and each.term.is_genetic and each.term.name == term
    ]
    labels = study.problem.dataset.labels(factor.level_set)
    counts, has_term = np.zeros(len(labels), np.int64), np.zeros(len(labels), bool)
    for records in trait_records(study.problem, trait):
        groups = records.codes(factor)
        counts += np.bincount(groups[groups >= 0], minlength=len(labels))
        for effect in effects:
            has_term[groups[(groups >= 0) & (records.levels(effect) >= 0)]] = True
    order = np.from_dlpack(pc.sort_indices(labels)).astype(np.int64)
    levels = order[has_term[order]]
    return Groups(effects, levels, counts[levels])


def build_grouping(study: Study, groups: Groups) -> Grouping:
    design, (effects, levels, records), trait = study.design, groups, groups.effects[0].trait
    labels = study.problem.dataset.labels(design.slots[design.group_slot].level_set)
    weights = breeding_value_scale(effects[0]) / records
    combination = scipy.sparse.csr_array((weights, (np.arange(len(levels)), levels)), (len(levels), len(labels)))
    plain = Mean(effect_table(effects), group_cells(design.group_slot, [trait]), combination, trait)
    holmes, own = _holmes(study, effects[0], levels, plain)
    ungrouped = study.statistics.traits[trait].records - int(records.sum())
    name = design.model.traits[trait].name
    return Grouping(effects, name, levels, labels.take(from_numpy(levels)), records, ungrouped, plain, holmes, own)


def _holmes(study: Study, effect: Effect, levels: np.ndarray, plain: Mean) -> tuple[Holmes | None, np.ndarray]:
    design, equations = study.design, study.equations()
    fitted, dropped = group_effects(design), equations.dropped()
    open_ended = np.ones(len(levels), bool)
    if effect.trait in fitted:
        open_ended = study.estimability.fixed[fitted[effect.trait].equations][levels]
    if open_ended.all():
        return None, np.full(len(levels), np.nan)
    width, at, count = len(fitted), list(fitted).index(effect.trait), fitted[effect.trait].levels
    cells = group_cells(design.group_slot, list(fitted))

    # D has a block for each group, over the traits. Equations that the constraint drops are no part of X1.
    sums = np.zeros((width, count * width))
    sum_records(equations, cells, np.tile(np.eye(width), count), cells, sums)
    kept = np.stack([~dropped[each.equations][levels] for each in fitted.values()], axis=1)
    both = kept[:, :, None] & kept[:, None]
    blocks = np.where(both, sums.reshape(width, count, width).transpose(1, 0, 2)[levels], np.eye(width))
    roots = np.sqrt(np.einsum("gtt->gt", blocks))
    units = roots[:, :, None] * roots[:, None]
    inverse = (np.linalg.inv(blocks / units) / units * both)[:, at]

    places = np.repeat(np.arange(len(levels)), width), (levels[:, None] * width + np.arange(width)).ravel()
    combination = scipy.sparse.csr_array((inverse.ravel(), places), (len(levels), count * width))
    random = Mean(effect_table(design.random), cells, combination)
    others = [each for each in design.fixed if each not in fitted.values()]
    share = 1 / breeding_value_scale(effect)
    probe = np.random.default_rng(0).uniform(1, 2, (1, design.size)) * equations.scale
    is_plain = np.allclose(random.of(equations, probe), share * plain.of(equations, probe), rtol=1e-11, atol=0)
    holmes = Holmes(random, others, kept_equations(others, dropped), share if is_plain else None)
    return holmes, np.where(open_ended, np.nan, inverse[:, at])


def kept_equations(effects: list[Effect], dropped: np.ndarray) -> np.ndarray:
    flags = np.zeros(len(dropped), bool)
    for effect in effects:
        flags[effect.equations] = True
    return np.flatnonzero(flags & ~dropped)
