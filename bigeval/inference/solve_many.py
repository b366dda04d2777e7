"""Many solves with one C. Only this module batches them, spreads them, saves them and shows their progress.

An analysis gives a task, a pure function of (equations, solve, some items). It makes the items' right-hand sides, calls
`solve`, and returns what it keeps of the solutions. A `Reduction` takes those results in order.
"""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from bigeval.findings import log_progress
from bigeval.inference.checkpoint import Checkpoint, State
from bigeval.inference.runner import Runner
from bigeval.kernels.lanes import NARROW, WIDE, lane_shape
from bigeval.mme.equations import Equations, Solution
from bigeval.mme.problem import Problem
from bigeval.mme.refinement import solve_in_lanes

_WIDEST = 32
(_LANES,), (_FEW_LANES,) = lane_shape(WIDE), lane_shape(NARROW)
_SMALL = 100_000  # equations
_BATCH_ELEMENTS = 1 << 18  # small equations are solved several at a time, which spares the cost of a task
_COLUMNS_OF_A_PRODUCT = 4  # with genotypes, they cost under twice as much as one
_COLUMNS_OF_A_DENSE_PRODUCT = 8  # they share one pass over the factor of G
_TRUSTED = 1e-10  # the residual that a factor must leave, to be used without a check

Into = TypeVar("Into", bound="Reduction")


