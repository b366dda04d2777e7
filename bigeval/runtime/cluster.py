"""Starts or joins a Dask cluster, and runs pure tasks on it in spite of workers that die."""

import contextlib
import functools
import importlib.machinery
import logging
import multiprocessing.resource_tracker
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import dask
import distributed
import numpy as np
from distributed.protocol.pickle import dumps
from distributed.scheduler import KilledWorker

from bigeval.errors import InputError
from bigeval.runtime.resources import Resources
from bigeval.runtime.worker import Recipe, forget
from bigeval.version import __version__

log = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 20
_WAIT_SECONDS = 900
_ATTEMPTS = 3
# Stretches of a vector travel with their tasks by design, and Dask would keep the last thousand messages as a log.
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


@dataclass(frozen=True)
class Cluster:
    client: distributed.Client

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

    def workers(self) -> dict[str, int]:
        """Return each worker's address with its threads, waiting while there is none."""
        deadline, told = time.monotonic() + _WAIT_SECONDS, False
        while True:
            with self.connected() as client:
                if threads := client.nthreads():
                    return dict(sorted(threads.items()))
            if time.monotonic() > deadline:
                raise ConnectionError(f"the cluster has had no worker for {_WAIT_SECONDS} seconds. Start one")
            if not told:
                log.info("Waiting for a worker to join the cluster.")
                told = True
            time.sleep(0.2)

    def check_versions(self) -> None:
        self.workers()
        with self.connected() as client:
            answers = client.run(_entry_point(), __version__, on_error="ignore")
        for answer in answers.values():
            _checked(*answer)

    def submit(self, function: Callable[..., Any], arguments: Sequence[Any], worker: str | None = None) -> "Task":
        """Start a task, on `worker` while that one lives."""
        return Task(self, functools.partial(function, *arguments), worker)

    def map(self, function: Callable[..., Any], arguments: Sequence[Any], items: Sequence[Any]) -> Iterator[Any]:
        """Yield function(*arguments, item) in order, with a few tasks ahead of the caller."""
        ahead = 2 * sum(self.workers().values())
        running: deque[Task] = deque()
        try:
            for item in items:
                running.append(self.submit(function, (*arguments, item)))
                if len(running) > ahead:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            for left in running:
                left.cancel()

    def forget(self, recipe: Recipe) -> None:
        with contextlib.suppress(OSError), self.connected() as client:  # a cluster that is gone has forgotten already
            client.run(forget, recipe.name, on_error="ignore")


class Task:
    """Dask reruns a dead worker's task elsewhere. This covers the cases where it gives up instead."""

    def __init__(self, cluster: Cluster, work: Callable[[], Any], worker: str | None) -> None:
        self._cluster = cluster
        self._work = np.frombuffer(dumps(work), np.uint8)  # Dask passes an array on without copying it
        self._start(worker)

    def result(self) -> Any:
        failures = 0
        while True:
            while not self._ended.wait(5):
                self._cluster.workers()
            try:
                with self._cluster.connected():
                    return _checked(*self._future.result())
            except (KilledWorker, CancelledError) as error:
                failures += 1
                if failures == _ATTEMPTS:
                    raise ConnectionError(f"the cluster keeps losing a task ({error}). See its logs") from None
                self._start(None)

    def cancel(self) -> None:
        self._future.release()

    def _start(self, worker: str | None) -> None:
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with self._cluster.connected() as client:
            self._future = client.submit(_entry_point(), __version__, self._work, pure=False, **place)
        self._ended = ended = threading.Event()
        self._future.add_done_callback(lambda _: ended.set())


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
