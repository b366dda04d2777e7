"""The table of marker effects. An animal's value is constant + the sum of effect (copies - ploidy frequency)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.markers import Markers
from bigeval.data.tables.arrays import from_numpy, string_array

MARKER_COLUMNS = pa.schema(
    {
        "marker": "string",
        "allele": "string",
        "other_allele": "string",
        "frequency": "double",
        "term": "string",
        "coefficient": "int32",
        "trait": "string",
        "effect": "double",
        "constant": "double",
    }
)


@dataclass(frozen=True)
class MarkerEffects:
    """The genomic part of one genetic effect is constant + Z effects."""

    term: str
    coefficient: int
    trait: str
    effects: np.ndarray
    constant: float = 0.0


def marker_table(markers: Markers, solutions: Sequence[MarkerEffects]) -> pa.Table:
    labels, count = markers.labels(), markers.marker_count
    tables = []
    for solution in solutions:
        columns = [
            *labels.columns,
            from_numpy(markers.frequency),
            pa.repeat(string_array([solution.term])[0], count),
            from_numpy(np.full(count, solution.coefficient, np.int32)),
            pa.repeat(string_array([solution.trait])[0], count),
            from_numpy(solution.effects * markers.scale),
            from_numpy(np.full(count, solution.constant, np.float64)),
        ]
        tables.append(pa.table(columns, schema=MARKER_COLUMNS))
    return pa.concat_tables(tables)
