"""What a task does on a worker before its work: check the surroundings, and open or reuse its data."""

import pickle
import secrets
import threading
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import distributed

from bigeval.runtime.memory import WORKER_BYTES, machine_limit, release_freed_memory
from bigeval.runtime.resources import Surroundings

Opened = TypeVar("Opened")

_SHARE_OF_LIMIT, _PAUSED_AT = 0.65, 0.8  # the second is Dask's
_MOST_KEPT = 4  # recipes, so that two runs can share a cluster and killed ones leave little behind

_lock = threading.Lock()
_opened: dict[str, tuple[int, dict[Hashable, Any]]] = {}  # the bytes granted, and the pieces


@dataclass(frozen=True)
class Recipe:
    """Enough for any worker to rebuild a task's data from the store. It holds none of the data."""

    content: bytes  # pickled, and unpickled only when the data must be opened
    wanted: int  # bytes. On a remote worker, the data of other recipes give way until so much is free
    scratch: Path | None  # of a local worker, for which the plan has set `wanted` aside
    name: str = field(default_factory=lambda: secrets.token_hex(8))  # what a worker opened is kept under this

    def open(self, piece: Hashable, build: Callable[[Any, Surroundings], Opened]) -> Opened:
        with _lock:
            _, opened = _opened.get(self.name, (0, {}))
            if piece not in opened:
                worker = distributed.get_worker()
                memory = self.wanted if self.scratch else self._grant(worker.memory_manager.memory_limit)
                around = Surroundings(memory, worker.state.nthreads, self.scratch or Path(worker.local_directory))
                opened[piece] = build(pickle.loads(self.content), around)
                _opened[self.name] = memory, opened
            return opened[piece]

    def _grant(self, limit: int | None) -> int:
        def free() -> int:
            granted = sum(memory for memory, _ in list(_opened.values()))
            return usable_bytes(limit) - granted

        for name in [name for name in list(_opened) if name != self.name]:
            if free() < self.wanted or len(_opened) >= _MOST_KEPT:
                forget(name)
        return min(self.wanted, free())


def usable_bytes(limit: int | None) -> int:
    return int(_SHARE_OF_LIMIT * (limit or machine_limit())) - WORKER_BYTES


def most_bytes(usable: int) -> int:
    """A shard goes on when its worker is paused, so what it cannot do without may reach that far."""
    return int((usable + WORKER_BYTES) * _PAUSED_AT / _SHARE_OF_LIMIT) - WORKER_BYTES


def reserve(wanted: int) -> Recipe:
    """Have the data of other recipes give way, and count so many bytes while the result is kept."""
    recipe = Recipe(pickle.dumps(None), wanted, None)
    recipe.open("reserved", lambda *_: None)
    weakref.finalize(recipe, _opened.pop, recipe.name, None)
    return recipe


def forget(name: str) -> None:
    _opened.pop(name, None)
    release_freed_memory()
