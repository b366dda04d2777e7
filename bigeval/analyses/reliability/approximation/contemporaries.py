"""How much of a record's comparison is with itself, or with its own sibs.

A record is judged against the others in its level of a class. What share of that level belongs to one animal, sire or
dam says nothing of them. A random class counts as one with further, unrelated records.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bigeval.analyses.reliability.accuracy import block_covariance
from bigeval.kernels.messages import add_shares
from bigeval.kernels.sorting import sorted_by
from bigeval.mme.chunks import Chunk
from bigeval.mme.design import NONE, Block, Design
from bigeval.mme.equations import Equations
from bigeval.mme.statistics import Statistics
from bigeval.relationship.pedigree import Pedigree
from bigeval.runtime.memory_plan import Array

Levels = Callable[[Chunk, int], np.ndarray]  # of a slot

_SMALL_LEVEL = 200  # records. Beside the finest fixed class, only one with such levels matters
_FEWEST_HELD = 1 << 20


class Kept(NamedTuple):
    """By row and trait."""

    shares: np.ndarray  # that the contemporaries leave of the row itself, and of its sire and its dam
    noise: np.ndarray  # the share of a contemporary's variance that is in their mean
    homes: np.ndarray  # by row alone: a level of the finest class in which it has a record, from 1 over all traits


class _Class(NamedTuple):
    slot: int
    levels: int
    prior: float  # 1 / variance, or 0 if it is fixed


def declare_held(design: Design, records: int) -> Array:
    """The records that are sorted at once: a level, a row and a weight each."""
    most = max(_FEWEST_HELD, *(block.rows for block in design.blocks))
    return Array("contemporaries", (min(records, most * 5 // 4), 3), np.int32)


def kept_by_contemporaries(
    equations: Equations, statistics: Statistics, block: Block, slot: int, levels: Levels, pedigree: Pedigree | None
) -> Kept:
    """The rows are those that `slot` names. Only with a `pedigree` are their parents' shares found."""
    design, rows = equations.design, block.level_rows.stop
    traits, kin = len(design.means), 3 if pedigree else 1
    found = Kept(
        np.ones((rows, traits, kin), np.float32), np.zeros((rows, traits), np.float32), np.zeros(rows, np.int32)
    )
    parents, scratch = (
        (pedigree.sire, pedigree.dam) if pedigree else (np.empty(0, np.int32),) * 2,
        np.zeros(rows, np.float32),
    )
    for trait in reversed(range(traits)):
        variances = _variances_by_slot(equations, statistics, trait)
        if slot not in variances:
            continue
        own = _own_variances(equations, block, slot, trait) * variances.pop(slot)
        random = [_Class(each, _level_count(design, each), 1 / variance) for each, variance in variances.items()]
        first_home = 1 + found.homes.max()
        for at, each in enumerate([*_fixed_classes(design, statistics, trait), *random]):
            sums, totals = np.zeros((rows, 1 + kin), np.float32), np.zeros(rows, np.float32)
            for level, row, weight in _held_records(equations, statistics, trait, (slot, each.slot), levels, own):
                np.add.at(totals, row := row + block.groups, weight)
                if at == 0:
                    np.maximum.at(found.homes, row, first_home + level)
                starts, (row, weight) = sorted_by(level + 1, each.levels + 1, row, weight)
                add_shares(starts[1:], row, weight, each.prior, parents, block.groups, scratch, sums)
            left = (1 - sums[:, 1:] / np.where(totals > 0, totals, 1)[:, None]).clip(0)
            shares = found.shares[:, trait]
            shares[:] = shares * left if each.prior else np.minimum(shares, left)  # fixed classes are often nested
            # An animal's records have much the same contemporaries. Those of a sire or a herd have many.
            if _is_of_animals(block, slot):
                found.noise[:, trait] = 1 - shares[:, 0]
            elif at == 0:
                found.noise[:, trait] = (1 - shares[:, 0]) / np.maximum(sums[:, 0], 1)
    return found


