"""How the run went: what it read, how it converged, and what it took."""

import numpy as np

from bigeval.errors import counted
from bigeval.report import charts
from bigeval.report.distribution import Distribution
from bigeval.report.opening import messages
from bigeval.report.page import Bar, Section, Table, duration, label, number
from bigeval.report.run import Run
from bigeval.runtime.memory import size_text

_PEDIGREE_COUNTS = {
    "animals": "Animals",
    "generations": "Generations in the longest line",
    "parent_groups": "Unknown parent groups",
    "unlisted_parents": "Parents with no row of their own",
    "unlisted_recorded_animals": "Recorded animals with no row",
    "both_sire_and_dam": "Used as both sire and dam",
}
_GENOTYPE_COUNTS = {
    "genotypes_read": "Genotypes read",
    "genotyped_animals": "Genotypes used",
    "genotyped_in_pedigree": "In the pedigree",
    "genotyped_with_records": "With records",
    "markers_read": "Markers read",
    "markers": "Markers used",
}
_GENOTYPE_DOUBTS = {"duplicate": "Duplicates", "parent_conflict": "Conflicts with a parent"}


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
        rows = [[name, f"{counts[key]:,}"] for key, name in _PEDIGREE_COUNTS.items() if key in counts]
        rows += [["Mean inbreeding", f"{inbreeding.mean:.2%}"], ["Highest inbreeding", f"{inbreeding.highest:.2%}"]]
        section.blocks.append(Table("Pedigree", [], rows))
        if inbreeding.highest > 0:
            axes = ("Inbreeding, %", "Animals")
            figure = charts.histogram(
                "Inbreeding", 100 * inbreeding.edges, inbreeding.counts, axes, colour=charts.PURPLE
            )
            section.blocks.append(figure)
    if "genotyped_animals" in counts:
        rows = [[name, f"{counts[key]:,}"] for key, name in _GENOTYPE_COUNTS.items() if key in counts]
        rows += [[name, f"{counts['genotype_qc'].get(key, 0):,}"] for key, name in _GENOTYPE_DOUBTS.items()]
        section.blocks.append(Table("Genotypes", [], rows))
    # Only so many are shown, so the defaults that change the answer go first.
    told = sorted(summary["findings"], key=lambda each: each["code"] != "genomic-defaults")
    texts = [each["message"] for each in told if each["level"] == "note" and "\n" not in each["message"]]
    notes = [[note] for note in messages(texts)]
    section.blocks.append(Table("Notes of the run", [], notes, folded=True))
    return section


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
