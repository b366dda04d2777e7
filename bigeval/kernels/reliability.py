"""Sums over samples of prediction errors, and the estimates that they give. docs/reliability.md has the notation.

A sample gives each quantity two terms, a and b. A row of `sums` holds their sums and those of their products, in units
of 1 / C_ii, which keeps them within single precision.
"""

import numpy as np

from bigeval.kernels.jit import inline, kernel

A, B, AA, AB, BB = range(5)


@kernel
def multiply_packed(matrices: np.ndarray, rows: np.ndarray) -> None:
    """Multiply each row in place by its own symmetric matrix, whose lower triangle is packed by rows."""
    row = np.empty(rows.shape[1], rows.dtype)
    for level in range(len(rows)):
        at = 0
        for i in range(len(row)):
            row[i], total = rows[level, i], 0.0
            for j in range(i):
                total += matrices[level, at + j] * row[j]
                rows[level, j] += matrices[level, at + j] * row[i]
            rows[level, i] = total + matrices[level, at + i] * row[i]
            at += i + 1


@kernel
def add_samples(
    error: np.ndarray, own: np.ndarray, true: np.ndarray, scale: np.ndarray, sums: np.ndarray, totals: np.ndarray
) -> None:
    """The first three are e, m and u, by level, column and sample. `totals` sums over the levels, for each sample."""
    width = error.shape[1]
    for level in range(len(error)):
        for column in range(width):
            i = level * width + column
            unit, sum_a, sum_b, sum_aa, sum_ab, sum_bb = np.float64(scale[i]) ** 2, 0.0, 0.0, 0.0, 0.0, 0.0
            for lane in range(len(totals)):
                e = np.float64(error[level, column, lane])
                a, b = (e - own[level, column, lane]) ** 2, (true[level, column, lane] - e) ** 2
                totals[lane, column, A] += a
                totals[lane, column, B] += b
                sum_a, sum_b = sum_a + a, sum_b + b
                sum_aa, sum_ab, sum_bb = sum_aa + a * a, sum_ab + a * b, sum_bb + b * b
            sums[i, A] += unit * sum_a
            sums[i, B] += unit * sum_b
            sums[i, AA] += unit * unit * sum_aa
            sums[i, AB] += unit * unit * sum_ab
            sums[i, BB] += unit * unit * sum_bb


@kernel
def add_group_parts(
    x: np.ndarray,
    inherited: np.ndarray,
    shares: np.ndarray,
    effects: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each lane of x is the column of inv(C) for one of `effects` of a group. `inherited` is Q x, and `shares` Q.

    `weights` are effects by quantities, each of which has its first place and its stride in `places`.
    """
    for i in range(len(x)):
        for j in range(len(places)):
            total = 0.0
            for lane in range(len(effects)):
                factor = weights[effects[lane], j] * shares[i, 0, lane]
                if factor != 0:
                    for a in range(len(weights)):
                        total += factor * weights[a, j] * (2.0 * x[i, a, lane] - inherited[i, a, lane])
            out[places[j, 0] + i * places[j, 1]] += total


@inline
def _covariance(sums: np.ndarray, i: int, one: int, other: int, product: int, count: int) -> float:
    """Return the sampling covariance of two means."""
    return (sums[i, product] - np.float64(sums[i, one]) * sums[i, other] / count) / (count * (count - 1.0))


@inline
def _standard_error(sums: np.ndarray, i: int, count: int, of_a: float, of_b: float) -> float:
    """Return that of a weighted sum of the two means."""
    variance = of_a * (of_a * _covariance(sums, i, A, A, AA, count) + 2 * of_b * _covariance(sums, i, A, B, AB, count))
    return np.sqrt(max(variance + of_b * of_b * _covariance(sums, i, B, B, BB, count), 0.0))


@kernel
def estimate(
    sums: np.ndarray,
    count: int,
    scale: np.ndarray,
    floor: np.ndarray,
    prior: np.ndarray,
    pev: np.ndarray,
    pev_se: np.ndarray,
    variance: np.ndarray,
    mc_se: np.ndarray,
) -> None:
    """`floor` is D, and `prior` is Var(u): infinite for a fixed effect, and NaN where it has to be sampled."""
    for i in range(len(pev)):
        unit = np.float64(scale[i]) ** 2
        if unit == 0:
            pev[i] = pev_se[i] = 0.0
            variance[i] = mc_se[i] = np.nan
            continue
        a, b = np.float64(sums[i, A]) / count, np.float64(sums[i, B]) / count
        error, total = unit * floor[i] + a, unit * prior[i]
        if np.isfinite(total):
            # The standard errors of the two means are in proportion to the means.
            weight = b * b / (a * a + b * b) if b > 0 else 0.0
            error = weight * error + (1 - weight) * (total - b)
            if a > 0 and b > 0:
                # The weight comes from the same samples. This takes out the bias of order 1 / count.
                shared = _covariance(sums, i, A, B, AB, count)
                from_b = (_covariance(sums, i, B, B, BB, count) + shared) / b
                from_a = (_covariance(sums, i, A, A, AA, count) + shared) / a
                error -= 2 * weight * (1 - weight) * (from_b - from_a)
            spent = _standard_error(sums, i, count, weight, weight - 1)
            pev[i], pev_se[i] = min(max(error, 0.0), total) / unit, spent / unit
            variance[i], mc_se[i] = prior[i], spent / total
        else:
            pev[i], pev_se[i] = error / unit, _standard_error(sums, i, count, 1.0, 0.0) / unit
            variance[i], mc_se[i] = prior[i], np.nan
            if np.isnan(total):
                total = error + b
                lost = error / total
                variance[i], mc_se[i] = total / unit, _standard_error(sums, i, count, 1 - lost, -lost) / total
