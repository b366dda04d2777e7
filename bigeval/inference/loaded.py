"""A problem's data in one process, from which its equations are made."""

import logging
import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from bigeval.job.schema import Solver
from bigeval.job.variances import Variances
from bigeval.mme.chunks import ChunkCache
from bigeval.mme.dependencies import Dependencies, find_dependencies
from bigeval.mme.direct import Pattern
from bigeval.mme.equations import Equations
from bigeval.mme.problem import Problem
from bigeval.mme.records import Records
from bigeval.mme.reduced import ReducedEquations, can_reduce
from bigeval.relationship.single_step import pedigree_of
from bigeval.runtime.memory import size_text
from bigeval.runtime.memory_plan import Limit
from bigeval.runtime.threads import Threads

log = logging.getLogger(__name__)


class Loaded:
    """Equations for other variances or another method share the records, the relationships and the ordering."""

    def __init__(
        self,
        problem: Problem,
        threads: Threads,
        resident: int,
        scratch: Path,
        cut: Callable[..., Equations] | None = None,
    ) -> None:
        """Genotypes cost more to stream than records, so they have the first call on the `resident` bytes.

        `cut` makes the iterative equations, where shards solve them.
        """
        self.problem, self.resident, self._threads, self._cut = problem, resident, threads, cut
        calls = min(resident, problem.genotype_bytes)
        self.records = self._records(resident - calls, scratch)
        self.relationships = problem.load_relationships(threads, calls)
        self._scratch = scratch
        self.pattern: Pattern | None = None
        self.latest: Equations | None = None
        self._key: object = None
        self._dependencies: Dependencies | None = None
        self._lock = threading.RLock()

    def equations(self, variances: Variances, solver: Solver, limit: Limit) -> Equations:
        """Only the latest are kept, so a caller must not hold on to earlier ones."""
        key, is_direct = (
            ([(name, each.tobytes()) for name, each in variances.items()], solver),
            solver.method == "direct",
        )
        with self._lock:
            if self.latest is None or key != self._key:
                self.latest, problem = None, replace(self.problem, variances=variances, solver=solver)
                pattern = self.ordered(limit) if is_direct else None
                if pattern:
                    limit.require(pattern.declare().nbytes, "Factoring the equations")
                # The direct engine factors the equations of all animals.
                is_reduced = problem.has_only_pedigree and can_reduce(problem.whole)
                kind = Equations if is_direct else self._cut or (ReducedEquations if is_reduced else Equations)
                self.latest, self._key = (
                    kind(problem, self.records, self.relationships, self.dependencies, self._threads, pattern),
                    key,
                )
            return self.latest

    @property
    def dependencies(self) -> Dependencies:
        """Not a cached_property, whose lock would keep apart the shards that one process may have."""
        if self._dependencies is None:
            pedigree = pedigree_of(self.relationships[0]) if self.problem.design.animal_block else None
            self._dependencies = find_dependencies(self.problem, self.records, pedigree, self._threads, self._scratch)
        return self._dependencies

    def ordered(self, limit: Limit) -> Pattern:
        """The ordering tells the cost of the direct engine, before its factor is allocated."""
        self.pattern = self.pattern or Pattern(self.problem, self.records, self.relationships, limit)
        return self.pattern

    @property
    def direct_bytes(self) -> int:
        has_factor = bool(self.latest and self.latest.direct)
        return self.pattern.declare(factor=has_factor).nbytes if self.pattern else 0

    def forget_direct(self) -> None:
        self.pattern, self.latest = None, None if self.latest and self.latest.direct else self.latest

    def _records(self, resident: int, scratch: Path) -> Records:
        cache = ChunkCache(self.problem.chunks(), self.problem.record_bytes, resident, scratch)
        if cache.streamed_bytes:
            log.info(
                "Streaming %s of records from the disk, to keep within the budget.", size_text(cache.streamed_bytes)
            )
        return Records(cache, self.problem.design, self._threads)
