"""Variance components with their errors, and the penalty's path."""

import math
import re
from collections import Counter, defaultdict

import numpy as np

from bigeval.errors import counted
from bigeval.job.variances import SLOPES
from bigeval.report import charts
from bigeval.report.page import Figure, Section, Table, first_of, label, number, with_error
from bigeval.report.run import Run
from bigeval.summary import PenaltySummary, RatioRow, RemlSummary, Summary

_WIDEST_HEADER = 40  # characters, beyond which the columns of a matrix are numbered
_WIDEST_MATRIX, _MOST_ROWS, _MOST_MATRICES = 12, 200, 30
_MOST_MAPPED, _MOST_FACTORS = 60, 6


def variances_section(run: Run) -> Section:
    summary, reml = run.summary, run.summary.get("reml")
    if not reml:
        return Section("Variances", "These values were given, not estimated.", [*_matrices(summary)])
    lead = f"Estimated by {reml['method']} REML in {counted(reml['rounds'], 'round')}. ± gives one standard error."
    has_likelihood = "thresholds" not in summary  # that of working records changes with them
    if summary["minus_2_log_l"] is not None and has_likelihood:
        lead += f" −2 log L is {number(summary['minus_2_log_l'], 1.0)}."
    section = Section(
        "Variances", lead, [*_ratios(reml), *_correlations(reml), *_loadings(summary), *_matrices(summary)]
    )
    history, penalty = reml["history"], reml.get("penalty")
    if len(history) > 1 and has_likelihood:
        line = charts.Line("", [step["round"] for step in history], [step["minus_2_log_l"] for step in history])
        caption = "Lower is a better fit." + " It rises where the penalty sets in." * bool(penalty)
        section.blocks.append(charts.line_chart("REML rounds", [line], ("Round", "−2 log L"), caption))
    section.blocks.extend(_path(summary))
    if penalty:
        section.blocks.extend([f"Penalty, with ψ = {summary['psi']:g}", *_penalty(penalty, summary["psi"] or 0.0)])
        section.blocks.extend(_two_fits(penalty["unpenalized"].get("ratios", []), reml["ratios"]))
    return section


def _matrices(summary: Summary) -> list[Table]:
    tables = []
    for name, matrix in list(summary["variances"].items())[:_MOST_MATRICES]:
        names = [label(row) for row in summary["variance_labels"][name]]
        errors = (summary["variance_se"] or {}).get(name) or [[None] * len(matrix[0])] * len(matrix)
        if name == SLOPES:
            rows = [
                [label(trait), *map(with_error, slopes, its_errors)]
                for trait, slopes, its_errors in zip(summary["counts"]["traits"], matrix, errors, strict=True)
            ]
            tables.append(Table("Slopes of the log residual variance", ["", *names], rows))
            continue
        roots = [math.sqrt(max(row[at], 0.0)) for at, row in enumerate(matrix)]
        is_small = len(matrix) <= _WIDEST_MATRIX
        rows = [
            [
                names[row],
                *(
                    with_error(matrix[row][at], errors[row][at] or None, roots[row] * roots[at]) if at <= row else ""
                    for at in (range(len(matrix)) if is_small else [row])
                ),
            ]
            for row in range(min(len(matrix), _MOST_ROWS))
        ]
        header = ["", *names] if is_small and len(matrix) > 1 else ["", "Variance"]
        if is_small and len(matrix) > 1 and sum(map(len, names)) > _WIDEST_HEADER:
            header = ["", *(str(at) for at, _ in enumerate(names, start=1))]
            rows = [[f"{at}. {row[0]}", *row[1:]] for at, row in enumerate(rows, start=1)]
        caption = "" if is_small else "summary.json has the whole matrix."
        tables.append(Table(f"Matrix: {label(name)}", header, rows, caption=caption, wide=is_small and len(matrix) > 2))
    return tables


def _ratios(reml: RemlSummary) -> list[Table]:
    shares, correlations = [], []
    pairs = Counter(ratio["matrix"] for ratio in reml["ratios"] if ratio["kind"] == "correlation")
    for ratio in reml["ratios"]:
        scale = None if ratio["kind"] == "phenotypic variance" else 1.0
        cells = [" with ".join(map(label, ratio["labels"])), with_error(ratio["estimate"], ratio["se"], scale)]
        if ratio["kind"] == "correlation" and pairs[ratio["matrix"]] == 1:
            correlations.append([label(ratio["matrix"]).capitalize(), *cells])
        elif ratio["kind"] != "correlation":
            shares.append([ratio["kind"].capitalize(), *cells])
    functions = [
        [label(each["name"]), label(each["formula"], 200), with_error(each["estimate"], each["se"])]
        for each in reml["functions"]
    ]
    titled = {"Heritabilities and other ratios": shares, "Correlations": correlations, "Functions": functions}
    return [
        Table(title, [], rows[:_MOST_ROWS], 2, first_of(_MOST_ROWS, len(rows), "rows", "summary.json"))
        for title, rows in titled.items()
        if rows
    ]


