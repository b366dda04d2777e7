"""What each animal's values rested on, kept with the results so that a later run can tell why they changed.

docs/store.md has the format.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bigeval.data.store.files import durable_file
from bigeval.data.store.part import refuse_newer
from bigeval.data.tables.arrays import from_numpy
from bigeval.job.factors import ANIMALS
from bigeval.mme.design import Design
from bigeval.mme.problem import Problem
from bigeval.mme.selection import ChunkColumns
from bigeval.relationship.genomic import genotyped_animals
from bigeval.runtime.memory_plan import Array

EVIDENCE, _FORMAT = "evidence.arrow", 1
_BATCH = 1 << 20
_MIX = np.uint64(0x9E3779B97F4A7C15)


class Evidence(NamedTuple):
    """Each has the animals in the order of their table."""

    sire: np.ndarray  # a place in that order, or -1
    dam: np.ndarray
    records: np.ndarray  # of all traits, modulo 2^16
    digest: np.ndarray  # of their values
    genotyped: np.ndarray


_SCHEMA = pa.schema(
    zip(Evidence._fields, (pa.int32(), pa.int32(), pa.uint16(), pa.uint16(), pa.uint8()), strict=True),
    {"bigeval_format": str(_FORMAT)},
)


def declare_evidence(design: Design) -> Array:
    """While it is written. The parents pass through a chunk at a time."""
    return Array("the evidence", (design.animal_block.rows if design.animal_block else 0, 5), np.uint8)


def evidence_of(problem: Problem) -> Evidence:
    own = _of_animals(problem)
    return Evidence(*(_parents(problem, role, 0, len(own[0])) for role in ("sire", "dam")), *own)  # type: ignore[call-arg]


def write_evidence(problem: Problem, path: Path) -> None:
    own, options = _of_animals(problem), pa.ipc.IpcWriteOptions(compression="lz4")
    with durable_file(str(path)) as file, pa.ipc.new_file(file, _SCHEMA, options=options) as writer:
        for start in range(0, len(own[0]), _BATCH):
            columns = [each[start : start + _BATCH] for each in own]
            parents = [_parents(problem, role, start, len(columns[0])) for role in ("sire", "dam")]
            writer.write_batch(pa.record_batch(list(map(from_numpy, [*parents, *columns])), schema=_SCHEMA))


def read_evidence(path: Path) -> Evidence:
    """Raises OSError, KeyError or pa.ArrowException if the file is not as bigeval wrote it."""
    with pa.OSFile(str(path)) as file:
        table = pa.ipc.open_file(file).read_all()
    refuse_newer(int((table.schema.metadata or {})[b"bigeval_format"]), str(path), _FORMAT)
    return Evidence(*(np.concatenate(list(map(np.from_dlpack, table[name].chunks))) for name in Evidence._fields))


def _parents(problem: Problem, role: str, start: int, count: int) -> np.ndarray:
    parents, part = np.full(count, -1, np.int32), problem.dataset.pedigree
    if part:
        length = part.manifest["arrays"][role]["chunk"]
        for chunk in range(start // length, min(-(-(start + count) // length), part.chunk_count(role))):
            first = max(chunk * length, start)
            values = part.read_chunk(role, chunk)[first - chunk * length : start + count - chunk * length]
            parents[first - start :][: len(values)] = np.maximum(values, -1)
    return parents


def _of_animals(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A record is that of the animal by which the records are sorted. Its values count as they were read."""
    dataset, model = problem.dataset, problem.design.model
    records, digest = np.zeros((2, dataset.level_count(ANIMALS) + 1), np.uint16)  # the last is of no animal
    for chunk in range(dataset.chunk_count):
        columns = ChunkColumns(dataset, model, chunk)
        animals, counts, sums = columns.codes(model.factors[0]), np.uint16(0), np.uint16(0)
        for trait, wanted in zip(model.traits, problem.design.wanted, strict=True):
            used, bits = columns.usable(trait, wanted), columns.numbers(trait.column).view(np.uint64)
            counts, sums = counts + used, sums + used * ((bits ^ (bits >> 32)) * _MIX >> 48).astype(np.uint16)
        np.add.at(records, animals, counts)
        np.add.at(digest, animals, sums)
    genotyped = np.zeros(len(records) - 1, np.uint8)
    genotyped[genotyped_animals(dataset) if dataset.genotypes else []] = 1
    return records[:-1], digest[:-1], genotyped
