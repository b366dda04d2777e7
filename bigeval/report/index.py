"""The sparse family index: how lambda was chosen, what it gained, and who informs whom."""

from typing import Any

import numpy as np
import pyarrow.compute as pc

from bigeval.data.tables.arrays import string_array, to_floats, to_mask
from bigeval.report import charts
from bigeval.report.charts import BLUE, GREEN, ORANGE
from bigeval.report.distribution import Distribution
from bigeval.report.page import Bar, Figure, Section, Table, first_of, label, number, with_error
from bigeval.report.run import Run
from bigeval.results.reader import FLAG, NUMBER, TEXT
from bigeval.summary import IndexRow

_MOST_TRAITS, _MOST_DOTS, _MOST_STEPS, _CANDIDATES_DRAWN, _LINKS_DRAWN = 6, 2000, 5000, 3, 60
_SOURCES = {"cv": ("Cross-validation", GREEN), "test": ("Test sets", BLUE)}
_METHODS = {"gblup": "GBLUP", "correlation": "Index, λ by correlation", "mse": "Index, λ by mean squared error"}
_PENALTY_AXIS = "−log λ"


def index_section(run: Run) -> Section | None:
    if not (summary := run.summary.get("index")):
        return None
    traits = summary["traits"]
    rows = [
        [label(trait), *(number(its[key]) for key in ("lambda", "h2", "mean_active"))]
        + [f"{its[key]:,}" for key in ("training_records", "candidates")]
        for trait, its in traits.items()
    ]
    header = ["Trait", "λ", "Heritability", "Mean records with a weight", "Training records", "Candidates"]
    lead = "Each candidate is predicted from the few relatives that tell most about it. With λ = 0 the index is GBLUP."
    lead += first_of(_MOST_TRAITS, len(traits), "traits", run.file("index"))
    section = Section("Sparse index", lead, [Table("Overview", header, rows, wide=True)])
    for trait, its in list(traits.items())[:_MOST_TRAITS]:
        section.blocks.extend([label(trait), *_curves(run, trait, its["lambda"])])
        if its.get("accuracy"):
            section.blocks.append(_accuracies(its))
        section.blocks.extend(_candidates(run, trait))
    return section


def _curves(run: Run, trait: str, chosen: float) -> list[Figure]:
    columns = {"source": TEXT} | dict.fromkeys(["lambda", "active", "accuracy", "accuracy_se"], NUMBER)
    steps = run.rows("index_accuracy", columns, _MOST_STEPS, trait=trait)
    mark = -np.log(chosen) if chosen else None
    accuracy, active, gblup = [], [], None
    for source, (name, colour) in _SOURCES.items():
        if its := [step for step in steps if step["source"] == source and step["lambda"]]:
            across = [-np.log(step["lambda"]) for step in its]
            means, errors, counts = ([step[key] for step in its] for key in ("accuracy", "accuracy_se", "active"))
            accuracy.append(charts.Line(name, across, means, errors, colour))
            active.append(charts.Line(name, across, counts, None, colour))
            gblup = next((step["accuracy"] for step in steps if step["source"] == source and not step["lambda"]), None)
    figures = []
    if accuracy:
        caption = "The level dashed line is GBLUP, and the upright one the λ that was used."
        axes = (_PENALTY_AXIS, "Accuracy")
        figures.append(charts.line_chart("Accuracy along the path", accuracy, axes, caption, mark_x=mark, mark_y=gblup))
    else:
        active = _mean_active(run, trait)
    if active:
        axes = (_PENALTY_AXIS, "Records with a weight")
        caption = "The weaker the penalty, the more records an index uses."
        figures.append(charts.line_chart("Sparsity along the path", active, axes, caption, mark_x=mark))
    return figures


def _mean_active(run: Run, trait: str) -> list[charts.Line]:
    by_lambda: dict[float, list[float]] = {}
    for step in run.rows("index_path", {"lambda": NUMBER, "active": NUMBER}, 10 * _MOST_STEPS, trait=trait):
        by_lambda.setdefault(step["lambda"], []).append(step["active"])
    values = sorted(value for value in by_lambda if value)
    means = [float(np.mean(by_lambda[value])) for value in values]
    return [charts.Line("", -np.log(values), means)] if len(values) > 1 else []