def _own_variances(equations: Equations, block: Block, slot: int, trait: int) -> np.ndarray:
    """Return how many times an animal's variance counts against each of its records: once for each, by weight."""
    if not _is_of_animals(block, slot):
        return np.zeros(1, np.float32)
    totals, seen = np.zeros(block.effects[0].levels, np.float32), equations.design.traits_seen()[:, trait]
    for chunk in equations.chunks():
        weight, levels = _weights(chunk, trait) * seen[chunk.patterns if len(chunk.patterns) else 0], chunk.levels[slot]
        np.add.at(totals, levels[levels >= 0], weight[levels >= 0])
    return totals


def _weights(chunk: Chunk, trait: int) -> np.ndarray:
    return (
        (chunk.root_weights[trait] ** 2).astype(np.float32)
        if len(chunk.root_weights)
        else np.ones(chunk.size, np.float32)
    )


def _is_of_animals(block: Block, slot: int) -> bool:
    return any(effect.slot == slot and effect.term.kind == "animal" for effect in block.effects)


def _level_count(design: Design, slot: int) -> int:
    return max(effect.levels for effect in design.effects if effect.slot == slot)


def _fixed_classes(design: Design, statistics: Statistics, trait: int) -> list[_Class]:
    classes = {effect.slot: effect.levels for effect in design.fixed if effect.trait == trait and effect.term.is_class}
    finest, *others = sorted(classes.items(), key=lambda each: -each[1]) or [(NONE, 1)]
    small = [each for each in others if statistics.traits[trait].records < _SMALL_LEVEL * each[1]]
    return [_Class(*each, 0.0) for each in (finest, *small)]


def _variances_by_slot(equations: Equations, statistics: Statistics, trait: int) -> dict[int, float]:
    """Return what the random terms of each slot add to a usual record, in residual variances."""
    design, variances = equations.design, dict[int, float]()
    for block in design.blocks:
        for effect, variance in zip(
            block.effects, block_covariance(block, equations.variances).diagonal(), strict=True
        ):
            for term in block.terms_of(effect) if effect.trait == trait else ():
                if term in (*block.of_groups, *block.foreign):
                    continue
                square = 1.0
                if term.covariate != NONE:
                    covariate = design.covariates[term.covariate]
                    values = np.concatenate(statistics.traits[trait].spreads[covariate.column].sample)
                    square = float(np.mean(covariate.evaluate(values) ** 2)) or 1.0
                variances[term.slot] = variances.get(term.slot, 0.0) + variance * square
    unit = _residual_variances(equations, trait).mean()
    return {slot: float(variance / unit) for slot, variance in variances.items()}


def _residual_variances(equations: Equations, trait: int) -> np.ndarray:
    return np.array([equations.variances[name][trait, trait] for name in equations.design.pattern_matrices])


def _held_records(
    equations: Equations, statistics: Statistics, trait: int, slots: tuple[int, int], levels: Levels, own: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield (level, row, weight) for the records of some levels at a time. Only a huge level is ever split."""
    design, count = equations.design, statistics.traits[trait].records
    most = declare_held(design, count).shape[0]
    passes, seen = 1 if count <= most else math.ceil(1.25 * count / most), design.traits_seen()[:, trait]
    residual = _residual_variances(equations, trait)
    residual /= residual.mean()
    for part in range(passes):
        held: list[tuple[np.ndarray, ...]] = []
        for chunk in equations.chunks():
            row, level = (levels(chunk, slot) for slot in slots)
            pattern = chunk.patterns if len(chunk.patterns) else 0
            weight = _weights(chunk, trait)
            weight /= residual[pattern] + own.take(row, mode="clip")
            used = seen[pattern] & (row >= 0) & (weight > 0) & (level % passes == part if passes > 1 else True)
            held.append((level[used], row[used], weight[used]))
            if sum(len(each[0]) for each in held) > most:
                yield _joined(held)
        if held:
            yield _joined(held)


def _joined(held: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    level, row, weight = map(np.concatenate, zip(*held, strict=True))
    held.clear()
    return level, row, weight
