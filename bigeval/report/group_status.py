"""The rows of connectedness_groups, and their status in words and colours."""

from typing import Any

from bigeval.report import charts
from bigeval.report.page import Mark
from bigeval.report.run import Run
from bigeval.results.reader import COUNT, FLAG, NUMBER, TEXT

Row = dict[str, Any]
Subject = tuple[str, str]  # term and trait

# From the worst to the best.
COLOURS = {"unconnected": "#c2455e", "weak": charts.ORANGE, "at risk": charts.BLUE, "connected": charts.GREEN}
NOT_RECORDED = Mark("not recorded", "#dde3df")
REMEDIES = {
    "link-sires": "Use link sires",
    "link-dams": "Record the dams, and keep daughters of link sires",
    "more-records": "Record more animals, by more sires",
    "parent-groups": "Ask for its parent groups to be merged with others",
}
_FAINTEST = 0.005  # a flock correlation that is worth naming
_PARTNERS = [f"partner_{rank}" for rank in (1, 2, 3)]
_COLUMNS = dict.fromkeys(("term", "trait", "group", "status", "was_status", "advice", *_PARTNERS), TEXT)
_COLUMNS |= {"records": COUNT, "cluster": COUNT, "last_link_year": COUNT, "at_risk": FLAG}
_COLUMNS |= dict.fromkeys(("bias_share", "set_bias_share", "se_reference", "link_share"), NUMBER)
_COLUMNS |= {f"{name}_r": NUMBER for name in _PARTNERS}


def read_groups(run: Run) -> dict[Subject, list[Row]]:
    groups: dict[Subject, list[Row]] = {}
    for batch in run.batches("connectedness_groups", _COLUMNS):
        for row in batch.to_pylist():
            groups.setdefault((row["term"], row["trait"]), []).append(row)
    return groups


def state(row: Row) -> str:
    return "at risk" if row["at_risk"] else row["status"]


def mark(row: Row | None) -> Mark:
    return Mark(state(row), COLOURS[state(row)]) if row else NOT_RECORDED


def worst_share(row: Row) -> float:
    """Return the higher of the group's bias share and its set's."""
    return max(row["bias_share"] or 0.0, row["set_bias_share"] or 0.0)


def partners(row: Row) -> list[tuple[str, float]]:
    """A group with no link at all has none, whatever the fixed effects add to its correlations."""
    is_alone = row["link_share"] == 0 and row["last_link_year"] is None and row["status"] == "unconnected"
    pairs = [(row[name], row[f"{name}_r"]) for name in _PARTNERS if row[name] is not None and not is_alone]
    return [(name, r) for name, r in pairs if r is not None and r >= _FAINTEST]
