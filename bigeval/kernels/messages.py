"""Gaussian messages over a pedigree, a full-sib family at a time. docs/reliability.md has the method.

Each animal has a packed matrix of information on its effects, as in pedigree_blocks.py. A family's two parents are
`one`, the younger, and `other`. All the work is elimination in small symmetric matrices, of which only the lower
triangle is used.
"""

from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from bigeval.kernels.jit import inline, kernel
from bigeval.kernels.parents import Links


class Evidence(NamedTuple):
    """What the records say. Parent groups count as unknown parents."""

    links: Links
    groups: int
    prior: np.ndarray  # the inverse covariance of a founder's effects
    inherited: int
    own: np.ndarray  # the information of each animal's own records
    on_dam: np.ndarray  # flags the columns of `own` that are about its dam's effects
    traits: np.ndarray  # of each column
    seen: np.ndarray  # by animal, trait and parent: how much of that parent the records see. Empty for all of it


@inline
def _parents(sire: np.ndarray, dam: np.ndarray, groups: int, i: int) -> tuple[int, int]:
    father, mother = (sire[i] if sire[i] >= groups else -1), (dam[i] if dam[i] >= groups else -1)
    return max(father, mother), (min(father, mother) if father != mother else -1)


@kernel
def family_keys(links: Links, groups: int, ones: np.ndarray, others: np.ndarray) -> None:
    """Keys count from 0, for an unknown parent."""
    for i in range(len(ones)):
        one, other = _parents(links[0], links[1], groups, i)
        ones[i], others[i] = one + 1, other + 1


@kernel
def implied_variances(links: Links, groups: int, inbreeding: np.ndarray, out: np.ndarray) -> None:
    """Without `inbreeding` all mates count as unrelated, as they do for the messages."""
    sire, dam, share, precision = links
    out[:groups] = 1.0
    for i in range(groups, len(out)):
        father, mother = sire[i], dam[i]
        variance = 1 / precision[i]
        variance += 0.25 * out[father] if father >= groups else 0.0
        variance += share * share * out[mother] if mother >= groups else 0.0
        if father == mother >= groups:
            variance += share * out[father]
        elif len(inbreeding):
            variance += inbreeding[i - groups]
        out[i] = variance


@inline
def _eliminate(a: np.ndarray, count: int, size: int) -> None:
    for pivot in range(count):
        inverse = 1 / a[pivot, pivot]
        for row in range(pivot + 1, size):
            factor = a[row, pivot] * inverse
            for column in range(pivot + 1, row + 1):
                a[row, column] -= factor * a[column, pivot]


@inline
def _at(a: int, b: int) -> int:
    return a * (a + 1) // 2 + b if a >= b else b * (b + 1) // 2 + a


@inline
def _child(
    w: int, e: Evidence, gathered: np.ndarray, i: int, own: int, first: int, loads: np.ndarray, a: np.ndarray
) -> None:
    """Set `a` to the information that ties an animal, at `own`, to its parents, from `first` on.

    `loads` gets what its Mendelian term and its records are, as functions of the three.
    """
    sire, dam, share, precision = e.links
    one = _parents(sire, dam, e.groups, i)[0]
    for x in range(3 * w):
        loads[0, x] = loads[1, x] = 0.0
    for k in range(w):
        is_inherited, on_dam = k < e.inherited, e.on_dam[k]
        loads[0, own + k], loads[1, own + k] = 1.0, 0.0 if on_dam else 1.0
        for side in range(2):
            parent, passed = (dam[i], share) if side else (sire[i], 0.5)
            if parent >= e.groups:
                x, seen = first + k + (0 if parent == one else w), e.seen[i, e.traits[k], side] if len(e.seen) else 1.0
                loads[0, x] -= passed * is_inherited
                loads[1, x] += seen * side if on_dam else (seen - 1) * passed * is_inherited
    for k in range(w):
        for m in range(w):
            prior, records = e.prior[k, m] * (precision[i] if k < e.inherited else 1.0), e.own[i, _at(k, m)]
            for p in range(3):
                for q in range(p + (k >= m)):
                    x, y = p * w + k, q * w + m
                    a[x, y] = prior * loads[0, x] * loads[0, y] + records * loads[1, x] * loads[1, y]
            if k >= m:
                a[own + k, own + m] += gathered[i, _at(k, m)]


