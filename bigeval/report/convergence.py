"""How the run went: what it read, how it converged, and what it took."""

from collections.abc import Iterator

import numpy as np

from bigeval.errors import counted
from bigeval.report import charts
from bigeval.report.distribution import Distribution
from bigeval.report.opening import LONGEST_MESSAGE, first_messages
from bigeval.report.page import Bar, Figure, Section, Table, duration, label, number
from bigeval.report.run import Run
from bigeval.runtime.memory import size_text
from bigeval.summary import Counts


def data_section(run: Run, inbreeding: Distribution) -> Section:
    summary, counts = run.summary, run.summary["counts"]
    section = Section(
        "Data", f"{counts['records_used']:,} of {counted(counts['records'], 'row')} of records were used."
    )
    rows = []
    for trait, seen in counts["traits"].items():
        values = [number(seen[key], max(-seen["lowest"], seen["highest"]), 4) for key in ("mean", "lowest", "highest")]
        model = label(summary["models"][trait], 400)
        rows.append([label(trait), model, f"{seen['records']:,}", f"{seen['left_out']:,}", *values])
    header = ["Trait", "Model", "Records", "Left out", "Mean", "Lowest", "Highest"]
    section.blocks.append(Table("Traits", header, rows, labels=2, wide=True))
    if "pedigree_animals" in counts and inbreeding.count:
        section.blocks.extend(_pedigree(counts, inbreeding))
    if "genotyped_animals" in counts:
        section.blocks.append(_genotypes(counts))
    # Only so many are shown, so the defaults that change the answer go first.
    told = sorted(summary["findings"], key=lambda each: each["code"] != "genomic-defaults")
    texts = [each["message"] for each in told if each["level"] == "note" and "\n" not in each["message"]]
    notes = [[note] for note in first_messages([label(text, LONGEST_MESSAGE) for text in texts])]
    section.blocks.append(Table("Notes of the run", [], notes, folded=True))
    return section


def _pedigree(counts: Counts, inbreeding: Distribution) -> Iterator[Table | Figure]:
    shown = {
        "Animals": counts.get("animals"),
        "Generations in the longest line": counts.get("generations"),
        "Unknown parent groups": counts.get("parent_groups"),
        "Parents with no row of their own": counts.get("unlisted_parents"),
        "Recorded animals with no row": counts.get("unlisted_recorded_animals"),
        "Used as both sire and dam": counts.get("both_sire_and_dam"),
    }
    rows = [["Mean inbreeding", f"{inbreeding.mean:.2%}"], ["Highest inbreeding", f"{inbreeding.highest:.2%}"]]
    yield Table("Pedigree", [], _known(shown) + rows)
    if inbreeding.highest > 0:
        axes = ("Inbreeding, %", "Animals")
        caption = "A mating of half-sibs gives 12.5%. Unknown parents count as unrelated."
        yield charts.histogram("Inbreeding", 100 * inbreeding.edges, inbreeding.counts, axes, caption, charts.PURPLE)


def _genotypes(counts: Counts) -> Table:
    shown = {
        "Genotypes read": counts.get("genotypes_read"),
        "Genotypes used": counts.get("genotyped_animals"),
        "In the pedigree": counts.get("genotyped_in_pedigree"),
        "With records": counts.get("genotyped_with_records"),
        "Markers read": counts.get("markers_read"),
        "Markers used": counts.get("markers"),
        "Duplicates": counts["genotype_qc"].get("duplicate", 0),
        "Conflicts with a parent": counts["genotype_qc"].get("parent_conflict", 0),
    }
    return Table("Genotypes", [], _known(shown))


def _known(counts: dict[str, int | None]) -> list[list[str]]:
    return [[name, f"{count:,}"] for name, count in counts.items() if count is not None]


def computing_section(run: Run) -> Section:
    summary = run.summary
    history, residual = summary["residual_history"], summary["residual"]
    lead = f"The {summary['method']} engine took {counted(summary['iterations'], 'round')}"
    section = Section(
        "Convergence and cost", lead + ("." if residual is None else f", to a residual of {residual:.1e}.")
    )
    line = charts.Line("", np.arange(1, len(history) + 1), history)
    caption = f"The dashed line is the tolerance, {summary['tolerance']:g}."
    axes = ("Round", "Relative residual")
    section.blocks.append(
        charts.line_chart("Solving the equations", [line], axes, caption, log="y", mark_y=summary["tolerance"])
    )
    seconds, peaks = summary["seconds"], summary["peak_memory"]
    longest, largest = max(seconds.values()) or 1.0, max(peaks.values())
    rows: list[list[str | Bar]] = [
        [stage, Bar(duration(taken), taken / longest), Bar(size_text(peaks[stage]), peaks[stage] / largest)]
        for stage, taken in seconds.items()
    ]
    section.blocks.append(Table("Time and memory by stage", ["Stage", "Time", "Peak memory"], rows))
    return section
