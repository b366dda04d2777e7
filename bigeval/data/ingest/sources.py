"""A job's input tables: how to read them, and the key under which their import is stored."""

import dataclasses
import os
import time
from pathlib import Path
from typing import Any

from bigeval.data import tables
from bigeval.data.store.store import content_key
from bigeval.data.tables.sources import files_of
from bigeval.errors import InputError
from bigeval.findings import Findings
from bigeval.job.job import Job
from bigeval.job.schema import FileFormat
from bigeval.runtime.threads import Spread

# Raise this when new code or a new default makes the same file import differently, to renew stored imports.
READER_REVISION = 2
_SETTLED = 60  # seconds

Stamped = dict[str, str]  # checksums, by a file's path, inode, size and time of change


def joint_checksum(sums: list[str]) -> str:
    return sums[0] if len(sums) == 1 else content_key(*sums)


class Input:
    """A path or a table in memory, with the checksum that it had when the run began."""

    spread: Spread = map  # where its pieces are parsed

    def __init__(self, source: tables.Source, options: tables.ReadOptions, earlier: Stamped | None = None) -> None:
        self.source, self.options = source, options
        self.name = tables.source_name(source, options.role)
        self._settled = self._stamps()
        known = [(earlier or {}).get(stamp, "") for stamp in self._settled or [""]]
        self.sums = known if all(known) else self._read_sums()
        self.checksum = joint_checksum(self.sums)

    @classmethod
    def of(cls, job: Job, role: str) -> "Input":
        return cls(source_of(job, role), read_options(job, role, getattr(job.settings.format, role)))

    @classmethod
    def of_matrix(cls, job: Job, name: str) -> "Input":
        section = job.settings.relationships[name]
        source = job.table_at(("relationships", name, "file"), section.file)
        return cls(source, read_options(job, "relationships", job.settings.format.relationships))

    def _read_sums(self) -> list[str]:
        return [tables.fingerprint(part) for part in self.parts()]

    def stamped(self) -> Stamped:
        return dict(zip(self._settled or [], self.sums, strict=False))

    def parts(self) -> list[tables.Source]:
        return [self.source]

    def _stamps(self) -> list[str] | None:
        """Any write moves a file's time of change, unless that is so recent that a coarse clock could hide it."""
        if os.name != "posix" or not all(isinstance(part, Path) and part.is_file() for part in self.parts()):
            return None
        states = [(part, os.stat(part)) for part in self.parts()]
        if any(state.st_ctime_ns > time.time_ns() - _SETTLED * 10**9 for _, state in states):
            return None
        return [f"{part.resolve()} {state.st_ino} {state.st_size} {state.st_ctime_ns}" for part, state in states]

    def is_the_same_here(self) -> bool:
        """Tell whether this process, on any machine, finds the content that the checksum stands for."""
        try:
            return (self._settled is not None and self._stamps() == self._settled) or self._read_sums() == self.sums
        except (OSError, InputError):
            return False

    def key(self, revision: int, *settings: Any) -> str:
        return content_key(revision, self.checksum, dataclasses.asdict(self.options), *settings)

    def facts(self, found: Findings, **more: object) -> dict[str, object]:
        """Describe a finished import, having made sure that it is of the content that the key stands for."""
        if isinstance(self.source, Path) and not self.is_the_same_here():
            raise InputError(
                f"{self.name} changed while it was being read. Run again when it is complete.", code="input-changed"
            )
        source = str(self.source.resolve()) if isinstance(self.source, Path) else self.name
        return {"source": source, "name": self.name, "sha256": self.checksum, "findings": found.as_json(), **more}


def read_options(job: Job, role: str, form: FileFormat) -> tables.ReadOptions:
    given = form.model_dump()
    given["columns"] = tuple(given["columns"]) if given["columns"] is not None else None
    return tables.ReadOptions(role, tuple(job.settings.data.missing), **given)


def source_of(job: Job, role: str) -> tables.Source:
    """Return the path or the in-memory table given for "records", "pedigree" or "genotypes"."""
    source = job.table_at(("data", role), getattr(job.settings.data, role))
    if isinstance(source, Path) and role != "genotypes":  # those may be named without their ending
        try:
            files_of(source)
        except InputError as error:
            raise job.origin.fault(("data", role), str(error), error.code) from None
    return source
