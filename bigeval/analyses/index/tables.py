"""The result tables of [index]. Rows wait in temporary files, since weights can outgrow the memory."""

import numpy as np
import pyarrow as pa

from bigeval.analyses.study import Study
from bigeval.data.tables.arrays import from_numpy, null_where, string_array
from bigeval.job.factors import ANIMALS
from bigeval.results.reader import COUNT, FLAG, NUMBER, TEXT
from bigeval.results.result import Spool, Table
from bigeval.results.tables import numbers_or_empty

_WHOSE = {"animal": TEXT, "trait": TEXT}
_MEASURES = {"active": NUMBER, "correlation": NUMBER}
SCHEMAS = {
    "index": _WHOSE | {"index": NUMBER, "gblup": NUMBER, "active": COUNT},
    "index_weights": _WHOSE | {"relative": TEXT, "relative_trait": TEXT, "weight": NUMBER, "deviation": NUMBER},
    "index_path": _WHOSE | {"lambda": NUMBER, "index": NUMBER, "active": COUNT},
    "index_components": {"animal": TEXT, "pc1": NUMBER, "pc2": NUMBER} | {"training": FLAG, "candidate": FLAG},
    "index_accuracy": {"trait": TEXT, "source": TEXT, "lambda": NUMBER}
    | _MEASURES
    | {"mse": NUMBER, "accuracy": NUMBER, "accuracy_se": NUMBER},
    "index_partitions": {"partition": COUNT, "trait": TEXT, "method": TEXT, "lambda": NUMBER, "h2": NUMBER}
    | _MEASURES
    | {"accuracy": NUMBER},
    "index_predictions": {"partition": COUNT} | _WHOSE | {"index": NUMBER, "gblup": NUMBER},
}
_ROWS_AT_ONCE = 1 << 17


class Tables:
    def __init__(self, study: Study) -> None:
        self._animals, self._groups = study.problem.dataset.labels(ANIMALS), study.animal_block.groups
        self._traits = string_array([trait.name for trait in study.design.model.traits])
        self.tables: dict[str, Table] = {}
        self._spools: dict[str, Spool] = {}
        self._scratch = study.runner.scratch
        for name in ("index", "index_weights", "index_path"):
            self._spool(name)

    def add(self, name: str, columns: dict[str, np.ndarray | int | str]) -> None:
        """Add rows. Animals and traits are given by their codes, and a single value stands for every row."""
        spool = self._spool(name)
        arrays = np.broadcast_arrays(*(columns[key] for key in spool.schema.names))
        for start in range(0, len(arrays[0]), _ROWS_AT_ONCE):
            some = (array[start : start + _ROWS_AT_ONCE] for array in arrays)
            spool.write(list(map(self._column, spool.schema.names, some)))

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

    def _spool(self, name: str) -> Spool:
        if name not in self._spools:
            spool = self._spools[name] = Spool(pa.schema(SCHEMAS[name]), self._scratch)
            self.tables[name] = Table(spool.schema, spool.read())
        return self._spools[name]
