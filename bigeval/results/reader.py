"""Reads a table of results back, a batch at a time, from Parquet or CSV."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

TEXT, NUMBER, COUNT, FLAG = pa.string(), pa.float64(), pa.int64(), pa.bool_()
CODED = pa.dictionary(pa.int32(), TEXT)
_BATCH_ROWS = 1 << 17
_BLOCK_BYTES = 8 << 20  # twice the longest line of an input file
_GUARDED_FORMULA = r"(?s)^'([=@\t\r]|[+-].*[^0-9.])"


def read_batches(path: Path, columns: Mapping[str, pa.DataType], *, may_lack: bool = False) -> Iterator[pa.RecordBatch]:
    """Yield the columns in the types asked for. With `may_lack`, one that the table lacks is all null.

    Raises:
        OSError, KeyError or pa.ArrowException, if the file is not as bigeval wrote it.
    """
    for batch in _from_csv(path, columns, may_lack) if path.suffix == ".csv" else _from_parquet(path, columns):
        absent = set(columns) - set(batch.schema.names) if may_lack else ()
        arrays = [
            pa.nulls(len(batch), kind) if name in absent else batch[name].cast(kind) for name, kind in columns.items()
        ]
        yield pa.record_batch(arrays, names=list(columns))


def read_table(path: Path, columns: Mapping[str, pa.DataType], *, may_lack: bool = False) -> pa.Table:
    return pa.Table.from_batches(read_batches(path, columns, may_lack=may_lack), pa.schema(columns))


def _from_parquet(path: Path, columns: Mapping[str, pa.DataType]) -> Iterator[pa.RecordBatch]:
    coded = [name for name, kind in columns.items() if kind == CODED]
    with pq.ParquetFile(path, read_dictionary=coded, pre_buffer=False) as file:
        present = [name for name in columns if name in file.schema_arrow.names]
        # Arrow keeps what it has read for as long as one iterator lives.
        for group in range(file.num_row_groups):
            yield from file.iter_batches(_BATCH_ROWS, [group], present, use_threads=False)


def _from_csv(path: Path, columns: Mapping[str, pa.DataType], may_lack: bool) -> Iterator[pa.RecordBatch]:
    types = {name: TEXT if kind == CODED else kind for name, kind in columns.items()}
    options = {
        "read_options": pyarrow.csv.ReadOptions(block_size=_BLOCK_BYTES, use_threads=False),
        "parse_options": pyarrow.csv.ParseOptions(newlines_in_values=True),
        "convert_options": pyarrow.csv.ConvertOptions(
            column_types=types, include_columns=list(columns), include_missing_columns=may_lack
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
