"""What was done to the records before the solve, and the deviations."""

from bigeval.data.tables.arrays import to_floats
from bigeval.errors import counted
from bigeval.report import charts
from bigeval.report.distribution import Distribution
from bigeval.report.page import Figure, Section, Table, effect_name, first_of, label, number
from bigeval.report.run import Run
from bigeval.results.reader import COUNT, NUMBER, TEXT
from bigeval.summary import ExternalSummary, FactorsSummary, MergeSummary

_MOST_ROWS, _MOST_TRAITS = 20, 12


def edits_section(run: Run) -> Section | None:
    summary, blocks = run.summary, list[Table | Figure | str]()
    if "merge" in summary:
        blocks.append(_merged(run, summary["merge"]))
    if "variance_factors" in summary:
        blocks += _factors(run, summary["variance_factors"])
    if "external" in summary:
        blocks.append(_proofs(summary["external"]))
    return Section("Before the solve", "What was done to the data, and added to them.", blocks) if blocks else None


def _merged(run: Run, merge: MergeSummary) -> Table:
    listed = run.rows("merged_levels", {"level": TEXT, "into": TEXT, "records": COUNT}, _MOST_ROWS)
    caption = (
        f"{merge['joined']:,} of {counted(merge['levels'], 'level')} joined a neighbour, "
        f"to reach {merge['min_records']} "
        f"records. {merge['too_small']:,} still have fewer, for lack of one."
    ) + first_of(_MOST_ROWS, merge["joined"], "levels", run.file("merged_levels"))
    rows = [[label(row["level"]), label(row["into"]), f"{row['records']:,}"] for row in listed]
    return Table(f"Merged levels of {label(merge['term'])}", ["Level", "Joined to", "Records"], rows, 2, caption)


def _factors(run: Run, summary: FactorsSummary) -> list[Figure]:
    figures = []
    for trait, own in list(summary["traits"].items())[:_MOST_TRAITS]:
        factors = Distribution()
        for batch in run.batches("variance_factors", {"factor": NUMBER}, trait=trait):
            factors.add(to_floats(batch["factor"]))
        caption = "They differ no more than by chance, so no record was changed."
        if own["prior_records"]:
            caption = (
                f"From {own['lowest']:.2f} to {own['highest']:.2f}, after shrinking as if each class had "
                f"{own['prior_records']:,.0f} further records of the mean variance. "
                "The records were scaled to make them alike."
            )
        if factors.count:
            axes = ("Variance over the mean variance", "Classes")
            figures.append(
                charts.histogram(
                    f"{label(trait)}: variances within {label(summary['by'])}",
                    factors.edges,
                    factors.counts,
                    axes,
                    caption,
                )
            )
    return figures


def _proofs(summary: ExternalSummary) -> Table:
    rows = [
        [
            effect_name(each["term"], each["trait"], each["coefficient"] or None),
            f"{each['proofs']:,}",
            f"{each['used']:,}",
            *(
                number(value, 1.0)
                for value in (
                    each["mean_reliability"],
                    each["mean_own_reliability"],
                    each["correlation"],
                    each["mean_difference"],
                )
            ),
        ]
        for each in summary["effects"]
    ]
    header = ["Trait", "Proofs", "That tell more", "Reliability", "Own reliability", "Correlation", "Difference"]
    caption = (
        "The last two compare the proofs with the job's own values, for animals that both know well; the difference is "
        "in genetic standard deviations. The proofs are taken to hold "
        f"{'' if summary['includes_own'] else 'none of '}the job's own data."
    )
    return Table("Foreign proofs", header, rows, 1, caption, True)


def deviations_section(run: Run) -> Section | None:
    if not (summary := run.summary.get("deviations")):
        return None
    lead = (
        "A yield deviation (YD) is an animal's records less all other effects. "
        "A daughter yield deviation (DYD) is that "
        "of its progeny, less their other parents. A de-regressed proof (DRP) is a record that would give its breeding "
        f"value again. {run.file('deviations')} has them all, on the scale of breeding values."
    )
    rows = [
        [
            effect_name(summary["term"], trait),
            *(f"{count:,}" for count in (own["with_yd"], own["with_dyd"], own["with_drp"])),
        ]
        for trait, own in summary["traits"].items()
    ]
    blocks: list[Table | Figure | str] = [Table("Animals with each", ["Trait", "YD", "DYD", "DRP"], rows)]
    for trait, own in list(summary["traits"].items())[:_MOST_TRAITS]:
        if own["best_known"]:
            scale = max(abs(each["dyd"]) for each in own["best_known"])
            cells = [
                [
                    label(each["animal"]),
                    f"{each['progeny']:,}",
                    number(each["edc"], 100.0),
                    *(number(each[key], scale) for key in ("ebv", "dyd", "drp")),
                ]  # type: ignore[literal-required]
                for each in own["best_known"]
            ]
            blocks.append(
                Table(
                    f"{label(trait)}: parents with most progeny",
                    ["Animal", "Progeny", "EDC", "EBV", "DYD", "DRP"],
                    cells,
                )
            )
    return Section("Deviations", lead, blocks)
