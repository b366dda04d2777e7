"""Starts or joins a Dask cluster, and runs pure tasks on it in spite of workers that die."""

import contextlib
import functools
import importlib.machinery
import logging
import math
import multiprocessing.resource_tracker
import secrets
import signal
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import dask
import distributed
import numpy as np
from dask.utils import parse_timedelta
from distributed.protocol.pickle import dumps
from distributed.scheduler import KilledWorker

from bigeval.errors import InputError, counted
from bigeval.runtime.resources import Resources, usable_cores
from bigeval.runtime.worker import Recipe, forget, usable_bytes
from bigeval.version import __version__

log = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 20
_WAIT_SECONDS, _GROW_SECONDS = 900, 120  # for a first worker, and for each further one
_CALLS_A_THREAD, _CALL_SECONDS = 12, 0.5  # an adaptive cluster gives a thread five seconds of work
_ASIDE_SECONDS, _LOOK_SECONDS = 600, 2.0
_AHEAD = 2  # tasks for each thread
_LATE, _LATE_SECONDS = 3.0, 10.0  # a task takes so many times as long as any before it, and at least so long
_ATTEMPTS, _FETCH_SILENCES = 3, 2
# Pieces of files travel with their tasks by design, and Dask would keep the last thousand messages as a log.
_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "1TB", "distributed.admin.low-level-log-length": 0}


def _entry_point() -> Callable[..., Any]:
    """Return the function of every task. Being local it travels by value, so the scheduler imports nothing, and a
    worker whose bigeval is missing or different can say so, whenever it joins."""

    def bigeval_task(version: str, work: Any = None, dask_worker: Any = None) -> tuple[str | None, Any]:
        import pickle

        try:
            import bigeval

            installed = getattr(bigeval, "__version__", None)
        except ImportError:
            installed = None
        if installed != version:
            return installed, (dask_worker or distributed.get_worker()).address
        return installed, None if work is None else pickle.loads(work)()

    return bigeval_task


def _checked(version: str | None, outcome: Any) -> Any:
    if version != __version__:
        has = f"bigeval {version}" if version else "no bigeval"
        raise InputError(
            f"The worker {outcome} has {has}, and this is bigeval {__version__}. Install one on both.",
            code="cluster-unusable",
        )
    return outcome


class WorkerFacts(NamedTuple):
    threads: int
    memory: int  # bytes that bigeval may fill
    host: str


def silence_seconds() -> float:
    """How long a worker may leave a request unanswered. Dask itself waits five minutes before it gives one up."""
    return float(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))