def _correlations(reml: RemlSummary) -> list[Figure]:
    by_matrix, figures = defaultdict[str, list[RatioRow]](list), []
    for ratio in (each for each in reml["ratios"] if each["kind"] == "correlation"):
        by_matrix[ratio["matrix"]].append(ratio)
    for name, ratios in list(by_matrix.items())[:_MOST_MATRICES]:
        names = list(dict.fromkeys(each for ratio in ratios for each in ratio["labels"]))
        if len(ratios) > 1 and len(names) <= _MOST_MAPPED:
            values = np.full((2, len(names), len(names)), np.nan)
            for ratio in ratios:
                column, row = sorted(map(names.index, ratio["labels"]))
                values[:, row, column] = np.array([ratio["estimate"], ratio["se"]], float)
            effects = {each.partition(":")[0] for each in names}
            shown = [each.partition(":")[2] or each for each in names] if len(effects) == 1 else names
            if len(set(degrees := [re.sub(r"(legendre|cov)\(.*?\)\[", "[", each) for each in shown])) == len(shown):
                shown = degrees  # or else only what they have in common would fit
            caption = "Green is positive and orange negative; the deeper, the stronger."
            if any(ratio["estimate"] is None for ratio in ratios):
                caption += " A cell is empty where a variance has vanished."
            figures.append(charts.correlation_map(f"Correlations: {label(name)}", shown, values[0], values[1], caption))
    return figures


def _loadings(summary: Summary) -> list[Table]:
    reml, tables = summary["reml"], []
    for name, loadings in reml.get("loadings", {}).items():
        rows = []
        for at, row in enumerate(summary["variance_labels"][name][:_MOST_ROWS]):
            variance = summary["variances"][name][at][at]
            cells = [
                with_error(*pair, variance**0.5)
                for pair in zip(loadings[at], reml["loadings_se"][name][at], strict=True)
            ]
            rows.append([label(row), *cells[:_MOST_FACTORS], number(reml["specific"][name][at], variance)])
        factors = [f"Factor {at + 1} ({share:.0%})" for at, share in enumerate(reml["explained"][name][:_MOST_FACTORS])]
        caption = "A loading is what a factor of variance 1 adds to the effect. The shares are of the summed variances."
        tables.append(Table(f"Loadings: {label(name)}", ["", *factors, "Specific variance"], rows, 1, caption, True))
    return tables


def _path(summary: Summary) -> list[Figure]:
    history, lines = summary["reml"]["history"], []
    for colour, name in zip(charts.COLOURS, (name for name in summary["variances"] if name != SLOPES), strict=False):
        steps = np.array([np.diagonal(step["variances"][name]) for step in history if "variances" in step], ndmin=2)
        for at, values in enumerate(steps.T[:_WIDEST_MATRIX] if len(steps) > 1 else ()):
            lines.append(charts.Line(name * (not at), np.arange(len(values)) + 1, values / values.max(), colour=colour))
    caption = "Each line is a variance. They should all have levelled out."
    return (
        [charts.line_chart("The variances, round by round", lines, ("Round", "Share of its highest"), caption)]
        if lines
        else []
    )


def _two_fits(plain: list[RatioRow], penalized: list[RatioRow]) -> list[Figure]:
    """As Figure 4 of Meyer and Kirkpatrick (2010)."""
    figures = []
    for kind, title in (("heritability", "Heritabilities"), ("correlation", "Correlations")):
        pairs = [
            (a, b) for a, b in zip(plain, penalized, strict=False) if a["kind"] == kind and a["matrix"] != "phenotypic"
        ]
        before, errors, after = (
            np.array([(a["estimate"], a["se"], b["estimate"]) for a, b in pairs], float).reshape(-1, 3).T
        )
        if len(order := np.argsort(before)[: np.isfinite(before).sum()]):
            places, errors = np.arange(len(order)) + 1.0, np.nan_to_num(errors[order])
            bars = np.stack([np.c_[places, before[order] + side * errors] for side in (-1, 1)], axis=1)
            clouds = [
                charts.Line("Without penalty", places, before[order], colour=charts.GREY),
                charts.Line("With penalty", places, after[order], colour=charts.GREEN),
            ]
            caption = "A bar is one standard error either side of the unpenalized estimate."
            axes = (f"{title}, from the lowest", "Estimate")
            figures.append(charts.scatter(f"{title} of the two fits", clouds, axes, caption, bars, ticks=[]))
    return figures


def _penalty(penalty: PenaltySummary, psi: float) -> list[Figure | Table]:
    blocks: list[Figure | Table] = []
    # The values of psi span powers of ten and include 0.
    axis, chosen = "log₁₀(1 + ψ)", math.log10(1 + psi)
    if len(path := penalty["path"]) > 1:
        across = [math.log10(1 + step["psi"]) for step in path]
        curves = zip(*(step["canonical_heritabilities"] for step in path), strict=True)
        lines = [charts.Line("", across, curve) for curve in list(curves)[:_WIDEST_MATRIX]]
        caption = "The penalty draws the canonical heritabilities together. The dashed line is the ψ that was used."
        axes = (axis, "Canonical heritability")
        blocks.append(charts.line_chart("The penalty's path", lines, axes, caption, mark_x=chosen))
    if curve := penalty["cross_validation"]:
        across = [math.log10(1 + step["psi"]) for step in curve]
        line = charts.Line("", across, [step["minus_2_log_l"] for step in curve], [step["se"] for step in curve])
        caption = "The fit to records that were held out; lower is better. The band is two standard errors."
        axes = (axis, "−2 log L, less that at ψ = 0")
        blocks.append(charts.line_chart("Cross-validation", [line], axes, caption, mark_x=chosen))
    columns = [
        [with_error(*pair, 1.0) for pair in zip(fit["canonical_heritabilities"], fit["canonical_se"], strict=True)]
        for fit in (penalty["unpenalized"], penalty)
    ]
    rows = [[str(at), *cells] for at, cells in enumerate(zip(*columns, strict=True), start=1)]
    caption = f"The penalty gives up {number(penalty['log_l_given_up'], 1.0)} of log L."
    return [*blocks, Table("Canonical heritabilities", ["", "Without penalty", "With penalty"], rows, caption=caption)]
