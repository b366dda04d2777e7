"""The shards of one solve, as each of them sees the others. All run the same code, and meet at every sum."""

import itertools
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from bigeval.runtime.threads import Threads

Value = TypeVar("Value")

_WORTH_DEALING = 1 << 15  # elements. Fewer go to everyone at once, which saves waiting twice


class Post(Protocol):
    def send(self, rank: int, key: str, message: Any) -> None:
        """Return at once. The message must not change afterwards."""

    def receive(self, key: str) -> Any: ...


class Team:
    """With the defaults a process is alone, and nothing travels. The lead counts what all shards hold alike."""

    def __init__(self, rank: int = 0, size: int = 1, post: Post | None = None) -> None:
        self.rank, self.size, self.is_lead, self._post = rank, size, rank == 0, post
        self._meetings, self._local = Counter[str](), threading.local()

    def add(self, *arrays: np.ndarray, combine: np.ufunc = np.add) -> None:
        """Replace arrays by their sums over the shards. All get the same bits."""
        if self.size == 1:
            return
        own = np.concatenate([array.ravel() for array in arrays], dtype=arrays[0].dtype)
        if self.size == 2 or len(own) < _WORTH_DEALING:
            total = _combined(self.gather(own), combine)
        else:  # each sums one piece for all
            total = np.concatenate(self.gather(_combined(self._exchange(np.array_split(own, self.size)), combine)))
        for array, end in zip(arrays, itertools.accumulate(array.size for array in arrays), strict=True):
            array[...] = total[end - array.size : end].reshape(array.shape)

    def total(self, value: Any) -> Any:
        """Return the sum of a number, a small array or a sparse matrix."""
        first, *others = self.gather(value)
        return sum(others, first)

    def gather(self, value: Value) -> list[Value]:
        return self._exchange([value] * self.size)

    def share(self, count: int) -> slice:
        """Return this shard's part of work that any could do."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def side_by_side(self, threads: Threads, tasks: Sequence[Callable[[], Value]]) -> list[Value]:
        """Do as `threads.run` does, for tasks that meet their likes on the other shards."""
        if self.size == 1:
            return threads.run(tasks)
        outer = self._channel

        def run(index: int) -> Value:
            before, self._local.channel = self._channel, f"{outer}/{index}"
            try:
                return tasks[index]()
            finally:
                self._local.channel = before

        return threads.run([partial(run, index) for index in range(len(tasks))])

    @property
    def _channel(self) -> str:
        return getattr(self._local, "channel", "")

    def _exchange(self, messages: Sequence[Any]) -> list[Any]:
        """Send each shard its message, and return those that they have for this one."""
        if self._post is None:
            return list(messages)
        self._meetings[self._channel] += 1
        meeting = f"{self._channel} {self._meetings[self._channel]}"
        for step in range(1, self.size):  # so that not all begin with the same one
            other = (self.rank + step) % self.size
            self._post.send(other, f"{meeting} {self.rank}", messages[other])
        return [own if at == self.rank else self._post.receive(f"{meeting} {at}") for at, own in enumerate(messages)]


ALONE = Team()


def _combined(arrays: list[np.ndarray], combine: np.ufunc) -> np.ndarray:
    if len({array.shape for array in arrays}) > 1:
        raise ArithmeticError("the workers have fallen out of step. Set [compute] partition = false")
    total = combine(arrays[0], arrays[1])
    for array in arrays[2:]:
        combine(total, array, out=total)
    return total
