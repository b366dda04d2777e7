"""Sorts rows by a small integer key on disk, in bounded memory."""

import contextlib
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from bigeval.data.store.labels import tallied
from bigeval.kernels.sorting import next_positions

_BUCKET_BYTES = 1 << 25  # at most
_PIECE_BYTES = 1 << 14


class RowSorter:
    """A stable counting sort in three passes: spill, deal out to buckets, order each bucket.

    Rows are a structured array with an int32 field "key", which is at least 0, and a spare one, "position".
    """

    def __init__(self, dtype: np.dtype, scratch: Path, chunk: int) -> None:
        self.length = 0
        self._dtype = dtype
        self._opaque = np.dtype((np.void, dtype.itemsize))  # moved as bytes, not field by field
        self._chunk = chunk
        self._per_key = np.zeros(1, np.int64)
        self._files = contextlib.ExitStack()
        self._spill, self._dealt = (
            self._files.enter_context(tempfile.TemporaryFile(dir=scratch, buffering=1 << 16))  # noqa: SIM115
            for _ in range(2)
        )

    def close(self) -> None:
        self._files.close()

    def add(self, rows: np.ndarray) -> None:
        self._per_key = tallied(self._per_key, rows["key"])
        self._spill.write(rows.view(np.uint8).data)
        self.length += len(rows)

    def sorted_buckets(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield (first position, rows) in order. Each but the last is a whole number of chunks."""
        # Buckets are as small as they can be while the pieces dealt out to them are still worth a write.
        size = min(_BUCKET_BYTES, math.isqrt(_PIECE_BYTES * self.length * self._dtype.itemsize))
        self._bucket = self._chunk * max(1, size // (self._chunk * self._dtype.itemsize))
        self._deal_out()
        for start, rows in self._read_all(self._dealt):
            ordered = np.empty(len(rows), self._opaque)
            ordered[rows["position"]] = rows.view(self._opaque)
            yield start, ordered.view(self._dtype)

    def _deal_out(self) -> None:
        cursor = np.zeros(np.flatnonzero(self._per_key)[-1] + 1, np.int64)
        np.cumsum(self._per_key[: len(cursor) - 1], out=cursor[1:])
        del self._per_key
        next_free = np.arange(0, self.length, self._bucket)
        for _, rows in self._read_all(self._spill):
            positions = np.empty(len(rows), np.int64)
            next_positions(np.ascontiguousarray(rows["key"]), cursor, positions)
            bucket = positions // self._bucket
            rows["position"] = positions - bucket * self._bucket
            sizes = np.bincount(bucket)
            # NumPy sorts 16-bit keys by radix.
            order = np.argsort(bucket.astype(np.min_scalar_type(len(next_free))), kind="stable")
            pieces = np.split(rows.view(self._opaque).take(order), np.cumsum(sizes))
            for index in np.flatnonzero(sizes):
                self._dealt.seek(int(next_free[index]) * self._dtype.itemsize)
                self._dealt.write(pieces[index].view(np.uint8).data)
                next_free[index] += sizes[index]
        self._spill.close()

    def _read_all(self, file: IO[bytes]) -> Iterator[tuple[int, np.ndarray]]:
        file.seek(0)
        for start in range(0, self.length, self._bucket):
            rows = np.empty(min(self._bucket, self.length - start), self._dtype)
            if file.readinto(rows.view(np.uint8).data) != rows.nbytes:  # type: ignore[attr-defined]
                raise OSError("a scratch file came back shorter than it was written")
            yield start, rows
