"""The vector updates of conjugate gradients, fused so that each vector is read once. A factor is an array of one."""

import numpy as np

from bigeval.kernels.jit import kernel
from bigeval.kernels.lanes import double

_TILE = 256


@kernel
def step(alpha: np.ndarray, x: np.ndarray, r: np.ndarray, p: np.ndarray, q: np.ndarray, scale: np.ndarray) -> float:
    """Set x += alpha p, r -= alpha q and q = r. Return the squared norm of scale * r."""
    total, factor = 0.0, alpha[0]
    for i in range(len(x)):
        x[i] += factor * p[i]
        left = r[i] - factor * q[i]
        r[i] = left
        q[i] = left
        total += double(scale[i] * left * (scale[i] * left))
    return total


@kernel
def turn(beta: np.ndarray, p: np.ndarray, z: np.ndarray) -> None:
    factor = beta[0]
    for i in range(len(p)):
        p[i] = z[i] + factor * p[i]


@kernel
def subtract_from(b: np.ndarray, r: np.ndarray) -> None:
    for i in range(len(r)):
        r[i] = b[i] - r[i]


@kernel
def squared_norm(r: np.ndarray, scale: np.ndarray) -> float:
    total = 0.0
    for i in range(len(r)):
        total += double(scale[i] * r[i] * (scale[i] * r[i]))
    return total


@kernel
def drain(source: np.ndarray, out: np.ndarray) -> None:
    """Add `source` to `out` and leave it zero."""
    for i in range(len(out)):
        out[i] += source[i]
        source[i] = 0.0


@kernel
def into_lanes(rows: np.ndarray, chosen: np.ndarray, factors: np.ndarray, lanes: np.ndarray) -> None:
    """Set the first columns of `lanes` to multiples of the chosen rows."""
    for lo in range(0, len(lanes), _TILE):
        tile = lanes[lo : lo + _TILE]
        for lane in range(len(chosen)):
            row, factor = rows[chosen[lane], lo : lo + _TILE], factors[lane]
            for i in range(len(row)):
                tile[i, lane] = factor * row[i]


@kernel
def add_lanes(lanes: np.ndarray, chosen: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> None:
    """Add multiples of the first columns of `lanes` to the chosen rows."""
    for lo in range(0, len(lanes), _TILE):
        tile = lanes[lo : lo + _TILE]
        for lane in range(len(chosen)):
            row, factor = rows[chosen[lane], lo : lo + _TILE], factors[lane]
            for i in range(len(row)):
                row[i] += factor * tile[i, lane]


@kernel
def sum_by_label(labels: np.ndarray, rows: np.ndarray, sums: np.ndarray) -> None:
    """A row whose label is negative is left out."""
    for i in range(len(labels)):
        for a in range(rows.shape[1] if labels[i] >= 0 else 0):
            sums[np.uint32(labels[i]), a] += rows[i, a]


@kernel
def add_by_label(labels: np.ndarray, values: np.ndarray, rows: np.ndarray) -> None:
    for i in range(len(labels)):
        for a in range(rows.shape[1] if labels[i] >= 0 else 0):
            rows[i, a] += values[np.uint32(labels[i]), a]
