"""Which groups are connected, a map of them, and their links over the years."""

import numpy as np

from bigeval.data.tables.arrays import to_floats
from bigeval.errors import counted, some_of
from bigeval.report import charts
from bigeval.report.group_status import COLOURS, REMEDIES, Row, Subject, mark, partners, read_groups, state, worst_share
from bigeval.report.link_maps import heat_map, status_map
from bigeval.report.page import NO_VALUE, Figure, Mark, Section, Table, effect_name, first_of, label, number
from bigeval.report.run import Run
from bigeval.results.reader import NUMBER, TEXT
from bigeval.summary import ConnectednessRow, ConnectednessSummary

_MOST_MAPS, _MOST_COLUMNS, _MOST_GROUPS, _MOST_LISTED, _MOST_NAMED = 4, 8, 60, 15, 40


def connectedness_answer(summary: ConnectednessSummary) -> str:
    counts = [
        f"{each['connected']:,} of {each['groups']:,} for {effect_name(each['term'], each['trait'])}"
        for each in summary["results"]
    ]
    return f"Connected groups of {label(summary['group'])}: {some_of(counts, most=_MOST_COLUMNS)}."


def connectedness_section(run: Run) -> Section | None:
    if not (summary := run.summary.get("connectedness")):
        return None
    lead = (
        f"{connectedness_answer(summary)} A group's bias share is the part of a true genetic difference from the "
        f"others that the evaluation would miss. A connected group has at most {summary['max_bias_share']:g}, a "
        f"standard error of at most {summary['max_se']:g} genetic standard deviations, and parents in use that link it "
        "to the main set."
    )
    results, groups = summary["results"], read_groups(run)
    section = Section("Connectedness", lead, [_overview(run, results)])
    section.blocks.extend(filter(None, (_by_trait(run, groups), _changes(results))))
    for result in results[:_MOST_MAPS]:
        rows = groups[result["term"], result["trait"]]
        blocks = status_map(rows, summary), _links_by_year(run, result, rows), heat_map(run, result, rows)
        section.blocks.append(effect_name(result["term"], result["trait"]))
        section.blocks.extend(filter(None, (*blocks, _not_safe(run, rows))))
    return section


def _overview(run: Run, results: list[ConnectednessRow]) -> Table:
    rows = [
        [effect_name(each["term"], each["trait"]), "{} to {}".format(*each["years"]) if each["years"] else "all"]
        + [
            NO_VALUE if count is None else f"{count:,}"
            for count in (each["connected"], each["at_risk"], each["weak"], each["unconnected"], each["not_recorded"])
        ]
        for each in results
    ]
    header = ["Trait", "Years", "Connected", "Of those, at risk", "Weak", "Unconnected", "Not recorded"]
    return Table("Groups by status", header, rows, 2, first_of(_MOST_MAPS, len(results), "maps", _file(run)), wide=True)


def _by_trait(run: Run, groups: dict[Subject, list[Row]]) -> Table | None:
    """Of many groups, each trait's table of those that are not safe says more."""
    subjects = list(groups)[:_MOST_COLUMNS]
    rows: dict[str, dict[Subject, Row]] = {}
    for subject in subjects:
        for row in groups[subject]:
            rows.setdefault(row["group"], {})[subject] = row
    if len(rows) > _MOST_GROUPS:
        return None
    cells: list[list[str | Mark]] = [
        [label(name), *(mark(rows[name].get(subject)) for subject in subjects)] for name in sorted(rows)
    ]
    caption = first_of(_MOST_COLUMNS, len(groups), "traits", _file(run))
    header = ["Group", *(effect_name(*subject) for subject in subjects)]
    return Table("Each group's status", header, cells, len(header), caption, wide=True)


def _changes(results: list[ConnectednessRow]) -> Table | None:
    rows = [
        [effect_name(each["term"], each["trait"])]
        + [some_of(list(map(label, names)), most=_MOST_NAMED) or NO_VALUE for names in (each["gained"], each["lost"])]
        for each in results
        if "gained" in each
    ]
    header = ["Trait", "Became connected", "Lost that status"]
    return Table("Since the earlier run", header, rows, 3, wide=True) if rows else None


def _links_by_year(run: Run, result: ConnectednessRow, rows: list[Row]) -> Figure | None:
    states = {row["group"]: state(row) for row in rows}
    sums: dict[str, dict[float, np.ndarray]] = {name: {} for name in COLOURS}
    columns = {"group": TEXT, "year": NUMBER, "animals": NUMBER, "link_share": NUMBER}
    for batch in run.batches("connectedness_years", columns, term=result["term"], trait=result["trait"]):
        own = np.array([states[name] for name in batch["group"].to_pylist()])
        years, animals, shares = (to_floats(batch[name]) for name in ("year", "animals", "link_share"))
        for name, year in {*zip(own.tolist(), years.tolist(), strict=True)}:
            at = (own == name) & (years == year)
            sums[name][year] = sums[name].get(year, 0.0) + np.array([animals[at] @ shares[at], animals[at].sum()])
    lines = [
        charts.Line(name, sorted(own), [own[year][0] / own[year][1] for year in sorted(own)], colour=COLOURS[name])
        for name, own in sums.items()
        if own
    ]
    caption = "Animals with a parent that is also known from another group, by the status that their group has now."
    return charts.line_chart("Links over the years", lines, ("Year", "Link share"), caption) if lines else None


def _not_safe(run: Run, rows: list[Row]) -> Table | None:
    unsafe = sorted(
        (row for row in rows if row["advice"]), key=lambda row: (-round(worst_share(row), 1), -row["records"])
    )
    cells: list[list[str | Mark]] = [
        [
            label(row["group"]),
            mark(row),
            REMEDIES[row["advice"]],
            next((label(name) for name, _ in partners(row)), NO_VALUE),
            *(number(row[key], 1) for key in ("bias_share", "set_bias_share", "se_reference", "link_share")),
            f"{row['records']:,}",
        ]
        for row in unsafe[:_MOST_LISTED]
    ]
    header = ["Group", "Status", "Advice", "Closest group", "Bias share", "Of its set", "SE", "Link share", "Records"]
    caption = f"{run.file('link_sires')} names sires for each." + first_of(
        _MOST_LISTED, len(unsafe), "groups", _file(run)
    )
    return Table(f"{counted(len(unsafe), 'group')} not safe", header, cells, 4, caption, wide=True) if unsafe else None


def _file(run: Run) -> str:
    return run.file("connectedness_groups")
