"""Blocked dense Cholesky without pivoting, which drops dependent equations as it meets them."""

import numpy as np

from bigeval.solvers.cholesky import blas
from bigeval.solvers.cholesky.factor import Factor

# Wide blocks keep BLAS at full speed; narrow ones within them make a dependent pivot cheap.
_WIDE = 384
_NARROW = 48


def factor_dense(matrix: np.ndarray, tolerance: float = 1e-9, scale: np.ndarray | None = None) -> Factor:
    """Factor a full symmetric matrix in the given order, so that the last of a dependent set is dropped.

    An equation is dropped if its pivot is at most `tolerance` times its `scale`, by default its diagonal.
    Rounding in a dependent pivot is about 1e-16 of the whole set's diagonals. So if the last member can
    be a millionth of the set or less, put it earlier or give it a larger `scale`.
    """
    core = np.array(matrix, dtype=np.float64, order="F")
    if core.ndim != 2 or core.shape[0] != core.shape[1]:
        raise ValueError(f"The matrix must be square, but has shape {core.shape}.")
    scale = core.diagonal() if scale is None else np.asarray(scale, dtype=np.float64)
    if scale.shape != (len(core),):
        raise ValueError(f"There are {len(core)} equations, but the scale has shape {scale.shape}.")
    require_finite(core)
    require_finite(scale)
    dropped = np.zeros(len(core), dtype=np.bool_)
    factor_core(core, pivot_floors(scale, tolerance), dropped)
    return Factor(core, dropped)


def require_finite(values: np.ndarray) -> None:
    """Refuse values whose pivots would pass for dependent ones."""
    if not np.isfinite(values).all():
        raise ValueError("The matrix to be factored holds NaN or infinite values.")


def pivot_floors(scale: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the value that each pivot must exceed for its equation to be kept."""
    if not 0.0 <= tolerance < 1.0:
        raise ValueError(f"The tolerance must be at least 0 and below 1, not {tolerance}.")
    return np.where(scale > 0.0, tolerance * scale, np.inf)


def factor_core(core: np.ndarray, floors: np.ndarray, dropped: np.ndarray) -> None:
    """Factor a square panel, giving dropped equations the row of the identity as well as its column."""
    factor_panel(core, floors, dropped)
    for equation in np.flatnonzero(dropped):
        core[equation, :equation] = 0.0


def factor_panel(panel: np.ndarray, floors: np.ndarray, dropped: np.ndarray) -> None:
    """Overwrite the leading columns of a symmetric matrix, column-major, by those of its factor.

    Only the lower trapezoid has meaning. A dropped equation is flagged, and gets the identity's column.
    """
    width = panel.shape[1]
    step = _WIDE if width > _WIDE else _NARROW
    for first in range(0, width, step):
        last = min(first + step, width)
        square, below = panel[first:last, first:last], panel[last:, first:last]
        if first:
            blas.subtract_square(square, panel[first:last, :first])
            blas.multiply(below, panel[last:, :first], panel[first:last, :first], subtract=True)
        if step == _WIDE:
            factor_panel(panel[first:, first:last], floors[first:last], dropped[first:last])
        else:
            _factor_square(square, floors[first:last], dropped[first:last])
            blas.divide(below, square, transpose=True)
            below[:, dropped[first:last]] = 0.0


def _factor_square(square: np.ndarray, floors: np.ndarray, dropped: np.ndarray) -> None:
    from scipy.linalg.lapack import dpotrf

    attempt, failed = dpotrf(square, lower=True)
    if not failed and (attempt.diagonal() ** 2 > floors).all():
        square[:] = attempt
        return
    for j, floor in enumerate(floors):
        column = square[j:, j] - square[j:, :j] @ square[j, :j]
        if column[0] > floor:
            square[j:, j] = column / np.sqrt(column[0])
        else:
            dropped[j] = True
            square[j:, j] = 0.0
            square[j, j] = 1.0
