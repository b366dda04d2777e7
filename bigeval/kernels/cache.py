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

from bigeval.findings import warning

_CHECKSUM_BYTES = 16


@functools.cache
def _root() -> Path | None:
    root = Path(os.environ.get("BIGEVAL_CACHE") or platformdirs.user_cache_dir("bigeval"))
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError as error:
        _cannot_write(root, error.strerror)
        return None
    return root


@functools.cache
def _warn_once(message: str) -> None:
    warning("kernel-cache", message).show()


def _cannot_write(root: Path | None, why: str | None) -> None:
    _warn_once(f"Cannot write to {root} ({why}), so every run compiles anew. Set BIGEVAL_CACHE to another folder.")


@functools.cache
def _source_key(folder: Path) -> str:
    sources = [file.read_bytes() for file in sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(sources) + f"{numba.__version__} {sys.version}".encode()).hexdigest()[:16]


def _mark(stage: str) -> Path | None:
    root = _root()
    return root and root / "kernels" / _source_key(Path(__file__).parent) / f"{stage}-{get_host_cpu_name()}.done"


def has_compiled(stage: str) -> bool:
    """Tell whether such a stage of a job has run to its end, and so has left most of its kernels here."""
    return bool((mark := _mark(stage)) and os.path.exists(mark))


def mark_compiled(stage: str) -> None:
    with contextlib.suppress(OSError):
        if mark := _mark(stage):
            mark.touch()


class KernelCache(caching.NullCache):
    """One checksummed file for each signature and processor, under a hash of the kernel's folder."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name, self._source = (
            f"{function.__module__}.{function.__qualname__}",
            Path(function.__code__.co_filename).parent,
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        file = self._file(signature, context.codegen())
        if file is None or not os.path.exists(file):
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
        if file is None or compiled.library.has_dynamic_globals:  # addresses hold in this process alone
            return
        content = serialize.dumps((signature, compiled._reduce()))
        unfinished = file.with_suffix(f".{secrets.token_hex(4)}")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(xxhash.xxh3_128_digest(content) + content)
            os.replace(unfinished, file)
        except OSError as error:
            _cannot_write(_root(), error.strerror)
        finally:
            with contextlib.suppress(OSError):
                unfinished.unlink()

    def _file(self, signature: Any, codegen: Any) -> Path | None:
        root, variant = _root(), xxhash.xxh3_64_hexdigest(repr((signature, codegen.magic_tuple())).encode())
        return root and root / "kernels" / _source_key(self._source) / f"{self._name}-{variant}.nbc"
