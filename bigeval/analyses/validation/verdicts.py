"""The verdict of a test, from its estimate and the job's limits.

A small population cannot be held to a limit alone, since a right model would often be beyond it.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from bigeval.analyses.validation.gebv_test import GenomicFit
from bigeval.analyses.validation.trend_tests import FEWEST_SIRES
from bigeval.findings import Findings
from bigeval.job.routine import Limits
from bigeval.summary import TestRow, finite


class Verdict(NamedTuple):
    verdict: str
    reason: str
    sires: int = 0
    estimate: float = np.nan
    se: float = np.nan
    expected: float = np.nan
    limit: float = np.nan
    r2: tuple[float, float] | None = None

    def row(self, test: str, trait: str) -> TestRow:
        estimate, se, expected, limit = map(finite, (self.estimate, self.se, self.expected, self.limit))
        row = TestRow(
            test=test,
            trait=trait,
            verdict=self.verdict,
            reason=self.reason,
            sires=self.sires,
            estimate=estimate,
            se=se,
            expected=expected,
            limit=limit,
        )
        if self.r2:
            row["r2"], row["r2_parent_average"] = map(finite, self.r2)
        return row


def of_trend(test: str, limits: Limits, sires: int, estimate: float, se: float) -> Verdict:
    """The estimate is in genetic standard deviations."""
    limit, chance = getattr(limits, f"trend_{test.lower()}"), _by_chance(limits, se)
    if abs(estimate) > max(limit, chance):
        reason = f"{estimate:.3f} ± {se:.3f} genetic standard deviations a year is beyond the limit of {limit:g}"
        return Verdict("fail", reason, sires, estimate, se, 0.0, limit)
    reason = "it is beyond the limit, but no more than by chance" if abs(estimate) > limit else "it is within the limit"
    reason += ". The data are too few to show an error of that size" * (chance > limit)
    return Verdict("pass", reason, sires, estimate, se, 0.0, limit)


def of_genomic_values(limits: Limits, fit: GenomicFit) -> Verdict:
    (slope, se, r2), chance, faults = fit.genomic, _by_chance(limits, fit.genomic.se), []
    if not fit.expected - max(limits.slope_below, chance) <= slope <= max(limits.slope_above, fit.expected + chance):
        faults.append(f"the slope is {slope:.2f} ± {se:.2f}, where {fit.expected:.2f} is expected")
    if r2 <= fit.r2_of_parents:
        faults.append(f"R² is {r2:.2f}, and that of the parent average {fit.r2_of_parents:.2f}")
    reason = ", and ".join(faults) or "the slope is as expected, and R² is above that of the parent average"
    numbers = slope, se, fit.expected, limits.slope_below
    return Verdict("fail" if faults else "pass", reason, fit.sires, *numbers, (r2, fit.r2_of_parents))


def not_made(test: str, limits: Limits, *, has_further_records: bool) -> Verdict:
    needs = {
        "I": f"sires of different years, each with {limits.progeny} progeny that have first records",
        "II": f"sires, each with {limits.progeny} progeny, recorded over several years",
        "III": f"sires with {limits.progeny} progeny before the cut-off, and some with more after it",
        "GEBV": f"genotyped sires with no progeny before the cut-off, and an EDC of {limits.edc:g} after it",
    }
    if test == "I" and not has_further_records:
        return Verdict("not tested", "the trait has only first records, or none")
    return Verdict("not tested", f"it needs {FEWEST_SIRES} or more {needs[test]}")


def report(row: TestRow, found: Findings) -> None:
    name = f"{row['trait']}: test {row['test']}"
    if row["verdict"] == "fail":
        remedy = "Look for an effect that the model lacks, such as age or year."
        found.warn("validation-test-failed", f"{name} fails: {row['reason']}. {remedy}")
    elif row["verdict"] != "pass":
        found.warn("validation-left-out", f"{name} is not made: {row['reason']}.")


def _by_chance(limits: Limits, se: float) -> float:
    return float(-scipy.special.ndtri(limits.significance / 2) * np.nan_to_num(se))
