"""A finished factor, and solving with it."""

import numpy as np

from bigeval.solvers.cholesky import blas
from bigeval.solvers.cholesky.columns import Columns
from bigeval.solvers.cholesky.inverse import SelectedInverse, invert_triangle

_TOGETHER_FROM = 8  # right-hand sides, which then share one pass over the factor


class Factor:
    """L, where L L' is the matrix with its equations in `order` and the dependent ones left out.

    The leading `columns` of L are sparse. The rest is the lower triangle of `core`, a column-major
    square whose upper triangle has no meaning. A dropped equation has the identity's column, and within
    the core its row too. A wholly dense factor has no `columns` and no `order`.

    Attributes:
        dependent: for each equation, in the original order, whether it was dropped.
        log_determinant: of the kept equations.
        nbytes: the memory held.
    """

    def __init__(
        self,
        core: np.ndarray,
        dropped: np.ndarray,
        order: np.ndarray | None = None,
        columns: Columns | None = None,
    ) -> None:
        self.core = core
        self.order = order
        self.columns = columns
        self._dropped_positions = np.flatnonzero(dropped)
        self.dependent: np.ndarray = np.zeros_like(dropped)
        self.dependent[self._dropped_positions if order is None else order[dropped]] = True
        self.log_determinant: float = 2.0 * float(np.log(core.diagonal()).sum())
        if columns is not None:
            self.log_determinant += 2.0 * float(np.log(columns.values[columns.starts[:-1]]).sum())
        held = (core, order, self.dependent, self._dropped_positions, *(columns or ()))
        self.nbytes: int = sum(array.nbytes for array in held if array is not None)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve for `rhs` of shape (n,) or (columns, n). Dependent equations get 0. Thread-safe."""
        size = len(self.dependent)
        if rhs.ndim not in (1, 2) or rhs.shape[-1] != size:
            raise ValueError(f"There are {size} equations, but the right-hand side has shape {rhs.shape}.")
        if self.order is None or self.columns is None:
            solution = np.array(rhs, dtype=np.float64, order="C", ndmin=2)
            self._solve_core(solution)
            return solution.reshape(rhs.shape)

        from bigeval.kernels.cholesky_solve import substitute_back, substitute_forward

        if rhs.ndim == 2 and len(rhs) >= _TOGETHER_FROM:
            return self._solve_together(rhs, self.order, self.columns)
        work = np.ascontiguousarray(np.atleast_2d(np.asarray(rhs, dtype=np.float64)).take(self.order, axis=1))
        substitute_forward(*self.columns, work)
        self._solve_core(work)
        solution = np.empty_like(work)
        substitute_back(*self.columns, self.order, work, solution)
        return solution.reshape(rhs.shape)

    def selected_inverse(self) -> SelectedInverse:
        """Invert on the pattern of the factor, in twice its flops. The factor is left as it is."""
        dropped = self.dependent if self.order is None else self.dependent[self.order]
        core = invert_triangle(self.core, dropped[len(dropped) - len(self.core) :])
        if self.order is None or self.columns is None:
            return SelectedInverse(core, self.dependent)

        from bigeval.solvers.cholesky.symbolic import invert
        from bigeval.solvers.cholesky.takahashi import invert_columns

        columns = invert_columns(self.columns, core, dropped)
        return SelectedInverse(core, self.dependent, invert(self.order), columns)

    def _solve_together(self, rhs: np.ndarray, order: np.ndarray, columns: Columns) -> np.ndarray:
        from bigeval.kernels.cholesky_solve import interleave, substitute_back_together, substitute_forward_together

        solution, work, places = np.empty(rhs.shape), np.empty(rhs.shape[::-1]), np.empty_like(order)
        places[order] = np.arange(len(order))
        interleave(np.require(rhs, np.float64, ["C", "W"]), places, work, True)
        substitute_forward_together(*columns, work)
        work[self._dropped_positions] = 0.0
        for transpose in (True, False):
            blas.divide(work[len(work) - len(self.core) :].T, self.core, transpose=transpose)
        substitute_back_together(*columns, work)
        interleave(solution, places, work, False)
        return solution

    def _solve_core(self, work: np.ndarray) -> None:
        # Nothing below a dropped pivot is nonzero, so a zero put here survives back substitution.
        work[:, self._dropped_positions] = 0.0
        blas.solve_both_triangles(work[:, work.shape[1] - len(self.core) :].T, self.core)
