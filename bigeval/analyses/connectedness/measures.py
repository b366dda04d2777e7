"""The measures of a pair of groups, with their sampling errors.

PEVD, CD, r, VED and CR are as in the Background of Holmes, Dodds and Lee (2017), whose equations there have no numbers.
Each matrix's 2 x 2 block is an exact part plus the mean square of some draws. Group means are close to normal, so
the second part has a Wishart distribution, and standard errors follow by the delta method. Probed elements
err independently.
"""

from typing import NamedTuple

import numpy as np

from bigeval.analyses.connectedness.means import DRIFT, FUNCTION_2, FUNCTION_3, MATRICES, PEV_MEAN, WITHIN
from bigeval.analyses.connectedness.network import Network

MEASURES = ("pevd", "cd", "r", "ved", "cr", "ved_2", "cr_2", "ved_3", "cr_3", "drift_variance", "r_within")
_DRAWS_AT_ONCE = 1 << 16

Pairs = tuple[np.ndarray, np.ndarray]  # rows and slots of the network
Estimate = tuple[np.ndarray, np.ndarray]  # values and standard errors


class Block(NamedTuple):
    """The variances of groups a and b, and their covariance."""

    aa: np.ndarray
    bb: np.ndarray
    ab: np.ndarray

    @property
    def difference(self) -> np.ndarray:
        return np.maximum(self.aa + self.bb - 2 * self.ab, 0.0)

    @property
    def correlation(self) -> np.ndarray:
        return np.clip(self.ab / np.sqrt(self.aa * self.bb), -1.0, 1.0)

    def of(self, matrix: int) -> "Block":
        return Block(self.aa[matrix], self.bb[matrix], self.ab[matrix])


def determination(error: Block, drift: Block) -> np.ndarray:
    """CD has no value where two groups average the same animals, and is kept from falling below zero."""
    return np.maximum(1 - error.difference / _unless_zero(drift), 0.0)


def _unless_zero(drift: Block) -> np.ndarray:
    return np.where(drift.difference > 1e-9 * (drift.aa + drift.bb), drift.difference, np.nan)


