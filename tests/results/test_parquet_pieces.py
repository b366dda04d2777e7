"""A table that is encoded in pieces is one ordinary file."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from bigeval.results.tables import write_table
from bigeval.runtime.threads import on_threads


@pytest.mark.parametrize("pieces", [0, 1, 14, 15, 200])
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_any_number_of_pieces(pieces, suffix, tmp_path):
    rng, rows = np.random.default_rng(pieces), 37 * pieces
    columns = {"animal": pa.array([f"A{at}" for at in range(rows)], pa.string()), "flag": rng.random(rows) < 0.5}
    columns |= {"trait": pa.array(rng.choice(["y", "z"], rows), pa.string())}
    table = pa.table(columns | {f"x{at}": pa.array(rng.random(rows), mask=rng.random(rows) < 0.2) for at in range(16)})
    write_table(
        path := tmp_path / f"table.{suffix}", table.schema, table.to_batches(37)[:pieces], partial(on_threads, 3)
    )
    if suffix == "csv":
        assert (
            pyarrow.csv.read_csv(path, convert_options=pyarrow.csv.ConvertOptions(column_types=table.schema)) == table
        )
        return
    metadata = pq.read_metadata(path)
    assert pq.read_table(path).to_pydict() == table.to_pydict() and pq.read_schema(path).types == table.schema.types
    assert (metadata.num_rows, metadata.num_row_groups, metadata.metadata[b"bigeval_format"]) == (rows, pieces, b"1")
