"""Values on single records, as arrays of traits by the records of one chunk.

Take the chunks from `Equations.chunks`, and the effects from `effect_table`. Whatever stands at a missing trait has
no meaning, and inv(R) ignores it. Values may be lanes.
"""

import numpy as np

from bigeval.kernels import lanes
from bigeval.kernels import records as kernels
from bigeval.mme.chunks import Chunk


def fitted(chunk: Chunk, effects: np.ndarray, x: np.ndarray, traits: int) -> np.ndarray:
    """Return W[effects] x."""
    values = lanes.zeros((traits, chunk.size), x.dtype)
    kernels.add_fitted(chunk.levels, chunk.covariates, effects, x, values)
    return values


def collect(chunk: Chunk, effects: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Add W[effects]' values to `out`. The values must be zero at missing traits."""
    kernels.collect(chunk.levels, chunk.covariates, effects, np.ascontiguousarray(values), out)


def by_pattern(chunk: Chunk, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply each record's values by the matrix of its pattern."""
    product = lanes.zeros(values.shape, values.dtype)
    kernels.add_by_pattern(chunk.patterns, np.ascontiguousarray(matrices), np.ascontiguousarray(values), product)
    return product


def weighted(chunk: Chunk, values: np.ndarray) -> np.ndarray:
    """Return D values, D being the root weights."""
    if not len(chunk.root_weights):
        return values
    product = lanes.copied(values)
    lanes.plain(product).T[:] *= chunk.root_weights.T
    return product
