"""The storage that a factor and its selected inverse share."""

from typing import NamedTuple

import numpy as np


class Columns(NamedTuple):
    """Compressed columns of a lower triangle. Rows ascend, so the diagonal comes first."""

    starts: np.ndarray  # int64
    rows: np.ndarray  # uint32
    values: np.ndarray
