"""A clustered heat map of the links between groups, and the groups that are poorly connected."""

import numpy as np
import pyarrow as pa
import scipy.sparse

from bigeval.data.store.labels import LabelCoder
from bigeval.data.tables.arrays import from_numpy, to_floats, to_mask
from bigeval.errors import counted
from bigeval.report import charts
from bigeval.report.page import NO_VALUE, Figure, Section, Table, effect_name, first_of, label, number
from bigeval.report.run import Run
from bigeval.results.reader import FLAG, NUMBER, TEXT
from bigeval.summary import ConnectednessRow

_MOST_MAPS, _MOST_CELLS, _MOST_NAMES, _MOST_LISTED, _FEW = 4, 300, 36, 25, 8
_GROUPS = {"group": TEXT, "records": NUMBER, "cluster": NUMBER, "poorly_connected": FLAG, "mean_r": NUMBER}
_GROUPS |= {"partner_1": TEXT, "partner_1_r": NUMBER, "partner_2": TEXT, "partner_3": TEXT}
_PAIRS = {"group_a": TEXT, "group_b": TEXT, "r_within": NUMBER, "linked": FLAG}


def connectedness_section(run: Run) -> Section | None:
    if not (summary := run.summary.get("connectedness")):
        return None
    lead = (
        f"Animals in different groups of {label(summary['group'])} can be compared fairly only where relatives link "
        f"the groups. r is the correlation of two groups' prediction errors, less what they share through "
        f"random parent groups. From {summary['threshold']:g} on they count as linked, and a group outside the "
        "main cluster is poorly connected."
    )
    results = summary["results"]
    rows = [
        [label(each["trait"]), each["term"]]
        + [f"{each[key]:,}" for key in ("groups", "clusters", "poorly_connected", "undecided")]
        for each in results
    ]
    header = ["Trait", "Effect", "Groups", "Clusters", "Poorly connected", "Undecided"]
    caption = first_of(_MOST_MAPS, len(results), "maps", run.file("connectedness"))
    section = Section("Connectedness", lead, [Table("Overview", header, rows, 2, caption, wide=True)])
    for result in results[:_MOST_MAPS]:
        batches = run.batches("connectedness_groups", _GROUPS, term=result["term"], trait=result["trait"])
        groups = pa.Table.from_batches(list(batches)).combine_chunks().to_batches()[0]
        section.blocks.append(effect_name(result["term"], result["trait"]))
        section.blocks.extend([_heat_map(run, result, groups), _weakest(run, groups)])
    return section


def _heat_map(run: Run, result: ConnectednessRow, groups: pa.RecordBatch) -> Figure:
    count, sampled = groups.num_rows, run.summary["connectedness"]["method"] != "exact"
    coder, side = LabelCoder.of([groups["group"]], count), min(count, _MOST_CELLS)
    codes = coder.encode(groups["group"])
    # Too many groups for a cell each are put in order first, and then share cells.
    order = np.arange(count) if count == side else _neighbours_together(groups, coder, codes)
    cell = np.zeros(count, np.int64)
    cell[codes[order]] = np.arange(count) * side // count
    links = np.full((side, side), np.nan)
    for pairs in run.batches("connectedness", _PAIRS, term=result["term"], trait=result["trait"]):
        one, other = (cell[coder.encode(pairs[name], insert=False)] for name in ("group_a", "group_b"))
        r = to_floats(pairs["r_within"])
        np.fmax.at(links, (one, other), np.where(to_mask(pairs["linked"]), r, np.nan) if sampled else r)
    links = np.fmax(links, links.T)
    caption = "Groups are ordered by cluster, and linked groups lie together. Darker is a stronger link."
    if count == side:
        order = _clustered(links, to_floats(groups["cluster"]))
        links = links[np.ix_(order, order)]
        np.fill_diagonal(links, np.nanmax(links, initial=0.0) or 1.0)
    else:
        caption += f" A cell shows the strongest link among about {count / side:,.0f} groups a side."
    if sampled or not run.summary["connectedness"]["all_pairs"]:
        caption += " White pairs are weaker links, or unconfirmed."
    named = np.arange(0, count, -(-count // _MOST_NAMES))
    names = zip(
        (named * side // count).tolist(), groups["group"].take(from_numpy(order[named])).to_pylist(), strict=True
    )
    return charts.heat_map("Links between groups", links, list(names), "Correlation r", caption)


def _clustered(links: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    from scipy.cluster import hierarchy  # slow to import

    if len(links) < 3:
        return np.arange(len(links))
    distances = 1 - np.clip(np.nan_to_num(links[np.triu_indices(len(links), 1)]), -1, 1)
    order = hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))
    return order[np.argsort(clusters[order], kind="stable")]


def _neighbours_together(groups: pa.RecordBatch, coder: LabelCoder, codes: np.ndarray) -> np.ndarray:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    count = groups.num_rows
    partners = np.concatenate([coder.encode(groups[f"partner_{rank}"], insert=False) for rank in (1, 2, 3)])
    known = partners >= 0
    graph = scipy.sparse.csr_matrix((np.ones(known.sum()), (np.tile(codes, 3)[known], partners[known])), (count, count))
    order = reverse_cuthill_mckee(graph).astype(np.int64)
    return order[np.argsort(to_floats(groups["cluster"])[order], kind="stable")]


def _weakest(run: Run, groups: pa.RecordBatch) -> Table:
    poor = to_mask(groups["poorly_connected"])
    order = np.lexsort((to_floats(groups["mean_r"]), ~poor))[: min(poor.sum(), _MOST_LISTED) or _FEW]
    rows = [
        [
            label(row["group"]),
            label(row["partner_1"] or NO_VALUE),
            *(number(row[key], 0.1) for key in ("partner_1_r", "mean_r")),
            *(number(row[key], 100) for key in ("records", "cluster")),
        ]
        for row in groups.take(from_numpy(order)).to_pylist()
    ]
    header = ["Group", "Closest group", "r with it", "Mean r", "Records", "Cluster"]
    if not poor.any():
        return Table("The least connected groups", header, rows, 2, "No group was found to be poorly connected.", True)
    caption = "Sires from the main cluster would connect them."
    caption += first_of(_MOST_LISTED, int(poor.sum()), "groups", run.file("connectedness_groups"))
    return Table(counted(int(poor.sum()), "poorly connected group"), header, rows, 2, caption, wide=True)