def measure_pairs(
    network: Network, draws: np.ndarray, own: np.ndarray, pairs: Pairs, solved: np.ndarray
) -> dict[str, np.ndarray]:
    """Return each measure and its `_se`. `own` is inv(D), and `solved` flags the exact columns to use."""
    found = {name + ending: np.empty(len(pairs[0])) for name in MEASURES for ending in ("", "_se")}
    step = max(1, _DRAWS_AT_ONCE // (draws.shape[2] + 8))
    for start in range(0, len(pairs[0]), step):
        at = slice(start, start + step)
        some = pairs[0][at], pairs[1][at]
        is_probed = network.entry_errors is not None
        measures = _probed(network, own, some) if is_probed else _measure(network, draws, own, some, solved)
        for name, (values, errors) in measures.items():
            found[name][at], found[f"{name}_se"][at] = values, np.where(np.isnan(values), np.nan, errors)
    return found


def _blocks(whole: Block, own_a: np.ndarray, own_b: np.ndarray) -> dict[tuple[str, str], tuple[Block, int]]:
    """Return the block that gives each difference and correlation, and the matrix whose errors it has."""
    second = whole.of(FUNCTION_2)
    return {
        ("pevd", "r"): (whole.of(PEV_MEAN), PEV_MEAN),
        ("ved", "cr"): (Block(second.aa + own_a, second.bb + own_b, second.ab), FUNCTION_2),
        ("ved_2", "cr_2"): (second, FUNCTION_2),
        ("ved_3", "cr_3"): (whole.of(FUNCTION_3), FUNCTION_3),
    }


def _probed(network: Network, own: np.ndarray, pairs: Pairs) -> dict[str, Estimate]:
    assert network.entry_errors is not None
    a, b = pairs[0], network.partner[pairs]
    elements = np.array([network.diagonal[:MATRICES, a], network.diagonal[:MATRICES, b], network.entries[:, *pairs]])
    between = network.entry_errors[:, *pairs] * ~(network.solved[a] | network.solved[b])
    errors = np.array([network.errors[:MATRICES, a], network.errors[:MATRICES, b], between])

    def measures(elements: np.ndarray) -> dict[str, np.ndarray]:
        whole = Block(*elements)
        found = {"drift_variance": whole.of(DRIFT).difference, "r_within": whole.of(WITHIN).correlation}
        for (difference, correlation), (block, _) in _blocks(whole, own[a], own[b]).items():
            found |= {difference: block.difference, correlation: block.correlation}
        return found | {"cd": determination(whole.of(PEV_MEAN), whole.of(DRIFT))}

    values, moved = measures(elements), [measures(elements + errors * unit[:, None, None]) for unit in np.eye(3)]
    return {name: (at, np.linalg.norm([each[name] - at for each in moved], axis=0)) for name, at in values.items()}


def _measure(
    network: Network, draws: np.ndarray, own: np.ndarray, pairs: Pairs, solved: np.ndarray
) -> dict[str, Estimate]:
    one, other, diagonal = pairs[0], network.partner[pairs], network.diagonal[:MATRICES]
    a, b = np.where(solved[one], one, other), np.where(solved[one], other, one)
    aa, ab = np.where(solved[a], diagonal[:, a], 0.0), np.where(solved[a], network.entries[:, *pairs], 0.0)
    # Where only a is solved, what it explains of b is exact, and only the rest is sampled.
    slope = np.divide(ab, aa, out=np.zeros_like(ab), where=aa > 0)
    bb = np.where(solved[b], diagonal[:, b], slope * ab)
    draws_a = draws[:, a].astype(np.float64)
    draws_b = (draws[:, b] - slope[:, :, None] * draws_a) * ~solved[b, None]
    draws_a *= ~solved[a, None]

    samples = max(draws.shape[2], 1)
    sampled = Block(*(_dot(x, y) / samples for x, y in ((draws_a, draws_a), (draws_b, draws_b), (draws_a, draws_b))))
    whole = Block(aa + sampled.aa, bb + sampled.bb, ab + sampled.ab)
    noise = sampled.difference * np.sqrt(2 / samples)
    found = {"drift_variance": (whole.of(DRIFT).difference, noise[DRIFT])}
    for (difference, correlation), (block, matrix) in _blocks(whole, own[a], own[b]).items():
        found[difference] = block.difference, noise[matrix]
        found[correlation] = block.correlation, _correlation_error(block, sampled.of(matrix), samples)

    within = whole.of(WITHIN)
    found["r_within"] = within.correlation, _correlation_error(within, sampled.of(WITHIN), samples)
    drift, apart = _unless_zero(whole.of(DRIFT)), draws_a - draws_b
    ratio, shared = found["pevd"][0] / drift, 2 / samples * (_dot(apart[PEV_MEAN], apart[DRIFT]) / samples) ** 2
    variance = noise[PEV_MEAN] ** 2 + (ratio * noise[DRIFT]) ** 2 - 2 * ratio * shared
    found["cd"] = determination(whole.of(PEV_MEAN), whole.of(DRIFT)), np.sqrt(np.maximum(variance, 0.0)) / drift
    return found


def _dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.einsum("...s,...s->...", x, y)


def _correlation_error(whole: Block, sampled: Block, samples: int) -> np.ndarray:
    """With nothing exact, this is (1 - r²) / sqrt(samples)."""
    r, a, b = whole.correlation, sampled.aa / whole.aa, sampled.bb / whole.bb
    c = sampled.ab / np.sqrt(whole.aa * whole.bb)
    variance = a * b + c**2 + r**2 * (a**2 + b**2 + 2 * c**2) / 2 - 2 * r * c * (a + b)
    return np.sqrt(np.maximum(variance, 0.0) / samples)
