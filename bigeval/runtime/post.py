"""A member of a crew, on its worker: a long task that takes orders from the run, and messages from the other members.

Both come over Dask's own connections, to a handler of the worker, as in its shuffle. So they need no task to start,
and reach a worker that is paused for memory.
"""

import asyncio
import pickle
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import Any

import distributed
import numpy as np
from distributed.protocol import to_serialize

from bigeval.runtime.memory import release_freed_memory
from bigeval.runtime.team import Team

HANDLER = "bigeval_post"
ABSENT, BUSY = "absent", "busy"
_POLL_SECONDS, _LOOK_SECONDS = 1.0, 0.1
_IN_BAND_BYTES = 1 << 14
_SLOWEST_LINK = 1e6  # bytes a second

_boxes: dict[str, "Mailbox"] = {}


class LinkLost(Exception):
    """Its argument is the rank that could not be reached."""


class _Dismissed(Exception):
    pass


@dataclass
class Answer:
    value: Any = None
    error: Exception | None = None
    busy: float = 0.0  # seconds, without the waits for other members
    sent: int = 0  # bytes


@dataclass
class Member:
    """What an order works with."""

    team: Team
    kept: dict[str, Any] = field(default_factory=dict)


def packed(value: Any) -> list[Any]:
    """Large arrays travel without a copy."""
    large: list[np.ndarray] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes >= _IN_BAND_BYTES:
            large.append(np.frombuffer(buffer.raw(), np.uint8))
        return buffer.raw().nbytes < _IN_BAND_BYTES

    return [pickle.dumps(value, 5, buffer_callback=is_small), *map(to_serialize, large)]


def unpacked(frames: list[Any]) -> Any:
    return pickle.loads(frames[0], buffers=frames[1:])


def patience(frames: list[Any], silence: float) -> float:
    return silence + _size(frames) / _SLOWEST_LINK


def _size(frames: list[Any]) -> int:
    return len(frames[0]) + sum(frame.data.nbytes for frame in frames[1:])


class Mailbox:
    def __init__(self, crew: str, addresses: list[str], silence: float) -> None:
        self._crew, self._addresses, self._silence = crew, addresses, silence
        self._worker, self._letters = distributed.get_worker(), dict[str, Future[Any]]()
        self._task, self._lost = self._worker.get_current_task(), list[int]()
        self.waited, self.sent = 0.0, 0

    def letter(self, key: str) -> Future[Any]:
        return self._letters.setdefault(key, Future())

    def forget(self, key: str) -> None:
        self._letters.pop(key, None)

    def send(self, rank: int, key: str, message: Any) -> None:
        frames = packed(message)
        self.sent += _size(frames)
        self._worker.loop.add_callback(self._deliver, rank, key, frames)

    def receive(self, key: str) -> Any:
        letter, started = self.letter(key), time.perf_counter()
        while not self._is_dismissed() and not wait([letter], _LOOK_SECONDS).done:
            if self._lost:
                raise LinkLost(self._lost.pop())
        if not letter.done():
            raise _Dismissed
        self.waited += time.perf_counter() - started
        self.forget(key)
        return unpacked(letter.result())

    def _is_dismissed(self) -> bool:
        """Dask cannot stop a task that runs. It marks it, also when the run that asked for it has died."""
        task = self._worker.state.tasks.get(self._task)
        return (
            not task or task.state not in ("executing", "long-running") or self._worker.status.name.startswith("clos")
        )

    async def _deliver(self, rank: int, key: str, frames: list[Any]) -> None:
        request = getattr(self._worker.rpc(self._addresses[rank]), HANDLER)
        try:
            await asyncio.wait_for(
                request(box=f"{self._crew} {rank}", key=key, frames=frames), patience(frames, self._silence)
            )
        except OSError:
            self._lost.append(rank)


async def _handle(box: str, key: str = "", frames: Any = None, wanted: str = "") -> Any:
    if (mailbox := _boxes.get(box)) is None:
        return ABSENT
    if key:
        mailbox.letter(key).set_result(frames)
    if wanted and (await asyncio.wait([asyncio.wrap_future(mailbox.letter(wanted))], timeout=_POLL_SECONDS))[0]:
        answer = mailbox.letter(wanted).result()
        mailbox.forget(wanted)
        return answer
    return BUSY


def listen(dask_worker: distributed.Worker) -> None:
    dask_worker.handlers[HANDLER] = _handle


def serve(crew: str, rank: int, addresses: list[str], silence: float) -> None:
    """The task. A crew is named by its run and a number, and an earlier one of the run frees its memory first."""
    distributed.secede()  # it mostly waits, and Dask retires no worker that has such a task
    while any(name.split()[0] == crew.split()[0] and not name.startswith(f"{crew} ") for name in list(_boxes)):
        time.sleep(_LOOK_SECONDS)
    mailbox = _boxes[f"{crew} {rank}"] = Mailbox(crew, addresses, silence)
    try:
        _obey(mailbox, Member(Team(rank, len(addresses), mailbox)))
    except (_Dismissed, LinkLost):
        pass
    finally:
        release_freed_memory()
        del _boxes[f"{crew} {rank}"]


def _obey(mailbox: Mailbox, member: Member) -> None:
    try:
        while True:
            order: Callable[[Member], Any] = mailbox.receive("order")
            started, answer, mailbox.waited, mailbox.sent = time.perf_counter(), Answer(), 0.0, 0
            try:
                answer.value = order(member)
            except _Dismissed:
                return
            except Exception as error:
                answer.error = error
            answer.busy, answer.sent = time.perf_counter() - started - mailbox.waited, mailbox.sent
            mailbox.letter("answer").set_result(packed(answer))
            del order, answer
    finally:
        member.kept.clear()
