"""The means of the groups of one genetic term and trait."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import scipy.sparse

from bigeval.analyses.connectedness.founders import Belonging, Descent
from bigeval.analyses.connectedness.groups import Groups
from bigeval.analyses.connectedness.means import Mean, group_cells, sum_records
from bigeval.analyses.study import Study
from bigeval.data.tables.arrays import from_numpy
from bigeval.mme.design import NONE, Design, Effect, effect_table
from bigeval.mme.equations import Equations
from bigeval.mme.layout import unpacked
from bigeval.results.tables import breeding_value_scale


@dataclass(frozen=True)
class Holmes:
    """What the functions of Var(b) need. means.py has the notation."""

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

    groups: Groups
    trait: str
    labels: pa.Array
    plain: Mean  # M
    holmes: Holmes | None
    own: np.ndarray  # the diagonal of inv(D); NaN where the group has no estimable effect
    units: np.ndarray | None = None  # with no pedigree, what turns b' K v into Q' v

    @property
    def effects(self) -> list[Effect]:
        return self.groups.effects

    @property
    def levels(self) -> np.ndarray:
        return self.groups.levels

    @property
    def records(self) -> np.ndarray:
        return self.groups.records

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


def class_effects(design: Design, slot: int) -> dict[int, Effect]:
    """Return the effect of a fixed class on each trait that has it."""
    return {effect.trait: effect for effect in design.fixed if effect.term.is_class and effect.slot == slot}


def shifted(design: Design, grouping: Grouping) -> np.ndarray:
    """Return the effect table by which a shift of each animal, held in a vector of its own, reaches the records."""
    block = design.blocks[0]
    terms = {(effect.trait, effect.slot) for effect in grouping.effects if effect not in block.of_groups}
    return np.array([(*term, NONE, block.groups, 1) for term in sorted(terms)], np.int64)


def founder_shares(grouping: Grouping, equations: Equations, vectors: np.ndarray, count: int) -> np.ndarray:
    """Return Q' v for `count` vectors over the animals, on a scale on which a shift of all animals is 1."""
    levels = grouping.plain.combination.shape[1]
    if grouping.units is None:
        shares = unpacked(equations.shared(Descent).through_pedigree(vectors, levels), count)[:, grouping.levels]
    else:
        sums = equations.shared(Belonging).through_matrix(vectors, levels)
        shares = unpacked(sums, count)[:, grouping.levels] * grouping.units
    return shares / (breeding_value_scale(grouping.effects[0]) * len(shifted(equations.design, grouping)))


def build_grouping(study: Study, groups: Groups) -> Grouping:
    design, levels, trait = study.design, groups.levels, groups.effects[0].trait
    labels = study.problem.dataset.labels(design.slots[design.group_slot].level_set)
    weights = breeding_value_scale(groups.effects[0]) / groups.records
    combination = scipy.sparse.csr_array((weights, (np.arange(len(levels)), levels)), (len(levels), len(labels)))
    cells = group_cells(design.group_slot, [trait])
    plain = Mean(effect_table(groups.effects), cells, combination, trait, groups.window)
    name = design.model.traits[trait].name
    return Grouping(groups, name, labels.take(from_numpy(levels)), plain, *_holmes(study, groups, plain))


def _holmes(study: Study, groups: Groups, plain: Mean) -> tuple[Holmes | None, np.ndarray]:
    design, effect, rollup = study.design, groups.contemporaries, groups.rollup
    open_ended = np.ones(len(groups.levels), bool)
    if effect and rollup is not None:
        open_ended = rollup @ study.estimability.fixed[effect.equations] > 0
    if open_ended.all():
        return None, np.full(len(open_ended), np.nan)
    assert effect and rollup is not None
    equations, fitted = study.equations(), class_effects(design, effect.slot)
    width, at, count, dropped = len(fitted), list(fitted).index(effect.trait), effect.levels, equations.dropped()
    cells, levels = group_cells(effect.slot, list(fitted)), np.unique(rollup.indices)

    # D has a block for each level, over the traits. Equations that the constraint drops are no part of X1.
    sums = np.zeros((width, count * width))
    sum_records(equations, cells, np.tile(np.eye(width), count), cells, sums)
    kept = np.stack([~dropped[each.equations][levels] for each in fitted.values()], axis=1)
    both = kept[:, :, None] & kept[:, None]
    blocks = np.where(both, sums.reshape(width, count, width).transpose(1, 0, 2)[levels], np.eye(width))
    roots = np.sqrt(np.einsum("gtt->gt", blocks))
    units = roots[:, :, None] * roots[:, None]
    inverse = (np.linalg.inv(blocks / units) / units * both)[:, at]

    places = np.repeat(levels, width), (levels[:, None] * width + np.arange(width)).ravel()
    by_level = scipy.sparse.csr_array((inverse.ravel(), places), (count, count * width))
    random = Mean(effect_table(design.random), cells, rollup @ by_level)
    others = [each for each in design.fixed if each not in fitted.values()]
    share = 1 / breeding_value_scale(groups.effects[0])
    probe = np.random.default_rng(0).uniform(1, 2, (1, design.size)) * equations.scale
    is_plain = np.allclose(random.of(equations, probe), share * plain.of(equations, probe), rtol=1e-11, atol=0)
    holmes = Holmes(random, others, kept_equations(others, dropped), share if is_plain else None)
    return holmes, np.where(open_ended, np.nan, rollup[:, levels].power(2) @ inverse[:, at])


def kept_equations(effects: list[Effect], dropped: np.ndarray) -> np.ndarray:
    flags = np.zeros(len(dropped), bool)
    for effect in effects:
        flags[effect.equations] = True
    return np.flatnonzero(flags & ~dropped)
