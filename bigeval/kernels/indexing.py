"""Helpers for loops over sparse arrays."""

import numpy as np

from bigeval.kernels.jit import inline


@inline
def span(start: int, end: int) -> range:
    """Unsigned indices spare the test for negative ones."""
    return range(np.uint64(start), np.uint64(end))
