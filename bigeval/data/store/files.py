"""The files of a store, on a disk or behind a URL. Every request to a remote store has a deadline."""

import contextlib
import errno
import io
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, BinaryIO, TypeVar, cast

import fsspec
from fsspec.implementations.local import LocalFileSystem

from bigeval.errors import Failure

Returned = TypeVar("Returned")

DEADLINE = 60  # seconds
_BLOCK_BYTES = 8 << 20  # of a request, so that a link of little over 1 Mbit/s still meets the deadline


class StoreLost(Failure):
    code = "store-lost"


def ask(url: str, request: Callable[[], Returned]) -> Returned:
    """Make one request of the file system at `url`. Remote ones have errors of their own, and retry for minutes."""
    if isinstance(fsspec.url_to_fs(url)[0], LocalFileSystem):
        return request()
    answer: Future[Returned] = Future()

    def run() -> None:
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=run, daemon=True).start()  # a request that hangs must not hold up the exit
    cause = answer.exception() if wait([answer], DEADLINE).done else TimeoutError(f"no reply in {DEADLINE} seconds")
    if cause is None or isinstance(cause, FileNotFoundError):
        return answer.result()
    remedy = "When it does, run the same command"
    raise StoreLost(f"the store does not answer for {url} ({cause or type(cause).__name__}). {remedy}") from cause


class _RemoteFile(io.RawIOBase):
    def __init__(self, url: str, mode: str) -> None:
        system, path = fsspec.url_to_fs(url)
        self._url, self._mode = url, mode
        self._file = ask(url, partial(system.open, path, mode, block_size=_BLOCK_BYTES))

    def readable(self) -> bool:
        return self._mode == "rb"

    def writable(self) -> bool:
        return self._mode == "wb"

    seekable = readable

    def tell(self) -> int:
        return self._file.tell()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        return sum(self._ask(self._file.readinto, block) for block in _blocks(buffer))

    def write(self, content: Any) -> int:
        return sum(self._ask(self._file.write, bytes(block)) for block in _blocks(content))

    def finish(self) -> None:
        self._ask(self._file.close)

    def abandon(self) -> None:
        """fsspec would otherwise upload what it holds when the file is collected."""
        with contextlib.suppress(AttributeError):
            self._file.closed = True

    def _ask(self, method: Callable[..., Returned], *arguments: Any) -> Returned:
        return ask(self._url, partial(method, *arguments))


def _blocks(buffer: Any) -> Iterator[memoryview]:
    view = memoryview(buffer).cast("B")
    return (view[start : start + _BLOCK_BYTES] for start in range(0, len(view), _BLOCK_BYTES))


@contextlib.contextmanager
def naming_a_full_disk(path: str | os.PathLike[str]) -> Iterator[None]:
    """The system does not say where a write failed."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT) and error.filename is None:
            error.filename = os.fspath(path)
        raise


@contextlib.contextmanager
def durable_file(url: str) -> Iterator[BinaryIO]:
    """Open a file for writing, and have it on the disk when the block ends."""
    system, path = fsspec.url_to_fs(url)
    if not isinstance(system, LocalFileSystem):
        remote = _RemoteFile(url, "wb")
        try:
            yield cast(BinaryIO, remote)
            remote.finish()
        finally:
            remote.abandon()
        return
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with naming_a_full_disk(path), open(path, "wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def open_file(url: str) -> Any:
    system, path = fsspec.url_to_fs(url)
    return open(path, "rb") if isinstance(system, LocalFileSystem) else _RemoteFile(url, "rb")


def read_ahead(url: str) -> None:
    """This is only advice, so a fault is left for the read to find."""
    if hasattr(os, "posix_fadvise") and os.path.isabs(url):
        with contextlib.suppress(OSError), open(url, "rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)


def open_whole(url: str) -> Any:
    """A small remote file is fetched in one request."""
    system, path = fsspec.url_to_fs(url)
    if isinstance(system, LocalFileSystem):
        return open(path, "rb")
    return io.BytesIO(ask(url, partial(system.cat_file, path)))
