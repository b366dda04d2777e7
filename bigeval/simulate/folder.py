"""Puts simulated files in a folder whole, and never over a file that is the user's."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import filelock
import xxhash

from bigeval.errors import InputError

_OWN_FOLDER = ".bigeval-simulated"

# For each file's name, the checksums of the versions of it that were written here.
Ledger = dict[str, list[str]]


@contextmanager
def staged(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a scratch folder in which to write `names`, then move them to `folder`.

    The last name is taken away first and comes back last, so it never stands beside a mixed set.
    """
    own = folder / _OWN_FOLDER
    ledger_file, scratch = own / "checksums.json", own / "partial"
    lock = filelock.FileLock(own / "lock")
    try:
        _check_replaceable(folder, names, _read_ledger(ledger_file))
        own.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another simulation is writing to {folder}. Wait, or give another --out.", code="cannot-write"
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Give another --out.", code="cannot-write"
        ) from None
    try:
        shutil.rmtree(scratch, ignore_errors=True)  # left by a run that was killed
        scratch.mkdir()
        yield scratch
        for name in names:
            _sync(scratch / name)
        new = {name: [_checksum(scratch / name)] for name in names}
        # A large simulation leaves time for an edit, so look again.
        old = _read_ledger(ledger_file)
        _check_replaceable(folder, names, old)
        # Until all have moved, either version of a file is ours.
        _write_ledger(ledger_file, old | {name: old.get(name, []) + new[name] for name in names})
        (folder / names[-1]).unlink(missing_ok=True)
        for name in names:
            os.replace(scratch / name, folder / name)
        _write_ledger(ledger_file, old | new)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        lock.release()


def _check_replaceable(folder: Path, names: Sequence[str], ledger: Ledger) -> None:
    for name in names:
        path = folder / name
        if not os.path.lexists(path):
            continue
        if name not in ledger or path.is_symlink() or not path.is_file():
            problem = "was not written by a simulation"
        elif _checksum(path) not in ledger[name]:
            problem = "has been edited since it was simulated"
        else:
            continue
        raise InputError(
            f"{path} {problem}, so it is left alone. Give another --out, or move the file.", code="would-replace-file"
        )


def _read_ledger(file: Path) -> Ledger:
    try:
        return {name: list(checksums) for name, checksums in json.loads(file.read_bytes()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def _write_ledger(file: Path, ledger: Ledger) -> None:
    partial = file.with_suffix(".partial")
    partial.write_text(json.dumps(ledger, indent=2), encoding="utf-8")
    _sync(partial)
    os.replace(partial, file)


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()  # type: ignore[arg-type]