@inline
def _add_child(
    w: int, e: Evidence, gathered: np.ndarray, i: int, sign: float, loads: np.ndarray, a: np.ndarray, family: np.ndarray
) -> None:
    """Add what an animal and its descendants say of its two parents."""
    _child(w, e, gathered, i, 0, w, loads, a)
    _eliminate(a, w, 3 * w)
    for x in range(2 * w):
        for y in range(x + 1):
            family[x, y] += sign * a[w + x, w + y]


@inline
def _clear(matrix: np.ndarray, size: int) -> None:
    for x in range(size):
        for y in range(x + 1):
            matrix[x, y] = 0.0


@kernel
def sweep_up(
    effects: Sized, e: Evidence, order: np.ndarray, starts: np.ndarray, gathered: np.ndarray, messages: np.ndarray
) -> None:
    """Add to `gathered` what each family says of each parent, allowing for the mate, and keep it in `messages`."""
    w = len(effects)
    a, loads, family = np.empty((3 * w, 3 * w)), np.empty((2, 3 * w)), np.empty((2 * w, 2 * w))
    for f in range(len(starts) - 2, -1, -1):
        parents = _parents(e.links[0], e.links[1], e.groups, order[starts[f]])
        if parents[0] < 0:
            continue
        _clear(family, 2 * w)
        for place in range(starts[f], starts[f + 1]):
            _add_child(w, e, gathered, order[place], 1.0, loads, a, family)
        for side in range(2):
            mate, mine, theirs = parents[1 - side], side * w, (1 - side) * w
            for k in range(w):
                for m in range(w):
                    a[w + k, m] = family[max(mine + k, theirs + m), min(mine + k, theirs + m)]
                for m in range(k + 1):
                    known = e.prior[k, m]
                    if mate >= 0:
                        known += gathered[mate, _at(k, m)]
                        known += 0.0 if e.on_dam[k] or e.on_dam[m] else e.own[mate, _at(k, m)]
                    a[k, m], a[w + k, w + m] = known + family[theirs + k, theirs + m], family[mine + k, mine + m]
            _eliminate(a, w, 2 * w)
            for k in range(w):
                for m in range(k + 1):
                    messages[f, side, _at(k, m)] = a[w + k, w + m]
        for side in range(2):
            for at in range(w * (w + 1) // 2 if parents[side] >= 0 else 0):
                gathered[parents[side], at] += messages[f, side, at]


@kernel
def sweep_down(
    effects: Sized, e: Evidence, order: np.ndarray, starts: np.ndarray, gathered: np.ndarray, messages: np.ndarray
) -> None:
    """Turn `gathered` into each animal's precision, given everything."""
    w = len(effects)
    a, loads = np.empty((3 * w, 3 * w)), np.empty((2, 3 * w))
    family, rest = np.empty((2 * w, 2 * w)), np.empty((2 * w, 2 * w))
    for f in range(len(starts) - 1):
        parents = _parents(e.links[0], e.links[1], e.groups, order[starts[f]])
        has_sibs = parents[0] >= 0 and starts[f + 1] - starts[f] > 1
        _clear(family, 2 * w)
        for side in range(2):
            parent = parents[side]
            for k in range(w):
                for m in range(k + 1):
                    known = gathered[parent, _at(k, m)] - messages[f, side, _at(k, m)] if parent >= 0 else e.prior[k, m]
                    family[side * w + k, side * w + m] = known
        for place in range(starts[f], starts[f + 1] if has_sibs else 0):
            _add_child(w, e, gathered, order[place], 1.0, loads, a, family)
        for place in range(starts[f], starts[f + 1]):
            i = order[place]
            _clear(rest, 2 * w)
            if has_sibs:
                _add_child(w, e, gathered, i, -1.0, loads, a, rest)
            _child(w, e, gathered, i, 2 * w, 0, loads, a)
            for x in range(2 * w):
                for y in range(x + 1):
                    a[x, y] += family[x, y] + rest[x, y]
            _eliminate(a, 2 * w, 3 * w)
            for k in range(w):
                for m in range(k + 1):
                    gathered[i, _at(k, m)] = a[2 * w + k, 2 * w + m]


@kernel
def function_variances(precisions: np.ndarray, functions: np.ndarray, out: np.ndarray) -> None:
    """out[i, j] = k' inv(P) k, for animal i's precision P and the j-th row k of `functions`."""
    w = functions.shape[1]
    a, solved = np.empty((w, w)), np.empty(w)
    for i in range(len(precisions)):
        for k in range(w):
            for m in range(k + 1):
                a[k, m] = precisions[i, _at(k, m)]
        _eliminate(a, w, w)
        for j in range(len(functions)):
            total = 0.0
            for k in range(w):
                value = functions[j, k]
                for m in range(k):
                    value -= a[k, m] * solved[m]
                solved[k] = value / a[k, k]
                total += value * solved[k]
            out[i, j] = total


@kernel
def cut_information(
    table: np.ndarray, kept: np.ndarray, noise: np.ndarray, traits: np.ndarray, mates: np.ndarray
) -> None:
    """Allow for the error of the contemporaries' mean, in place.

    With S² = `kept`, N² = `noise` and V = `mates`, information J becomes S inv(inv(J) + N V N) S. `mates` is a root
    of V, and the others are by level and trait.
    """
    w = len(traits)
    a, spread = np.empty((2 * w, 2 * w)), np.empty((w, w))
    for i in range(len(table)):
        for k in range(w):
            for m in range(w):
                spread[k, m] = np.sqrt(noise[i, traits[k]]) * mates[k, m]
        for k in range(w):
            for m in range(w):
                total = 0.0
                for n in range(w):
                    total += table[i, _at(k, n)] * spread[n, m]
                a[w + k, m] = total
        for k in range(w):
            for m in range(k + 1):
                total = 1.0 * (k == m)
                for n in range(w):
                    total += spread[n, k] * a[w + n, m]
                a[k, m], a[w + k, w + m] = total, table[i, _at(k, m)]
        _eliminate(a, w, 2 * w)
        for k in range(w):
            for m in range(k + 1):
                table[i, _at(k, m)] = a[w + k, w + m] * np.sqrt(kept[i, traits[k]] * kept[i, traits[m]])


@kernel
def add_shares(
    starts: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    prior: float,
    parents: tuple[np.ndarray, np.ndarray],
    groups: int,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The records of each level of a class lie between two `starts`, and `rows` has their animals.

    sums[row] gets the number of its levels, and its records' weights times the share of their level that belongs to
    the animal, to its sire's progeny and to its dam's. `scratch` holds zeros, and is left so.
    """
    for level in range(len(starts) - 1):
        first, beyond = starts[level], starts[level + 1]
        total = prior + weights[first:beyond].sum()
        for kin in range(sums.shape[1] - 1):
            of = parents[kin // 2]
            for r in range(first, beyond):
                family = of[rows[r]] if kin else rows[r]
                if kin == 0 and scratch[family] == 0:
                    sums[family, 0] += 1
                if family >= groups:
                    scratch[family] += weights[r]
            for r in range(first, beyond):
                family = of[rows[r]] if kin else rows[r]
                if family >= groups:
                    sums[rows[r], 1 + kin] += weights[r] * scratch[family] / total
            for r in range(first, beyond):
                scratch[max(of[rows[r]] if kin else rows[r], 0)] = 0.0


@kernel
def add_rows(rows: np.ndarray, places: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(rows)):
        row, into = rows[j], out[places[j]]
        for i in range(len(row)):
            into[i] += factors[j] * row[i]
