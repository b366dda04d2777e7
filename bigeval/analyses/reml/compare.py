"""The likelihood ratio test between two results."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bigeval.errors import InputError, some_of
from bigeval.job.variances import SLOPES, is_residual
from bigeval.results.summary_file import read_summary
from bigeval.summary import RemlSummary, Summary


class RatioTest(NamedTuple):
    statistic: float  # the difference of -2logL
    degrees_of_freedom: int
    p_value: float
    on_boundary: bool  # the smaller model lacks one variance, and the p-value is that of the mixture
    mc_se: float  # of the statistic; 0 when both fits are exact


def likelihood_ratio_test(one: Any, other: Any) -> RatioTest:
    """Test the smaller of two nested [reml] fits against the larger. Each is a results folder or a `Results`.

    Where the larger model adds one variance, with any covariances of its own, zero lies on the boundary and the
    reference is an equal mixture of chi-squares (Stram and Lee 1994). With several it is conservative.
    """
    from scipy.special import chdtrc

    small, large = sorted(map(_summary, (one, other)), key=lambda summary: summary["reml"]["estimated"])
    if any(small["reml"][key] != large["reml"][key] for key in ("data_key", "degrees_of_freedom")):
        raise InputError(
            "The two runs differ in their records, traits or fixed effects, so their restricted likelihoods cannot "
            "be compared. Change only the random terms, [residual] or what is held.",
            code="fits-not-comparable",
        )
    freedom = large["reml"]["estimated"] - small["reml"]["estimated"]
    if not freedom:
        raise InputError(
            "The two models have equally many parameters, so neither is nested. Compare their AIC.",
            code="fits-not-comparable",
        )
    if lacking := sorted(_rows(small) - _rows(large)):
        raise InputError(
            f"The larger model lacks {some_of(lacking)}, so they are not nested. Compare their AIC.",
            code="fits-not-comparable",
        )
    statistic = (small["minus_2_log_l"] or 0.0) - (large["minus_2_log_l"] or 0.0)
    error = _sampling_error(small["reml"], large["reml"])
    if statistic < -0.01 - 4 * error:
        raise InputError(
            f"The larger model fits worse, by {-statistic:.4g}, so they are not nested. Compare their AIC.",
            code="fits-not-comparable",
        )
    statistic = max(statistic, 0.0)
    on_boundary = len(_rows(large) - _rows(small)) == 1
    p_value = chdtrc(freedom, statistic)
    if on_boundary:
        p_value = (p_value + (chdtrc(freedom - 1, statistic) if freedom > 1 else statistic == 0)) / 2
    return RatioTest(statistic, freedom, float(p_value), on_boundary, error)


def _summary(results: Any) -> Summary:
    is_folder = isinstance(results, str | os.PathLike)
    summary = read_summary(Path(results)) if is_folder else getattr(results, "summary", None)
    name = os.fspath(results) if is_folder else "One of the results"
    if not summary or not summary.get("reml"):
        raise InputError(
            f"{name} holds no REML fit. Give the results of a job with a [reml] section.", code="fits-not-comparable"
        )
    if summary["psi"]:
        raise InputError(
            f"{name} is a penalized fit, for which the test does not hold. Run it without the penalty.",
            code="fits-not-comparable",
        )
    if not summary["reml"]["converged"] or (summary["reml"]["parameters"] and not summary["reml"]["rounds"]):
        raise InputError(
            f"{name} did not converge, so its likelihood is no maximum. Raise [reml] max_rounds.",
            code="fits-not-comparable",
        )
    return summary


def _rows(summary: Summary) -> set[str]:
    """Name the random effects, whichever matrix they stand in."""
    labels = summary["variance_labels"]
    kept = [name for name in labels if name != SLOPES and not is_residual(name)]
    return {label for name in kept for label in labels[name]}


def _sampling_error(small: RemlSummary, large: RemlSummary) -> float:
    """Runs with one seed share their draws as far as their equations agree, so the samples are paired."""
    one, other = (np.array(fit.get("minus_2_log_l_samples", [0.0])) for fit in (small, large))
    if len(one) == len(other) > 1:
        return float(np.std(one - other, ddof=1) / np.sqrt(len(one)))
    return math.hypot(*(fit.get("minus_2_log_l_mc_se", 0.0) for fit in (small, large)))
