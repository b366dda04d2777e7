"""The tables of groups, and of their links by year."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import scipy.sparse

from bigeval.analyses.connectedness.columns import ExactColumns
from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.means import DRIFT, FUNCTION_2, FUNCTION_3, OWN, PEV_MEAN
from bigeval.analyses.connectedness.measures import Estimate, determination, measure_pairs
from bigeval.analyses.connectedness.network import Network
from bigeval.analyses.connectedness.pair_table import names
from bigeval.analyses.connectedness.probing import TOLERANCE
from bigeval.analyses.connectedness.verdict import CONNECTED, STATUSES, Verdict
from bigeval.data.tables.arrays import from_numpy, null_where, string_array
from bigeval.results.reader import COUNT, FLAG, NUMBER, TEXT
from bigeval.results.tables import numbers_or_empty

YEAR_COLUMNS = pa.schema(
    dict.fromkeys(("term", "trait", "group"), TEXT) | {"year": COUNT, "animals": COUNT, "link_share": NUMBER}
)
_PARTNERS = 3


def group_table(
    grouping: Grouping, network: Network, columns: ExactColumns, draws: np.ndarray, verdict: Verdict, remedies: pa.Array
) -> pa.Table:
    """`network` has the pairs. Where they are sampled, the verdict has one of its own."""
    clusters, poor = verdict.clusters(), from_numpy(verdict.status() != CONNECTED)
    if verdict.settings.is_pairwise:
        clusters, poor = network.cluster_numbers(), null_where(from_numpy(network.outsiders()), network.undecided())
    table = dict(zip(("term", "trait"), names(grouping, len(grouping)), strict=True))
    table |= {
        "group": grouping.labels,
        "records": from_numpy(grouping.records),
        "cluster": from_numpy(clusters),
        "poorly_connected": poor,
    }
    table |= _with_errors(_estimates(grouping, network, columns, verdict))
    for rank, slots in enumerate(network.best_slots(_PARTNERS).T, start=1):
        pairs = np.flatnonzero(slots >= 0), slots[slots >= 0]
        partners, r = np.zeros(len(grouping), np.int32), np.full(len(grouping), np.nan)
        partners[pairs[0]] = network.partner[pairs]
        r[pairs[0]] = measure_pairs(network, draws, grouping.own, pairs, network.solved)["r"]
        table[f"partner_{rank}"] = null_where(grouping.labels.take(from_numpy(partners)), slots < 0)
        table[f"partner_{rank}_r"] = numbers_or_empty(r)
    return pa.table(table | _verdict_columns(grouping, verdict) | {"advice": remedies})


def year_table(grouping: Grouping, verdict: Verdict) -> pa.Table:
    links, window = verdict.links, grouping.groups.window
    if not (links and window):
        return YEAR_COLUMNS.empty_table()
    groups, years = cells = np.nonzero(links.animals)
    columns = window.years[years].astype(np.int64), links.animals[cells], links.linked[cells] / links.animals[cells]
    keys = *names(grouping, len(groups)), grouping.labels.take(from_numpy(groups))
    return pa.table([*keys, *map(from_numpy, columns)], schema=YEAR_COLUMNS)


def _with_errors(estimates: dict[str, Estimate]) -> dict[str, pa.Array]:
    return {
        name + ending: numbers_or_empty(np.where(np.isnan(values), np.nan, each))
        for name, (values, errors) in estimates.items()
        for ending, each in (("", values), ("_se", errors))
    }


def _verdict_columns(grouping: Grouping, verdict: Verdict) -> dict[str, pa.Array]:
    links, window, at_risk, count = verdict.links, grouping.groups.window, verdict.at_risk(), len(grouping)
    (bias, se), (worse_bias, worse_se), last = verdict.measures(), verdict.measures(1.0), np.full(count, np.nan)
    if links and window:
        last = np.where(links.linked > 0, window.years, np.nan)
        last = np.fmax.reduce(last, axis=1)
    return {
        "status": string_array(STATUSES).take(from_numpy(verdict.status())),
        "at_risk": pa.nulls(count, FLAG) if at_risk is None else from_numpy(at_risk),
        **_with_errors({"bias_share": (bias, worse_bias - bias), "se_reference": (se, abs(worse_se - se))}),
        "own_share": numbers_or_empty(verdict.reference.share(verdict.network.diagonal, OWN)),
        "set_bias_share": numbers_or_empty(verdict.sets.bias_share),
        "link_share": numbers_or_empty(links.share if links else np.full(count, np.nan)),
        "last_link_year": numbers_or_empty(last).cast(COUNT),
    }


def _estimates(grouping: Grouping, network: Network, columns: ExactColumns, verdict: Verdict) -> dict[str, Estimate]:
    diagonal, errors, others = network.diagonal, network.errors, len(grouping) - 1
    scales, against = diagonal[PEV_MEAN] ** -0.5, verdict.reference.block
    scaled = columns.times(
        scipy.sparse.csr_array(scales[None]), tolerance=TOLERANCE * (not network.solved.all()), functions=False
    )[0, PEV_MEAN]

    def with_error(measure: Callable[[np.ndarray], np.ndarray], of: Network = verdict.network) -> Estimate:
        """Carry the errors of the group's own variances through a measure."""
        squares = np.zeros(len(grouping))
        for matrix in (PEV_MEAN, DRIFT):
            step = np.zeros(diagonal.shape)
            step[matrix] = 1e-3 * of.errors[matrix]
            squares += ((measure(of.diagonal + step) - measure(of.diagonal)) / 1e-3) ** 2
        return measure(of.diagonal), np.sqrt(squares)

    mean_r, own_error = with_error(lambda v: (scaled - v[PEV_MEAN] * scales) / np.sqrt(v[PEV_MEAN]) / others, network)
    return {
        # The other groups' scales count as if they all erred together.
        "mean_r": (mean_r, np.hypot(own_error, mean_r * np.mean(errors[PEV_MEAN] / diagonal[PEV_MEAN]) / 2)),
        "r_reference": with_error(lambda v: against(v, PEV_MEAN).correlation),
        "pevd_reference": with_error(lambda v: against(v, PEV_MEAN).difference),
        "cd_reference": with_error(lambda v: determination(against(v, PEV_MEAN), against(v, DRIFT))),
        "pev_mean": (diagonal[PEV_MEAN], errors[PEV_MEAN]),
        "function_1": (diagonal[FUNCTION_2] + grouping.own, errors[FUNCTION_2]),
        "function_2": (diagonal[FUNCTION_2], errors[FUNCTION_2]),
        "function_3": (diagonal[FUNCTION_3], errors[FUNCTION_3]),
    }
