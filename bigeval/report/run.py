"""A finished run as the report sees it: the summary, and the tables a batch at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bigeval.data.tables.arrays import string_array
from bigeval.results.reader import TEXT, read_batches
from bigeval.summary import Summary

Columns = Mapping[str, pa.DataType]


@dataclass(frozen=True)
class Run:
    folder: Path
    summary: Summary

    @property
    def traits(self) -> list[str]:
        return list(self.summary["counts"]["traits"])

    def file(self, table: str) -> str:
        """Return the name of a table's file, or nothing if the run has no such table."""
        return next((name for name in self.summary["files"] if name in (f"{table}.parquet", f"{table}.csv")), "")

    def batches(self, table: str, columns: Columns, **where: str) -> Iterator[pa.RecordBatch]:
        """Yield the columns in the types asked for. One that the table lacks is all null; a missing table is empty."""
        if not self.file(table):
            return
        wanted = {**dict.fromkeys(where, TEXT), **columns}
        for batch in read_batches(self.folder / self.file(table), wanted, may_lack=True):
            for name, value in where.items():
                batch = batch.filter(pc.equal(batch[name], string_array([value])[0]))
            if batch.num_rows:
                yield batch.select(list(columns))

    def rows(self, table: str, columns: Columns, most: int, **where: str) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = []
        for batch in self.batches(table, columns, **where):
            rows += batch.slice(0, most - len(rows)).to_pylist()
            if len(rows) == most:
                break
        return rows