class Cluster:
    def __init__(self, client: distributed.Client) -> None:
        self.client, self.name = client, secrets.token_hex(8)
        self._aside: dict[str, float] = {}  # until when
        self._unusable: set[str] = set()  # at the last look

    @contextlib.contextmanager
    def connected(self) -> Iterator[distributed.Client]:
        """Dask has many errors for a scheduler that has gone."""
        lost = ConnectionError("the connection to the scheduler is lost. Start it again, and run the same command")
        if self.client.status != "running":
            raise lost
        try:
            yield self.client
        except Exception as error:
            if self.client.status != "running" or isinstance(error, distributed.comm.CommClosedError):
                raise lost from None
            raise

    def workers(self) -> dict[str, WorkerFacts]:
        """Return those that take tasks. Dask also lists the paused, the retiring and the silent."""
        with self.connected() as client:
            listed = client.sync(client.scheduler.identity, n_workers=-1)["workers"]
        latest, now = max((each["last_seen"] for each in listed.values()), default=0), time.monotonic()
        usable = {
            address: WorkerFacts(each["nthreads"], usable_bytes(each["memory_limit"]), each["host"])
            for address, each in sorted(listed.items())
            if each["status"] == "running"
            and latest - each["last_seen"] < silence_seconds()
            and self._aside.get(address, 0) < now
        }
        self._unusable = listed.keys() - usable.keys()
        return usable

    def cores(self) -> int:
        return sum(cores_by_host(self.wait_for(1)))

    def set_aside(self, address: str) -> None:
        self._aside[address] = time.monotonic() + _ASIDE_SECONDS

    def wait_for(self, count: int) -> dict[str, WorkerFacts]:
        """Return the workers once there are so many, or fewer once no more come.

        An adaptive cluster grows only while it has tasks, so some keep it busy meanwhile.
        """
        if len(workers := self.workers()) >= count:
            return workers
        log.info("Waiting for %s to join the cluster.", counted(count - len(workers), "worker"))
        started = changed = time.monotonic()
        calls: list[distributed.Future] = []
        try:
            while len(workers) < count and time.monotonic() - changed < (_GROW_SECONDS if workers else _WAIT_SECONDS):
                wanted = _CALLS_A_THREAD * count * max([1, *(each.threads for each in workers.values())])
                calls = [call for call in calls if not call.done()]
                with self.connected() as client:
                    calls += client.map(
                        time.sleep,
                        [_CALL_SECONDS] * (wanted - len(calls)),
                        key="bigeval-waits",
                        pure=False,
                        priority=-1,
                    )
                time.sleep(0.2)
                if time.monotonic() - started > silence_seconds():
                    self._aside.clear()
                before, workers = len(workers), self.workers()
                changed = changed if len(workers) == before else time.monotonic()
        finally:
            for call in calls:
                call.release()
        if not workers:
            raise ConnectionError(
                f"the cluster has had no worker that takes tasks for {_WAIT_SECONDS} seconds. Start one"
            )
        return workers

    def check_versions(self) -> None:
        for answer in self._run(list(self.wait_for(1)), _entry_point(), __version__).values():
            _checked(*answer)

    async def check_version(self, address: str) -> None:
        _checked(*(await self.client.run(_entry_point(), __version__, workers=[address], asynchronous=True))[address])

    def start(self, work: Any, **place: Any) -> distributed.Future:
        """`work` is a pickled function."""
        with self.connected() as client:
            return client.submit(_entry_point(), __version__, work, pure=False, **place)

    def pinned(self, work: Callable[[], None], address: str) -> distributed.Future:
        return self.start(dumps(work), workers=[address], priority=1)

    def map(self, function: Callable[..., Any], arguments: Sequence[Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yield function(*arguments, item) in order, with a few tasks ahead of the caller."""
        workers, looked_at, running, times = self.wait_for(1), time.monotonic(), deque[_Task](), deque[float](maxlen=32)
        try:
            for item in items:
                if time.monotonic() - looked_at > _LOOK_SECONDS:
                    workers, looked_at = self.wait_for(1), time.monotonic()
                work = functools.partial(function, *arguments, item)
                running.append(_Task(self, work, list(workers) if self._unusable else None))
                while len(running) > _AHEAD * sum(each.threads for each in workers.values()):
                    yield running.popleft().result(times)
            while running:
                yield running.popleft().result(times)
        finally:
            for left in running:
                left.cancel()

    def forget(self, recipe: Recipe) -> None:
        with contextlib.suppress(OSError):  # a cluster that is gone has forgotten already
            self._run(list(self.workers()), forget, recipe.name)

    def _run(self, addresses: list[str], *call: Any) -> dict[str, Any]:
        """Leave out the workers that are lost. One that is silent leaves no answers at all."""
        with self.connected() as client, contextlib.suppress(TimeoutError):
            return client.run(*call, workers=addresses, on_error="ignore", callback_timeout=silence_seconds())
        return {}


def cores_by_host(workers: dict[str, WorkerFacts]) -> list[int]:
    threads = Counter[str]()
    for each in workers.values():
        threads[each.host] += each.threads
    return [min(count, usable_cores()) if host == _LOOPBACK else count for host, count in threads.items()]


class _Task:
    """Dask reruns a dead worker's task, but leaves one with a worker that is paused, silent or slow.

    Tasks are pure, so another worker then starts the same, and the first result counts.
    """

    def __init__(self, cluster: Cluster, work: Callable[[], Any], workers: list[str] | None) -> None:
        self._cluster, self._futures, self._ended = cluster, list[distributed.Future](), threading.Event()
        self._work = np.frombuffer(dumps(work), np.uint8)  # Dask passes an array on without copying it
        self._started, self._first_place, self._done_at = 0.0, "", dict[Any, float]()
        self._start(workers)

    def result(self, times: deque[float]) -> Any:
        """`times` has those of the earlier tasks, and gains this one's."""
        failures = 0
        try:
            while True:
                self._ended.clear()
                if not (done := next((future for future in self._futures if future.done()), None)):
                    if not self._ended.wait(_LOOK_SECONDS):
                        self._look(max(_LATE * max(times), _LATE_SECONDS) if times else math.inf)
                    continue
                try:
                    with self._cluster.connected():
                        value = _checked(*done.result(_FETCH_SILENCES * silence_seconds()))
                except (KilledWorker, CancelledError, TimeoutError) as error:
                    if (failures := failures + 1) == _ATTEMPTS:
                        raise ConnectionError(f"the cluster keeps losing a task ({error}). See its logs") from None
                    self.cancel()
                    self._start(list(self._cluster.wait_for(1)))
                    continue
                if done is not self._futures[0] and self._first_place:
                    self._cluster.set_aside(self._first_place)
                times.append(self._done_at.get(done.key, time.monotonic()) - self._started)
                return value
        finally:
            self.cancel()
            del self._work  # Dask keeps the callback for a while

    def cancel(self) -> None:
        while self._futures:
            self._futures.pop().release()

    def _look(self, late: float) -> None:
        workers, keys = self._cluster.wait_for(1), {future.key for future in self._futures}
        with self._cluster.connected() as client:
            places = [address for address, own in client.processing().items() if keys.intersection(own)]
        is_stuck = not workers.keys() & set(places) or time.monotonic() - self._started > late
        if places and is_stuck and len(self._futures) < _ATTEMPTS and (others := workers.keys() - set(places)):
            self._first_place = self._first_place or places[0]
            self._start(sorted(others), priority=1)

    def _start(self, workers: list[str] | None, priority: int = 0) -> None:
        self._started, self._first_place = time.monotonic(), self._first_place if self._futures else ""
        place = {"workers": workers, "allow_other_workers": True} if workers else {}
        self._futures.append(self._cluster.start(self._work, priority=priority, **place))
        self._futures[-1].add_done_callback(self._note_end)

    def _note_end(self, done: distributed.Future) -> None:
        self._done_at[done.key] = time.monotonic()
        self._ended.set()


@contextlib.contextmanager
def open_cluster(resources: Resources) -> Iterator[Cluster]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(_SETTINGS))
        client = resources.client
        if resources.workers:
            with _interrupts_held_back():
                local = stack.enter_context(_local_cluster(resources))
                client = stack.enter_context(distributed.Client(local, set_as_default=False, direct_to_workers=True))
        elif resources.scheduler:
            client = stack.enter_context(_connect(resources.scheduler))
        cluster = Cluster(client)
        cluster.check_versions()
        yield cluster


def _connect(address: str) -> distributed.Client:
    try:
        return distributed.Client(address, set_as_default=False, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the scheduler at {address}: {error}. Check the address, and Dask's TLS settings.",
            code="cluster-unusable",
        ) from None


@contextlib.contextmanager
def _interrupts_held_back() -> Iterator[None]:
    """A terminal sends Ctrl-C to the workers too. Threads and processes that start here inherit a mask against it.

    This process gets its signals when the block ends, since Dask cannot close a cluster that has half started.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    multiprocessing.resource_tracker.ensure_running()  # starting it later would lift the mask
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    pending: set[int] = set()
    handlers = {number: signal.signal(number, lambda received, _: pending.add(received)) for number in numbers}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in pending:
            signal.raise_signal(received)


@contextlib.contextmanager
def _main_module_not_rerun() -> Iterator[None]:
    """A spawned process runs the user's script again, unless that has this name. Workers need nothing from it."""
    main = sys.modules["__main__"]
    before, main.__spec__ = getattr(main, "__spec__", None), importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before


@contextlib.contextmanager
def _local_cluster(resources: Resources) -> Iterator[distributed.LocalCluster]:
    security = distributed.Security()
    encrypted = security.require_encryption or dask.config.get("distributed.comm.tls.ca-file", None) is not None
    # No dashboard shows what Dask's monitors gather, and bigeval keeps to the memory budget itself.
    settings = {
        "distributed.admin.tick.interval": "500ms",
        "distributed.admin.system-monitor.interval": "5s",
        "distributed.worker.profile.enabled": False,
        "distributed.worker.multiprocessing-method": "spawn",
    }
    with (
        dask.config.set(settings),
        _main_module_not_rerun(),
        distributed.LocalCluster(
            n_workers=resources.workers,
            threads_per_worker=max(1, resources.threads // resources.workers),
            processes=True,
            host=_LOOPBACK,
            scheduler_port=0,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            protocol="tls://" if encrypted else "tcp://",
            security=security if encrypted else None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
