"""What a stage of a job declares to the memory plan, and what the plan allots to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bigeval.data.genotypes.markers import declare_products
from bigeval.data.store.dataset import CHUNK
from bigeval.mme.chunks import declare_records
from bigeval.mme.equations import declare_vectors
from bigeval.mme.problem import Problem
from bigeval.mme.residual import declare_inverses
from bigeval.runtime.memory_plan import Array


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


MESSAGE_COLUMNS = 32  # of a product with genotypes. This bounds the messages, and what a worker holds of them


def declare_messages(size: int) -> Array:
    """A vector on its way to the workers and back, at each end."""
    return Array("messages", (size,)) * 5


def declare_shards(problem: Problem, workers: int, threads: int) -> tuple[list[Array], list[Array]]:
    """A worker's part of one solve, with its records and its genotypes streamed."""
    design, genotypes = problem.design, problem.dataset.genotypes
    touched = design.fixed_size + design.size // workers
    chunks = declare_records(design, min(CHUNK, problem.dataset.record_count)) * (3 + threads)
    records = [declare_vectors(1 + threads, touched), declare_messages(touched), chunks, declare_inverses(design) * 2]
    if not (genotypes and problem.genotype_bytes):
        return records, []
    columns = Array("messages", (MESSAGE_COLUMNS, genotypes.facts["animals"] + genotypes.facts["markers"])) * (
        3 + threads
    )
    return records, [columns, declare_products(genotypes, threads)]
