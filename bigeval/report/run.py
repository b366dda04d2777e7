"""A finished run as the report sees it: the summary, and the tables a batch at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from bigeval.data.tables.arrays import string_array

TEXT, NUMBER, FLAG = pa.string(), pa.float64(), pa.bool_()
CODED = pa.dictionary(pa.int32(), TEXT)
_BATCH_ROWS = 1 << 17
_BLOCK_BYTES = 8 << 20  # twice the longest line of an input file
_GUARDED_FORMULA = r"(?s)^'([=@\t\r]|[+-].*[^0-9.])"


@dataclass(frozen=True)
class Run:
    folder: Path
    summary: Mapping[str, Any]

    @property
    def traits(self) -> list[str]:
        return list(self.summary["counts"]["traits"])

    def file(self, table: str) -> str:
        """Return the name of a table's file, or nothing if the run has no such table."""
        return next((name for name in self.summary["files"] if name in (f"{table}.parquet", f"{table}.csv")), "")

    def batches(
        self, table: str, columns: Mapping[str, pa.DataType], where: Mapping[str, str] | None = None
    ) -> Iterator[pa.RecordBatch]:
        """Yield the columns in the types asked for. One that the table lacks is all null."""
        path = self.folder / self.file(table)
        read = _from_csv if path.suffix == ".csv" else _from_parquet
        for batch in read(path, {**columns, **dict.fromkeys(where or {}, TEXT)}):
            for name, value in (where or {}).items():
                batch = batch.filter(pc.equal(batch[name], string_array([value])[0]))
            if batch.num_rows:
                names = batch.schema.names
                arrays = [
                    batch[name].cast(kind) if name in names else pa.nulls(batch.num_rows, kind)
                    for name, kind in columns.items()
                ]
                yield pa.record_batch(arrays, names=list(columns))

    def rows(
        self, table: str, columns: Mapping[str, pa.DataType], most: int, where: Mapping[str, str] | None = None
    ) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = []
        for batch in self.batches(table, columns, where):
            rows += batch.slice(0, most - len(rows)).to_pylist()
            if len(rows) == most:
                break
        return rows


def _from_parquet(path: Path, columns: Mapping[str, pa.DataType]) -> Iterator[pa.RecordBatch]:
    coded = [name for name, kind in columns.items() if kind == CODED]
    with pq.ParquetFile(path, read_dictionary=coded, pre_buffer=False) as file:
        present = [name for name in columns if name in file.schema_arrow.names]
        # Arrow keeps what it has read for as long as one iterator lives.
        for group in range(file.num_row_groups):
            yield from file.iter_batches(_BATCH_ROWS, [group], present, use_threads=False)


def _from_csv(path: Path, columns: Mapping[str, pa.DataType]) -> Iterator[pa.RecordBatch]:
    types = {name: TEXT if kind == CODED else kind for name, kind in columns.items()}
    options = {
        "read_options": pyarrow.csv.ReadOptions(block_size=_BLOCK_BYTES, use_threads=False),
        "parse_options": pyarrow.csv.ParseOptions(newlines_in_values=True),
        "convert_options": pyarrow.csv.ConvertOptions(
            column_types=types, include_columns=list(columns), include_missing_columns=True
        ),
    }
    with pyarrow.csv.open_csv(path, **options) as reader:
        for batch in reader:
            arrays = [_restored(batch[name], kind) for name, kind in columns.items()]
            yield pa.record_batch(arrays, names=list(columns))


def _restored(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """Take off the apostrophe that keeps a spreadsheet from running the text."""
    if column.type == TEXT and pc.any(pc.starts_with(column, "'")).as_py():
        column = pc.replace_substring_regex(column, _GUARDED_FORMULA, r"\1", max_replacements=1)
    return column.dictionary_encode() if kind == CODED else column
