"""Finds traits that are linear functions of others, such as a weight, a gain and their sum."""

from collections.abc import Iterator

import numpy as np

from bigeval.mme.chunks import derive_chunk
from bigeval.mme.problem import Problem

# Of a correlation matrix. A sum of traits with three digits each, rounded anew, is far above it.
SINGULAR = 1e-7
_SPARE_RECORDS = 20  # beyond the number of traits, so that counts or scores do not agree by chance
_MOST_SETS, _MOST_CHUNKS = 64, 4
_MOST_ROWS = 20_000  # of a chunk


def dependent_traits(problem: Problem) -> list[int] | None:
    """Return a set of traits of which one is a linear function of the rest, on the rows that have them all."""
    if len(problem.design.means) < 2:
        return None
    seen, values = map(np.concatenate, zip(*_sample(problem), strict=True))
    patterns, counts = np.unique(seen, axis=0, return_counts=True)
    for pattern in patterns[np.argsort(-counts * (patterns.sum(axis=1) > 1), kind="stable")[:_MOST_SETS]]:
        traits = np.flatnonzero(pattern)
        found = traits[_involved(values[np.ix_(seen[:, traits].all(axis=1), traits)])]
        # They may be tied only among the rows that have some further trait.
        if len(found) and _involved(values[np.ix_(seen[:, found].all(axis=1), found)]).any():
            return found.tolist()
    return None


def in_null_space(products: np.ndarray) -> np.ndarray:
    """Flag the rows of a covariance matrix that take part in its weakest direction, if that has no variance."""
    varies, flags = products.diagonal() > 0, np.zeros(len(products), bool)
    if varies.sum() > 1:
        spread = np.sqrt(products.diagonal()[varies])
        roots, vectors = np.linalg.eigh(products[np.ix_(varies, varies)] / np.outer(spread, spread))
        flags[varies] = (roots[0] < SINGULAR) & (abs(vectors[:, 0]) > 1e-3)
    return flags


def _involved(values: np.ndarray) -> np.ndarray:
    if len(values) < values.shape[1] + _SPARE_RECORDS:
        return np.zeros(values.shape[1], bool)
    return in_null_space(np.atleast_2d(np.cov(values - values[0], rowvar=False)))


def _sample(problem: Problem) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield flags and values, rows by traits, from all over the records. What holds for all rows holds for these."""
    dataset, design = problem.dataset, problem.design
    for index in np.unique(np.linspace(0, dataset.chunk_count - 1, _MOST_CHUNKS).round().astype(int)):
        chunk = derive_chunk(dataset, design, int(index))
        rows = np.arange(0, chunk.size, 1 + chunk.size // _MOST_ROWS)
        patterns = chunk.patterns[rows] if len(chunk.patterns) else np.zeros(len(rows), int)
        yield design.traits_seen()[patterns], chunk.observed[:, rows].T
