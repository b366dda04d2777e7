"""This run against the earlier one."""

from bigeval.errors import counted
from bigeval.report import charts
from bigeval.report.page import Figure, Section, Table, effect_name, first_of, label, number
from bigeval.report.run import Run
from bigeval.results.reader import COUNT, NUMBER, TEXT
from bigeval.summary import ChangesRow, ChangesSummary

_MOST_EFFECTS, _MOST_ROWS, _FEWEST = 20, 5000, 10
_COLUMNS = {"coefficient": COUNT, "kind": TEXT, "year": COUNT, "animals": COUNT, "correlation": NUMBER, "shift": NUMBER}
_BY_YEAR = (
    ("shift", "Mean change", "A slope means that the genetic trend has changed."),
    ("correlation", "Correlation", "With the earlier values. It is lowest where most data are new."),
)


def changes_section(run: Run) -> Section | None:
    if not (summary := run.summary.get("changes")):
        return None
    lead = (
        f"The two runs have {counted(summary['common_animals'], 'animal')} in common. This one has "
        f"{summary['new_animals']:,} more, and lacks {summary['lost_animals']:,}."
    )
    effects = summary["effects"]
    section = Section(
        "Changes since the earlier run",
        lead + first_of(_MOST_EFFECTS, len(effects), "effects", run.file("change_statistics")),
    )
    for each in effects[:_MOST_EFFECTS]:
        is_curve = any(
            other["coefficient"]
            for other in effects
            if (other["term"], other["trait"]) == (each["term"], each["trait"])
        )
        name = effect_name(each["term"], each["trait"], each["coefficient"] if is_curve else None)
        section.blocks.extend(
            [name, _by_kind(each, summary), *_by_year(run, each, summary), _movers(run, each, summary)]
        )
    return section


def _by_kind(effect: ChangesRow, summary: ChangesSummary) -> Table:
    scale = max(abs(each[key] or 0.0) for each in effect["kinds"].values() for key in ("shift", "sd_change"))  # type: ignore[literal-required]
    rows = [
        [
            kind.capitalize(),
            f"{each['animals']:,}",
            number(each["correlation"], 0.1),
            number(each["slope"], 1.0),
            number(each["shift"], scale),
            number(each["sd_change"], scale),
        ]
        for kind, each in effect["kinds"].items()
    ]
    caption = (
        "The slope is that of the new values on the earlier ones, and should be near 1. "
        f"New in the top {summary['top']:,}: "
        f"{effect['new_in_top']['all']:,} among all animals, and {effect['new_in_top']['sires']:,} among the sires."
    )
    return Table("Agreement", ["", "Animals", "Correlation", "Slope", "Mean change", "Its SD"], rows, 1, caption, True)


def _by_year(run: Run, effect: ChangesRow, summary: ChangesSummary) -> list[Figure]:
    by_kind: dict[str, list[dict]] = {}
    for row in run.rows("change_statistics", _COLUMNS, _MOST_ROWS, term=effect["term"], trait=effect["trait"]):
        if row["coefficient"] == effect["coefficient"] and row["year"] is not None and row["animals"] >= _FEWEST:
            by_kind.setdefault(row["kind"], []).append(row)
    figures = []
    for key, title, caption in _BY_YEAR if by_kind else ():
        lines = [
            charts.Line(kind.capitalize(), [row["year"] for row in rows], [row[key] for row in rows])
            for kind, rows in by_kind.items()
        ]
        figures.append(charts.line_chart(f"{title} by year of birth", lines, (summary["born"] or "", title), caption))
    return figures


def _movers(run: Run, effect: ChangesRow, summary: ChangesSummary) -> Table:
    scale = max((abs(each["ebv"]) for each in effect["largest"]), default=1.0)
    rows = [
        [
            label(each["animal"]),
            each["reason"].capitalize(),
            number(each["earlier_ebv"], scale),
            number(each["ebv"], scale),
            number(each["standardized"], 10.0),
        ]
        for each in effect["largest"]
    ]
    measure = "its gain in reliability allows" if effect["by_reliability"] else "is usual for its kind"
    reasons = "; ".join(f"{reason} {count:,}" for reason, count in effect["reasons"].items())
    caption = (
        f"A change is standardized by the standard deviation that {measure}. Beyond {summary['limit']:g}: "
        f"{counted(effect['beyond_limit'], 'animal')}{f' ({reasons})' * bool(reasons)}. "
        f"{run.file('changes')} has these, "
        "and all whose parent or records were changed."
    )
    return Table(
        "Largest changes", ["Animal", "Likely reason", "Earlier EBV", "EBV", "Standardized"], rows, 2, caption, True
    )
