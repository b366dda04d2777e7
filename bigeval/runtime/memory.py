"""The memory budget: its default, its units, and handing memory back."""

import contextlib
import ctypes
import gc
import math
import mmap
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa

MB = 10**6
PROGRAM_BYTES = 310 * MB  # Python with NumPy, SciPy, Arrow, Numba and the kernels of a solve
WORKER_BYTES = 260 * MB  # a Dask worker with its kernels
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_DEFAULT_SHARE = 0.8
_UNITS = {"m": 2, "g": 3, "t": 4}


def parse_size(text: str) -> int | None:
    """Read 2GB, 500 MB or 1.5GiB."""
    match = re.fullmatch(r"(\d{1,12}(?:\.\d+)?)\s*([mgt])(i?)b?", text.strip().lower())
    return int(float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]]) if match else None


def size_text(size: float) -> str:
    """Round up, so that the amount that a message asks for is enough."""
    megabytes = math.ceil(max(size, 0) / MB)
    return f"{megabytes}MB" if megabytes < 1000 else f"{math.ceil(megabytes / 10) / 100:g}GB"


def cgroup_values(controller: str, names: list[str], root: Path, membership: Path) -> Iterator[list[str]]:
    """Yield the words of some files, for this process's control group and each one above it that has them all."""
    with contextlib.suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents) if controller in (controllers or controller).split(",") else ():
                with contextlib.suppress(OSError):
                    yield " ".join((root / controllers / folder / name).read_text() for name in names).split()


def machine_limit(root: Path = CGROUPS, membership: Path = MEMBERSHIP) -> int:
    """Return the machine's memory, or less if a container or batch job is killed or slowed down beyond that."""
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    values = [value for name in names for (value,) in cgroup_values("memory", [name], root, membership)]
    return min([psutil.virtual_memory().total, *(int(value) for value in values if value.isdecimal())])


def default_budget() -> int:
    return int(_DEFAULT_SHARE * machine_limit())


def release_freed_memory() -> None:
    """Hand back what the allocators hold in reserve, so that one stage's peak does not carry into the next."""
    gc.collect(1)
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # only glibc has it
            ctypes.CDLL(None).malloc_trim(0)


def zeros_in_small_pages(length: int) -> np.ndarray:
    """Return zeros that take memory only where they are written. NumPy's own take it 2 MB at a time on Linux."""
    pages = mmap.mmap(-1, 8 * length, access=mmap.ACCESS_COPY)
    with contextlib.suppress(AttributeError, OSError):  # a system without huge pages
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, np.float64)
