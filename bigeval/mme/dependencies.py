"""What the records alone say of the parent groups, and of fixed classes that are too large to factor.

Conjugate gradients take a random vector to zero if the effects are independent, and else to a null vector. Levels that
have the same value in that one have it in every null vector. So they can be merged, and what is left is small enough
to factor, which tells the levels to drop.
"""

import itertools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bigeval.mme.design import NONE
from bigeval.mme.fixed import INVOLVED, Aliased
from bigeval.mme.one_trait import OneTrait, traits_that_fit
from bigeval.mme.problem import Problem
from bigeval.mme.records import Records
from bigeval.relationship.pedigree import Pedigree
from bigeval.runtime.threads import Threads
from bigeval.solvers import cholesky
from bigeval.solvers.pcg import StoppingRule, Vectors, pcg

_VANISHED = 1e-5  # the norm of a probe, of which a null vector would keep about 1
_SOLVED = 1e-12
_ALIKE = 1e-7  # the gap between two values of a null vector, relative to the largest
_MOST_ROUNDS = 5000


class GroupInformation(NamedTuple):
    """Of one trait, at a residual variance of 1."""

    columns: list[int]  # its genetic effects
    matrix: np.ndarray
    unabsorbed: np.ndarray
    weight: float  # the diagonal of the class that carries its mean, summed


