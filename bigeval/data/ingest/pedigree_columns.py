"""Checks columns that were taken as animal, sire and dam only for their order, against what they hold."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.data import tables
from bigeval.data.store.labels import known_animals
from bigeval.data.tables.arrays import from_numpy, to_mask
from bigeval.errors import InputError
from bigeval.job.column_names import role_of

_MOST_COLUMNS, _FEWEST_ROWS, _FEWEST_PARENTS = 12, 10, 3


def check_columns(table: tables.Table, columns: tuple[str, str, str], guessed: list[int]) -> None:
    """`guessed` are the places in `columns` that no name settled. The first batch of rows is the evidence."""
    names = [name for name in table.columns if name][:_MOST_COLUMNS]
    try:
        batch = next(table.batches(names, []))
    except InputError:
        return  # of a column that is not used, or else met again when the rows are read
    if batch.size < _FEWEST_ROWS:
        return
    known = {name: text.filter(from_numpy(known_animals(text))) for name, text in batch.text.items()}
    distinct = {name: text.unique() for name, text in known.items()}

    def has_rows(name: str, animals: str) -> float:
        """Return the share of a column's values that are animals."""
        return float(to_mask(pc.is_in(distinct[name], value_set=distinct[animals])).sum()) / max(len(distinct[name]), 1)

    def holds_parents(name: str, animals: str) -> bool:
        repeats = _FEWEST_PARENTS <= len(distinct[name]) < len(known[name]) < batch.size  # founders' are unknown
        return (
            repeats and role_of(name) != "other" and has_rows(name, animals) >= 0.5 and not _counts_up(distinct[name])
        )

    if not set(columns) <= set(names):
        return
    animal, others = columns[0], [name for name in names if name not in columns]
    repeats = len(distinct[animal]) < 0.5 * batch.size
    for name in (name for name in names if 0 in guessed and name != animal and len(distinct[name]) == batch.size):
        parents = (other for other in names if other != name and len(distinct[other]) >= _FEWEST_PARENTS)
        is_referred_to = any(has_rows(other, name) >= 0.5 for other in parents if len(distinct[other]) < batch.size)
        if (repeats or name in columns) and is_referred_to and role_of(name) != "other":
            raise _refusal(
                table, f"'{name}' has another value in every row, and other columns hold those", "animal", name
            )
    for slot in (slot for slot in guessed if slot):
        taken = columns[slot]
        is_class = len(known[taken]) == batch.size and (not has_rows(taken, animal) or len(distinct[taken]) <= 2)
        for name in (name for name in others if is_class and holds_parents(name, animal)):
            problem = f"'{taken}' is never unknown and holds hardly any animal, and '{name}' holds animals"
            raise _refusal(table, problem, ("sire", "dam")[slot - 1], name)


def _counts_up(labels: pa.Array) -> bool:
    """Herds or generations 1, 2, 3 are also the IDs of numbered animals."""
    found = labels.to_pylist()
    return all(map(str.isdecimal, found)) and np.ptp([float(each) for each in found]) < len(found)


def _refusal(table: tables.Table, problem: str, role: str, name: str) -> InputError:
    remedy = "Name the columns in [pedigree] animal, sire and dam."
    if not table.has_header:
        for place, column in enumerate(table.columns[:_MOST_COLUMNS], 1):
            problem = problem.replace(f"'{column}'", f"column {place}")
        name = f"column {table.columns.index(name) + 1}"
        remedy = "Name the columns in their order, with id, sire and dam among them, in [format.pedigree] columns."
    return InputError(
        f"{table.name}: the first three columns do not look like animal, sire and dam: "
        f"{problem}, so the {role} may be in '{name}'. {remedy}",
        code="layout-unclear",
    )
