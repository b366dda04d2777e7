"""A random regression along its covariate."""

from bigeval.report import charts
from bigeval.report.charts import BLUE, GREEN, GREY, ORANGE, PURPLE
from bigeval.report.distribution import Distribution
from bigeval.report.page import Figure, Table, label, number
from bigeval.summary import CurveRow

_PARTS = {
    "phenotypic": ("Phenotypic", GREY),
    "genetic": ("Genetic", GREEN),
    "other_genetic": ("Other genetic", PURPLE),
    "other_random": ("Other random", BLUE),
    "residual": ("Residual", ORANGE),
}


def curve_blocks(curve: CurveRow, coefficients: dict[int, tuple[Distribution, Distribution]]) -> list[Figure | Table]:
    """`coefficients` has the values and the reliabilities of each degree."""
    at, across = curve["at"], curve["covariate"]
    best = [charts.Line(animal, at, values) for animal, values in curve["best"].items()]
    everyone = charts.Line("All animals", at, curve["mean"], curve["sd"], GREY)
    parts = [
        charts.Line(name, at, curve["variances"][key], colour=colour)
        for key, (name, colour) in _PARTS.items()
        if any(curve["variances"][key])
    ]
    top = [
        [str(rank), label(animal), number(mean, curve["best_means"][0])]
        for rank, (animal, mean) in enumerate(zip(curve["best"], curve["best_means"], strict=True), start=1)
    ]
    rows = [
        [
            str(degree),
            number(ebv.mean, ebv.sd),
            number(ebv.sd),
            number(reliability.mean if reliability.count else None, 1.0),
        ]
        for degree, (ebv, reliability) in coefficients.items()
    ]
    band = "The animals with the highest means. The band is two standard deviations of all animals' values."
    ends = "A polynomial is least sure at the ends of its range."
    return [
        charts.line_chart("Breeding values", [everyone, *best], (across, "EBV"), band),
        Table(
            "Highest means of the curve",
            ["Rank", "Animal", "Mean EBV"],
            top,
            2,
            "[merits] ranks all animals by any span.",
        ),
        charts.line_chart("Variances", parts, (across, "Variance"), "The phenotypic one is the sum of the others."),
        charts.line_chart("Heritability", [charts.Line("", at, curve["heritability"])], (across, "Heritability"), ends),
        Table("Coefficients", ["Degree", "Mean", "Standard deviation", "Mean reliability"], rows, folded=True),
    ]
