"""The running sums of the Monte Carlo method, kept in a checkpoint and with the results, so that a run can go on.

Tasks have fixed sample numbers and are added in order, and sampling stops after the first that meets the target.
So the results do not depend on threads or workers, or on where a run was interrupted.
"""

import json
import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bigeval.analyses.reliability.accuracy import Covariance
from bigeval.analyses.reliability.request import Request
from bigeval.analyses.study import Study
from bigeval.data.store.files import durable_file
from bigeval.findings import note, warning
from bigeval.inference.checkpoint import Checkpoint, State
from bigeval.inference.solve_many import Reduction
from bigeval.kernels.reliability import BB
from bigeval.runtime.memory_plan import Array

FILE = "reliability_samples.npz"
FORMAT = 2  # the samples of format 1 were not solved in full, and are biased
_SAVED = ("sums", "products", "totals")
_FEWEST_TO_JUDGE = 30  # with fewer samples, mc_se is itself too uncertain to stop on


class Known(NamedTuple):
    """What is not sampled. The first three are as `estimate` takes them."""

    scale: np.ndarray
    floor: np.ndarray
    variance: np.ndarray
    chosen_floor: np.ndarray  # D for the chosen block of Var(β̂)


def declare_sums(size: int) -> Array:
    return Array("sums of samples", (size, BB + 1), np.float32)


@dataclass
class Samples:
    known: Known
    count: int
    sums: np.ndarray
    products: np.ndarray  # the sums of c c' at the chosen equations, and of their squares
    totals: np.ndarray  # the sums of each column's totals of a and b, and of their squares

    def covariance(self) -> Covariance | None:
        if not self.products.size:
            return None
        return Covariance(self.known.chosen_floor + self.products[0] / self.count, self.error_of(self.products))

    def error_of(self, moments: np.ndarray) -> np.ndarray:
        """Return the standard error of a mean, from the sum and the sum of squares."""
        mean, square = moments / self.count
        return np.sqrt(np.maximum(square - mean**2, 0.0) / (self.count - 1))


class SampleSums(Reduction):
    step = 16  # they fill the lanes

    def __init__(
        self, study: Study, request: Request, known: Known, judge: Callable[[Samples], float], key: str
    ) -> None:
        quantities, levels = request.quantities, len(request.chosen)
        self._study, self._judge, self.key = study, judge, key
        self._most, self._target = request.settings.samples or math.inf, request.target
        sums, totals = declare_sums(quantities.size).zeros(), np.zeros((2, len(quantities.columns), 2))
        self.samples = Samples(known, 0, sums, np.zeros((2, levels, levels)), totals)
        self._errors: list[tuple[int, float]] = []  # mc_se at each count where a run might stop
        self.goal = self._likely_enough()

    def add(self, result: tuple[np.ndarray, np.ndarray, np.ndarray], items: range) -> None:
        (sums, chosen, totals), samples = result, self.samples
        samples.count = self.done
        samples.sums += sums
        for power in range(2):
            samples.products[power] += (chosen ** (1 + power)).T @ chosen ** (1 + power)
            samples.totals[power] += (totals ** (1 + power)).sum(axis=0)
        if self.done >= _FEWEST_TO_JUDGE and not self.done % self.step:
            self._errors.append((self.done, self._judge(samples)))
        self.goal = self._likely_enough()

    def state(self) -> State:
        arrays = {name: array.ravel() for name in _SAVED if (array := getattr(self.samples, name)).size}
        return State(arrays, {**super().state().facts, "errors": self._errors})

    def resume(self, checkpoint: Checkpoint) -> None:
        study, saved = self._study, checkpoint.load()
        assert study.folder
        if saved is None or not self._would_reach(saved):
            saved = read_state(study.folder.path / FILE, self.key)
        if saved and not self._would_reach(saved):
            study.found.note("earlier-work-unused", "The earlier samples are more than this job takes.")
        elif saved:
            self.restore(saved)
            self.samples.count = self.done
            for name in saved.arrays.keys() & _SAVED:
                setattr(self.samples, name, saved.arrays[name].reshape(getattr(self.samples, name).shape))
            self._errors = [(count, rms) for count, rms in saved.facts["errors"]]
            self.goal = self._likely_enough()
            study.found.note("resumed", f"Going on from {self.done:,} earlier samples.")
            study.found.counts["resumed_at_sample"] = self.done

    def _would_reach(self, earlier: State) -> bool:
        """Tell whether a run from the start would have taken all the earlier samples."""
        met = [count for count, rms in earlier.facts["errors"] if self._target and rms <= self._target]
        return earlier.facts["done"] <= min([self._most, *met])

    def _likely_enough(self) -> int:
        if self._target is None:
            return int(self._most)
        judged, rms = self._errors[-1] if self._errors else (_FEWEST_TO_JUDGE, self._target)
        if judged == self.done and rms <= self._target:
            return self.done
        needed = max(judged * (rms / self._target) ** 2, self.done + 1)
        return int(min(self.step * math.ceil(needed / self.step), self._most))


def write_state(state: State, key: str, path: Path) -> None:
    text = json.dumps({**state.facts, "format": FORMAT, "key": key})
    with durable_file(str(path)) as file:
        np.savez(file, allow_pickle=False, facts=np.frombuffer(text.encode(), np.uint8), **state.arrays)


def read_state(path: Path, key: str) -> State | None:
    """Return what an earlier run on the same equations and seed left with its results."""
    if not path.exists():
        return None
    try:
        with zipfile.ZipFile(path) as archive:

            def read(name: str) -> np.ndarray:
                with archive.open(name) as file:
                    return np.lib.format.read_array(file, allow_pickle=False)

            facts = json.loads(read("facts.npy").tobytes())
            if (facts["format"], facts["key"]) == (FORMAT, key):
                return State({name.removesuffix(".npy"): read(name) for name in archive.namelist()}, facts)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        warning("earlier-work-damaged", f"{path} is damaged, so sampling starts anew.").show()
    else:
        why = "were not solved in full" if facts["format"] == 1 else "are of other inputs or settings"
        note("earlier-work-unused", f"The earlier samples {why}, and are not used.").show()
    return None
