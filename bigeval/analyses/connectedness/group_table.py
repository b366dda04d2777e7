"""The table of groups. A group's connection to a whole set of groups takes one exact solve."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from bigeval.analyses.connectedness.columns import ExactColumns
from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.means import DRIFT, FUNCTION_2, FUNCTION_3, PEV_MEAN
from bigeval.analyses.connectedness.measures import Block, Estimate, determination, measure_pairs
from bigeval.analyses.connectedness.network import Network
from bigeval.analyses.connectedness.pair_table import names
from bigeval.data.tables.arrays import from_numpy, null_where
from bigeval.results.tables import numbers_or_empty

_PARTNERS = 3


def group_table(
    grouping: Grouping, network: Network, columns: ExactColumns, draws: np.ndarray, reference: np.ndarray
) -> pa.Table:
    table = dict(zip(("term", "trait"), names(grouping, len(grouping)), strict=True))
    table |= {
        "group": grouping.labels,
        "records": from_numpy(grouping.records),
        "cluster": from_numpy(network.cluster_numbers()),
        "poorly_connected": null_where(from_numpy(network.outsiders()), network.undecided()),
    }
    for name, (values, errors) in _estimates(grouping, network, columns, draws.shape[2], reference).items():
        table |= {
            name: numbers_or_empty(values),
            f"{name}_se": numbers_or_empty(np.where(np.isnan(values), np.nan, errors)),
        }
    for rank, slots in enumerate(network.best_slots(_PARTNERS).T, start=1):
        pairs = np.flatnonzero(slots >= 0), slots[slots >= 0]
        partners, r = np.zeros(len(grouping), np.int32), np.full(len(grouping), np.nan)
        partners[pairs[0]] = network.partner[pairs]
        r[pairs[0]] = measure_pairs(network, draws, grouping.own, pairs, network.solved)["r"]
        table[f"partner_{rank}"] = null_where(grouping.labels.take(from_numpy(partners)), slots < 0)
        table[f"partner_{rank}_r"] = numbers_or_empty(r)
    return pa.table(table)


def _estimates(
    grouping: Grouping, network: Network, columns: ExactColumns, samples: int, reference: np.ndarray
) -> dict[str, Estimate]:
    diagonal, others = network.diagonal, len(grouping) - 1
    relative = np.where(network.solved, 0.0, np.sqrt(2 / max(samples, 1)))  # the error of a sampled variance
    scales = diagonal[PEV_MEAN] ** -0.5
    scaled, summed = columns.times(np.array([scales, reference]))

    def with_error(measure: Callable[[np.ndarray], np.ndarray]) -> Estimate:
        """Carry the errors of the group's own sampled variances through a measure."""
        squares = np.zeros(len(grouping))
        for matrix in (PEV_MEAN, DRIFT):
            step = np.zeros(diagonal.shape)
            step[matrix] = 1e-3 * relative * diagonal[matrix]
            squares += ((measure(diagonal + step) - measure(diagonal)) / 1e-3) ** 2
        return measure(diagonal), np.sqrt(squares)

    def against_reference(variances: np.ndarray, matrix: int) -> Block:
        """A member of the reference set is compared with the rest of it."""
        own, total = variances[matrix], summed[matrix]
        size = np.where(reference.sum() > reference, reference.sum() - reference, np.nan)
        rest = total[reference].sum() - reference * (2 * total - own)
        return Block(own, np.where(rest > 0, rest, np.nan) / size**2, (total - reference * own) / size)

    mean_r, own_error = with_error(lambda v: (scaled[PEV_MEAN] - v[PEV_MEAN] * scales) / np.sqrt(v[PEV_MEAN]) / others)
    errors = relative * diagonal
    return {
        # The other groups' scales count as if they all erred together.
        "mean_r": (mean_r, np.hypot(own_error, mean_r * relative.max() / 2)),
        "r_reference": with_error(lambda v: against_reference(v, PEV_MEAN).correlation),
        "pevd_reference": with_error(lambda v: against_reference(v, PEV_MEAN).difference),
        "cd_reference": with_error(
            lambda v: determination(against_reference(v, PEV_MEAN), against_reference(v, DRIFT))
        ),
        "pev_mean": (diagonal[PEV_MEAN], errors[PEV_MEAN]),
        "function_1": (diagonal[FUNCTION_2] + grouping.own, errors[FUNCTION_2]),
        "function_2": (diagonal[FUNCTION_2], errors[FUNCTION_2]),
        "function_3": (diagonal[FUNCTION_3], errors[FUNCTION_3]),
    }
