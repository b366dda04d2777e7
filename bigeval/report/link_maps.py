"""Maps of the groups: by their bias shares at any size, and by the links of all pairs where they are few."""

import numpy as np
import scipy.sparse

from bigeval.report import charts
from bigeval.report.group_status import COLOURS, Row, partners, state, worst_share
from bigeval.report.page import Figure
from bigeval.report.run import Run
from bigeval.results.reader import FLAG, NUMBER, TEXT
from bigeval.summary import ConnectednessRow, ConnectednessSummary

_MOST_CELLS, _MOST_NAMES, _MOST_LINES, _MOST_DOTS = 36, 36, 300, 10_000
_CUT_OFF, _FAINTEST = 0.9, 0.005
_PAIRS = {"group_a": TEXT, "group_b": TEXT, "r_within": NUMBER, "linked": FLAG}


def status_map(rows: list[Row], summary: ConnectednessSummary) -> Figure:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    count, place = len(rows), {row["group"]: at for at, row in enumerate(rows)}
    pairs = np.array([(at, place[name]) for at, row in enumerate(rows) for name, _ in partners(row)[:1]], int)
    pairs, clusters = pairs.reshape(-1, 2), np.array([row["cluster"] for row in rows])
    order = reverse_cuthill_mckee(scipy.sparse.csr_matrix((np.ones(len(pairs)), pairs.T), (count, count)))
    # The main set goes all the way round, and so do the others, outside it.
    turns, is_main = np.empty(count), clusters == 1
    inner, outer = order[is_main[order]], order[~is_main[order]]
    outer = outer[np.argsort(np.random.default_rng(0).permutation(clusters.max() + 1)[clusters[outer]], kind="stable")]
    steps = np.cumsum(np.where(np.diff(clusters[outer], prepend=0), 3.0, 1.0))
    turns[inner], turns[outer] = (np.arange(len(inner)) + 0.5) / max(len(inner), 1), steps / (steps.max(initial=0) + 1)
    radius = np.clip([1.0 if row["advice"] == "parent-groups" else worst_share(row) for row in rows], 0.02, 1.02)
    points = radius[:, None] * np.transpose([np.sin(2 * np.pi * turns), np.cos(2 * np.pi * turns)])
    states, step = np.array([state(row) for row in rows]), -(-count // _MOST_DOTS)
    drawn = {name: points[states == name][::step] for name in reversed(COLOURS)}
    clouds = [charts.Line(name, own[:, 0], own[:, 1], colour=COLOURS[name]) for name, own in drawn.items()]
    names = [(row["group"], x, y) for row, (x, y) in zip(rows, points, strict=True)] if count <= _MOST_NAMES else []
    if count > _MOST_LINES:
        pairs = pairs[(clusters[pairs[:, 0]] == clusters[pairs[:, 1]]) & ~is_main[pairs[:, 0]]][:_MOST_LINES]
    caption = "A dot is a group. Its distance from the centre is its bias share, or its set's if that is higher. "
    caption += f"A line leads to its closest group{', within the sets that are cut off' * (count > _MOST_LINES)}."
    caption += f" One group in {step} is drawn." * (step > 1)
    rings = {limit: f"{limit:g}" for limit in (summary["max_bias_share"], _CUT_OFF)}
    return charts.disc("Map of the groups", clouds, names, points[pairs], rings, caption)


def heat_map(run: Run, result: ConnectednessRow, rows: list[Row]) -> Figure | None:
    """There is none where it would be too fine to read, or blank."""
    if len(rows) > _MOST_CELLS:
        return None
    summary, place = run.summary["connectedness"], {row["group"]: at for at, row in enumerate(rows)}
    links = np.full((len(rows),) * 2, np.nan)
    for pair in run.rows("connectedness", _PAIRS, len(rows) ** 2, term=result["term"], trait=result["trait"]):
        if pair["linked"] or not summary["samples"]:
            links[place[pair["group_a"]], place[pair["group_b"]]] = pair["r_within"]
    if not (links >= _FAINTEST).any():
        return None
    links = np.fmax(links, links.T)
    order = _clustered(links, np.array([row["cluster"] for row in rows]))
    links = links[np.ix_(order, order)]
    np.fill_diagonal(links, np.nanmax(links))
    caption = (
        "r is the correlation of two groups' prediction errors, less what they share through random parent groups."
    )
    caption += " White pairs are weaker links, or unconfirmed." * bool(summary["samples"] or not summary["all_pairs"])
    names = [(at, rows[row]["group"]) for at, row in enumerate(order)]
    return charts.heat_map("Links between groups", links, names, "Correlation r", caption)


def _clustered(links: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    from scipy.cluster import hierarchy  # slow to import

    if len(links) < 3:
        return np.arange(len(links))
    distances = 1 - np.clip(np.nan_to_num(links[np.triu_indices(len(links), 1)]), -1, 1)
    order = hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))
    return order[np.argsort(clusters[order], kind="stable")]
