"""The first screen: did it converge, what was repaired or left out, and what to look at."""

from dataclasses import dataclass

from bigeval.errors import counted, some_of
from bigeval.report.page import duration, label
from bigeval.report.run import Run
from bigeval.runtime.memory import size_text
from bigeval.summary import Counts, Summary

_MOST_MESSAGES, _LONGEST_MESSAGE = 200, 1500
_DROPPED_GENOTYPES = {
    "marker_no_calls": ("marker", "with no calls"),
    "marker_call_rate": ("marker", "with too few calls"),
    "minor_allele_frequency": ("marker", "with too rare an allele"),
    "animal_call_rate": ("genotype", "with too few calls"),
}


@dataclass(frozen=True)
class Opening:
    traits: str
    byline: str
    converged: bool
    verdict: str
    detail: str
    tiles: list[tuple[str, str]]
    warnings: list[str]
    repairs: list[str]
    footer: str


def build_opening(run: Run) -> Opening:
    summary, counts = run.summary, run.summary["counts"]
    started = summary["run"]
    tiles = [("Animals", f"{counts['animals']:,}")] if "animals" in counts else []
    tiles += [
        ("Records", f"{counts['records_used']:,}"),
        ("Equations", f"{counts['equations']:,}"),
        ("Time", duration(sum(summary["seconds"].values()))),
        ("Peak memory", size_text(max(summary["peak_memory"].values()))),
    ]
    return Opening(
        traits=some_of([label(trait, 30) for trait in run.traits], most=6),
        byline=f"{started[:10]} {started[11:16]} UTC",
        converged=summary["converged"],
        verdict="Converged." if summary["converged"] else "Not converged. Do not use these results.",
        detail=_detail(summary),
        tiles=tiles,
        warnings=messages(
            *([each[key] for each in summary["findings"] if each["level"] == "warning"] for key in ("message", "code"))
        ),
        repairs=messages(_repairs(counts)),
        footer=f"Made by bigeval {summary['versions']['bigeval']}, run {started}. summary.json has all figures.",
    )


def messages(texts: list[str], codes: list[str] | None = None) -> list[str]:
    shown = [
        label(text, _LONGEST_MESSAGE) + (f" [{codes[at]}]" if codes else "")
        for at, text in enumerate(texts[:_MOST_MESSAGES])
    ]
    return shown + [f"summary.json has {len(texts) - len(shown):,} more."] * (len(texts) > len(shown))


def _detail(summary: Summary) -> str:
    residual = summary["residual"]
    solved = residual is not None and residual <= summary["tolerance"]
    text = f"The equations were {'' if solved else 'not '}solved in {counted(summary['iterations'], 'round')}."
    if reml := summary.get("reml"):
        text += (
            f" REML {'converged' if reml['converged'] else 'did not converge'} in {counted(reml['rounds'], 'round')}."
        )
    return text


def _repairs(counts: Counts) -> list[str]:
    repairs = [
        (counts.get("unlisted_parents"), "parent", "with no row in the pedigree: added as founders"),
        (
            counts.get("unlisted_recorded_animals"),
            "animal",
            "in the records but not in the pedigree: added as founders",
        ),
        (counts.get("pedigree_animals_repaired"), "animal", "with impossible or conflicting parents: repaired"),
        (counts.get("pedigree_rows_merged"), "repeated row", "of the pedigree: merged"),
        (counts.get("pedigree_rows_without_id"), "row", "of the pedigree with no animal: left out"),
        (counts["records"] - counts["records_used"], "row", "of the records with no usable trait: left out"),
    ]
    lines = [f"{counted(count, noun)} {what}." for count, noun, what in repairs if count]
    for trait, seen in counts["traits"].items():
        if seen["left_out"]:
            lines.append(
                f"{label(trait)}: {counted(seen['left_out'], 'record')} lacking a value of the model: left out."
            )
        for term, records in seen["without_effect"].items():
            if records:
                lines.append(f"{label(trait)}: {counted(records, 'record')} with no level of {term}: kept without it.")
    for reason, count in counts.get("genotype_qc", {}).items():
        if count and reason in _DROPPED_GENOTYPES:
            noun, why = _DROPPED_GENOTYPES[reason]
            lines.append(f"{counted(count, noun)} {why}: left out.")
    return lines
