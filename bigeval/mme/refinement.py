"""Many solves at once, in lanes of single precision, refined in double precision where the tolerance asks for it.

Each stage solves for the residual that the stages before it have left (iterative refinement). A lane is measured on
its own and runs on one thread, so a solution does not depend on its neighbours, or on how many lanes there are.
"""

from functools import partial

import numpy as np

from bigeval.kernels import lanes
from bigeval.kernels.vectors import add_lanes, into_lanes
from bigeval.mme.equations import Equations, Solution
from bigeval.mme.layout import Layout

STAGE = 2e-5  # the most by which single precision is asked to cut a residual


def solve_in_lanes(
    equations: Equations, b: np.ndarray, start: np.ndarray | None, tolerance: float, dtype: np.dtype
) -> Solution:
    """Solve for each row of b. `start` is overwritten."""
    x = np.zeros(b.shape) if start is None else start
    parts = Layout(len(b), dtype).parts
    tasks = [partial(_refine, equations, b[some], x[some], start is not None, tolerance, dtype) for some in parts]
    converged, products = zip(*equations.team.side_by_side(equations.threads, tasks), strict=True)
    return Solution(x, all(converged), products=sum(products))


def solve_lanes(equations: Equations, b: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
    """Solve for vectors that are in lanes already, to a tolerance of one stage. `start` is overwritten."""

    def solve_one(at: int) -> Solution:
        with equations.threads.alone(), np.errstate(all="ignore"):
            found = equations.solve(b[at, None], None if start is None else Solution(start[at, None]), tolerance)
        assert found.rule
        found.converged = True
        for lane in np.flatnonzero(~(found.rule.relative[0] <= tolerance)):
            with equations.threads.alone():
                again = equations.solve(lanes.plain(b[at, None])[..., lane].astype(np.float64), tolerance=tolerance)
            lanes.plain(found.x)[..., lane] = again.x
            found.converged, found.products = found.converged and again.converged, found.products + again.products
        return found

    each = equations.team.side_by_side(equations.threads, [partial(solve_one, at) for at in range(len(b))])
    x = each[0].x if len(each) == 1 else np.concatenate([own.x for own in each])
    return Solution(x, all(own.converged for own in each), products=sum(own.products for own in each))


def _refine(
    equations: Equations, b: np.ndarray, x: np.ndarray, is_started: bool, tolerance: float, dtype: np.dtype
) -> tuple[bool, int]:
    """Return whether all rows have converged, and the rounds that they took."""

    def packed(rows: np.ndarray) -> np.ndarray:
        vector = lanes.zeros((1, equations.size), dtype)
        into_lanes(rows, chosen, 1 / units, lanes.plain(vector[0]))
        return vector

    with equations.threads.alone(), np.errstate(all="ignore"):
        chosen, norms = np.arange(len(b)), equations.norms(list(b))
        units = np.where(norms > 0, norms, 1.0)  # they keep any right-hand side within single precision
        start = Solution(packed(x)) if is_started else None
        if start:
            x[:] = 0.0
        stage = equations.solve(packed(b), start, tolerance=max(tolerance, STAGE))
        assert stage.rule
        goals, products, hard = tolerance * units * stage.rule.reference[0, : len(b)], 0, list[int]()
        while True:
            assert stage.rule
            add_lanes(lanes.plain(stage.x[0]), chosen, units, x)
            left = units * (stage.rule.relative * stage.rule.reference)[0, : len(chosen)]
            products, has_run_out = products + stage.products, stage.iterations >= equations.settings.max_iterations
            chosen = chosen[~(left <= goals[chosen])]
            del stage, start
            if not len(chosen):
                break
            r, start = np.zeros(b.shape), None
            units = equations.residual_norms(*([rows[at] for at in chosen] for rows in (b, x, r)))
            # Equations that are too ill-conditioned for single precision are left to double precision.
            is_open, gains = ~(units <= goals[chosen]), (units < norms[chosen] / 10) & (not has_run_out)
            x[chosen[~(units < np.inf)]] = 0.0
            hard += chosen[is_open & ~gains].tolist()
            chosen, units = chosen[is_open & gains], units[is_open & gains]
            if not len(chosen):
                break
            norms[chosen], reference, rhs = units, np.ones((1, *lanes.lane_shape(dtype))), packed(r)
            reference[0, : len(chosen)] = np.maximum(goals[chosen] / units / STAGE, 1.0)
            del r
            stage = equations.solve(rhs, tolerance=STAGE, reference=reference)
            del rhs
        rest = (equations.solve(b[at, None], Solution(x[at, None]), tolerance=tolerance) for at in hard)
        outcomes = [(each.converged, each.products) for each in rest]
    return all(converged for converged, _ in outcomes), products + sum(more for _, more in outcomes)
