"""The store's part of genotypes.

calls          uint64, groups of 32 markers x animals, two bits a call from the low bits up; a chunk has
               `chunk_markers` markers of all animals
counts         int64, markers x 3: the animals with 0, 1 and 2 copies
dosages        in place of these two: float32, markers x animals, with missing calls at the mean
moments        with them: float64, markers x 3: the animals called, their mean, and their sum of squares about it
pedigree_codes int32, each animal's number in the pedigree, or -1
labels         animals; markers, with their counted and other alleles (empty where the file names none);
               quality_*, the columns of the report
"""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.packing import as_words, regrouped
from bigeval.data.store.part import Facts, Part, PartWriter
from bigeval.kernels.packed import GROUP

MARKER_LABELS = ("marker", "allele", "other_allele")
QUALITY = "quality_"
QUALITY_SCHEMA = pa.schema(
    {"kind": "string", "name": "string", "reason": "string", "value": "double", "other": "string", "dropped": "bool"}
)
CHUNK_BYTES = 8 << 20


def write_calls(writer: PartWriter, blocks: Iterable[np.ndarray], animals: np.ndarray, markers: int) -> Facts:
    """Write the chosen animals of consecutive blocks of packed markers. Return the facts that the part must carry."""
    groups = -(-markers // GROUP)
    # Even a small set has several chunks, for threads and workers to share.
    height = max(1, min(CHUNK_BYTES // (8 * len(animals)), max(8, -(-groups // 16)), groups))
    writer.declare("calls", np.uint64, groups * len(animals), height * len(animals), "group_animal")
    for chunk, calls in enumerate(regrouped(blocks, GROUP * height)):
        writer.write_range("calls", chunk * height * len(animals), as_words(calls).take(animals, axis=1).ravel())
    return {"animals": len(animals), "markers": markers, "chunk_markers": GROUP * height}


def write_dosages(writer: PartWriter, blocks: Iterable[np.ndarray], animals: int, markers: int) -> Facts:
    height = max(1, min(CHUNK_BYTES // (4 * animals), max(8, -(-markers // 16)), markers))
    writer.declare("dosages", np.float32, markers * animals, height * animals, "marker_animal")
    for chunk, dosages in enumerate(regrouped(blocks, height)):
        writer.write_range("dosages", chunk * height * animals, dosages.ravel())
    return {"animals": animals, "markers": markers, "chunk_markers": height}


def calls_array(part: Part) -> str:
    return "dosages" if "dosages" in part.manifest["arrays"] else "calls"


def calls_bytes(part: Part, markers: int | None = None) -> int:
    """Of so many markers, or of all."""
    calls = part.facts["animals"] * (markers or part.facts["markers"])
    return calls // 4 if calls_array(part) == "calls" else 4 * calls


def moments_of(counts: np.ndarray) -> np.ndarray:
    """Return each marker's animals called, mean, and sum of squares about it, from its counts of 0, 1 and 2."""
    called = counts.sum(axis=1)
    mean = counts @ np.arange(3.0) / np.maximum(called, 1)
    return np.column_stack([called, mean, (counts * (np.arange(3.0) - mean[:, None]) ** 2).sum(axis=1)])


def read_moments(part: Part) -> np.ndarray:
    if calls_array(part) == "calls":
        return moments_of(part.read_array("counts").reshape(-1, 3))
    return part.read_array("moments").reshape(-1, 3)


def write_table(writer: PartWriter, table: pa.Table, prefix: str = "") -> None:
    """Each column becomes a table of labels."""
    for name in table.column_names:
        writer.write_labels(prefix + name, table[name].chunks)


def quality_table(part: Part) -> pa.Table:
    """One row for each finding of quality control."""
    columns = [part.labels(QUALITY + field.name).cast(field.type) for field in QUALITY_SCHEMA]
    return pa.table(columns, schema=QUALITY_SCHEMA)
