"""The years of the records, and the window of recent ones over which a trait is measured."""

from dataclasses import dataclass, replace

import numpy as np

from bigeval.analyses.coded_columns import record_column, years_of_labels
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import trait_records
from bigeval.findings import Findings
from bigeval.job.sections import Connectedness

UNDATED = -1


@dataclass(frozen=True)
class Window:
    """Elsewhere a year is its place in `years`."""

    slot: int
    years: np.ndarray
    of_code: np.ndarray  # one longer than the column's levels, so that an unknown code finds UNDATED
    first: int = UNDATED  # without `recent`, even the undated records count
    last: int = UNDATED
    length: int = 0  # in years of the calendar

    @property
    def leaves_out(self) -> bool:
        return self.first != UNDATED

    def holds(self, codes: np.ndarray) -> np.ndarray:
        return (self.of_code >= self.first).take(codes)

    def of_trait(self, study: Study, trait: int, recent: int | None) -> "Window":
        """A trait's window ends with its own last year."""
        factor = study.design.slots[self.slot]
        last = max(int(self.of_code[records.codes(factor)].max()) for records in trait_records(study.problem, trait))
        if last == UNDATED:
            name = study.design.model.traits[trait].name
            raise study.fault("connectedness.by", f"no record of {name} has a {factor.columns[0]}. Fill it in.")
        first = int(np.searchsorted(self.years, self.years[last] - recent, "right")) if recent else UNDATED
        return replace(self, first=first, last=last, length=recent or 0)


def read_years(study: Study, settings: Connectedness) -> Window | None:
    if settings.by is None:
        return None
    found, (factor, labels) = Findings(), record_column(study, settings.by)
    years = years_of_labels(study, "connectedness.by", settings.by, labels, settings.date_order, found)
    study.found.publish(found)
    values, places = np.unique(years, return_inverse=True)
    return Window(study.design.slots.index(factor), values, np.append(places, UNDATED).astype(np.int16))
