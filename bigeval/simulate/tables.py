"""Writes cohorts to the pedigree, records and true values, a block of rows at a time."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv
import pyarrow.parquet as parquet

from bigeval.simulate.breeding import FIRST_HERD_MARK, Architecture, Cohort

PEDIGREE, TRUE_VALUES, JOB = "pedigree.csv", "true_values.parquet", "job.toml"

_BLOCK_ROWS = 1 << 17


def write_tables(
    cohorts: Iterable[Cohort],
    architecture: Architecture,
    records_of: Callable[[Cohort], Iterable[pa.Table]],
    records_file: Path,
) -> None:
    """Write the records to `records_file`, and the pedigree and true values beside it."""
    schema = _true_values_schema(architecture)
    with (
        pa.OSFile(str(records_file.with_name(PEDIGREE)), "wb") as pedigree,
        pa.OSFile(str(records_file), "wb") as records,
        parquet.ParquetWriter(records_file.with_name(TRUE_VALUES), schema, use_dictionary=["term", "trait"]) as truth,
    ):
        for cohort in cohorts:
            for rows in blocks(cohort):
                ids = animal_ids(cohort.tag[rows])
                parents = {"sire": animal_ids(cohort.sire[rows]), "dam": animal_ids(cohort.dam[rows])}
                append_csv(pedigree, pa.table({"id": ids, **parents, "birth_year": np.full(len(ids), cohort.year)}))
                for table in true_values(ids, cohort.genetic[rows], architecture):
                    truth.write_table(table)
            for table in records_of(cohort):
                append_csv(records, table)


def blocks(cohort: Cohort) -> Iterator[slice]:
    return (slice(start, start + _BLOCK_ROWS) for start in range(0, len(cohort.tag), _BLOCK_ROWS))


def animal_ids(tags: np.ndarray) -> pa.Array:
    """Return IDs as on an ear tag: a country, the herd's mark and a number within the herd; or 0."""
    return pc.if_else(tags > 0, prefixed("UK", tags), "0")


def herd_names(prefix: str, herd: np.ndarray) -> pa.Array:
    return prefixed(prefix, herd + FIRST_HERD_MARK)


def sexes(male: np.ndarray) -> pa.Array:
    return pc.if_else(male, "M", "F")


def prefixed(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def true_values(ids: pa.Array, genetic: np.ndarray, architecture: Architecture) -> Iterator[pa.Table]:
    effects = [("animal", trait) for trait in architecture.traits]
    if architecture.maternal:
        effects.append(("maternal", architecture.traits[0]))
    for degree, ((term, trait), values) in enumerate(zip(effects, genetic.T, strict=True)):
        columns = [ids, pa.repeat(term, len(ids)), pa.repeat(trait, len(ids)), pa.array(values)]
        columns += [np.full(len(ids), degree, np.int32)] * architecture.is_curve
        yield pa.table(columns, schema=_true_values_schema(architecture))


def _true_values_schema(architecture: Architecture) -> pa.Schema:
    columns = {"animal": "string", "term": "string", "trait": "string", "true_value": "double"}
    return pa.schema(columns | {"coefficient": "int32"} if architecture.is_curve else columns)


def append_csv(file: pa.NativeFile, table: pa.Table) -> None:
    if file.tell() == 0:
        # Arrow would put the header in quotes.
        file.write(",".join(table.column_names).encode() + b"\n")
    csv.write_csv(table, file, csv.WriteOptions(include_header=False, batch_size=1 << 14, quoting_style="none"))
