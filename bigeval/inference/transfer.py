"""Moves vectors between the order of the whole and the shards, a piece at a time."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bigeval.inference.needs import PIECE_BYTES
from bigeval.job.factors import ANIMALS
from bigeval.kernels import lanes
from bigeval.mme.design import Design
from bigeval.mme.overlap import SHARED
from bigeval.mme.partition import Partition
from bigeval.runtime.crew import Crew
from bigeval.runtime.post import Member
from bigeval.runtime.threads import ahead
from bigeval.runtime.vector_file import Vector


class Stretch(NamedTuple):
    rows: int
    width: int
    level_set: str | None = None  # by which the rows are dealt out. Otherwise every shard has them all


def of_solution(design: Design) -> list[Stretch]:
    stretches = [Stretch(design.fixed_size, 1)]
    for block in design.blocks:
        levels = Stretch(block.effects[0].levels, block.width, design.level_set(block.effects[0]))
        stretches += [Stretch(block.groups, block.width), levels, Stretch(block.markers, block.width)]
    return stretches


def of_pedigree(design: Design, width: int) -> list[Stretch]:
    return [Stretch(design.blocks[0].groups, width), Stretch(design.blocks[0].effects[0].levels, width, ANIMALS)]


class _Piece(NamedTuple):
    places: slice  # in the whole
    order: np.ndarray  # of its rows: the shared ones, and then each shard's own
    shared: list[slice]  # in each shard
    own: list[slice]


class Transfer:
    """On a shard, a set of vectors is an array with a row for each, kept under a name."""

    def __init__(self, crew: Crew, partition: Partition, design: Design) -> None:
        self._crew, self._partition, self._design = crew, partition, design
        self._owners = {name: partition.owners(name) for name in partition.sizes}

    def scatter(self, name: str, vectors: Sequence[Vector] | np.ndarray) -> None:
        dtype, sizes = (
            vectors[0].dtype,
            [self._partition.design(self._design, at).size for at in range(self._partition.count)],
        )
        self._crew.call([partial(_allocate, name, (len(vectors), size), dtype) for size in sizes])
        for column, vector in enumerate(vectors):
            for piece in self._pieces(of_solution(self._design), dtype):
                rows = vector[piece.places].reshape(len(piece.order), -1).take(piece.order, axis=0)
                ends = np.cumsum([each.stop - each.start for each in (piece.shared[0], *piece.own)])
                shared, *own = np.split(rows.ravel(), ends[:-1])
                parts = zip(piece.shared, piece.own, own, strict=True)
                self._crew.call([partial(_put, name, column, [(at, shared), (to, values)]) for at, to, values in parts])

    def gather(self, name: str, stretches: list[Stretch], vectors: Sequence[Vector] | np.ndarray) -> None:
        def fetch(column: int, piece: _Piece) -> tuple[_Piece, list[list[np.ndarray]]]:
            wanted = [[piece.shared[0], piece.own[0]], *([each] for each in piece.own[1:])]
            return piece, self._crew.call([partial(_get, name, column, each) for each in wanted])

        for column, vector in enumerate(vectors):
            fetched = map(partial(fetch, column), ahead(self._pieces(stretches, vector.dtype), 2))
            for piece, parts in ahead(fetched, 2):
                values = np.concatenate([part for own in parts for part in own])
                rows = values.view((np.void, values.nbytes // len(piece.order)))
                ordered = np.empty_like(rows)
                ordered[piece.order] = rows
                vector[piece.places] = ordered.view(vector.dtype)

    def _pieces(self, stretches: list[Stretch], dtype: np.dtype) -> Iterator[_Piece]:
        count, start = self._partition.count, 0
        own_at = np.zeros(count, np.int64)
        for rows, width, level_set in stretches:
            shared_at, step = own_at, max(1, PIECE_BYTES // (width * dtype.itemsize))
            own_at = shared_at + width * (self._partition.sizes[level_set][0] if level_set else rows)
            for first in range(0, rows, step):
                length = min(step, rows - first)
                owners = (
                    self._owners[level_set][first : first + length] if level_set else np.full(length, SHARED, np.int16)
                )
                order = np.argsort(owners, kind="stable")
                sizes = width * np.diff(
                    np.searchsorted(owners[order], np.arange(SHARED, count + 1, dtype=owners.dtype))
                )
                shared, own = map(slice, shared_at, shared_at + sizes[0]), map(slice, own_at, own_at + sizes[1:])
                yield _Piece(slice(start, start + length * width), order, list(shared), list(own))
                start, shared_at, own_at = start + length * width, shared_at + sizes[0], own_at + sizes[1:]


def _allocate(name: str, shape: tuple[int, int], dtype: np.dtype, member: Member) -> None:
    member.kept[name] = lanes.zeros(shape, dtype)


def _put(name: str, column: int, parts: list[tuple[slice, np.ndarray]], member: Member) -> None:
    for places, values in parts:
        lanes.plain(member.kept[name][column])[places] = lanes.plain(values)


def _get(name: str, column: int, wanted: list[slice], member: Member) -> list[np.ndarray]:
    return [member.kept[name][column][places] for places in wanted]
