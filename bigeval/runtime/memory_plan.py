"""The memory of a job, planned from sizes before any work.

Each part declares its large arrays. It allocates them from that declaration, and the plan adds the same ones up.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from bigeval.errors import InputError
from bigeval.findings import warning
from bigeval.runtime.memory import MB, PROGRAM_BYTES, size_text

_ALWAYS_FREE = 50 * MB  # the program's allowance is seldom used up before the plan is made
_LISTED = 4  # the largest needs of a stage


@dataclass(frozen=True)
class Array:
    what: str  # in the user's words
    shape: tuple[int, ...]
    dtype: DTypeLike = np.float64
    copies: float = 1  # that exist at once

    @property
    def nbytes(self) -> int:
        return int(self.copies * math.prod(self.shape) * np.dtype(self.dtype).itemsize)

    def zeros(self) -> np.ndarray:
        return np.zeros(self.shape, self.dtype)

    def full(self, value: float) -> np.ndarray:
        return np.full(self.shape, value, self.dtype)

    def __mul__(self, copies: float) -> "Array":
        return replace(self, copies=self.copies * copies)


def allowance(what: str, nbytes: float) -> Array:
    """Declare memory that a library allocates."""
    return Array(what, (int(nbytes),), np.uint8)


def total(arrays: Iterable[Array]) -> int:
    return sum(array.nbytes for array in arrays)


@dataclass(frozen=True)
class MemoryPlan:
    budget: int
    stages: dict[str, list[Array]]  # all that exists at the peak of each, with the records streamed and one task
    compiling: int = 0  # comes on top, in the first run of such a job

    @property
    def least(self) -> int:
        return max(map(total, self.stages.values())) + self.compiling

    @property
    def fits(self) -> bool:
        return self.least - self.compiling <= self.budget

    def require(self) -> None:
        if self.fits and self.least > self.budget:
            amount = size_text(self.least)
            warning("memory-needed", f"This run has kernels to compile, and may need up to {amount} for that.").show()
        if not self.fits:
            stage = max(self.stages, key=lambda name: total(self.stages[name]))
            raise InputError(
                f"This job needs about {size_text(self.least)} of memory, and its budget is {size_text(self.budget)}. "
                f"Its peak is at {self._describe(stage)}. Run it with --memory {size_text(self.least)} or more.",
                code="memory-budget",
            )

    def __str__(self) -> str:
        heading = f"Memory needed: {size_text(self.least)}, of a budget of {size_text(self.budget)}. By stage:"
        first = [f"on top, to compile kernels once: {size_text(self.compiling)}"] * bool(self.compiling)
        return "\n  ".join([heading, *map(self._describe, self.stages), *first])

    def _describe(self, stage: str) -> str:
        sizes = Counter[str]()
        for array in self.stages[stage]:
            sizes[array.what] += array.nbytes
        largest = ", ".join(f"{what} {size_text(size)}" for what, size in (+sizes).most_common(_LISTED))
        return f"{stage}: {size_text(sizes.total())} ({largest})"


@dataclass(frozen=True)
class Limit:
    """Guards the steps that come before the plan: the import, and the orderings that tell the size of a factor."""

    budget: int
    taken: int = PROGRAM_BYTES
    later: Callable[[int], int] = lambda labels: 0  # an ample guess at the plan, given the number of IDs and levels

    @property
    def free(self) -> int:
        """Small steps go ahead under any budget, so that the refusal can name the amount for the whole job."""
        return max(self.budget - self.taken, _ALWAYS_FREE)

    def require(self, needed: int, step: str, remedy: str = "", labels: int = 0) -> None:
        if needed > self.free:
            amount = size_text(self.taken + needed)
            ample = size_text(max(self.taken + needed, self.later(labels)))
            raise InputError(
                f"{step} needs about {amount} of memory, and the budget is {size_text(self.budget)}. "
                "What the whole job needs is known only after that step: "
                f"`bigeval check` with --memory {ample} or more tells.{remedy}",
                code="memory-budget",
            )
