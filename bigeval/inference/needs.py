"""What a stage of a job declares to the memory plan, and what the plan allots to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bigeval.mme.problem import Problem
from bigeval.runtime.memory_plan import Array

PIECE_BYTES = 8 << 20  # of a vector on its way to or from the shards
_ROUND_OVERHEAD, _PER_VISIT = 2e-4, 4e-9


@dataclass(frozen=True)
class Needs:
    """The arrays of a stage, beside those of the equations and of one solve."""

    held: Sequence[Array] = ()  # while it runs
    kept: Sequence[Array] = ()  # until the results are written
    solved: Sequence[Array] = ()  # likewise, but they are its solve's own vectors
    writing: Sequence[Array] = ()  # while they are
    per_process: Sequence[Array] = ()  # wherever its tasks run
    per_task: Sequence[Array] = ()
    per_column: Sequence[Array] = ()  # for each right-hand side of a task
    returned: Sequence[Array] = ()  # by a task, where that is large
    inverted: Problem | None = None  # equations of which the job demands the selected inverse
    beside: Sequence[Array] = ()  # while it runs, wherever the equations are solved
    alone: Sequence[Array] = ()  # while it runs, once it has freed the equations
    is_piecewise: bool = False  # where shards solve, it takes no equations and no whole vector into this process

    @property
    def has_tasks(self) -> bool:
        return bool(self.per_process or self.per_task or self.per_column) and self.inverted is None


class Allotment(NamedTuple):
    """Bytes. The first three are in the plan for one process. `resident` and `spare` are what the budget leaves."""

    per_process: int  # the equations, and one task with one column
    per_task: int
    per_column: int
    resident: int  # for records and genotypes, which are otherwise streamed
    spare: int  # for a factor of C, further columns and further tasks
    messages: int = 0  # of a worker's results, which wait at both ends
    for_workers: int = 0  # in the plan for the tasks of local workers
    idle: int = 0  # of `per_task`: for lanes that too few columns leave empty
    per_lane: int = 0  # a column that stays in single precision
    uncut: "Allotment | None" = None  # where shards solve: for a worker that takes whole solves instead

    def in_lanes(self) -> "Allotment":
        """Return the same for tasks that keep their vectors in lanes, and count the empty ones as columns."""
        spare = self.spare + self.idle + self.per_lane
        return self._replace(per_task=self.per_task - self.idle, per_column=self.per_lane, spare=spare, idle=0)

    def tasks_at_once(self, threads: int, width: int) -> int:
        further = (width - 1) * self.per_column
        return max(1, min(threads, 1 + (self.spare - further) // (self.per_task + width * self.per_column)))

    def sharing(self, free: int, problem: Problem) -> "Allotment":
        """Divide the bytes that are free beyond `per_process`."""
        resident = max(0, min(problem.genotype_bytes + problem.record_bytes, 3 * free // 4))
        return self._replace(resident=resident, spare=free - resident)


def round_seconds(problem: Problem) -> float:
    """Predict those of one round on one usual core, without any genotypes."""
    design = problem.design
    visits = problem.dataset.record_count * len(design.effects)
    return _ROUND_OVERHEAD + _PER_VISIT * (
        visits + sum(each.rows * each.width * (3 + each.width) for each in design.blocks)
    )
