"""The functions of Var(b) against PEVMean, and the models compared, as Holmes, Dodds and Lee (2017) show them."""

from typing import Any

import numpy as np

from bigeval.report import charts
from bigeval.report.page import Figure, Section, Table, effect_name, first_of, label, number
from bigeval.report.run import Run
from bigeval.results.reader import NUMBER, TEXT
from bigeval.summary import ConnectednessRow

_MOST_TRAITS, _MOST_POINTS, _MOST_PAIRS = 2, 300, 20_000
_FUNCTIONS = {"function_1": "cr", "function_2": "cr_2", "function_3": "cr_3"}  # with their correlations
_VARIANCES = {"pev_mean": "r"} | _FUNCTIONS


def functions_section(run: Run) -> Section | None:
    results = [each for each in run.summary.get("connectedness", {}).get("results", []) if each["agreement"]]
    if not results:
        return None
    lead = (
        "PEVMean holds the prediction errors of the groups' mean breeding values. Function 1 is the variance of their "
        "fixed effects, function 2 corrects that for the numbers of records, and function 3 for the other fixed "
        "effects too. Points on the line are exact." + first_of(_MOST_TRAITS, len(results), "traits", "summary.json")
    )
    section = Section("Connectedness from fixed effects", lead)
    for result in results[:_MOST_TRAITS]:
        section.blocks.append(effect_name(result["term"], result["trait"]))
        section.blocks.extend([*_plots(run, result), *_models(result)])
    return section


def _plots(run: Run, result: ConnectednessRow) -> list[Figure]:
    where = {"term": result["term"], "trait": result["trait"]}
    rows = run.rows("connectedness_groups", {"group": TEXT} | dict.fromkeys(_VARIANCES, NUMBER), 1 << 30, **where)
    variances = {row["group"]: np.array([row[name] for name in _VARIANCES], float) for row in rows}
    columns = {"group_a": TEXT, "group_b": TEXT} | dict.fromkeys(_VARIANCES.values(), NUMBER)
    pairs = run.rows("connectedness", columns, _MOST_PAIRS, **where)
    covariances = [
        np.array([pair[name] for name in _VARIANCES.values()], float)
        * np.sqrt(variances[pair["group_a"]] * variances[pair["group_b"]])
        for pair in _some(pairs)
    ]
    figures = []
    for title, elements in (("Variances", _some(list(variances.values()))), ("Covariances", covariances)):
        known = np.array([each for each in elements if np.isfinite(each).all()])
        if len(known):
            exact, colours = known[:, 0], (charts.ORANGE, charts.BLUE, charts.GREEN)
            clouds = [charts.Line(f"Function {at}", exact, known[:, at], colour=colours[at - 1]) for at in (1, 2, 3)]
            equal = np.array([[[exact.min()] * 2, [exact.max()] * 2]])
            caption = "The nearer the line, the better a function can stand in for the true errors."
            figures.append(charts.scatter(title, clouds, ("PEVMean", "Function"), caption, equal))
    return figures


def _some(items: list[Any]) -> list[Any]:
    return items[:: max(1, -(-len(items) // _MOST_POINTS))]


def _models(result: ConnectednessRow) -> list[Table]:
    def pearson(model: ConnectednessRow, *keys: str) -> str:
        found: Any = model["agreement"]
        for key in (*keys, "pearson"):
            found = found and found[key]
        return number(found, 1, 4)

    rows = [
        [
            label(model.get("model", "The job's"), 120),
            *(pearson(model, name, part) for name in _FUNCTIONS for part in ("diagonal", "off_diagonal")),
            *(pearson(model, name) for name in ("cr", "ved")),
            number(model["correction_trace"] and round(model["correction_trace"], 12)),
            *map(number, (model["r2_marginal"], model["r2_beta"])),
        ]
        for model in result.get("models", [result])
    ]
    header = ["Fixed effects", *(f"{at}: {part}" for at in (1, 2, 3) for part in ("var.", "cov.")), "CR", "VED"]
    caption = "Correlations of each function's elements with those of PEVMean, of CR with r, and of VED with PEVD."
    tables = [Table("Agreement", [*header, "Trace", "Marginal r²", "r²β"], rows, 1, caption, wide=True)]
    ratios = [
        [label(each["reduced"], 120), label(each["full"], 120), number(each["ratio"])]
        for each in result.get("covariance_ratios", [])
    ]
    caption = "det Var(β̂1) under the smaller model, over that under the larger."
    return tables + [Table("Covariance ratios", ["Smaller", "Larger", "Ratio"], ratios, 2, caption, True)] * bool(
        ratios
    )
