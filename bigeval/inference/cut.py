"""Which workers a problem is cut for, and whether that pays."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from bigeval.data.store.store import Store
from bigeval.errors import InputError, counted
from bigeval.findings import Findings
from bigeval.inference.needs import PIECE_BYTES, round_seconds
from bigeval.mme.memory import declare_equations
from bigeval.mme.partition import Partition, Shard
from bigeval.mme.problem import Problem
from bigeval.mme.reduced import can_reduce
from bigeval.runtime.cluster import Cluster, WorkerFacts, cores_by_host
from bigeval.runtime.memory import size_text
from bigeval.runtime.memory_plan import Array, Limit, allowance, total
from bigeval.runtime.team import Team
from bigeval.runtime.worker import most_bytes

_MOST_SHARDS = 1024
_LIKELY_SHARED, _ANCESTORS = 0.1, 2  # before there is a cut: of all levels, and for each genotyped animal
_ROUNDS, _GENOMIC_ROUNDS, _SUMS_A_ROUND = 45, 90, 6  # the set-up counts as rounds
_CALLS_A_SECOND, _SECONDS_A_ROW_OF_ANCESTRY = 2e10, 2e-7
_SECONDS_TO_START, _SECONDS_TO_DEAL, _SECONDS_TO_GATHER = 3.0, 1.5e-7, 3e-8  # once, a record or animal, an equation
_GAIN_OF_CORES = 0.6  # the power of their number, where they share a memory bus
_WORTH_IT = 0.8


class Cut(NamedTuple):
    partition: Partition
    addresses: list[str]
    needed: int  # bytes, of the largest shard with its data streamed
    common: int  # the part of that which more workers would not lessen
    room: int  # of the smallest worker
    resident: list[int]
    columns: int  # the most right-hand sides at once

    def needed_by(self, count: int) -> int:
        return self.common + (self.needed - self.common) * self.partition.count // count

    def shared(self, problem: Problem) -> int:
        """Count the random equations that every shard has."""
        return _only_shared(self.partition.shard(problem, Team())).design.size - problem.design.fixed_size


class Links(NamedTuple):
    seconds: float  # of a sum over the shards
    per_byte: float


USUAL_LINKS = Links(1e-3, 1e-9)


@dataclass
class Placing:
    cluster: Cluster
    store: Store
    found: Findings
    local: int  # workers that the run has started
    scratch: Path | None  # theirs
    is_analysed: bool
    row_bytes: int = 0  # for each row of the pedigree, of work that a shard does between solves
    local_spare: int = 0  # what the plan leaves to each of those workers
    _declared: dict[tuple[str, int], list[tuple[int, int]]] = field(default_factory=dict)

    def cut(self, problem: Problem) -> Cut:
        """Take all workers that can hold a shard. If they are too few, ask the cluster for more."""
        workers = self.cluster.wait_for(self.local or 1)
        while True:
            cut = self._cut_for(problem, workers)
            if self.local or cut.needed <= cut.room:
                return cut
            most = {at: most_bytes(each.memory) for at, each in workers.items()}
            largest = max(most.values())
            enough = next((count for count in range(1, _MOST_SHARDS) if cut.needed_by(count) <= largest), None)
            able = {at: each for at, each in workers.items() if most[at] >= cut.needed_by(enough or 1)}
            if enough and enough <= len(able) < len(workers):
                workers = able
                continue
            more = (
                self.cluster.wait_for(len(workers) + enough - len(able)) if enough and enough > len(able) else workers
            )
            if len(more) <= len(workers):
                remedy = f"Start {enough} such workers, or raise" if enough else "More workers would not help. Raise"
                raise InputError(
                    f"Cut for {counted(len(workers), 'worker')}, this job needs {size_text(cut.needed)} on each, and "
                    f"their limit leaves {size_text(cut.room)}. {remedy} the workers' --memory-limit. Or give this "
                    "process enough --memory to hold the whole job.",
                    code="memory-budget",
                )
            workers = more

    def cut_as_it_is(self, problem: Problem) -> Cut | None:
        """Ask for no further worker."""
        cut = self._cut_for(problem, self.cluster.wait_for(1))
        return cut if cut.needed <= cut.room else None

    def can_spare(self, cut: Cut) -> bool:
        return not self.local and cut.partition.count > 1 and cut.needed_by(cut.partition.count - 1) <= cut.room

    def _cut_for(self, problem: Problem, workers: dict[str, WorkerFacts]) -> Cut:
        partition, threads = (
            Partition.of(problem, len(workers), self.store),
            max(each.threads for each in workers.values()),
        )
        shards = [partition.shard(problem, Team(rank, len(workers))) for rank in range(len(workers))]
        largest = max(shards, key=lambda shard: shard.design.size)
        if (key := (partition.part.url, threads)) not in self._declared:
            self._declared[key] = [self._declare(each, threads) for each in (largest, _only_shared(largest))]
        (needed, column), (common, _) = self._declared[key]
        rooms = [needed + self.local_spare if self.local else each.memory for each in workers.values()]
        share = 0.75 if self.is_analysed else 0.95  # of what is free, for records and genotypes
        resident = [
            max(0, min(shard.record_bytes + shard.genotype_bytes, int(share * (room - needed))))
            for shard, room in zip(shards, rooms, strict=True)
        ]
        spare = max(0, min(room - own for room, own in zip(rooms, resident, strict=True)) - needed)
        least = min(rooms) if self.local else most_bytes(min(rooms))
        return Cut(partition, list(workers), needed, common, least, resident, 1 + spare // column)

    def _declare(self, shard: Shard, threads: int) -> tuple[int, int]:
        """Return the bytes of a shard, and those of each further right-hand side."""
        design, arrays = shard.design, declare_equations(shard, threads, Limit(1 << 60), is_analysed=self.is_analysed)
        shared = _only_shared(shard).design
        # A sum has what is sent, what arrives and the total. A shard keeps a scale that counts each equation once.
        messages, lanes = Array("messages", (shared.size,)) * 4, arrays.idle_lanes * self.is_analysed
        arrays.kept += [allowance("messages", 3 * PIECE_BYTES), Array("the solver's vectors", (design.size,), "f4")]
        arrays.setup += [
            Array("messages", (each.rows, each.width * (each.width + 1) // 2)) * 4 for each in shared.blocks
        ]
        between = allowance("results", self.row_bytes * sum(each.rows for each in design.blocks[:1]))
        start = Array("the solver's vectors", (design.size * bool(shard.genotype_bytes),))
        needed = max(total(arrays.peak([messages, start, *lanes])), total([*arrays.kept, between]))
        return needed, total([*arrays.further, messages])


def _only_shared(shard: Shard) -> Shard:
    return replace(shard, design=shard.design.resized({name: own[0] for name, own in shard.partition.sizes.items()}))


def predicted_seconds(
    problem: Problem,
    threads: int,
    workers: dict[str, WorkerFacts],
    shared: int | None = None,
    links: Links = USUAL_LINKS,
) -> tuple[float, float]:
    """Return those of a solve on this process's threads, and cut with so many `shared` equations."""
    design, dataset, block = problem.design, problem.dataset, problem.design.animal_block
    genotyped = dataset.genotypes.facts["animals"] * block.inherited if dataset.genotypes and block else 0
    ancestry = min((1 + _ANCESTORS) * genotyped, design.size)
    shared = max(int(_LIKELY_SHARED * design.size), ancestry) if shared is None else shared
    passes, rounds = round_seconds(problem) / (1 + can_reduce(problem)), _GENOMIC_ROUNDS if genotyped else _ROUNDS
    alike = _SECONDS_A_ROW_OF_ANCESTRY * ancestry + 2e-9 * problem.dense_rows**2 * (not problem.genotype_bytes)
    products = 8 * problem.genotype_bytes * math.sqrt(block.inherited if block else 0) / _CALLS_A_SECOND
    cores, all_threads = cores_by_host(workers), sum(each.threads for each in workers.values())
    gain, part = sum(count**_GAIN_OF_CORES for count in cores), shared / design.size
    slowest = gain * min(each.threads for each in workers.values()) / all_threads
    whole = passes / threads**_GAIN_OF_CORES + alike + products / threads
    cut = passes * ((1 - part) / len(workers) + part) / slowest + alike + products / sum(cores)
    cut += _SUMS_A_ROUND * links.seconds + 2 * 8 * shared * links.per_byte
    once = _SECONDS_TO_START + _SECONDS_TO_DEAL * (dataset.record_count + design.size / max(len(design.random), 1))
    return rounds * whole, rounds * cut + once + (_SECONDS_TO_GATHER + 8 * links.per_byte) * design.size


def pays(whole: float, cut: float) -> bool:
    return cut < _WORTH_IT * whole
