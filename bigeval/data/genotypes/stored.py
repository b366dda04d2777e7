"""The store's parts of genotypes. docs/store.md has their format.

Each file becomes a part `calls`, as it stands. The part `genotypes` says which of their animals and markers are used,
and in what place. So a new file, a new pedigree or other limits of quality control rewrite no calls.
"""

import threading
from functools import partial

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.packing import as_words
from bigeval.data.genotypes.products import Chunk
from bigeval.data.genotypes.raw import RawCalls
from bigeval.data.store.part import Facts, Part, PartWriter
from bigeval.data.tables.arrays import string_array
from bigeval.findings import log_progress
from bigeval.kernels.packed import GROUP
from bigeval.runtime.threads import Threads

FORMAT = 2  # in format 1, the part `genotypes` holds the kept calls itself
QUALITY = "quality_"
QUALITY_SCHEMA = pa.schema(
    {"kind": "string", "name": "string", "reason": "string", "value": "double", "other": "string", "dropped": "bool"}
)
CHUNK_BYTES = 8 << 20


def write_calls(writer: PartWriter, raw: RawCalls, threads: Threads) -> Facts:
    """Return the facts that the part must carry."""
    animals, markers, lock = len(raw.animals), len(raw.markers), threading.Lock()
    sums, missing = np.zeros((markers, 3)), np.zeros(animals, np.int32)

    def write(name: str, height: int, start: int) -> None:
        stop = min(start + height, markers)
        with lock:  # a reader has one place in its file
            block = raw.read(start, stop) if name == "calls" else raw.copies(start, stop).astype(np.float32)
        chunk = Chunk(as_words(block, animals) if name == "calls" else block, np.empty(stop - start))
        writer.write_range(name, start // chunk.height * animals, chunk.genotypes.ravel())
        if name == "dosages" or not raw.dosages:
            sums[start:stop] = chunk.sums()
            lacking = chunk.missing(sums[start:stop, 0] < animals)
            with lock:
                np.add(missing, lacking, out=missing)
        log_progress(f"Storing the genotypes: {stop:,} markers", stop / markers)

    for name, dtype, unit in [("calls", np.uint64, GROUP), *[("dosages", np.float32, 1)] * bool(raw.dosages)]:
        rows = -(-markers // unit)
        # Even a small set has several chunks, for threads and workers to share.
        height = max(1, min(CHUNK_BYTES // (np.dtype(dtype).itemsize * animals), max(8, -(-rows // 16)), rows))
        writer.declare(name, dtype, rows * animals, height * animals, "group_animal" if unit > 1 else "marker_animal")
        threads.run([partial(write, name, unit * height, start) for start in range(0, markers, unit * height)])
    writer.write_array("sums", sums.ravel(), "marker_sum")
    writer.write_array("missing", missing, "animal")
    writer.write_labels("animals", [raw.animals])
    writer.write_labels("places", [string_array(list(map(raw.place, range(animals))))])
    writer.write_labels("chromosome", [string_array(list(raw.chromosomes or [""] * markers))])
    write_table(writer, raw.markers)
    return {
        "animals": animals,
        "markers": markers,
        "ploidy": raw.ploidy,
        "coding": raw.coding,
        "names_markers": raw.names_markers,
        "is_imputed": raw.is_imputed,
    }


def calls_parts(part: Part) -> list[Part]:
    """Return those that a part `genotypes` is made of. They lie beside it."""
    folder = part.url.rpartition("/")[0]
    return [Part.open(f"{folder}/{name}") for name in part.facts["calls"]] if "calls" in part.facts else [part]


def calls_array(part: Part) -> str:
    return "dosages" if "dosages" in part.manifest["arrays"] else "calls"


def sizes_of(parts: list[Part]) -> tuple[int, int]:
    """Return the bytes of all chunks, and of the largest."""
    each = [(part.chunk_count(calls_array(part)), part.manifest["arrays"][calls_array(part)]) for part in parts]
    chunks = [(count, array["chunk"] * np.dtype(array["dtype"]).itemsize) for count, array in each]
    return sum(count * size for count, size in chunks), max(size for _, size in chunks)


def stored_bytes(part: Part) -> tuple[int, int]:
    """Do as `sizes_of` does for a part `genotypes`."""
    return (part.facts["bytes"][0], part.facts["bytes"][1]) if "calls" in part.facts else sizes_of([part])


def moments_of(sums: np.ndarray) -> np.ndarray:
    """Return each marker's animals called, mean, and sum of squares about it, from its sums of 1, x and x²."""
    called, total, squares = sums.T
    mean = total / np.maximum(called, 1)
    about = squares - mean * total
    return np.column_stack([called, mean, about * (about > 1e-12 * squares)])


def read_moments(part: Part) -> np.ndarray:
    arrays = part.manifest["arrays"]
    if "counts" in arrays:  # of 0, 1 and 2 copies
        return moments_of(part.read_array("counts").reshape(-1, 3) @ np.vander(np.arange(3.0), increasing=True))
    values = part.read_array("sums" if "sums" in arrays else "moments").reshape(-1, 3)
    return moments_of(values) if "sums" in arrays else values


def write_table(writer: PartWriter, table: pa.Table, prefix: str = "") -> None:
    """Each column becomes a table of labels."""
    for name in table.column_names:
        writer.write_labels(prefix + name, table[name].chunks)


def quality_table(part: Part) -> pa.Table:
    """One row for each finding of quality control."""
    columns = [part.labels(QUALITY + field.name).cast(field.type) for field in QUALITY_SCHEMA]
    return pa.table(columns, schema=QUALITY_SCHEMA)
