"""The running sums of the Monte Carlo method, kept in a checkpoint and with the results, so that a run can go on.

Tasks have fixed sample numbers and are added in order, and sampling stops after the first that meets the target.
So the results do not depend on threads or workers, or on where a run was interrupted.
"""

import json
import math
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bigeval.analyses.reliability.accuracy import Accuracy, Covariance
from bigeval.analyses.reliability.request import Request
from bigeval.analyses.study import Study
from bigeval.data.store.files import durable_file
from bigeval.findings import note, warning
from bigeval.inference.checkpoint import Checkpoint, State
from bigeval.inference.solve_many import Reduction
from bigeval.kernels.reliability import BB, GG, estimate
from bigeval.runtime.memory_plan import Array

FILE = "reliability_samples.npz"
FORMAT = 2  # the samples of format 1 were not solved in full, and are biased
_FEWEST_TO_JUDGE = 30  # with fewer samples, mc_se is itself too uncertain to stop on


class Known(NamedTuple):
    """What is not sampled. The first three are as `estimate` takes them."""

    scale: np.ndarray
    floor: np.ndarray
    variance: np.ndarray
    chosen_floor: np.ndarray  # D for the chosen block of Var(β̂)


def declare_sums(size: int, has_fixed_groups: bool) -> Array:
    return Array("sums of samples", (size, (GG if has_fixed_groups else BB) + 1), np.float32)


class SampleSums(Reduction):
    step = 16  # they fill the lanes

    def __init__(self, study: Study, request: Request, known: Known) -> None:
        design, levels = study.design, len(request.chosen)
        self._study, self._known = study, known
        self._most, self._target = request.settings.samples or math.inf, request.target
        self._sums = declare_sums(design.size, study.problem.has_fixed_groups).zeros()
        self._products = np.zeros((2, levels, levels))  # the sums of c c' at the chosen equations, and of their squares
        self._errors: list[tuple[int, float]] = []  # mc_se at each count where a run might stop
        self._accuracy, self.goal = Accuracy.unknown(design.size), self._likely_enough()

    def add(self, result: tuple[np.ndarray, np.ndarray], items: range) -> None:
        sums, chosen = result
        self._sums += sums
        for products, rows in zip(self._products, (chosen, chosen**2), strict=True):
            products += rows.T @ rows
        if self.done >= _FEWEST_TO_JUDGE and not self.done % self.step:
            self._errors.append((self.done, self._estimate()))
        self.goal = self._likely_enough()

    def finish(self) -> tuple[Accuracy, float]:
        """Return the estimates, and their root mean square mc_se."""
        if self._products.size:
            products, squares = self._products / self.done
            mc_se = np.sqrt(np.maximum(squares - products**2, 0.0) / (self.done - 1))
            self._accuracy.covariance = Covariance(self._known.chosen_floor + products, mc_se)
        return self._accuracy, self._estimate()

    def state(self) -> State:
        arrays = {"sums": self._sums.ravel()} | ({"products": self._products.ravel()} if self._products.size else {})
        return State(arrays, {**super().state().facts, "errors": self._errors})

    def resume(self, checkpoint: Checkpoint) -> None:
        study, saved = self._study, checkpoint.load()
        assert study.folder
        if saved is None or not self._would_reach(saved):
            saved = read_state(study.folder.path / FILE, study.key("reliability"))
        if saved and not self._would_reach(saved):
            study.found.note("earlier-work-unused", "The earlier samples are more than this job takes.")
        elif saved:
            self.restore(saved)
            self._sums = saved.arrays["sums"].reshape(self._sums.shape)
            self._products = saved.arrays.get("products", self._products).reshape(self._products.shape)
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

    def _estimate(self) -> float:
        """Bring the estimates up to date, and return the root mean square mc_se of the effect where it is largest."""
        found, blocks = self._accuracy, self._study.design.blocks
        estimate(self._sums, self.done, *self._known[:3], found.pev, found.pev_se, found.reliability, found.mc_se)
        errors = (found.mc_se[each.equations] for block in blocks for each in block.effects if each.levels)
        return max((math.sqrt(np.mean(each**2)) for each in errors), default=0.0)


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
