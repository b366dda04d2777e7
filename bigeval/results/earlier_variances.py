"""[variances] from: the matrices of an earlier run, and whether they suit this job."""

from collections.abc import Callable
from typing import Any

from bigeval.data.tables.sources import is_path
from bigeval.errors import some_of
from bigeval.findings import Findings
from bigeval.job.job import Job
from bigeval.job.model import Model
from bigeval.job.variances import SLOPES, Variances, is_residual
from bigeval.mme.scales import Scales
from bigeval.mme.statistics import Statistics
from bigeval.results.summary_file import read_summary
from bigeval.summary import Summary

_UNFINISHED = "variances-not-estimates"
_OTHER_UNIT = 5.0  # times the earlier range, or its reciprocal
_OTHER_SCALE = 1.25


def earlier_summary(job: Job) -> Summary | None:
    if "from" not in job.settings.variances:
        return None
    folder = job.settings.variances["from"]
    summary = read_summary(job.origin.resolve(folder)) if is_path(folder) else None
    if summary is None or not {"variances", "variance_labels"} <= summary.keys():
        problem = f"{folder!r} has no summary.json from bigeval. Name the results folder of an earlier run."
        raise job.origin.fault(("variances", "from"), problem, code="earlier-results")
    return summary


def doubt_earlier_variances(
    job: Job,
    earlier: Summary,
    model: Model,
    statistics: Statistics,
    variances: Variances,
    scales: Callable[[], Scales],
    found: Findings,
) -> None:
    """Under [reml] they are only starting values, and no doubt is a warning."""
    given, name = job.settings.variances, f"[variances] from: {job.settings.variances['from']}"
    taken = [matrix for matrix in variances if not _is_given(matrix, given)]
    if not taken:
        found.warn("key-without-effect", f"{name} is not used, since it has no matrix that the job does not give.")
        return
    found.note("variances", f"{name} gives {some_of(taken)}.")

    def doubt(code: str, problem: str) -> None:
        found.tell(code, f"{name} {problem}", loudly=job.settings.reml is None)

    if why := _why_not_estimates(earlier):
        doubt(_UNFINISHED, f"holds variances that are not estimates, since {why}. Run its REML to the end.")
    remedy = "Estimate them for this job with [reml]."
    if lost := _terms_left_out(earlier, model):
        doubt("variances-of-another-model", f"had {some_of(lost)} too, and this job leaves that variance out. {remedy}")
    for matrix, then in earlier.get("relationship_scales", {}).items():
        is_rescaled = job.settings.reml or job.settings.pedigree.unrelated_base
        now = scales()[matrix] if matrix in taken and not is_rescaled else then
        if max(then / now, now / then) > _OTHER_SCALE:
            problem = f"had relationships with a mean diagonal of {then:.3g} for {matrix}, and this job's is {now:.3g}."
            doubt("variances-of-another-model", f"{problem} {remedy}")
    for trait, seen in zip(model.traits, statistics.traits, strict=True):
        old, spread = earlier["counts"].get("traits", {}).get(trait.name), seen.spreads[trait.column]
        if old and (min(ranges := (old["highest"] - old["lowest"], spread.highest - spread.lowest)) > 0):
            means = abs(old["mean"]), abs(seen.mean(trait.column))
            if all(max(pair) > _OTHER_UNIT * min(pair) for pair in (ranges, means)):
                doubt(
                    "variances-of-another-model",
                    f"had {trait.name} from {old['lowest']:.6g} to {old['highest']:.6g}, and this job has it from "
                    f"{spread.lowest:.6g} to {spread.highest:.6g}. Use one unit for both.",
                )


def _is_given(matrix: str, given: dict[str, Any]) -> bool:
    by_class = given.get("residual", {})
    if matrix.startswith("residual["):
        return not isinstance(by_class, dict) or matrix.removeprefix("residual[")[:-1] in by_class
    return matrix in given


def _why_not_estimates(earlier: Summary) -> str | None:
    reml = earlier.get("reml")
    if not reml:
        is_handed_on = any(each["code"] == _UNFINISHED for each in earlier.get("findings", ()))
        return "it took them from a REML run that did not converge" if is_handed_on else None
    if reml["parameters"] and not reml["rounds"]:
        return "its REML took no round, and so did not converge"
    return None if reml["converged"] else "its REML did NOT CONVERGE"


def _terms_left_out(earlier: Summary, model: Model) -> list[str]:
    """Return the earlier run's random effects on this job's traits that this job does not fit."""
    fitted, endings = {label for rows in model.labels.values() for label in rows}, [f":{t.name}" for t in model.traits]
    return [
        label
        for matrix, rows in earlier["variance_labels"].items()
        for label in (() if matrix == SLOPES or is_residual(matrix) else rows)
        if label.endswith(tuple(endings)) and label not in fitted
    ]
