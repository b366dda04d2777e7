"""The three tests of genetic trend of Boichard et al. (1995), with standard errors that are exact under the model.

Tests I and III are linear functions of the sires' change from a part of the records to all of them. Their variance is
the difference of that function's two prediction error variances.
"""

from typing import NamedTuple

import numpy as np

from bigeval.analyses.fitted_records import fitted_records
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import TraitRecords, trait_records
from bigeval.analyses.validation.sires import Sires, sires_of
from bigeval.analyses.validation.young import Split
from bigeval.mme.design import effect_table
from bigeval.mme.fitted import collect
from bigeval.mme.problem import Problem
from bigeval.relationship.pedigree import Pedigree
from bigeval.relationship.single_step import pedigree_of

FEWEST_SIRES = 5
_LEAST_GAIN = 0.02  # of reliability. A sire with no new progeny still moves with his relatives


class Contrast(NamedTuple):
    sires: Sires
    weights: np.ndarray  # 0 for those that are left out
    tested: int  # sires
    partial: float  # its value from a part of the records

    def fill(self, row: np.ndarray, problem: Problem) -> None:
        self.sires.fill(self.weights, row, problem)


def slope_weights(of: np.ndarray, weights: np.ndarray, *beside: np.ndarray) -> np.ndarray | None:
    """Return the weights of the values in a weighted regression's coefficient, or None if it cannot be told."""
    others, roots = np.column_stack([np.ones(len(of)), *beside]), np.sqrt(weights)
    if np.count_nonzero(weights) < FEWEST_SIRES:
        return None
    of = of - np.average(of, weights=weights)
    left = of - others @ np.linalg.lstsq(others * roots[:, None], of * roots)[0]
    return weights * left / spread if (spread := weights @ left**2) > 1e-9 * weights.sum() else None


def of_first_records(sires: Sires, born: np.ndarray, least: int, values: np.ndarray) -> Contrast | None:
    """Test I: the regression on the year of birth."""
    chosen = (sires.first >= least) & ~np.isnan(born)
    weights = slope_weights(np.nan_to_num(born), chosen.astype(float))
    return None if weights is None else Contrast(sires, weights, int(chosen.sum()), float(weights @ values))


def of_later_progeny(sires: Sires, ratio: float, least: int, values: np.ndarray) -> Contrast | None:
    """Test III: δ in new = a + b old + δ t. `ratio` is the number of progeny that give a reliability of a half."""
    gains = sires.progeny / (sires.progeny + ratio) - sires.early / (sires.early + ratio)
    chosen = sires.early >= least
    weights = slope_weights(sires.lateness, chosen / (gains + _LEAST_GAIN), values)
    return None if weights is None else Contrast(sires, weights, int(chosen.sum()), float(weights @ values))


class WithinSires:
    """Test II: the regression of the progeny's deviations on the year of the record, within sires.

    With c its weights on the records, it is the prediction of t = 2 c' (e + m), where m are the progeny's Mendelian
    terms. So its variance is that of t, less the prediction error variance.
    `fill` writes the function that has this error, and sets `estimate` and `variance`.
    """

    def __init__(self, study: Study, sires: Sires, split: Split, least: int) -> None:
        self._study, self.sires, self._split = study, sires, split
        genetic, _, residual = sires.subject.variances(study)
        self._genetic, self._residual = genetic[sires.at, sires.at], residual[sires.at]
        self._rows = sires.rows[sires.progeny >= least]
        self.count, self.estimate, self.variance = len(self._rows), np.nan, np.nan

    @property
    def _pedigree(self) -> Pedigree:
        pedigree = pedigree_of(self._study.relationships()[0])
        assert pedigree
        return pedigree

    def fill(self, row: np.ndarray, problem: Problem) -> None:
        study, pedigree, subject, trait = self._study, self._pedigree, self.sires.subject, self.sires.trait
        weights, (totals, means, squares) = self._weights(), np.zeros((3, self.count + 1))
        for records in trait_records(problem, trait):
            _, places, years, own = self._placed(records, weights)
            for sums, values in ((totals, own), (means, own * years), (squares, own * years**2)):
                sums += np.bincount(places, values, len(sums))
        means /= np.maximum(totals, np.finfo(float).tiny)
        if not (spread := squares.sum() - totals @ means**2) > 1e-9 * totals.sum():
            return
        effects = effect_table([each for each in problem.design.effects if each.trait == trait])
        mendelian, self.estimate, self.variance = np.zeros((problem.design.blocks[0].rows + 1, 1)), 0.0, 0.0
        for fitted in fitted_records(problem, study.x):
            rows, places, years, own = self._placed(TraitRecords(problem.design, fitted.columns, fitted.rows), weights)
            c = np.zeros(fitted.seen.shape)
            c[trait] = 2 * fitted.seen[trait] * own * (years - means[places]) / spread
            self.estimate += c[trait] @ fitted.residuals[trait]
            self.variance += c[trait] ** 2 @ fitted.residual_variances(trait)
            collect(fitted.chunk, effects, c, row)
            # The sire's own share cancels, and an unknown dam's goes to the spare row.
            for animals, share in (
                () if subject.is_sire_model else ((rows, 1.0), (pedigree.dam[rows], -pedigree.dam_share))
            ):
                np.add.at(mendelian[:, 0], animals, share * c[trait])
        h, block, relationship = mendelian[:-1], problem.design.blocks[0], study.relationships()[0]
        assert relationship
        self.variance += self._genetic * float(h[:, 0] @ relationship.multiply(h)[:, 0])
        for column in np.flatnonzero(loads := subject.loads[self.sires.at]):
            self.estimate += loads[column] * float(h[:, 0] @ block.of(study.x)[:, column])
            block.of(row)[:, column] -= loads[column] * h[:, 0]

    def _weights(self) -> np.ndarray:
        """Return the weight of a record of each animal. Its records have its Mendelian term in common."""
        counts, subject = np.zeros(self._pedigree.size + 1, np.float32), self.sires.subject
        for records in () if subject.is_sire_model else trait_records(self._study.problem, self.sires.trait):
            np.add.at(counts, sires_of(records, subject, self._pedigree)[0], np.float32(1))
        counts *= 0.5 * self._genetic / self._residual
        counts += 1
        return np.reciprocal(counts, out=counts)

    def _placed(self, records: TraitRecords, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each record's animal, its sire's place, its year and its weight. That is 0 if it is left out."""
        rows, sires = sires_of(records, self.sires.subject, self._pedigree)
        places, years = np.searchsorted(self._rows, sires), self._split.years[records.codes(self._split.early[0])]
        kept = (np.append(self._rows, -2)[places] == sires) & ~np.isnan(years)
        return (
            rows,
            places,
            np.nan_to_num(years - np.nanmin(self._split.years)).astype(float),
            weights[rows] * kept.astype(float),
        )