@dataclass
class Solve:
    """Solves for each row of b, and counts the work."""

    equations: Equations
    tolerance: float | None  # None takes the direct engine's factor as it is
    width: int  # the most rows at once that the memory holds
    products: int = 0
    unconverged: int = 0

    def __call__(self, b: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        equations = self.equations
        if equations.direct and (self.tolerance is None or equations.shared(_factor_is_exact)):
            return equations.direct.factor.solve(b)
        if equations.takes_lanes and self.tolerance:
            # Small equations keep to one width, which spares compiling the other.
            is_wide = self.width >= _LANES and (len(b) > _FEW_LANES or equations.size < _SMALL)
            solution = solve_in_lanes(equations, b, start, self.tolerance, WIDE if is_wide else NARROW)
        else:
            solution = equations.solve(b, None if start is None else Solution(start), tolerance=self.tolerance)
        self.products += solution.products
        self.unconverged += len(b) * (not solution.converged)
        return solution.x


class Reduction(abc.ABC):
    """What is kept of the first `done` items. It may move its `goal` as it learns."""

    goal: int
    done = products = unconverged = 0
    step = 0  # items of a task, where the result would depend on that. Such a task keeps to `solve.width` itself

    @abc.abstractmethod
    def add(self, result: Any, items: range) -> None:
        """`items` are places in the whole sequence."""

    def state(self) -> State:
        return State({}, {"done": self.done, "products": self.products, "unconverged": self.unconverged})

    def restore(self, saved: State) -> None:
        self.done, self.products, self.unconverged = (
            saved.facts["done"],
            saved.facts["products"],
            saved.facts["unconverged"],
        )

    def resume(self, checkpoint: Checkpoint) -> None:
        if saved := checkpoint.load():
            self.restore(saved)


class Rows(Reduction):
    """Keeps an array that has a row for each item."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows, self.goal = rows, len(rows)

    def add(self, result: np.ndarray, items: range) -> None:
        self.rows[items.start : items.stop] = result

    def state(self) -> State:
        return super().state()._replace(arrays={"rows": self.rows[: self.done].ravel()})

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self.rows[: self.done].ravel()[:] = saved.arrays["rows"]


class Each(Reduction):
    """Hands on the result of each item, with its place."""

    def __init__(self, count: int, receive: Callable[[int, Any], object]) -> None:
        self.goal, self._receive = count, receive

    def add(self, result: Sequence[Any], items: range) -> None:
        for item, own in zip(items, result, strict=True):
            self._receive(item, own)


def solve_many(
    runner: Runner,
    problem: Problem,
    task: Callable[[Equations, Solve, Any], Any],
    items: Any,
    into: Into,
    tolerance: float | None,
    *,
    label: str = "",
    checkpoint: Checkpoint | None = None,
    here: bool = False,
    may_fail: bool = False,
) -> Into:
    """Run the task on slices of `items` until `into` has met its goal. The slices move a result only by rounding.

    Args:
        label: of the progress, such as "Reliability: sample".
        here: run in this process, in few and wide batches, for a task that is costly to start or to send.
        may_fail: the caller looks at `into.unconverged`. Otherwise such solves mark the run as not converged.
    """
    is_whole = True

    def run(after_step: Callable[[], None]) -> None:
        nonlocal is_whole
        while into.done < into.goal:
            width = _width(runner, problem, here)
            step = into.step or (width if here else min(width, math.ceil(into.goal / runner.resources.threads)))
            ends = [into.done, *range(into.done - into.done % step + step, into.goal, step), into.goal]
            spans, work = [range(*span) for span in pairwise(ends)], partial(_run, task, tolerance, width)
            batches = [items[span.start : span.stop] for span in spans]
            results = (
                (work(runner.equations(problem), each) for each in batches)
                if here
                else runner.map(problem, work, batches, width)
            )
            for span in spans:
                result, products, unconverged = next(results)
                is_whole, into.done = False, span.stop
                into.products, into.unconverged = into.products + products, into.unconverged + unconverged
                into.add(result, span)
                is_whole = True
                del result
                if label:
                    log_progress(f"{label} {into.done:,} of {into.goal:,}", into.done / into.goal)
                after_step()
                if into.done >= into.goal:
                    break

    if checkpoint is None:
        run(lambda: None)
    else:
        into.resume(checkpoint)
        with checkpoint.keeping(into.state, lambda: is_whole and into.done > 0) as after_step:
            run(after_step)
    runner.unconverged += into.unconverged * (not may_fail)
    return into


def _width(runner: Runner, problem: Problem, here: bool) -> int:
    block, size = problem.design.animal_block, problem.design.size
    if problem.solver.method == "direct":
        runner.equations(problem)  # its factor has the first call on the spare memory
    allotment = runner.allotment._replace(spare=runner.spare // max(runner.resources.workers, 1))
    most = 1 + allotment.spare // (2 * allotment.per_column)
    if problem.has_only_pedigree or problem.solver.method == "direct":
        # A wide task does about twice the work of a narrow one in the same time.
        most, threads = 1 + allotment.spare // allotment.per_column, runner.resources.threads
        wide, narrow = (allotment.tasks_at_once(threads, width) for width in (_LANES, _FEW_LANES))
        if most >= _LANES and 2 * wide >= narrow:
            return min(_WIDEST, _LANES * (2 if here and most >= 2 * _LANES else 1))
        return min(most, _FEW_LANES)
    with_genotypes = _COLUMNS_OF_A_PRODUCT // block.inherited if block and block.markers else 1
    with_genotypes = (
        _COLUMNS_OF_A_DENSE_PRODUCT if problem.dense_rows and not problem.genotype_bytes else with_genotypes
    )
    return min(_WIDEST if here else max(1, with_genotypes, _BATCH_ELEMENTS // size), _WIDEST, most)


def _run(
    task: Callable[..., Any], tolerance: float | None, width: int, equations: Equations, items: Any
) -> tuple[Any, int, int]:
    solve = Solve(equations, tolerance, width)
    return task(equations, solve, items), solve.products, solve.unconverged


def _factor_is_exact(equations: Equations) -> bool:
    """Checking a residual costs more than a solve with the factor, so one random right-hand side stands for all."""
    b = np.random.default_rng(0).normal(size=(1, equations.size)) / np.where(
        equations.scale > 0, equations.scale, np.inf
    )
    return equations.solve(b, tolerance=_TRUSTED, max_rounds=1).converged
