"""The year of each record and of each animal."""

from dataclasses import dataclass

import numpy as np

from bigeval.analyses.coded_columns import check_birth_order, pedigree_column, record_column, years_of_labels
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import TraitRecords, own_effect
from bigeval.errors import counted
from bigeval.findings import MANY, Findings
from bigeval.job.factors import Factor
from bigeval.job.sections import Trends

NO_YEAR = -1


@dataclass(frozen=True)
class Years:
    """Elsewhere a year is its place in `values`."""

    values: np.ndarray
    factor: Factor | None  # of the records
    of_code: np.ndarray  # one longer than the factor's levels, so that an unknown code finds NO_YEAR
    of_animal: np.ndarray | None

    def __len__(self) -> int:
        return len(self.values)

    def of_records(self, records: TraitRecords, trait: int) -> np.ndarray:
        if self.factor:
            return self.of_code[records.codes(self.factor)]
        own = own_effect(records.design, trait)
        assert own and self.of_animal is not None
        animals = records.levels(own)
        return np.where(animals >= 0, self.of_animal[animals], NO_YEAR)

    def sums(self, years: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(years + 1, values, len(self) + 1)[1:]


def read_years(study: Study, settings: Trends) -> Years:
    found, factor, codes = Findings(), None, None
    recorded = born = np.zeros(0, np.int64)

    if settings.by:
        factor, labels = record_column(study, settings.by)
        recorded = years_of_labels(study, "trends.by", settings.by, labels, settings.date_order, found)
    if settings.born:
        codes, labels = pedigree_column(study, settings.born, "trends.born")
        born = years_of_labels(study, "trends.born", settings.born, labels, settings.date_order, found)
        check_birth_order(study, settings.born, codes, labels, found)
        if undated := int((codes < 0).sum()):
            message = f"The trends leave out {counted(undated, 'animal')} with no {settings.born}."
            found.tell("undated", message, loudly=undated > MANY * len(codes))
    values = np.union1d(recorded, born)
    of_code, of_birth = (
        np.append(np.searchsorted(values, each), NO_YEAR).astype(np.int16) for each in (recorded, born)
    )
    study.found.publish(found)
    return Years(values, factor, of_code, None if codes is None else of_birth[codes])
