"""A task on each of several workers that all run at once, as the shards of a solve must. post.py is their side.

A crew is not mended. When a member is lost, silent or slow, the caller is told, and forms another.
"""

import asyncio
import contextlib
import itertools
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bigeval.runtime.cluster import Cluster, silence_seconds
from bigeval.runtime.post import (
    ABSENT,
    BUSY,
    HANDLER,
    Answer,
    LinkLost,
    Member,
    listen,
    packed,
    patience,
    serve,
    unpacked,
)

_DIRECT_SECONDS, _WITNESS_SECONDS, _LOOK_SECONDS = 2.0, 1.0, 1.0
# A member is slow if it takes this many times as long as the others, in several orders in a row, at a cost of seconds.
_SLOW, _SLOW_ORDERS, _SLOW_SECONDS = 3.0, 3, 10.0
_numbers = itertools.count()


class MemberLost(Exception):
    def __init__(self, address: str, why: str) -> None:
        super().__init__(f"The worker {address} {why}")
        self.address = address


class Crew:
    def __init__(self, cluster: Cluster, addresses: list[str]) -> None:
        self._cluster, self.addresses, self._silence = cluster, addresses, silence_seconds()
        self._name, self._is_direct = f"{cluster.name} {next(_numbers)}", [True] * len(addresses)
        self._delays: list[list[float]] = [[] for _ in addresses]
        self._tasks: list[Any] = []
        self.sent = np.zeros(len(addresses), np.int64)  # bytes, from each member to the others

    def start(self) -> None:
        self._tasks = [
            self._cluster.pinned(partial(serve, self._name, rank, self.addresses, self._silence), address)
            for rank, address in enumerate(self.addresses)
        ]
        self._all(self._meet)

    def close(self) -> None:
        while self._tasks:
            self._tasks.pop().release()

    def call(self, orders: Callable[[Member], Any] | Sequence[Callable[[Member], Any]]) -> list[Any]:
        """Give all members one order, or each its own, and return their results."""
        frames = [packed(orders)] * len(self.addresses) if callable(orders) else list(map(packed, orders))
        answers: list[Answer] = self._all(lambda rank: self._order(rank, frames[rank]))
        self.sent += [answer.sent for answer in answers]
        busy = np.array([answer.busy for answer in answers])
        for rank, delays in enumerate(self._delays if len(busy) > 1 and busy.max() > _SLOW_SECONDS / 1000 else ()):
            usual = float(np.median(np.delete(busy, rank)))
            delays[:] = [*delays, busy[rank] - usual] if busy[rank] > _SLOW * usual else []
        return [answer.value for answer in answers]

    def straggler(self) -> str | None:
        """The longest delay does not count: it may be a compilation."""
        for address, delays in zip(self.addresses, self._delays, strict=True):
            if len(delays) >= _SLOW_ORDERS and sum(delays) - max(delays) > _SLOW_SECONDS:
                return address
        return None

    def _all(self, step: Callable[[int], Any]) -> list[Any]:
        async def together() -> list[Any]:
            steps = [asyncio.ensure_future(step(rank)) for rank in range(len(self.addresses))]
            try:
                while (await asyncio.wait(steps, timeout=_LOOK_SECONDS, return_when=asyncio.FIRST_EXCEPTION))[1]:
                    if any(each.done() and each.exception() for each in steps):
                        break
                    # Dask would go on trying to connect to a worker that the scheduler knows to be gone.
                    for address in set(self.addresses) - (await self._cluster.client.scheduler.ncores()).keys():
                        raise MemberLost(address, "is lost")
                if any(each.done() and isinstance(each.exception(), LinkLost) for each in steps):
                    await asyncio.wait(steps, timeout=_WITNESS_SECONDS)
                if errors := {
                    rank: error for rank, each in enumerate(steps) if each.done() and (error := each.exception())
                }:
                    raise self._cause(errors)
                return [each.result() for each in steps]
            finally:
                for each in steps:
                    each.cancel()

        with self._cluster.connected() as client:
            return client.sync(together)

    def _cause(self, errors: dict[int, BaseException]) -> BaseException:
        """Of broken links, the worker that most have in common is to blame."""
        if others := [error for error in errors.values() if not isinstance(error, LinkLost)]:
            return others[0]
        ends = Counter(end for rank, error in errors.items() for end in (error.args[0], rank))
        return MemberLost(self.addresses[ends.most_common(1)[0][0]], "cannot be reached by another")

    async def _meet(self, rank: int) -> None:
        """Where only the scheduler can reach the workers, it passes the orders on."""
        client, address, deadline = self._cluster.client, self.addresses[rank], time.monotonic() + self._silence
        try:
            await asyncio.wait_for(self._cluster.check_version(address), self._silence)  # it may have joined late
            await asyncio.wait_for(client.run(listen, workers=[address], asynchronous=True), self._silence)
        except OSError:
            raise MemberLost(address, "does not answer") from None
        self._is_direct[rank] = False
        with contextlib.suppress(OSError):
            if client.direct_to_workers is not False:
                await asyncio.wait_for(client.rpc(address).ping(), _DIRECT_SECONDS)
                self._is_direct[rank] = True
        while await self._request(rank, self._silence) == ABSENT:
            if time.monotonic() > deadline:
                raise MemberLost(address, "does not start its task")
            await asyncio.sleep(0.02)

    async def _order(self, rank: int, frames: list[Any]) -> Answer:
        reply = await self._request(rank, patience(frames, self._silence), key="order", frames=frames, wanted="answer")
        while reply == BUSY:
            reply = await self._request(rank, self._silence, wanted="answer")
        if reply == ABSENT:
            raise MemberLost(self.addresses[rank], "has ended its task")
        answer: Answer = unpacked(reply)
        if answer.error:
            raise answer.error
        return answer

    async def _request(self, rank: int, seconds: float, **message: Any) -> Any:
        client, address, message["box"] = self._cluster.client, self.addresses[rank], f"{self._name} {rank}"
        if self._is_direct[rank]:
            request = asyncio.ensure_future(getattr(client.rpc(address), HANDLER)(**message))
        else:
            request = asyncio.ensure_future(client.scheduler.proxy(msg={"op": HANDLER, **message}, worker=address))
        try:
            return await asyncio.wait_for(request, seconds)
        except OSError as error:
            raise MemberLost(address, "does not answer" if isinstance(error, TimeoutError) else "is lost") from None