def _accuracies(its: IndexRow) -> Table:
    rows: list[list[str | Bar]] = [
        [_METHODS.get(method, "Index"), with_error(each["mean"], each["se"], 0.1), Bar("", max(each["mean"] or 0, 0))]
        for method, each in its["accuracy"].items()
    ]
    gain = with_error(its["gain"]["mean"], its["gain"]["se"], 0.1)
    caption = f"The index gains {gain} on GBLUP. ± gives one standard error over the partitions."
    return Table("Accuracy in the test sets", ["Method", "Accuracy", ""], rows, caption=caption)


def _candidates(run: Run, trait: str) -> list[Figure]:
    rows = run.rows("index", {"index": NUMBER, "gblup": NUMBER}, _MOST_DOTS, trait=trait)
    if not rows:
        return []
    dots = charts.Line("", [row["gblup"] for row in rows], [row["index"] for row in rows])
    caption = f"The first {_MOST_DOTS:,} candidates." if len(rows) == _MOST_DOTS else "Each dot is a candidate."
    return [
        charts.scatter("Index against GBLUP", [dots], ("GBLUP", "Index"), caption),
        *_spreads(run, trait),
        *_network(run, trait),
    ]


def _spreads(run: Run, trait: str) -> list[Figure]:
    figures = []
    for table, column, title, axes in (
        ("index", "active", "How many records an index uses", ("Records with a weight", "Candidates")),
        ("index_weights", "weight", "The weights that are not zero", ("Weight", "Weights")),
    ):
        values = Distribution()
        for batch in run.batches(table, {column: NUMBER}, trait=trait):
            values.add(to_floats(batch[column]))
        if values.count:
            caption = f"From {number(values.lowest)} to {number(values.highest)}, with a mean of {number(values.mean)}."
            figures.append(charts.histogram(title, values.edges, values.counts, axes, caption))
    return figures


def _network(run: Run, trait: str) -> list[Figure]:
    relatives: dict[str, list[dict[str, Any]]] = {}
    columns = {"animal": TEXT, "relative": TEXT, "weight": NUMBER}
    for row in run.rows("index_weights", columns, 10 * _MOST_STEPS, trait=trait):
        if row["relative"] is not None:
            relatives.setdefault(row["animal"], []).append(row)
    if not relatives:
        return []
    candidates = list(relatives)[:_CANDIDATES_DRAWN]
    strongest = [sorted(relatives[each], key=lambda row: -abs(row["weight"]))[:_LINKS_DRAWN] for each in candidates]
    pairs = [(row["animal"], row["relative"]) for rows in strongest for row in rows]
    drawn = string_array([name for pair in pairs for name in pair])
    places: dict[str, tuple[float, float]] = {}
    background = np.empty((2, 0))
    for batch in run.batches("index_components", {"animal": TEXT, "pc1": NUMBER, "pc2": NUMBER, "training": FLAG}):
        wanted = batch.filter(pc.is_in(batch["animal"], value_set=drawn))
        places |= {row["animal"]: (row["pc1"], row["pc2"]) for row in wanted.to_pylist()}
        points = np.array([to_floats(batch[name]) for name in ("pc1", "pc2")])[:, to_mask(batch["training"])]
        background = np.c_[background, points]
        background = background[:, :: -(-background.shape[1] // _MOST_DOTS) or 1]
    links = np.array([[places[one], places[other]] for one, other in pairs if {one, other} <= places.keys()], float)
    if not len(links):
        return []
    clouds = [
        charts.Line("Training", background[0], background[1], colour="#c3cac6"),
        charts.Line("With a weight", links[:, 1, 0], links[:, 1, 1], colour=GREEN),
        charts.Line("Candidate", links[:, 0, 0], links[:, 0, 1], colour=ORANGE),
    ]
    caption = f"Up to {_LINKS_DRAWN} of the largest weights of {', '.join(map(label, candidates))}."
    return [charts.scatter("Who informs whom", clouds, ("First principal component", "Second"), caption, links)]
