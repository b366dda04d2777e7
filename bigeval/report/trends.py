"""Trends over the years, and the validation of the young animals' breeding values."""

import itertools
from dataclasses import replace

import numpy as np

from bigeval.report import charts
from bigeval.report.charts import BLUE, GREEN, GREY, ORANGE, PURPLE
from bigeval.report.page import Figure, Mark, Section, Table, effect_name, first_of, label, number, with_error
from bigeval.report.run import Run
from bigeval.results.reader import NUMBER, TEXT
from bigeval.summary import Measures, TestRow, TrendsSummary

_MOST_TRAITS, _MOST_IN_FULL, _MOST_ROWS = 20, 2, 200_000
_GENETIC = {"genetic": ("Direct", GREEN), "maternal": ("Maternal", PURPLE)}
_PARTS = {"phenotypic": ("Phenotypic", GREY), "environmental": ("Environmental", ORANGE), "genetic": ("Genetic", GREEN)}
_YEAR_EFFECTS = {
    "year_effect": ("Mixed model", ORANGE),
    "least_squares": ("Least squares", BLUE),
    "least_squares_within": ("Least squares within animals", PURPLE),
}
_TESTS = {
    "I": "I: first against all records",
    "II": "II: years within sires",
    "III": "III: later progeny",
    "GEBV": "GEBV",
}
_NUMBERS = ["year", "inbreeding", *_GENETIC, *_PARTS, *_YEAR_EFFECTS, "genetic_se", "maternal_se", "year_effect_se"]


def trends_section(run: Run) -> Section | None:
    if not (summary := run.summary.get("trends")):
        return None
    lead = (
        "How the population and its environment changed over the years."
        + " A band is two standard errors either side." * summary["standard_errors"]
    )
    section = Section("Trends", lead + first_of(_MOST_TRAITS, len(run.traits), "traits", run.file("trends")))
    rows = run.rows("trends", {"trait": TEXT} | dict.fromkeys(_NUMBERS, NUMBER), _MOST_ROWS)
    by_trait = itertools.groupby(rows, lambda row: row["trait"])
    for at, (trait, its_rows) in enumerate(itertools.islice(by_trait, _MOST_TRAITS)):
        listed = list(its_rows)
        columns = {name: np.array([row[name] for row in listed], float) for name in _NUMBERS}
        slopes, is_scored = summary["traits"][trait]["slopes"], trait in run.summary.get("thresholds", {})
        figures = _figures(columns, slopes, summary, is_scored)
        if at == 0 or len(run.traits) <= _MOST_IN_FULL:
            section.blocks.extend([label(trait), *figures])
        else:
            section.blocks.extend(["The other traits"] * (at == 1))
            section.blocks.extend(replace(each, title=f"{each.title}: {label(trait)}") for each in figures[:1])
    return section


def _figures(columns: dict[str, np.ndarray], slopes: Measures, summary: TrendsSummary, is_scored: bool) -> list[Figure]:
    def lines(named: dict[str, tuple[str, str]], start: int | None = None) -> list[charts.Line]:
        return [
            charts.Line(name, columns["year"], columns[key], columns.get(f"{key}_se"), colour)
            if start is None
            else charts.Line(name, columns["year"], columns[key] - columns[key][start], None, colour)
            for key, (name, colour) in named.items()
            if np.isfinite(columns[key]).any()
        ]

    def per_year(named: dict[str, tuple[str, str]]) -> str:
        known = [
            f"{name.lower()} {number(slopes[key], digits=2)}" for key, (name, _) in named.items() if slopes.get(key)
        ]
        return f"Change a year: {', '.join(known)}." if known else ""

    def draw(title: str, some: list[charts.Line], axes: tuple[str, str], caption: str = "") -> list[Figure]:
        return [charts.line_chart(title, some, axes, caption)] if some else []

    born, recorded = summary["born"] or summary["by"] or "", summary["by"] or summary["born"] or ""
    # A mean score is not on the scale of the liability's parts.
    scores = {"phenotypic": _PARTS["phenotypic"]} if is_scored else {}
    parts = {key: each for key, each in _PARTS.items() if key not in scores}
    changes = lines(parts, start=int(np.isfinite(columns["phenotypic"]).argmax()))
    inbreeding = [charts.Line("", columns["year"], 100 * columns["inbreeding"], colour=PURPLE)]
    inbreeding *= bool(np.isfinite(columns["inbreeding"]).any())
    compared = "Least squares mistakes genetic change and culling for changes of the environment."
    return [
        *draw("Genetic trend", lines(_GENETIC), (born, "Mean EBV"), per_year(_GENETIC)),
        *draw("Where the change came from", changes, (recorded, "Change since the first year"), per_year(parts)),
        *draw("The records", lines(scores), (recorded, "Mean score"), per_year(scores)),
        *draw("Year effects", lines(_YEAR_EFFECTS), (recorded, "Difference from the first year"), compared),
        *draw("Inbreeding", inbreeding, (born, "Mean inbreeding, %"), "It rises faster when few sires are used."),
    ]


def validation_section(run: Run) -> Section | None:
    if not (summary := run.summary.get("validation")):
        return None
    lead = (
        f"This repeats the evaluation without the {summary['records_removed']:,} records whose "
        f"{label(summary['by'])} is after {summary['after']}, to see how well it predicts young animals "
        "(the LR method)."
    )
    rows = [
        [
            effect_name(each["term"], each["trait"], each["coefficient"] or None),
            "Look at this" if each["doubtful"] else "As expected",
            f"{each['animals']:,}",
            with_error(each["bias"], each["bias_se"], each["genetic_sd"]),
            with_error(each["dispersion"], each["dispersion_se"], 1.0),
            with_error(each["prediction_slope"], each["prediction_slope_se"], 1.0),
            number(each["accuracy_ratio"], 1.0),
        ]
        for each in summary["results"]
    ]
    header = ["Trait", "Result", "Young animals", "Bias", "Dispersion", "Prediction slope", "Ratio of accuracies"]
    caption = (
        "A right model gives a bias of about 0, and a dispersion and a slope of about 1. A positive bias means that "
        "young animals were overrated; a dispersion or slope below 1, that their differences were overstated. "
        "± gives one standard error."
    )
    tables = [Table("Early against final breeding values", header, rows, 2, caption, True)]
    return Section("Validation", lead, [*tables, *([_tests(summary["tests"])] if "tests" in summary else [])])


def _tests(tests: list[TestRow]) -> Table:
    rows: list[list[str | Mark]] = [
        [
            _TESTS[each["test"]],
            label(each["trait"]),
            Mark(each["verdict"].capitalize(), {"pass": GREEN, "fail": ORANGE}.get(each["verdict"], GREY)),
            each["reason"][:1].upper() + each["reason"][1:],
            f"{each['sires']:,}",
            with_error(each["estimate"], each["se"], 0.1),
            number(each["expected"], 1.0),
            number(each["limit"], 0.1),
        ]
        for each in tests
    ]
    caption = (
        "These follow Interbull's tests, and are not its official ones. Trends are in genetic standard deviations a "
        "year. A test fails if its estimate is beyond the limit, and also beyond chance."
    )
    header = ["Test", "Trait", "Verdict", "Why", "Sires", "Estimate", "Expected", "Limit"]
    return Table("Tests of the trend and of genomic values", header, rows, 4, caption, True)
