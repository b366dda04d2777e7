"""The passes of kernels/pedigree.py for several effects a level, held as the rows of a matrix.

The first effects of a row are inherited. The others, such as a permanent environment, are independent
between levels; a block with none inherited needs no pedigree. `prior` is the inverse of their covariance.

Both counts arrive as the lengths of `effects` and `inherited`. Arrays give one compiled kernel for every
model; tuples make the counts constants, for which the small loops are unrolled.
Symmetric and triangular matrices are packed by rows: element (a, b), b <= a, is at a (a + 1) / 2 + b.
"""

from collections.abc import Sized

import numpy as np

from bigeval.kernels.indexing import span
from bigeval.kernels.jit import inline, kernel
from bigeval.kernels.lanes import double
from bigeval.kernels.parents import Links, column_average, pass_up_column


@inline
def _packed(a: int, b: int) -> np.uint64:
    return np.uint64(a * (a + 1) // 2 + b)


@kernel
def multiply_inverse(
    effects: Sized,
    inherited: Sized,
    links: Links,
    prior: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    parents: np.ndarray,
    first: int,
    beyond: int,
) -> float:
    sire, dam, share, precision = links
    k, h = len(effects), len(inherited)
    mendelian = np.empty(k, x.dtype)
    form = 0.0
    for i in span(first, beyond):
        for a in range(h):
            mendelian[a] = x[i, a] - column_average(x, sire[i], dam[i], share, a)
        for a in range(h):
            total = 0.0
            for b in range(h):
                total += prior[a, b] * mendelian[b]
            total *= precision[i]
            out[i, a] = total
            pass_up_column(parents, sire[i], dam[i], share, a, -total)
            form += double(total * mendelian[a])
        for a in range(h, k):
            total = 0.0
            for b in range(h, k):
                total += prior[a, b] * x[i, b]
            out[i, a] = total
            form += double(total * x[i, a])
    return form


@inline
def _invert_root(matrix: np.ndarray, root: np.ndarray, k: int) -> None:
    """Set `root` to inv(L), where L L' is the matrix whose lower triangle is given, and overwritten."""
    for a in range(k):
        for b in range(a + 1):
            total = matrix[a, b]
            for c in range(b):
                total -= matrix[a, c] * matrix[b, c]
            if b < a:
                matrix[a, b] = total * root[b, b]
            else:
                # Rounding must not make a pivot negative; a preconditioner can afford the change.
                root[a, a] = 1.0 / np.sqrt(max(total, 1e-14 * matrix[a, a]))
        for b in range(a):
            total = 0.0
            for c in range(b, a):
                total -= matrix[a, c] * root[c, b]
            root[a, b] = total * root[a, a]


@kernel
def factor(
    effects: Sized,
    inherited: Sized,
    links: Links,
    prior: np.ndarray,
    information: np.ndarray,
    roots: np.ndarray,
    first: int,
    beyond: int,
) -> None:
    """With W the level's prior precision, pivot = information + W, and a parent gains a share of
    W - W inv(pivot) W. `roots` gets the inverse Cholesky factor of each pivot. `information` is used up."""
    sire, dam, share, precision = links
    k, h = len(effects), len(inherited)
    pivot, root, half = np.zeros((k, k)), np.zeros((k, k)), np.zeros((k, k))
    for i in range(beyond - 1, first - 1, -1):
        w = precision[i] if h and precision[i] > 0 else 1.0
        for a in range(k):
            for b in range(a + 1):
                pivot[a, b] = information[i, _packed(a, b)] + prior[a, b] * (w if a < h else 1.0)
        _invert_root(pivot, root, k)
        for a in range(k):
            for b in range(a + 1):
                roots[i, _packed(a, b)] = root[a, b]
            for b in range(h):
                total = 0.0
                for c in range(a + 1):
                    total += root[a, c] * prior[c, b]
                half[a, b] = w * total
        for a in range(h):
            for b in range(a + 1):
                gained = w * prior[a, b]
                for c in range(k):
                    gained -= half[c, a] * half[c, b]
                if sire[i] >= 0:
                    information[sire[i], _packed(a, b)] += (0.25 + share * (sire[i] == dam[i])) * gained
                if dam[i] >= 0:
                    information[dam[i], _packed(a, b)] += share * share * gained


@inline
def _solve_pivot(roots: np.ndarray, i: np.uint64, vector: np.ndarray, k: int) -> float:
    """Replace v by inv(pivot) v, and return v' inv(pivot) v."""
    form = 0.0
    for step in range(k):
        a = k - 1 - step
        total = 0.0
        for b in range(a + 1):
            total += roots[i, _packed(a, b)] * vector[np.uint64(b)]
        vector[np.uint64(a)] = total
        form += double(total * total)
    for b in range(k):
        total = 0.0
        for a in range(b, k):
            total += roots[i, _packed(a, b)] * vector[np.uint64(a)]
        vector[b] = total
    return form


@kernel
def sweep_up(
    effects: Sized,
    inherited: Sized,
    links: Links,
    prior: np.ndarray,
    roots: np.ndarray,
    z: np.ndarray,
    parents: np.ndarray,
    first: int,
    beyond: int,
) -> float:
    sire, dam, share, precision = links
    k, h = len(effects), len(inherited)
    vector = np.empty(k, z.dtype)
    form = 0.0
    for step in range(beyond - first):
        i = np.uint64(beyond - 1 - step)
        for a in range(k):
            vector[a] = z[i, a]
        form += _solve_pivot(roots, i, vector, k)
        for a in range(k):
            z[i, a] = vector[a]
        for a in range(h):
            total = 0.0
            for b in range(h):
                total += prior[a, b] * vector[b]
            pass_up_column(parents, sire[i], dam[i], share, a, total * precision[i])
    return form


@kernel
def sweep_down(
    effects: Sized,
    inherited: Sized,
    links: Links,
    prior: np.ndarray,
    roots: np.ndarray,
    z: np.ndarray,
    first: int,
    beyond: int,
) -> None:
    sire, dam, share, precision = links
    k, h = len(effects), len(inherited)
    vector, average = np.empty(k, z.dtype), np.empty(k, z.dtype)
    for step in range(beyond - first):
        i = np.uint64(first + step)
        for a in range(h):
            average[a] = precision[i] * column_average(z, sire[i], dam[i], share, a)
        for a in range(k):
            total = 0.0
            for b in range(h if a < h else 0):
                total += prior[a, b] * average[b]
            vector[a] = total
        _solve_pivot(roots, i, vector, k)
        for a in range(k):
            z[i, a] += vector[a]


@kernel
def inherit(inherited: Sized, links: Links, x: np.ndarray) -> None:
    """Set x = inv(I - P) x: from the oldest on, each animal adds its parents' average."""
    sire, dam, share, _ = links
    for i in range(len(x)):
        for a in range(len(inherited)):
            x[i, a] += column_average(x, sire[i], dam[i], share, a)


@kernel
def trace_back(inherited: Sized, links: Links, x: np.ndarray) -> None:
    """Set x = inv(I - P)' x: the transpose of `inherit`."""
    sire, dam, share, _ = links
    for step in range(len(x)):
        i = np.uint64(len(x) - 1 - step)
        for a in range(len(inherited)):
            pass_up_column(x, sire[i], dam[i], share, a, x[i, a])


@kernel
def add_averages(inherited: Sized, links: Links, parents: np.ndarray, x: np.ndarray, first: int, beyond: int) -> None:
    """Do as `inherit` does for some rows, whose parents' values are held apart."""
    sire, dam, share, _ = links
    for i in span(first, beyond):
        for a in range(len(inherited)):
            x[i, a] += column_average(parents, sire[i], dam[i], share, a)


@kernel
def pass_all_up(inherited: Sized, links: Links, x: np.ndarray, parents: np.ndarray, first: int, beyond: int) -> float:
    """The transpose of `add_averages`. It has no quadratic form to return."""
    sire, dam, share, _ = links
    for i in span(first, beyond):
        for a in range(len(inherited)):
            pass_up_column(parents, sire[i], dam[i], share, a, x[i, a])
    return 0.0


@kernel
def multiply_columns(links: Links, x: np.ndarray, out: np.ndarray) -> None:
    """Set out = inv(A) x, for independent columns."""
    sire, dam, share, precision = links
    for i in range(len(x)):
        father, mother = sire[i], dam[i]
        for a in range(x.shape[1]):
            out[i, a] = weighted = precision[i] * (x[i, a] - column_average(x, father, mother, share, a))
            pass_up_column(out, father, mother, share, a, -weighted)
