"""One solve over shards that stay on their workers: chunks of records, and ranges of markers."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import distributed
import numpy as np

from bigeval.data.genotypes.markers import Markers
from bigeval.data.store.part import DamagedPart, Part
from bigeval.errors import InputError, counted
from bigeval.inference.needs import MESSAGE_COLUMNS
from bigeval.mme.chunks import NOT_OBSERVED, Chunk, ChunkCache, derive_chunk
from bigeval.mme.problem import Problem
from bigeval.mme.records import LocalRecords, Pass, joint_ranges, touched
from bigeval.runtime.cluster import Cluster
from bigeval.runtime.resources import Surroundings
from bigeval.runtime.threads import Threads, split
from bigeval.runtime.worker import Recipe
from bigeval.solvers.pcg import Vectors

log = logging.getLogger(__name__)

Pieces = list[list[np.ndarray]]  # for each column, the stretches of a vector that a shard touches


class _Shard:
    """A worker's chunks, with full-length vectors of which only the touched pages take memory."""

    def __init__(self, indices: range, content: tuple[Problem, int], surroundings: Surroundings) -> None:
        dataset, design = content[0].dataset, content[0].design
        check_store(dataset.urls)  # this worker may have joined after the start
        cache = ChunkCache.of(dataset, design, indices, surroundings.memory - content[1], surroundings.scratch)
        self.ranges = joint_ranges(cache.level_ranges)
        self._records = LocalRecords(cache, design, Threads(surroundings.threads))
        self._size = design.size
        self._vectors: list[np.ndarray] = []
        self._lock = threading.Lock()

    def product(self, work: Pass, pieces: Pieces) -> tuple[Pieces, np.ndarray]:
        with self._lock:
            self._vectors += [np.zeros((2, self._size)) for _ in range(len(pieces) - len(self._vectors))]
            xs, outs = zip(*self._vectors[: len(pieces)], strict=True)
            targets = touched(work.targets, self.ranges)
            for x, out, given in zip(xs, outs, pieces, strict=True):
                for stretch, values in zip(touched(work.sources, self.ranges), given, strict=True):
                    x[stretch] = values
                for stretch in targets:
                    out[stretch] = 0.0
            forms = self._records.product(work, xs, outs)
            return [[out[stretch].copy() for stretch in targets] for out in outs], forms


def _open_shard(recipe: Recipe, indices: range) -> tuple[np.ndarray, str]:
    return recipe.open(indices, partial(_Shard, indices)).ranges, distributed.get_worker().address


def _shard_product(recipe: Recipe, indices: range, work: Pass, pieces: Pieces) -> tuple[Pieces, np.ndarray, str]:
    return *recipe.open(indices, partial(_Shard, indices)).product(work, pieces), distributed.get_worker().address


class ShardedRecords:
    """Each pass is a pure task for each shard. If a worker dies, the one that gets its task opens the shard
    from the store, and keeps it from then on."""

    def __init__(self, cluster: Cluster, recipe: Recipe, problem: Problem) -> None:
        self._cluster, self._recipe, self._dataset, self._design = cluster, recipe, problem.dataset, problem.design
        workers = list(cluster.workers())
        self._shards = [range(part.start, part.stop) for part in split(0, problem.dataset.chunk_count, len(workers))]
        tasks = [
            cluster.submit(_open_shard, (self._recipe, shard), worker)
            for shard, worker in zip(self._shards, workers, strict=False)
        ]
        self._ranges, homes = zip(*(task.result() for task in tasks), strict=True)
        self.homes = list(homes)
        log.info("The records are shared among %s.", counted(len(set(homes)), "worker"))

    def chunks(self, *, observed: bool = False) -> Iterator[Chunk]:
        for index in range(self._dataset.chunk_count):
            chunk = derive_chunk(self._dataset, self._design, index)
            yield chunk if observed else chunk._replace(observed=NOT_OBSERVED)  # a pass adds any data that it finds

    def product(
        self, work: Pass, xs: Vectors, outs: Vectors, alongside: Sequence[Callable[[], None]] = ()
    ) -> np.ndarray:
        tasks = []
        for shard, ranges, home in zip(self._shards, self._ranges, self.homes, strict=True):
            pieces = [[x[stretch] for stretch in touched(work.sources, ranges)] for x in xs]
            tasks.append(self._cluster.submit(_shard_product, (self._recipe, shard, work, pieces), home))
        for job in alongside:
            job()
        forms = np.zeros(len(xs))
        for index, ranges in enumerate(self._ranges):
            sums, shard_forms, self.homes[index] = tasks.pop(0).result()
            forms += shard_forms
            for out, pieces in zip(outs, sums, strict=True):
                for stretch, values in zip(touched(work.targets, ranges), pieces, strict=True):
                    out[stretch] += values
        return forms


def check_store(urls: list[str]) -> None:
    for url in urls:
        try:
            Part.open(url)
        except Exception as error:  # a worker may lack the package for the URL
            raise InputError(
                f"The worker {distributed.get_worker().address} cannot read the store at {url}"
                f"{'' if isinstance(error, DamagedPart) else f' ({error.__cause__ or error})'}. "
                "Give --store a folder that has the same path on every machine, or a URL that all can open.",
                code="cluster-unusable",
            ) from None


def _open_markers(content: tuple[Problem, int], surroundings: Surroundings) -> Markers:
    return content[0].open_markers(Threads(surroundings.threads), surroundings.memory - content[1])


def _marker_product(recipe: Recipe, chunks: range, transposed: bool, columns: np.ndarray) -> tuple[np.ndarray, str]:
    markers = recipe.open("markers", _open_markers)
    product = markers.transposed_times if transposed else markers.times
    return product(columns, chunks=chunks), distributed.get_worker().address


class ShardedMarkers:
    """As with the records, the worker that takes over a dead one's task reads that shard from the store."""

    def __init__(self, cluster: Cluster, recipe: Recipe, markers: Markers) -> None:
        self._cluster, self._recipe = cluster, recipe
        self.marker_count, self.unpacked = markers.marker_count, markers.unpacked
        self._homes = list(cluster.workers())
        self._shards = [
            range(part.start, part.stop) for part in split(0, markers.centred.chunk_count, len(self._homes))
        ]

    def times(self, effects: np.ndarray) -> np.ndarray:
        return np.hstack([self._run(False, some) for some in _batches(effects)])

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        return np.hstack([self._run(True, some) for some in _batches(values)])

    def _run(self, transposed: bool, columns: np.ndarray) -> np.ndarray:
        tasks = [
            self._cluster.submit(_marker_product, (self._recipe, shard, transposed, columns), home)
            for shard, home in zip(self._shards, self._homes, strict=False)
        ]
        products, homes = zip(*(task.result() for task in tasks), strict=True)
        self._homes = list(homes)
        return np.sum(products, axis=0)


def _batches(columns: np.ndarray) -> Iterator[np.ndarray]:
    return (columns[:, start : start + MESSAGE_COLUMNS] for start in range(0, columns.shape[1], MESSAGE_COLUMNS))
