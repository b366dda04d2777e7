"""Keeps the kernels' machine code on disk. A cache that is damaged or full costs time, and never a run.

Numba's own files have no checksum, and a damaged one raises an error or, worse, is run.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import secrets
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import platformdirs
import xxhash
from llvmlite.binding import get_host_cpu_name
from numba.core import caching, serialize
from numba.core.runtime import rtsys

from bigeval.errors import InputError
from bigeval.findings import warning

_CHECKSUM_BYTES = 16


@functools.cache
def _root() -> Path:
    """It may be read-only, as in an image or a shared install."""
    return Path(os.environ.get("BIGEVAL_CACHE") or platformdirs.user_cache_dir("bigeval"))


def writable_folder() -> Path:
    try:
        _root().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=_root()).close()
    except OSError as error:
        problem = f"Cannot write to {_root()} ({error.strerror}). Set BIGEVAL_CACHE to another folder."
        raise InputError(problem, code="cannot-write") from None
    return _root()


@functools.cache
def _warn_once(message: str) -> None:
    warning("kernel-cache", message).show()


@functools.cache
def _source_key(folder: Path) -> str:
    sources = [file.read_bytes() for file in sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(sources) + f"{numba.__version__} {sys.version}".encode()).hexdigest()[:16]


def _mark(stage: str) -> Path:
    return _root() / "kernels" / _source_key(Path(__file__).parent) / f"{stage}-{get_host_cpu_name()}.done"


def has_compiled(stage: str) -> bool:
    """Tell whether such a stage of a job has run to its end, and so has left most of its kernels here."""
    return os.path.exists(_mark(stage))


def mark_compiled(stage: str) -> None:
    with contextlib.suppress(OSError):
        _mark(stage).touch()


class KernelCache(caching.NullCache):
    """One checksummed file for each signature and processor, under a hash of the kernel's folder."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name, self._source = (
            f"{function.__module__}.{function.__qualname__}",
            Path(function.__code__.co_filename).parent,
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # all that machine code needs. The rest of Numba takes long to load
        file = self._file(signature, context.codegen())
        if not os.path.exists(file):
            return None
        with contextlib.suppress(OSError):
            stored = file.read_bytes()
            checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if xxhash.xxh3_128_digest(content) == checksum:
                compiled_for, payload = pickle.loads(content)
                if compiled_for != signature:  # two types can have one name
                    return None
                return numba.core.compiler.CompileResult._rebuild(context, *payload)
        _warn_once(f"Some compiled kernels in {_root()} are damaged, and are compiled again.")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        file = self._file(signature, compiled.codegen)
        if compiled.library.has_dynamic_globals:  # addresses hold in this process alone
            return
        content = serialize.dumps((signature, compiled._reduce()))
        unfinished = file.with_suffix(f".{secrets.token_hex(4)}")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(xxhash.xxh3_128_digest(content) + content)
            os.replace(unfinished, file)
        except OSError as error:
            _warn_once(
                f"Cannot write to {_root()} ({error.strerror}), so every run compiles anew what it lacks. "
                "Set BIGEVAL_CACHE to another folder."
            )
        finally:
            with contextlib.suppress(OSError):
                unfinished.unlink()

    def _file(self, signature: Any, codegen: Any) -> Path:
        variant = xxhash.xxh3_64_hexdigest(repr((signature, codegen.magic_tuple())).encode())
        return _root() / "kernels" / _source_key(self._source) / f"{self._name}-{variant}.nbc"
