"""Locks that the system releases when a process ends, however it ends."""

import contextlib
import secrets
from collections.abc import Iterator
from pathlib import Path

import filelock

from bigeval.findings import warning


@contextlib.contextmanager
def exclusive(lock_file: Path, what: str) -> Iterator[None]:
    """Keep two runs out of one folder."""
    lock = filelock.FileLock(lock_file)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        warning("waiting-for-lock", f"Another run is using {what}. Waiting for it to end.").show()
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def lease(folder: Path, name: str) -> Iterator[None]:
    """Mark something as in use. Any number of runs may do so at once."""
    file = folder / f".{name}.{secrets.token_hex(8)}"
    with filelock.FileLock(file):
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # else `is_leased` removes it
                file.unlink()


def is_leased(folder: Path, name: str) -> bool:
    """The leases of runs that were killed are removed on the way."""
    for file in folder.glob(f".{name}.*"):
        try:
            with filelock.FileLock(file, timeout=0), contextlib.suppress(OSError):
                file.unlink()
        except filelock.Timeout:
            return True
    return False
