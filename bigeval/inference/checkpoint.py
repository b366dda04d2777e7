"""Keeps the state of a long computation, so that the same command can take it up again."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypedDict, cast

import numpy as np

from bigeval.data.store.part import DamagedPart, Part
from bigeval.data.store.store import Store
from bigeval.findings import note, warning

_SHORTEST_INTERVAL = 1.0
_WORK_PER_SAVE = 20  # so that saving takes about 5% of the time at most
_GUESSED_BYTES_A_SECOND = 4e8


class Counters(TypedDict, total=False):
    """What a checkpoint keeps beside its arrays, as JSON."""

    history: list[float]  # this and the next are of one solve
    thresholds: list[float]
    done: int  # this and the next three are of many solves
    products: int
    unconverged: int
    errors: list[tuple[int, float]]
    rounds: list[tuple[str, float, float, int]]  # this and the rest are of REML
    value: float
    kept: float
    contraction: float
    resolution: float
    starts: list[str]


class State(NamedTuple):
    arrays: dict[str, np.ndarray]  # flat
    facts: Counters


class Checkpoint:
    """Checkpoints are parts of a store, and so are versioned, checksummed, and whole or absent.

    `key` must cover every input of the computation. The caller holds the lock on `folder`.
    """

    def __init__(self, folder: Path, kind: str, key: str) -> None:
        self._store, self._kind, self._key = Store(str(folder)), kind, key
        self._saved_at = time.monotonic()
        self._save_seconds: float | None = None
        self._has_warned = False

    def load(
        self, is_a_start: Callable[[Part], bool] = lambda _: False, into: dict[str, Any] | None = None
    ) -> State | None:
        """The keys of the first release left inputs out. Its checkpoints can serve only where any start will do.

        The arrays are read `into` the vectors given for them.
        """
        for part in self._store.parts(self._kind):
            is_old = "-" not in part.manifest["key"]
            if part.manifest["key"] != self._key and not (is_old and is_a_start(part)):
                why = "whose inputs the first release did not record in full" if is_old else "from other inputs"
                note("earlier-work-unused", f"A checkpoint {why} is not used.").show()
                continue
            try:
                for name, vector in (into or {}).items():
                    part.read_into(name, vector)
                arrays = into or {name: part.read_array(name) for name in part.manifest["arrays"]}
                return State(arrays, cast(Counters, part.facts))
            except DamagedPart:
                warning("earlier-work-damaged", f"The checkpoint in {part.url} is damaged, and is not used.").show()
        return None

    @contextlib.contextmanager
    def keeping(
        self, state: Callable[[], State], is_whole: Callable[[], bool], *, always: bool = False
    ) -> Iterator[Callable[[], None]]:
        """Yield what to call after each step. An interruption saves too, and so does the end of a long computation."""

        def after_step() -> None:
            if always or self.is_due(sum(array.nbytes for array in state().arrays.values())):
                self._save(state())

        try:
            yield after_step
        except BaseException:
            if is_whole() and self._save(state()):
                logging.getLogger(__name__).info("Saved a checkpoint. The same command resumes from it.")
            raise
        if self._save_seconds is not None and is_whole():
            self._save(state())

    def is_due(self, size: int) -> bool:
        cost = size / _GUESSED_BYTES_A_SECOND if self._save_seconds is None else self._save_seconds
        return time.monotonic() - self._saved_at > max(_SHORTEST_INTERVAL, _WORK_PER_SAVE * cost)

    def _save(self, state: State) -> bool:
        """Return whether it was saved. If not, the one before it stays."""
        started, saved = time.monotonic(), True
        try:
            older = list(self._store.parts(self._kind))
            with self._store.writing(self._kind, self._key) as writer:
                for name, values in state.arrays.items():
                    writer.write_array(name, values)
                writer.finish(state.facts)
            for part in older:
                self._store.discard(part.url)
        except OSError as error:
            if not self._has_warned:
                warning(
                    "checkpoint-not-saved", f"Cannot save a checkpoint ({error}). The run goes on without it."
                ).show()
            self._has_warned, saved = True, False
        self._saved_at = time.monotonic()
        self._save_seconds = self._saved_at - started
        return saved
