"""Reads tables whose columns have names and types: Parquet files, and Arrow, pandas and Polars tables."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bigeval.data.tables.arrays import string_array
from bigeval.data.tables.cells import cell_text
from bigeval.data.tables.header import PADDING, NamedColumns
from bigeval.data.tables.options import ReadOptions
from bigeval.data.tables.part import Chunk, Layout, Part
from bigeval.errors import InputError
from bigeval.findings import Finding

_CHUNK_ROWS = 1 << 17
_TEXT_SETTINGS = ("encoding", "delimiter", "header", "skip", "columns", "sheet")


def mixed_column(values: Sequence[object]) -> tuple[pa.StringArray, np.ndarray]:
    """Return Python values as text, and those that are floats as numbers too."""
    floats = [value if isinstance(value, float | np.floating) else np.nan for value in values]
    return string_array([cell_text(value) for value in values]), np.array(floats, np.float64)


def _layout(names: Sequence[object], name: str, wanted: NamedColumns) -> Layout:
    return wanted.from_names(Layout([str(each).strip(PADDING) for each in names]), name)


class ParquetFile(Part):
    def __init__(
        self,
        path: Path,
        name: str,
        options: ReadOptions,
        wanted: NamedColumns,
        partition: Mapping[str, str | None] | None = None,
    ) -> None:
        """`partition` gives columns that have one value in this file, and need not be stored in it."""
        options.refuse(_TEXT_SETTINGS, name, "a Parquet file")
        self.name, self._path = name, path
        with self._opened() as file:
            self._stored_names = file.schema_arrow.names
        self._constants = {key: value for key, value in (partition or {}).items() if key not in self._stored_names}
        self.layout = _layout([*self._stored_names, *self._constants], name, wanted)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        from pyarrow import parquet

        try:
            # Without a buffer size, a whole row group is held at once.
            with parquet.ParquetFile(
                self._path, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
            ) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(
                f"{self.name} is a damaged or incomplete Parquet file ({str(error).strip()}). Copy or export it again.",
                code="file-damaged",
            ) from None

    def chunks(self, columns: Sequence[int], notes: list[Finding]) -> Iterator[Chunk]:
        stored = len(self._stored_names)
        names = {index: self._stored_names[index] for index in columns if index < stored}
        constants = {index: value for index, value in enumerate(self._constants.values(), stored) if index in columns}
        first = 1
        with self._opened() as file:
            for batch in file.iter_batches(_CHUNK_ROWS, columns=list(names.values()), use_threads=False):
                if batch.num_rows:
                    places = np.arange(first, first + batch.num_rows)
                    filled = {
                        at: pa.repeat(string_array([value or ""])[0], len(places)) for at, value in constants.items()
                    }
                    yield Chunk(places, {index: batch.column(name) for index, name in names.items()} | filled)
                    first += batch.num_rows


class _Frame:
    """One face for Arrow, pandas and Polars tables, which converts only what is asked for."""

    def __init__(self, table: Any) -> None:
        libraries = {base.__module__.partition(".")[0] for base in type(table).__mro__}
        is_frame = any(base.__name__ == "DataFrame" for base in type(table).__mro__)
        if isinstance(table, pa.Table | pa.RecordBatch):
            self._library, self.names = "arrow", table.schema.names
        elif is_frame and "polars" in libraries:
            self._library, self.names = "polars", table.columns
        elif is_frame and "pandas" in libraries:
            levels = [name for name in table.index.names if name is not None and name not in table.columns]
            table = table.reset_index(level=levels) if levels else table
            self._library, self.names = "pandas", list(table.columns)
        else:
            raise InputError(
                f"A {type(table).__name__} cannot be read as a table. "
                "Give a path, an Arrow Table, or a pandas or Polars DataFrame."
            )
        self._table = table

    def spans(self) -> Iterator[tuple[int, int]]:
        for start in range(0, len(self._table), _CHUNK_ROWS):
            yield start, min(start + _CHUNK_ROWS, len(self._table))

    def column(self, index: int, start: int, stop: int) -> tuple[pa.Array, np.ndarray | None]:
        """Return part of a column and, if it mixes types, its floats."""
        if self._library == "arrow":
            array = self._table.column(index).slice(start, stop - start)
        elif self._library == "polars":
            series = self._table.to_series(index).slice(start, stop - start)
            if series.dtype.is_object() or str(series.dtype).endswith("Int128"):
                return mixed_column(["" if value is None else value for value in series.to_list()])
            array = series.to_arrow()
        else:
            series = self._table.iloc[start:stop, index]
            try:
                array = pa.array(series, from_pandas=True)
                # Arrow would turn the True in [2.5, True] into a number, and a period into its ordinal.
                is_faithful = not isinstance(array.type, pa.BaseExtensionType) and (
                    series.dtype != object or not pa.types.is_floating(array.type)
                )
            except (pa.ArrowException, OverflowError, TypeError, ValueError):
                is_faithful = False
            if not is_faithful:
                return mixed_column(series.astype(object).where(series.notna(), "").tolist())
        return (array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array), None


class MemoryTable(Part):
    def __init__(self, table: Any, name: str, options: ReadOptions, wanted: NamedColumns) -> None:
        options.refuse(_TEXT_SETTINGS, name, "in memory")
        self.name, self._frame = name, _Frame(table)
        self.layout = _layout(self._frame.names, name, wanted)

    def chunks(self, columns: Sequence[int], notes: list[Finding]) -> Iterator[Chunk]:
        for start, stop in self._frame.spans():
            chunk = Chunk(np.arange(start + 1, stop + 1), {})
            for index in columns:
                chunk.columns[index], floats = self._frame.column(index, start, stop)
                if floats is not None:
                    chunk.typed_numbers[index] = floats
            yield chunk


def memory_fingerprint(table: Any) -> str:
    frame = _Frame(table)
    digest = hashlib.sha256(repr(frame.names).encode())
    for start, stop in frame.spans():
        for index in range(len(frame.names)):
            array, floats = frame.column(index, start, stop)
            # A copy drops the parts of shared buffers that lie outside the slice.
            batch = pa.RecordBatch.from_arrays([pa.concat_arrays([array])], names=["values"])
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, batch.schema) as writer:
                writer.write_batch(batch)
            digest.update(sink.getvalue())
            digest.update(b"" if floats is None else floats.tobytes())
    return digest.hexdigest()
