"""Finds the files of a source, tells their kind, and takes its checksum."""

import glob
import hashlib
import itertools
import os
import urllib.parse
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypeAlias

from bigeval.errors import InputError, did_you_mean

# A Path (file, folder or glob), or an Arrow, pandas or Polars table.
Source: TypeAlias = Any

# Hidden files, Excel's lock files, and what Spark and Windows leave in folders.
_CLUTTER = (".", "~$", "_SUCCESS", "_metadata", "_common_metadata", "Thumbs.db", "desktop.ini")


def is_path(source: Source) -> bool:
    return isinstance(source, str | os.PathLike)


def source_name(source: Source, role: str) -> str:
    """Name a source for messages."""
    return (Path(source).name or str(source)) if is_path(source) else f"the {role} table"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a file that the system will not let us read as the input's fault."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror or error}. Check the path and its permissions, "
            "and close any program that has the file open.",
            code="file-missing",
        ) from None


def files_of(source: Source) -> list[Path]:
    """Return the files of a path, folder or glob, in sorted order."""
    path = Path(source)
    with reading(path):
        if path.is_file():
            return [path]
        if path.is_dir():
            found = list(_within(path))
        elif path.exists():
            raise InputError(
                f"{path} is a pipe or device, which cannot be read twice. Save it as a file.", code="file-missing"
            )
        else:
            found = _expand(path)
        files = sorted(file for file in found if not file.name.startswith(_CLUTTER))
        if not files:
            raise InputError(f"{path} holds no files. Check the path under [data].", code="file-missing")
        for file in files:
            if not file.is_file():
                raise InputError(
                    f"{path} includes {file.name}, which is not a file. "
                    'Pick the files with a pattern, such as "folder/*.csv" or "folder/**/*.csv".',
                    code="file-missing",
                )
        return files


def _within(folder: Path) -> Iterator[Path]:
    for entry in folder.iterdir():
        if entry.is_dir() and not entry.is_symlink() and "=" in entry.name and not entry.name.startswith(_CLUTTER):
            yield from _within(entry)
        elif not (entry.is_dir() and entry.name.startswith("_")):  # a writer's own, such as _temporary
            yield entry


def partition_of(file: Path, source: Source) -> dict[str, str | None]:
    """Return the columns that the folders of a Parquet dataset name in Hive's way, as in herd=H1/part-0.parquet."""
    folders = itertools.takewhile(lambda name: "=" in name, (each.name for each in file.parents))
    pairs = [map(urllib.parse.unquote, name.split("=", 1)) for name in folders] if file != Path(source) else []
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in reversed(pairs)}


def _expand(pattern: Path) -> list[Path]:
    # Folders that exist are taken literally, even with brackets in their names.
    base = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    rest = str(pattern.relative_to(base))
    if not any(character in rest for character in "*?["):
        hint = did_you_mean(pattern.name, os.listdir(base)) if base == pattern.parent else ""
        raise InputError(f"{pattern} does not exist.{hint} Paths are relative to the job file.", code="file-missing")
    found = [base / match for match in glob.glob(rest, root_dir=base, recursive=True)]
    if not found:
        raise InputError(f"No file matches {pattern}. Paths are relative to the job file.", code="file-missing")
    return found


def kind_of(path: Path) -> Literal["text", "parquet", "workbook"]:
    """Go by the first bytes, since extensions are often wrong."""
    with reading(path), path.open("rb") as file:
        start = file.read(8)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    # A text file may well begin with a column called PAR1.
    return "parquet" if start.startswith((b"PAR1\x15", b"PAR1\x19")) else "text"


def fingerprint(source: Source) -> str:
    """Return the hex SHA-256 of the content. For one file it is what sha256sum prints."""
    if not is_path(source):
        from bigeval.data.tables.typed import memory_fingerprint

        return memory_fingerprint(source)
    digests = []
    for path in files_of(source):
        with reading(path), path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        if partition := kind_of(path) == "parquet" and partition_of(path, source):
            digests.append(repr(partition))
    return digests[0] if len(digests) == 1 else hashlib.sha256("\n".join(digests).encode()).hexdigest()


def refuse_replacing(inputs: Iterable[Path], outputs: Iterable[Path], remedy: str) -> None:
    """Refuse to go on if writing or removing one of the outputs would take an input, under whatever name."""
    doomed = {_identity(path) for path in outputs} - {None}
    for path in inputs:
        if _identity(path) in doomed:
            problem = f"This run would replace {path}, which is one of its inputs. {remedy}."
            raise InputError(problem, code="would-replace-input")


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
