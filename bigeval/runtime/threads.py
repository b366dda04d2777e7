"""Runs serial kernels side by side on this process's threads."""

import contextlib
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

Returned = TypeVar("Returned")

Spread = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]  # does as `map` does, in some place

_SMALLEST_PIECE = 1 << 17  # below this, handing a loop to another thread costs more than it saves


class Threads:
    """The calling thread is one of the `count`. The others end when this object is collected."""

    def __init__(self, count: int = 1) -> None:
        self._count = count
        self._inside = threading.local()
        self._pool = ThreadPoolExecutor(max(1, count - 1), "bigeval")

    @property
    def count(self) -> int:
        """The threads free for the caller: inside a parallel task, only its own."""
        return 1 if getattr(self._inside, "task", False) else self._count

    def run(self, tasks: Sequence[Callable[[], Returned]]) -> list[Returned]:
        """Start the tasks in order, as threads come free, and return their results in order."""
        if min(self.count, len(tasks)) <= 1:
            return [task() for task in tasks]
        results: list[Any] = [None] * len(tasks)
        waiting = deque(enumerate(tasks))

        def work() -> None:
            self._inside.task = True
            try:
                while True:
                    try:
                        index, task = waiting.popleft()
                    except IndexError:
                        return
                    results[index] = task()
            finally:
                waiting.clear()  # after a failure, the other threads stop too
                self._inside.task = False

        helpers = [self._pool.submit(work) for _ in range(min(self.count, len(tasks)) - 1)]
        try:
            work()
        finally:
            wait(helpers)
        for helper in helpers:
            helper.result()
        return results

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """Keep the caller to its own thread, so that its sums do not depend on how many there are."""
        before, self._inside.task = getattr(self._inside, "task", False), True
        try:
            yield
        finally:
            self._inside.task = before

    def pieces(self, start: int, stop: int, most: int | None = None) -> list[slice]:
        """Split a long range into one piece for each thread."""
        return split(start, stop, min(self.count, most or self.count, (stop - start) // _SMALLEST_PIECE))


def ahead(items: Iterable[Returned], threads: int) -> Iterator[Returned]:
    """Yield the items. With a thread to spare, that one makes the next while the caller uses the last."""
    source = iter(items)
    if threads < 2:
        yield from source
        return
    pool = ThreadPoolExecutor(1, "bigeval")  # its thread ends when it is collected

    def take_one() -> list[Returned]:
        return list(itertools.islice(source, 1))

    coming = pool.submit(take_one)
    while made := coming.result():
        coming = pool.submit(take_one)
        yield made.pop()


def on_threads(threads: int, function: Callable[[Any], Returned], items: Iterable[Any]) -> Iterator[Returned]:
    """Do as `map` does, while the caller's thread makes the items and takes the results."""
    if threads < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads, "bigeval") as pool:
        running = deque[Future[Returned]]()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) >= threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def split(start: int, stop: int, parts: int) -> list[slice]:
    """Cut a range into nearly equal pieces: at least one, and none empty unless the range is."""
    parts = max(1, min(parts, stop - start))
    ends = [start + (stop - start) * part // parts for part in range(parts + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(ends)))
