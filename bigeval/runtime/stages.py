"""Measures the time and the peak resident memory of each stage of a run."""

import contextlib
import threading
import time
from collections.abc import Iterator

import psutil

from bigeval.runtime.memory import release_freed_memory

_SAMPLE_SECONDS = 0.02


class Stages:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.peak_bytes: dict[str, int] = {}
        self._processes = [psutil.Process()]

    def include_children(self) -> None:
        """Count the workers of a local cluster too."""
        self._processes[1:] = self._processes[0].children(recursive=True)

    @contextlib.contextmanager
    def measure(self, stage: str) -> Iterator[None]:
        ended = threading.Event()

        def sample() -> None:
            while True:
                self.peak_bytes[stage] = max(self.peak_bytes.get(stage, 0), self._resident())
                if ended.wait(_SAMPLE_SECONDS):
                    return

        sampler = threading.Thread(target=sample, daemon=True)
        started = time.perf_counter()
        sampler.start()
        try:
            yield
        finally:
            ended.set()
            sampler.join()
            release_freed_memory()
            self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - started

    def _resident(self) -> int:
        total = 0
        for process in self._processes:
            with contextlib.suppress(psutil.Error):
                total += process.memory_info().rss
        return total
