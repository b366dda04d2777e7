"""Products with genotypes whose shards, ranges of markers, stay on their workers."""

from collections.abc import Iterator

import distributed
import numpy as np

from bigeval.data.genotypes.markers import Markers
from bigeval.inference.needs import MESSAGE_COLUMNS
from bigeval.mme.problem import Problem
from bigeval.runtime.cluster import Cluster
from bigeval.runtime.resources import Surroundings
from bigeval.runtime.threads import Threads, split
from bigeval.runtime.worker import Recipe


def _open_markers(content: tuple[Problem, int], surroundings: Surroundings) -> Markers:
    return content[0].open_markers(Threads(surroundings.threads), surroundings.memory - content[1])


def _shard_product(
    recipe: Recipe, chunks: range, transposed: bool, columns: np.ndarray, single: bool
) -> tuple[np.ndarray, str]:
    markers = recipe.open("markers", _open_markers)
    product = markers.transposed_times if transposed else markers.times
    return product(columns, single=single, chunks=chunks), distributed.get_worker().address


class ShardedMarkers:
    """As with the records, the worker that takes over a dead one's task reads that shard from the store."""

    def __init__(self, cluster: Cluster, recipe: Recipe, markers: Markers) -> None:
        self._cluster, self._recipe = cluster, recipe
        self.marker_count = markers.marker_count
        self._homes = list(cluster.workers())
        self._shards = [range(part.start, part.stop) for part in split(0, markers.chunk_count, len(self._homes))]
        self._spans = [markers.span(shard) for shard in self._shards]

    def times(self, effects: np.ndarray, *, single: bool = False) -> np.ndarray:
        products = (self._run(False, [some[span] for span in self._spans], single) for some in _batches(effects))
        return np.hstack([np.sum(shares, axis=0) for shares in products])

    def transposed_times(self, values: np.ndarray, *, single: bool = False) -> np.ndarray:
        return np.hstack([np.vstack(self._run(True, [some] * len(self._shards), single)) for some in _batches(values)])

    def _run(self, transposed: bool, operands: list[np.ndarray], single: bool) -> list[np.ndarray]:
        tasks = [
            self._cluster.submit(_shard_product, (self._recipe, shard, transposed, columns, single), home)
            for shard, columns, home in zip(self._shards, operands, self._homes, strict=False)
        ]
        products, homes = zip(*(task.result() for task in tasks), strict=True)
        self._homes = list(homes)
        return list(products)


def _batches(columns: np.ndarray) -> Iterator[np.ndarray]:
    return (columns[:, start : start + MESSAGE_COLUMNS] for start in range(0, columns.shape[1], MESSAGE_COLUMNS))
