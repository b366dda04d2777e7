"""The order of elimination and the shape of the factor, from the pattern alone."""

from typing import NamedTuple

import numpy as np

from bigeval.kernels import cholesky_symbolic as kernels
from bigeval.kernels.ordering import minimum_degree

# Columns with fewer nonzeros than this never repay a call to BLAS.
LONG_COLUMN = 48
# The core takes trailing columns for as long as they are this full.
_CORE_DENSITY = 0.7


class Graph(NamedTuple):
    """Each equation's neighbours, and which stored entry of the lower triangle links them."""

    starts: np.ndarray  # int64
    neighbours: np.ndarray  # uint32
    entries: np.ndarray  # uint32


class Structure(NamedTuple):
    """`order` lists the equations as they are eliminated; `parent` and `counts` follow that order."""

    graph: Graph
    order: np.ndarray
    parent: np.ndarray  # in the elimination tree; n for a root
    counts: np.ndarray  # nonzeros in each column of the factor
    core_start: int


def find_structure(starts: np.ndarray, rows: np.ndarray, last: int = 0) -> Structure:
    """Analyse a lower triangle in compressed columns that has no repeated entries."""
    graph = _symmetric_graph(starts, rows)
    order = _fill_reducing_order(graph, last)
    size = len(order)
    parent = np.full(size, size, dtype=np.int32)
    kernels.elimination_tree(graph.starts, graph.neighbours, order, invert(order), parent, parent.copy())

    # Any order that keeps children before parents has the same fill. Counting needs a postorder.
    order, parent = _rearrange(order, parent, _postorder(parent, np.ones(size)))
    counts = np.zeros(size + 1, dtype=np.int32)
    scratch = np.full((4, size + 1), -1, dtype=np.int32)
    kernels.column_counts(graph.starts, graph.neighbours, order, invert(order), parent, counts, scratch)
    counts = counts[:size]

    # Short columns go first, which leaves long ones with much the same rows side by side.
    sequence = _postorder(parent, np.square(counts, dtype=np.float64))
    late = np.append(counts >= LONG_COLUMN, False)
    kernels.mark_ancestors(parent, late)
    sequence = np.concatenate([sequence[~late[sequence]], sequence[late[sequence]]])
    order, parent = _rearrange(order, parent, sequence)
    counts = counts[sequence]

    sparse = np.flatnonzero(counts < _CORE_DENSITY * np.arange(size, 0, -1))
    return Structure(graph, order, parent, counts, int(sparse[-1]) + 1 if len(sparse) else 0)


def invert(order: np.ndarray) -> np.ndarray:
    """Return the position of each item in a permutation."""
    position = np.empty(len(order), dtype=np.uint32)
    position[order] = np.arange(len(order), dtype=np.uint32)
    return position


def _symmetric_graph(column_starts: np.ndarray, rows: np.ndarray) -> Graph:
    if max(len(rows), len(column_starts)) >= 2**31:
        raise MemoryError(f"A matrix with {len(rows):,} entries is too large to factor.")
    column_starts, rows = column_starts.astype(np.int64), rows.astype(np.uint32)
    starts = np.zeros(len(column_starts), dtype=np.int64)
    kernels.count_neighbours(column_starts, rows, starts[1:])
    np.cumsum(starts, out=starts)
    graph = Graph(starts, np.empty(starts[-1], dtype=np.uint32), np.empty(starts[-1], dtype=np.uint32))
    kernels.list_neighbours(column_starts, rows, starts.copy(), graph.neighbours, graph.entries)
    return graph


def _fill_reducing_order(graph: Graph, last: int) -> np.ndarray:
    degrees = np.diff(graph.starts)
    size = len(degrees)
    dense = _dense_rows(degrees)
    dense = np.concatenate([dense[dense < size - last], np.arange(size - last, size)])
    weight = np.ones(size, dtype=np.int32)
    weight[dense] = 0
    # The variables' lists never grow, and live elements never need more room than those lists began with.
    links = int(degrees.sum() - degrees[dense].sum())
    lists = np.empty(2 * links + links // 4 + 2 * size, dtype=np.uint32)
    order = np.empty(size, dtype=np.uint32)
    scratch = np.full((11, size + 1), -1, dtype=np.int32), np.zeros((3, size), dtype=np.int64)
    minimum_degree(graph.starts, graph.neighbours, weight, order, lists, *scratch)
    order[size - len(dense) :] = dense
    return order


def _dense_rows(degrees: np.ndarray) -> np.ndarray:
    """Return the rows to be eliminated last, by rising degree.

    Minimum degree spends the square of a row's degree on it. Besides the usual limit of 10 sqrt(n), that
    is too much for unusually long rows that are few enough to be factored as a dense block in less time.
    """
    limit = 10.0 * np.sqrt(len(degrees))
    rows = np.flatnonzero(degrees > min(limit, max(200.0, 4.0 * degrees.mean())))
    rows = rows[np.argsort(degrees[rows], kind="stable")]
    rank = np.arange(len(rows), 0, -1)
    return rows[degrees[rows] > np.minimum(limit, rank / 4)]


def _postorder(parent: np.ndarray, work: np.ndarray) -> np.ndarray:
    """List the nodes so that subtrees are contiguous, and the one with most work is next to its parent."""
    sequence = np.empty(len(parent), dtype=np.uint32)
    kernels.postorder(parent, np.append(work, 0.0), sequence, np.full((3, len(parent) + 1), -1, dtype=np.int32))
    return sequence


def _rearrange(order: np.ndarray, parent: np.ndarray, sequence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    renumbered = np.append(invert(sequence).view(np.int32), np.int32(len(order)))
    return order[sequence], renumbered[parent[sequence]]
