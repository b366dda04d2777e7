"""The place where a job's work runs: this process's threads, or a Dask cluster."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import threadpoolctl

from bigeval.findings import note
from bigeval.inference.loaded import Loaded
from bigeval.inference.needs import Allotment
from bigeval.mme.equations import Equations
from bigeval.mme.problem import Problem
from bigeval.runtime.memory import release_freed_memory, size_text
from bigeval.runtime.memory_plan import Array, Limit
from bigeval.runtime.resources import Resources, Surroundings, Tasks, Work
from bigeval.runtime.stages import Stages
from bigeval.runtime.threads import Threads

if TYPE_CHECKING:
    from bigeval.inference.workers import Workers

log = logging.getLogger(__name__)


_blas = functools.cache(threadpoolctl.ThreadpoolController)


class Runner:
    """It keeps the data of one problem loaded. Its choices follow from the allotment, never from the memory in use."""

    def __init__(self, resources: Resources, scratch: Path, stages: Stages) -> None:
        self.resources, self.scratch, self.stages = resources, scratch, stages
        self.allotment = Allotment(0, 0, 1, 0, 0)
        self.unconverged = 0  # solves of this stage that nobody has allowed for
        self._threads, self.until_closed = Threads(resources.threads), contextlib.ExitStack()
        self._loaded: Loaded | None = None
        self._workers: Workers | None = None

    def enter(self, allotment: Allotment) -> None:
        """Begin a stage, and free what the last one left that this one has no memory for."""
        self.allotment, self.unconverged = allotment, 0
        if self._workers:
            self._workers.forget_equations()
        if self._loaded and self._loaded.resident > allotment.resident:
            self.release()
        if self._loaded and self._loaded.direct_bytes > allotment.spare:
            self._loaded.forget_direct()
        if self._loaded and self._loaded.latest:
            self._loaded.latest.derived.clear()

    def loaded(self, problem: Problem) -> Loaded:
        if not (self._loaded and self._loaded.problem.shares_data(problem)):
            self.release()
            shards = self.workers.shard(problem, self.allotment.resident) if self.resources.uses_cluster else None
            self._loaded = Loaded(problem, self._threads, self.allotment.resident, self.scratch, shards)
        return self._loaded

    def equations(self, problem: Problem) -> Equations:
        """For one solve at a time, which uses all threads or workers."""
        return self.loaded(problem).equations(problem.variances, problem.solver, self.limit)

    @property
    def limit(self) -> Limit:
        return Limit(self.resources.memory, self.resources.memory - self.allotment.spare)

    @property
    def spare(self) -> int:
        return max(0, self.allotment.spare - (self._loaded.direct_bytes if self._loaded else 0))

    def take(self, array: Array, most: int) -> int:
        """Set aside as many arrays as half of the spare memory holds, for the rest of the stage. Return how many."""
        count = min(most, self.spare // max(2 * array.nbytes, 1))
        self.allotment = self.allotment._replace(spare=self.allotment.spare - count * array.nbytes)
        return count

    def can_hold(self, nbytes: int) -> bool:
        """Unload the equations if that helps."""
        if nbytes > self.spare:
            self.release()
        return nbytes <= self.allotment.spare + self.allotment.resident + self.allotment.per_process

    def map(
        self, problem: Problem, task: Work, items: Sequence[Any], width: int, *, in_lanes: bool = False
    ) -> Iterator[Any]:
        """Yield task(equations, item) in order, from tasks that run side by side with `width` columns each."""
        if self.resources.uses_cluster:
            free = self.spare + self.allotment.for_workers
            factor = self.loaded(problem).direct_bytes if problem.solver.method == "direct" else 0
            further = self.allotment.messages + (width - 1) * self.allotment.per_column + factor
            if self._workers_hold(self.allotment.per_process + further, free):
                return self.workers.map(problem, task, items, width, self.allotment._replace(spare=free))
            return (task(self.equations(problem), item) for item in items)
        equations = self.equations(problem)
        allotment = self.allotment._replace(spare=self.spare)
        at_once = (allotment.in_lanes() if in_lanes else allotment).tasks_at_once(self.resources.threads, width)
        return self._on_threads(equations, at_once, task, items)

    @contextlib.contextmanager
    def opened(self, open_data: Callable[[Any, Surroundings], Any], content: Any, needed: int = 0) -> Iterator[Tasks]:
        """Yield `tasks(task, items)`, for work that needs no equations, or equations of its own.

        Each process calls `open_data(content, surroundings)` once, with the memory beyond `per_process`, of which it
        has `needed`. `content` and the items travel to workers, so they hold no bulk data.
        """
        self.release()
        own, free = self.allotment.per_process, self.allotment.spare + self.allotment.resident
        if self.resources.uses_cluster and self._workers_hold(own + needed, free + self.allotment.for_workers):
            with self.workers.opened(open_data, content, own, free + self.allotment.for_workers) as tasks:
                yield tasks
        else:
            data = open_data(content, Surroundings(free, self.resources.threads, self.scratch))
            yield partial(self._on_threads, data, 4 * self.resources.threads)

    @property
    def workers(self) -> "Workers":
        if self._workers is None:
            from bigeval.inference.workers import Workers  # Dask is slow to import
            from bigeval.runtime.cluster import open_cluster

            self._workers = Workers(
                self.until_closed.enter_context(open_cluster(self.resources)), self.resources, self.scratch
            )
            if self.resources.workers:
                self.stages.include_children()
        return self._workers

    def release(self) -> None:
        """Free the data and the equations, wherever they are."""
        if self._workers:
            self._workers.forget_all()
        if self._loaded:
            self._loaded = None
            release_freed_memory()

    def close(self) -> None:
        with self.until_closed:
            self.release()

    def _workers_hold(self, each: int, free: int) -> bool:
        if (lacking := self.resources.workers * each - free) > 0:
            self._tell_lack(size_text(lacking))
        return lacking <= 0

    @staticmethod
    @functools.lru_cache(1)
    def _tell_lack(amount: str) -> None:
        message = f"With {amount} more memory, each worker would take tasks of its own. They now run in one process."
        note("memory-needed", message).show()

    def _on_threads(self, data: Any, at_once: int, task: Work, items: Sequence[Any]) -> Iterator[Any]:
        for start in range(0, len(items), at_once):
            tasks = [partial(task, data, item) for item in items[start : start + at_once]]
            # The threads of BLAS would spin on the cores that the other tasks need.
            with _blas().limit(limits=1) if len(tasks) > 1 else contextlib.nullcontext():
                results = self._threads.run(tasks)
            while results:
                yield results.pop(0)
