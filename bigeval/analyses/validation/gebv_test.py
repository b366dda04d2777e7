"""The test of genomic breeding values of Mäntysaari, Liu and VanRaden (2010).

Sires with no progeny before the cut-off have their later daughter yield deviations regressed on their early genomic
values, and on the average of their parents' early conventional values.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from bigeval.analyses.deviations.sums import ProgenySums
from bigeval.analyses.study import Study
from bigeval.analyses.validation.sires import Sires
from bigeval.analyses.validation.trend_tests import slope_weights
from bigeval.mme.problem import Problem
from bigeval.relationship.pedigree import Pedigree


class Regression(NamedTuple):
    slope: float
    se: float
    r2: float


class GenomicFit(NamedTuple):
    sires: int
    genomic: Regression
    expected: float
    r2_of_parents: float


def parent_averages(sires: Sires, pedigree: Pedigree, problem: Problem, x: np.ndarray) -> np.ndarray:
    parents = pedigree.sire[sires.rows], pedigree.dam[sires.rows]
    sire, dam = (sires.subject.values(problem.design.blocks[0], x, rows)[:, sires.at] for rows in parents)
    return 0.5 * sire + pedigree.dam_share * dam


def fit_young_sires(
    study: Study, sires: Sires, sums: ProgenySums, early: np.ndarray, averages: np.ndarray, least_edc: float
) -> GenomicFit | None:
    dyd, edc = (each[:, sires.at] for each in sums.deviations_and_edc(sires.rows))
    is_young = (sires.early == 0) & (edc >= least_edc)
    is_genotyped = np.isin(sires.rows, study.animal_block.groups + study.problem.genotyped().codes)
    chosen, ratio = is_young & is_genotyped, sires.subject.ratios(study)[sires.at]
    y, weights = sires.subject.scale * dyd[chosen], (edc / (edc + ratio))[chosen]
    genomic, of_parents = (regression(y, each[chosen], weights) for each in (early, averages))
    if not genomic:
        return None
    expected = expected_slope(sires.values(study.problem, study.x)[is_young], is_genotyped[is_young], genomic.r2)
    return GenomicFit(len(y), genomic, expected, of_parents.r2 if of_parents else 0.0)


def regression(y: np.ndarray, on: np.ndarray, weights: np.ndarray) -> Regression | None:
    if (k := slope_weights(on, weights)) is None:
        return None
    y, on = (each - np.average(each, weights=weights) for each in (y, on))
    slope = float(k @ y)
    left = weights @ (y - slope * on) ** 2
    return Regression(
        slope, float(np.sqrt(left / (len(y) - 2) / (weights @ on**2))), float(1 - left / (weights @ y**2))
    )


def expected_slope(candidates: np.ndarray, is_genotyped: np.ndarray, r2: float) -> float:
    """Where the better sires were genotyped, their selection lowers the slope. It is taken as truncation."""
    intensity = (candidates[is_genotyped].mean() - candidates.mean()) / (candidates.std() or 1.0)
    if not 1e-3 < intensity < 4:
        return 1.0
    point = scipy.optimize.brentq(lambda x: np.sqrt(2 / np.pi) / scipy.special.erfcx(x / np.sqrt(2)) - intensity, -5, 5)
    lost = intensity * (intensity - point)  # the share of the variance
    before = r2 / (1 - lost + lost * r2)
    return float((1 - lost) / (1 - lost * before))
