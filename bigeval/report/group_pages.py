"""One small page for each group, to send to its owner. It shows no other group's status."""

import re
import zipfile
from collections import defaultdict

from bigeval.data.store.files import durable_file
from bigeval.errors import counted, some_of
from bigeval.report import charts
from bigeval.report.group_status import Row, Subject, mark, partners, read_groups, state, worst_share
from bigeval.report.page import NO_VALUE, Mark, Section, Table, effect_name, label, number
from bigeval.report.render import render
from bigeval.report.run import Columns, Run
from bigeval.results.reader import COUNT, NUMBER, TEXT
from bigeval.summary import ConnectednessSummary

PAGES = "group_pages.zip"

_AFTER = {"bias_share_after": NUMBER, "set_bias_share_after": NUMBER}
_MEANINGS = {
    "connected": "Your animals' breeding values can be compared with those of the other connected groups.",
    "at risk": "Your animals' breeding values can be compared with others' today, but your links are fading.",
    "weak": "Your animals can be compared with each other, but only with care with those of other groups.",
    "unconnected": "Your animals can be compared with each other, but not with those of other groups.",
}
_ADVICE = {
    "link-sires": "Use sires that the connected groups use too, and record their progeny beside your own sires'.",
    "link-dams": "Most of your animals have link sires already, so more would add little. What is missed is the dams' "
    "part. Record the dams, give their sires in the pedigree, and keep daughters of link sires to breed from.",
    "more-records": "Your links are good, but too few animals are recorded. Record more, by several link sires.",
    "parent-groups": "Your founders have a parent group of their own, which the records cannot place. Use link sires, "
    "and ask the evaluation centre to merge that group with others.",
}


def write_pages(run: Run) -> None:
    summary, subjects = run.summary["connectedness"], read_groups(run)
    groups = defaultdict[str, dict[Subject, Row]](dict)
    for subject, rows in subjects.items():
        for row in rows:
            groups[row["group"]][subject] = row
    years = _by_group(run, "connectedness_years", {"year": COUNT, "link_share": NUMBER})
    sires = _by_group(run, "link_sires", {"sire": TEXT, "progeny": COUNT, **_AFTER})
    taken = set[str]()
    with durable_file(str(run.folder / PAGES)) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, own in sorted(groups.items()):
            cells: list[list[str | Mark]] = [[effect_name(*each), mark(own.get(each))] for each in subjects]
            sections = [Section("Status", "", [Table("By trait", ["Trait", "Status"], cells, 2, wide=True)])]
            sections += [_section(summary, row, years[name, each], sires[name, each]) for each, row in own.items()]
            opening: dict[str, object] = {"kicker": f"Connectedness by {label(summary['group'])}", "title": label(name)}
            archive.writestr(_file_name(name, taken), render(run.summary, opening, sections))


def _by_group(run: Run, table: str, columns: Columns) -> dict[tuple[str, Subject], list[tuple]]:
    rows = defaultdict[tuple[str, Subject], list[tuple]](list)
    for batch in run.batches(table, {**dict.fromkeys(("group", "term", "trait"), TEXT), **columns}):
        for group, term, trait, *values in zip(*(column.to_pylist() for column in batch.columns), strict=True):
            rows[group, (term, trait)].append(tuple(values))
    return rows


def _file_name(group: str, taken: set[str]) -> str:
    """Return a name that any system can store, and that no other group has."""
    name = stem = "group-" + re.sub(r"[^\w.-]", "_", group)[:60]
    count = 1
    while name.casefold() in taken:
        count += 1
        name = f"{stem}~{count}"
    taken.add(name.casefold())
    return f"{name}.html"


def _section(summary: ConnectednessSummary, row: Row, years: list[tuple], sires: list[tuple]) -> Section:
    lead = f"{state(row).capitalize()}. {_MEANINGS[state(row)]}"
    if row["bias_share"] is not None and row["advice"] != "parent-groups":
        share = min(max(worst_share(row), 0.0), 1.0)
        lead += f" If your founders truly differed from the others', the evaluation would miss {share:.0%} of that."
    if (row["set_bias_share"] or 0.0) > summary["max_bias_share"]:
        lead += " You are linked to your partners, but together you are hardly linked to the rest."
    facts = [
        ["Records", f"{row['records']:,}"],
        [f"Bias share (at most {summary['max_bias_share']:g})", number(worst_share(row), 1)],
        [f"Standard error (at most {summary['max_se']:g})", number(row["se_reference"], 1)],
        ["Animals with a link parent", NO_VALUE if row["link_share"] is None else f"{row['link_share']:.0%}"],
        ["Last year with a link", str(row["last_link_year"] or NO_VALUE)],
        ["Closest partners", some_of([label(name) for name, _ in partners(row)]) or "none"],
        *[["Status at the earlier run", row["was_status"]]] * bool(row["was_status"]),
    ]
    section = Section(effect_name(row["term"], row["trait"]), lead, [Table("Figures", [], facts)])
    if years:
        line = charts.Line("", [year for year, _ in years], [share for _, share in years])
        caption = "The share of your animals with a parent that is known from another group too."
        section.blocks.append(
            charts.line_chart("Your links over the years", [line], ("Year", "Link share"), caption, mark_y=0.0)
        )
    if row["advice"]:
        caption, cells = _ADVICE[row["advice"]], [[label(sire), f"{progeny:,}"] for sire, progeny, *_ in sires]
        if sires and sires[0][2] is not None:
            after, partly = (
                max(sires[0][2], sires[0][3] or 0.0),
                ", and your partners doing likewise" * bool(sires[0][3]),
            )
            total = counted(sum(progeny for _, progeny, *_ in sires), "animal")
            caption += f" With {total} by these sires next year{partly}, your bias share would be about {after:.2f}."
            caption += " It falls further with each year that you keep this up." * (after > summary["max_bias_share"])
        section.blocks.append(Table("Advice", ["Link sire", "Progeny"] * bool(sires), cells, 1, caption, wide=True))
    return section
