"""Shortcuts shared by the tests of bigeval.data.tables."""

import math

from bigeval.data.tables import ReadOptions, open_pedigree, open_table


def saved(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def rows_of(table, text, numbers=()):
    """Return all rows as tuples, with None for a missing value of either kind."""
    rows = []
    for batch in table.batches(text, numbers):
        assert batch.first_row == len(rows)
        columns = [batch.text[name].to_pylist() for name in text]
        columns += [[None if math.isnan(x) else x for x in batch.numbers[name].tolist()] for name in numbers]
        rows += zip(*columns, strict=True)
        assert batch.first_row + batch.size == len(rows)
    return rows


def read(source, text=("id",), numbers=("y",), **options):
    return rows_of(open_table(source, ReadOptions("records", **options), [*text, *numbers]), text, numbers)


def pedigree(source, animal=None, sire=None, dam=None, third="dam", **options):
    table, names = open_pedigree(
        source, ReadOptions("pedigree", **options), animal=animal, sire=sire, dam=dam, third=third
    )
    return rows_of(table, names)
