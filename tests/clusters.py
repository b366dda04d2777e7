"""Dask's own scheduler and workers as processes, every listener on the loopback address."""

import contextlib
import json
import logging
import os
import subprocess
import sys
import threading

import dask
import distributed

from tests.commands import ENVIRONMENT, wait_until

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
IDLE_QUIETLY = {
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "5s",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}


class RealCluster:
    def __init__(self, folder, *worker_flags):
        self._folder, self._processes = folder, []
        self._flags = ["--no-nanny", "--nthreads", "1", "--local-directory", folder, *worker_flags]

    def __enter__(self):
        announcement = self._folder / "scheduler.json"
        try:
            self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", announcement)
            wait_until(lambda: announcement.exists() and announcement.read_text().endswith("}"))
            self.address = json.loads(announcement.read_text())["address"]
            self.client = distributed.Client(self.address, set_as_default=False, timeout=120)
        except BaseException:
            self._kill()
            raise
        return self

    def __exit__(self, *_):
        try:
            self.client.close()
        finally:
            self._kill()

    def top_up(self, workers):
        """Start workers until there are at least so many."""
        self._processes = [process for process in self._processes if process.poll() is None]
        for _ in range(workers + 1 - len(self._processes)):
            self._start("worker", self.address, *self._flags)
        wait_until(lambda: len(self.client.nthreads()) == len(self._processes) - 1)

    def kill_a_worker(self, after=0.0):
        worker = self._processes.pop()
        killer = threading.Timer(after, lambda: (worker.kill(), worker.wait()))
        killer.start()
        killer.join(0 if after else None)

    def process_of(self, address):
        pid = self.client.run(os.getpid, workers=[address])[address]
        return next(process for process in self._processes if process.pid == pid)

    def _start(self, *words):
        with open(self._folder / "dask.log", "a") as log:
            line = [sys.executable, "-m", "dask", *map(str, words), *LOOPBACK]
            self._processes.append(subprocess.Popen(line, stderr=log, env=ENVIRONMENT | IDLE_QUIETLY, cwd=self._folder))
        return self._processes[-1]

    def _kill(self):
        for process in self._processes:
            process.kill()
            process.wait()


@contextlib.contextmanager
def workers_in_this_process(count, threads=1, **options):
    """They start at once, and see what a test has patched."""
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    loopback |= {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_kwargs": {"dashboard": False}}
    quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
    sizes = {"n_workers": count, "threads_per_worker": threads, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    with (
        dask.config.set(quiet),
        distributed.LocalCluster(processes=False, **loopback | sizes | options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client
