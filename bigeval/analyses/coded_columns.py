"""A column of the records or of the pedigree, as codes and their labels, and the codes of named animals."""

import contextlib
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from bigeval.analyses.study import Study
from bigeval.data import tables
from bigeval.data.ingest.birth_order import report_birth_order
from bigeval.data.ingest.sources import Input
from bigeval.data.store.dataset import CHUNK
from bigeval.data.store.labels import UNKNOWN, LabelCoder
from bigeval.data.tables.arrays import from_numpy, string_array, to_mask
from bigeval.data.tables.dates import BadDate, Dates
from bigeval.data.tables.header import fold
from bigeval.findings import Findings
from bigeval.job.factors import ANIMALS, Factor
from bigeval.job.sections import DateOrder

MOST_YEARS = 500


def find_animals(study: Study, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Return a flag for each animal, and the names that none has."""
    wanted, flags, found = string_array(names), [], set()
    for labels in study.problem.dataset.label_batches(ANIMALS):
        listed = pc.is_in(labels, value_set=wanted)
        flags.append(to_mask(listed))
        found.update(labels.filter(listed).to_pylist())
    return np.concatenate(flags), [name for name in dict.fromkeys(names) if name not in found]


def name_animals(study: Study, animals: np.ndarray) -> list[str]:
    names, first = np.empty(len(animals), object), 0
    for labels in study.problem.dataset.label_batches(ANIMALS):
        inside = (first <= animals) & (animals < first + len(labels))
        names[inside] = labels.take(from_numpy(animals[inside] - first)).to_pylist()
        first += len(labels)
    return names.tolist()


def highest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the animals with the highest values, highest first, without NaN."""
    best = np.empty(0, np.int64)
    for start in range(0, len(values), CHUNK):
        floor = values[best[-1]] if len(best) == count else -np.inf
        best = np.append(best, start + np.flatnonzero(values[start : start + CHUNK] > floor))
        best = best[np.argsort(-values[best], kind="stable")[:count]]
    return best


def record_column(study: Study, column: str) -> tuple[Factor, list[str]]:
    factor = study.design.model.factor((column,))
    return factor, study.problem.dataset.labels(factor.level_set).to_pylist()


def years_of_labels(
    study: Study, key: str, column: str, labels: list[str], order: DateOrder | None, found: Findings
) -> np.ndarray:
    with reading_dates(study, column, key):
        dates = Dates(labels, order)
        years = dates.years()
    if not 0 < len(np.unique(years)) <= MOST_YEARS:
        problem = f"the column '{column}' holds {len(np.unique(years)):,} years. Name one with 1 to {MOST_YEARS}."
        raise study.fault(key, problem)
    found.extend(dates.notes(column))
    return years


def pedigree_column(study: Study, column: str, key: str) -> tuple[np.ndarray, list[str]]:
    """Return each animal's code, UNKNOWN if it has no value. The store keeps only parents, so the file is read."""
    dataset, settings = study.problem.dataset, study.job.settings.pedigree
    if dataset.pedigree is None:
        raise study.fault(key, "this names a column of the pedigree, and the job uses none. Remove it.")
    source = Input.of(study.job, "pedigree")
    table, (animal, *_) = tables.open_pedigree(
        source.source,
        source.options,
        animal=settings.animal,
        sire=settings.sire,
        dam=settings.dam,
        extra=[column, *settings.group_by],
        third="mgs" if settings.kind == "sire-mgs" else "dam",
    )
    count = dataset.level_count(ANIMALS)
    animals, values = LabelCoder.of(dataset.label_batches(ANIMALS), count), LabelCoder()
    codes = np.full(count, UNKNOWN, np.int32)
    for batch in table.batches(list(dict.fromkeys([animal, column])), []):
        rows = animals.encode(batch.text[animal], insert=False)
        coded = values.encode(batch.text[column])
        known = np.flatnonzero((rows >= 0) & (coded >= 0))
        rows, coded = rows[known], coded[known]
        codes[rows] = np.where(codes[rows] == UNKNOWN, coded, codes[rows])
        for at in np.flatnonzero(codes[rows] != coded)[:1]:
            place = table.locate([batch.first_row + known[at]])[0]
            problem = f"{place}: another row gives '{batch.text[animal][known[at]]}' another {column}. Keep one."
            raise study.fault(key, problem)
    return codes, values.labels().to_pylist()


def birth_years(
    study: Study, column: str, key: str, order: DateOrder | None, found: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Return the years that there are, and each animal's place among them, or their number if it has none."""
    codes, labels = pedigree_column(study, column, key)
    years, places = np.unique(years_of_labels(study, key, column, labels, order, found), return_inverse=True)
    return years, np.append(places, len(years)).astype(np.int16)[codes]


def check_birth_order(study: Study, column: str, codes: np.ndarray, labels: list[str], found: Findings) -> None:
    """For a column that the job calls dates of birth, unless the import has checked it."""
    dataset = study.problem.dataset
    assert dataset.pedigree
    if fold(column) not in map(fold, dataset.pedigree.facts.get("birth_columns", ())):
        parents = [dataset.pedigree.read_array(role) for role in ("sire", "dam")]

        def names(animals: np.ndarray) -> list[str]:
            return dataset.labels(ANIMALS).take(from_numpy(animals)).to_pylist()

        report_birth_order(column, codes[: len(parents[0])], labels, parents, names, found)


@contextlib.contextmanager
def reading_dates(study: Study, column: str, key: str) -> Iterator[None]:
    try:
        yield
    except BadDate as error:
        raise study.fault(key, f"the column '{column}' {error}", code="dates-unreadable") from None
