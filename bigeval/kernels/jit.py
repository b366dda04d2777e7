"""The one JIT policy.

Kernels are serial and release the GIL, so callers run them on their own threads: Numba's thread pools
do not survive Dask's threads or a fork. Machine code is cached in the user's cache folder, which works
in a read-only install, under a hash of this whole folder: Numba's own cache would miss a change in a helper
from another file.
"""

import logging
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core import event

from bigeval.kernels.cache import KernelCache

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

log = logging.getLogger(__name__)

# Sums may be reordered so that loops vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def kernel(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile `function` on its first call, and cache the machine code."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return cast(Callable[Arguments, Returned], dispatcher)


def inline(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Mark a small helper that is compiled into the kernels that call it.

    It cannot allocate or return arrays: counting references to them would triple the time of a pedigree pass.
    """
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "_nrt": False}
    return cast(Callable[Arguments, Returned], numba.njit(**options)(function))


class _CompilationNotice(event.Listener):
    """Explains the pause on first use, once."""

    given = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("bigeval."):
            self.given = True
            log.info("Compiling kernels for this machine. They are kept; `bigeval compile` does this in advance.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
