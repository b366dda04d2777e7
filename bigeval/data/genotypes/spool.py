"""A scratch file that takes the calls of a text file or table line by line, and gives them back marker by marker."""

import os
from typing import IO, NamedTuple

import numpy as np

from bigeval.data.genotypes.packing import pack, packed_width

TILE_CALLS = 16 << 20
_FLOATS_AT_ONCE = 1 << 20


class _Tile(NamedTuple):
    markers: range
    animals: range
    calls: int  # offsets in the file
    dosages: int | None


class Spool:
    """A line is one marker of all animals, or one animal at all markers. Lines are turned over a tile at a time."""

    def __init__(self, file: IO[bytes], width: int, *, by_marker: bool) -> None:
        self._file, self._by_marker = file, by_marker
        self._calls = np.empty((4 * max(1, TILE_CALLS // width // 4), width), np.uint8)
        self._dosages: np.ndarray | None = None
        self._tiles: list[_Tile] = []
        self.lines = self._held = 0

    @property
    def has_dosages(self) -> bool:
        return any(tile.dosages is not None for tile in self._tiles)

    def add(self, codes: np.ndarray, dosages: np.ndarray | None = None) -> None:
        """`dosages` are for a line that is not all whole calls."""
        if self._held == len(self._calls):
            self._write_tile()
        self._calls[self._held] = codes
        if dosages is not None:
            if self._dosages is None:
                self._dosages = np.empty(self._calls.shape, np.float32)
                self._dosages[: self._held] = np.nan
            self._dosages[self._held] = dosages
        elif self._dosages is not None:
            self._dosages[self._held] = np.nan
        self._held, self.lines = self._held + 1, self.lines + 1

    def finish(self) -> None:
        self._write_tile()
        del self._calls

    def read(self, start: int, stop: int) -> np.ndarray:
        pieces = [
            self._read(tile.calls, rows, packed_width(len(tile.animals)), np.uint8)
            for tile, rows in self._overlaps(start, stop)
        ]
        return np.concatenate(pieces, axis=0 if self._by_marker else 1)

    def read_dosages(self, start: int, stop: int) -> np.ndarray:
        """NaN stands where the call tells all."""
        pieces = [
            np.full((len(rows), len(tile.animals)), np.nan, np.float32)
            if tile.dosages is None
            else self._read(tile.dosages, rows, len(tile.animals), np.float32)
            for tile, rows in self._overlaps(start, stop)
        ]
        return np.concatenate(pieces, axis=0 if self._by_marker else 1)

    def _overlaps(self, start: int, stop: int) -> list[tuple[_Tile, range]]:
        spans = ((tile, max(start - tile.markers.start, 0), stop - tile.markers.start) for tile in self._tiles)
        return [(tile, rows) for tile, low, high in spans if (rows := range(low, min(high, len(tile.markers))))]

    def _read(self, offset: int, rows: range, width: int, dtype: type) -> np.ndarray:
        values: np.ndarray = np.empty((len(rows), width), dtype)
        self._file.seek(offset + rows.start * width * values.itemsize)
        values.data.cast("B")[:] = self._file.read(values.nbytes)
        return values

    def _write_tile(self) -> None:
        def by_marker(lines: np.ndarray) -> np.ndarray:
            return lines[: self._held] if self._by_marker else lines[: self._held].T

        calls, dosages = self._file.seek(0, os.SEEK_END), None
        self._file.write(pack(by_marker(self._calls)).tobytes())
        if self._dosages is not None:
            dosages, rows = self._file.tell(), by_marker(self._dosages)
            for piece in np.array_split(rows, 1 + rows.size // _FLOATS_AT_ONCE):
                self._file.write(piece.tobytes())
        lines, across = range(self.lines - self._held, self.lines), range(self._calls.shape[1])
        self._tiles.append(_Tile(*((lines, across) if self._by_marker else (across, lines)), calls, dosages))
        self._held, self._dosages = 0, None
