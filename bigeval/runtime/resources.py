"""What a run may use: the command line's flags laid over the job's [compute] section."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from bigeval.commands import Flags
from bigeval.errors import InputError
from bigeval.job.job import Job
from bigeval.job.schema import Compute
from bigeval.runtime.memory import CGROUPS, MEMBERSHIP, cgroup_values, default_budget, parse_size


@dataclass(frozen=True)
class Resources:
    memory: int
    threads: int
    workers: int  # processes of a local cluster; 0 for none
    scheduler: str | None
    client: Any  # a distributed.Client of the caller's
    store: str | None
    partition: bool | None = None  # whether one solve is cut among the workers, unless that is left open

    @property
    def uses_cluster(self) -> bool:
        return bool(self.workers or self.scheduler) or self.client is not None


@dataclass(frozen=True)
class Surroundings:
    """What the tasks of one process share."""

    memory: int  # free for the data that they open
    threads: int
    scratch: Path


def usable_cores(root: Path = CGROUPS, membership: Path = MEMBERSHIP) -> int:
    """Return the cores that this process may run on, or fewer if its container has a CPU quota."""
    cores = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        quotas = cgroup_values("cpu", names, root, membership)
        cores += [math.ceil(int(quota) / int(period)) for quota, period in quotas if quota.isdecimal()]
    return min(cores)


def resolve_resources(job: Job, flags: Flags, client: Any = None) -> Resources:
    given = {name: value for name, value in flags.items() if value is not None}
    in_job = job.settings.compute.model_dump(exclude_none=True)
    if client is not None or given.keys() & {"workers", "scheduler"}:
        in_job = {name: value for name, value in in_job.items() if name not in ("workers", "scheduler")}
    if "store" in in_job and "://" not in in_job["store"]:
        in_job["store"] = job.origin.resolve(in_job["store"])
    chosen: dict[str, Any] = in_job | given
    if "store" in chosen:
        chosen["store"] = os.fspath(chosen["store"])
    try:
        compute = Compute.model_validate(chosen)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        raise InputError(
            f"--{error['loc'][0]} {error['input']} is not allowed. {error['msg']}.", code="bad-flag"
        ) from None

    def fault(name: str, problem: str) -> InputError:
        return (
            InputError(f"--{name}: {problem}", code="bad-flag")
            if name in given
            else job.origin.fault(("compute", name), problem)
        )

    memory = default_budget() if compute.memory is None else parse_size(compute.memory)
    if memory is None:
        raise fault("memory", f"cannot read '{compute.memory}'. Give a number with its unit, such as 2GB or 800MB.")
    if sum(way is not None for way in (compute.workers, compute.scheduler, client)) > 1:
        problem = "give only one of workers (start a cluster), scheduler and client (join one)."
        raise fault("workers" if compute.workers else "scheduler", problem)
    workers = compute.workers or 0
    if compute.threads and workers > compute.threads:
        raise fault("workers", f"{workers} workers need more than {compute.threads} threads in all. Change one.")
    threads, partition = compute.threads or usable_cores(), None if compute.partition == "auto" else compute.partition
    return Resources(memory, threads, workers, compute.scheduler, client, compute.store, partition)


Work = Callable[[Any, Any], Any]  # (what a process has opened, an item) -> a result
Tasks = Callable[[Work, Sequence[Any]], Iterator[Any]]  # yields the results in order
