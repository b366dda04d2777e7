"""The result tables of [index]. Rows wait in temporary files, since weights can outgrow the memory."""

import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from bigeval.analyses.study import Study
from bigeval.data.tables.arrays import from_numpy, null_where, string_array
from bigeval.job.factors import ANIMALS
from bigeval.results.result import Table
from bigeval.results.tables import numbers_or_empty

_TEXT, _NUMBER, _COUNT = pa.string(), pa.float64(), pa.int64()
_WHOSE = {"animal": _TEXT, "trait": _TEXT}
_MEASURES = {"active": _NUMBER, "correlation": _NUMBER}
SCHEMAS = {
    "index": _WHOSE | {"index": _NUMBER, "gblup": _NUMBER, "active": _COUNT},
    "index_weights": _WHOSE | {"relative": _TEXT, "relative_trait": _TEXT, "weight": _NUMBER, "deviation": _NUMBER},
    "index_path": _WHOSE | {"lambda": _NUMBER, "index": _NUMBER, "active": _COUNT},
    "index_components": {"animal": _TEXT, "pc1": _NUMBER, "pc2": _NUMBER}
    | {"training": pa.bool_(), "candidate": pa.bool_()},
    "index_accuracy": {"trait": _TEXT, "source": _TEXT, "lambda": _NUMBER}
    | _MEASURES
    | {"mse": _NUMBER, "accuracy": _NUMBER, "accuracy_se": _NUMBER},
    "index_partitions": {"partition": _COUNT, "trait": _TEXT, "method": _TEXT, "lambda": _NUMBER, "h2": _NUMBER}
    | _MEASURES
    | {"accuracy": _NUMBER},
    "index_predictions": {"partition": _COUNT} | _WHOSE | {"index": _NUMBER, "gblup": _NUMBER},
}
_ROWS_AT_ONCE = 1 << 17


class Tables:
    def __init__(self, study: Study) -> None:
        self._study, design = study, study.problem.design
        assert design.animal_block
        self._animals, self._groups = study.problem.dataset.labels(ANIMALS), design.animal_block.groups
        self._traits = string_array([trait.name for trait in design.model.traits])
        self.tables: dict[str, Table] = {}
        self._spools: dict[str, _Spool] = {}
        for name in ("index", "index_weights", "index_path"):
            self._spool(name)

    def add(self, name: str, columns: dict[str, np.ndarray | int | str]) -> None:
        """Add rows. Animals and traits are given by their codes, and a single value stands for every row."""
        spool = self._spool(name)
        arrays = np.broadcast_arrays(*(columns[key] for key in spool.schema.names))
        for start in range(0, len(arrays[0]), _ROWS_AT_ONCE):
            some = (array[start : start + _ROWS_AT_ONCE] for array in arrays)
            spool.write(pa.record_batch(list(map(self._column, spool.schema.names, some)), schema=spool.schema))

    def _column(self, key: str, values: np.ndarray) -> pa.Array:
        values = values.copy()
        if key in ("animal", "relative"):
            codes = from_numpy(np.maximum(values - self._groups, 0))
            return null_where(self._animals.take(codes), values < 0)
        if key in ("trait", "relative_trait"):
            return self._traits.take(from_numpy(values))
        if values.dtype.kind == "U":
            return string_array(values.tolist())
        return numbers_or_empty(values) if values.dtype.kind == "f" else from_numpy(values)

    def _spool(self, name: str) -> "_Spool":
        if name not in self._spools:
            spool = self._spools[name] = _Spool(pa.schema(SCHEMAS[name]), self._study.runner.scratch)
            self.tables[name] = Table(spool.schema, spool.read())
        return self._spools[name]


class _Spool:
    def __init__(self, schema: pa.Schema, scratch: Path) -> None:
        self.schema, self._file = schema, tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._sizes: list[int] = []

    def write(self, batch: pa.RecordBatch) -> None:
        self._sizes.append(self._file.write(batch.serialize()))

    def read(self) -> Iterator[pa.RecordBatch]:
        self._file.seek(0)
        for size in self._sizes:
            yield pa.ipc.read_record_batch(pa.py_buffer(self._file.read(size)), self.schema)