@dataclass
class Dependencies:
    open_trait: Callable[[int], OneTrait]
    aliased: Aliased  # empty if all fixed effects are absorbed: their factor then tells
    null: np.ndarray  # under fixed groups, the fixed part of a random null vector at a residual variance of 1
    undetermined: np.ndarray  # flags the other levels that are confounded
    null_of_groups: np.ndarray  # group by inherited effect
    groups: list[GroupInformation] = field(default_factory=list)  # by trait
    unsettled: list[int] = field(default_factory=list)  # traits whose probe ran out of rounds

    def response_of_fixed(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the absorbed effects that best make up for a move of the groups, given by group and effect."""
        response = np.zeros(len(self.null))
        for trait, groups in enumerate(self.groups):
            if (own := coordinates[:, groups.columns].ravel()).any():
                one = self.open_trait(trait)
                one.multiply(p := np.concatenate([np.zeros(one.size), own]), np.empty(len(p)))
                response[one.rows] = p[: one.size]
        return response


def find_dependencies(
    problem: Problem, records: Records, pedigree: Pedigree | None, threads: Threads, scratch: Path
) -> Dependencies:
    design, block = problem.design, problem.design.animal_block
    pedigree, size = pedigree if pedigree and pedigree.groups else None, design.fixed_size
    of_groups = np.zeros((block.groups, block.inherited) if block else (0, 0))
    traits = range(len(design.means) if pedigree or problem.absorption.iterated else 0)
    at_once = max(1, min(threads.count, len(traits), traits_that_fit(design, pedigree)))
    at_once = at_once if problem.overlap.team.size == 1 else 1  # shards must take them in the same order
    open_trait = partial(OneTrait, problem, records, pedigree, scratch, at_once)
    found = Dependencies(open_trait, Aliased.none(size), np.zeros(size), np.zeros(size, bool), of_groups)
    slots = threading.Semaphore(at_once)

    def examine(trait: int) -> tuple[GroupInformation | None, bool]:
        with slots:
            one, groups = open_trait(trait), None
            if pedigree:
                weight = one.fixed.diagonal[one.absorbed[0].equations].sum()
                groups = GroupInformation(one.columns, *one.group_information(threads), weight)
            if not problem.absorption.iterated:
                return groups, True
            found.undetermined[one.rows] = one.fixed.undetermined
            null, is_settled = _drop_aliased(one, groups if problem.has_fixed_groups else None)
            found.aliased.flags[one.rows] = one.fixed.aliased
            found.aliased.anchors[one.rows] = np.where(one.anchors == NONE, NONE, one.rows.start + one.anchors)
            if len(null) > one.size:
                found.null[one.rows], of_groups[:, one.columns] = (
                    null[: one.size],
                    null[one.size :].reshape(one.groups, -1),
                )
            else:
                found.undetermined[one.rows] |= abs(null) * np.sqrt(one.fixed.diagonal) > INVOLVED
            return groups, is_settled

    tasks = [partial(examine, trait) for trait in traits]
    outcomes = threads.run(tasks) if at_once > 1 else [task() for task in tasks]
    found.groups = [groups for groups, _ in outcomes if groups]
    found.unsettled = [trait for trait, (_, is_settled) in enumerate(outcomes) if not is_settled]
    return found


def _drop_aliased(one: OneTrait, groups: GroupInformation | None) -> tuple[np.ndarray, bool]:
    """Drop iterated levels until the rest are independent. Return the first null vector, and whether they are."""
    information = groups.unabsorbed if groups else np.empty(0)
    factor = cholesky.factor_dense(groups.matrix, scale=information) if groups and len(information) else None
    root = np.sqrt(np.concatenate([one.fixed.diagonal, information]))
    first = np.zeros(len(root))
    for seed in itertools.count() if one.iterated else ():
        null = _null_vector(one, factor, root, seed)
        if null is None or not null.any():
            return first, null is not None
        is_involved = abs(null) * root > INVOLVED
        aliased, anchors = _dependent_levels(one, (null * is_involved)[: one.size])
        if not aliased.any() and is_involved[one.size :].any():  # it takes the groups to make them dependent
            aliased[np.argmax((abs(null) * root)[: one.size] * ~one.fixed.is_absorbed)] = True
        if not (aliased & ~one.fixed.dropped).any():  # a direction that is only very weak
            return first, False
        first = first if first.any() else null
        one.drop(Aliased(one.fixed.aliased | aliased, np.where(anchors == NONE, one.anchors, anchors)))
    return first, True


def _null_vector(one: OneTrait, groups: cholesky.Factor | None, root: np.ndarray, seed: int) -> np.ndarray | None:
    """Return zeros if there is none, and None if the rounds run out."""
    iterated, is_free = one.fixed.iterated, np.ones(len(root), bool)
    is_free[one.fixed.idle], is_free[one.size :] = False, ~groups.dependent if groups else False
    scale = np.divide(1, root, out=np.zeros(len(root)), where=is_free)

    def multiply(ps: Vectors, qs: Vectors) -> np.ndarray:
        return np.array([one.multiply(ps[0], qs[0])])

    def precondition(zs: Vectors) -> np.ndarray:
        assert iterated
        (z,) = zs
        z *= is_free
        form, r = iterated.precondition(z), z[one.size :].copy()
        z[one.size :] = groups.solve(r) if groups else r
        return np.array([form + r @ z[one.size :]])

    x, r = np.random.default_rng(seed).standard_normal((2, len(root))) * scale
    one.multiply(x, r)
    reference = np.array([max(np.linalg.norm(x * root * is_free), 1.0)])
    rule = StoppingRule(scale.astype(np.float32), _SOLVED, reference, np.linalg.norm(scale * r) / reference)
    rounds = itertools.islice(pcg(multiply, precondition, x[None], -r[None], rule, Threads()), _MOST_ROUNDS)
    while np.linalg.norm(x * root * is_free) > _VANISHED:
        if next(rounds, None) is None:
            one.multiply(x, r)
            return x if rule.relative[0] < 100 * _SOLVED else None
    return 0 * x


def _dependent_levels(one: OneTrait, null: np.ndarray) -> Aliased:
    """Merge the levels that are alike in a null vector. Flag the largest of each iterated set that is dependent."""
    effects, cells, count = [*one.absorbed, *one.iterated], np.full(one.size, -1), 0
    for effect in effects:
        rows = np.arange(one.size)[effect.equations]
        rows = rows[null[rows] != 0]
        rows = rows[np.argsort(null[rows])]
        is_new = np.diff(null[rows], prepend=-np.inf) > _ALIKE * abs(null[rows]).max(initial=0.0)
        cells[rows], count = count + np.cumsum(is_new) - 1, count + int(is_new.sum())
    products = scipy.sparse.csc_array((count, count))
    for chunk in one.chunks():
        columns = np.array([cells[effect.equations][chunk.levels_of(effect.slot)] for effect in effects])
        values = np.array([chunk.values_of(effect) for effect in effects])
        merged = scipy.sparse.csr_array(
            (values[columns >= 0], (np.nonzero(columns >= 0)[1], columns[columns >= 0])), (chunk.size, count)
        )
        products += merged.T @ merged
    lower, absorbed = (
        scipy.sparse.tril(one.team.total(products), format="csc"),
        cells[one.fixed.is_absorbed].max(initial=-1) + 1,
    )
    is_dependent = cholesky.analyse(lower, last=count - absorbed).factor(lower).dependent
    rows = np.flatnonzero(np.append(is_dependent, False)[cells] & ~one.fixed.is_absorbed)
    rows = rows[np.argsort(-one.fixed.diagonal[rows], kind="stable")]
    _, firsts, sets = np.unique(cells[rows], return_index=True, return_inverse=True)
    aliased, (moved, pull) = Aliased.none(one.size), np.zeros((2, one.size))
    aliased.flags[rows[firsts]] = True
    # A set has an anchor if the absorbed effects alone make up for its move.
    moved[rows] = np.random.default_rng(0).uniform(1, 2, len(firsts))[sets]
    one.multiply(moved, pull)
    is_free = abs(np.bincount(sets, pull[rows])) < 1e-9 * np.bincount(sets, one.fixed.diagonal[rows])
    aliased.anchors[rows] = np.where(is_free, rows[firsts], NONE)[sets]
    return aliased
