"""Choosing lambda by cross-validation, and judging the index on partitions into training and test animals."""

import math
from collections.abc import Iterable, Iterator, Sized
from dataclasses import dataclass, replace

import numpy as np

from bigeval.analyses.index.paths import Paths, Penalty, Solver
from bigeval.analyses.index.training import UNKNOWN, Fit, Training
from bigeval.errors import InputError
from bigeval.findings import log_progress

CRITERIA = ("correlation", "mse")
_FEWEST_TO_CORRELATE = 3

Penalties = dict[int, Penalty]  # by trait


@dataclass(frozen=True)
class Folding:
    folds: int
    repeats: int
    sample: int | None  # hold out only this many animals, in place of folds
    criterion: str
    seed: int


@dataclass(frozen=True)
class Curve:
    """Each measure has a row for each split, and a column for each lambda. The last, at lambda 0, is GBLUP."""

    lambdas: np.ndarray
    correlation: np.ndarray  # NaN where a split has too few records
    mse: np.ndarray
    active: np.ndarray

    @staticmethod
    def stack(curves: list["Curve"]) -> "Curve":
        measures = (np.vstack([getattr(curve, name) for curve in curves]) for name in (*CRITERIA, "active"))
        return Curve(curves[0].lambdas, *measures)

    def best(self, criterion: str) -> int | None:
        """Return the place of the best lambda on the grid, the sparsest of equals; None if nothing was measured."""
        loss = mean_and_error(self.mse if criterion == "mse" else -self.correlation)[0][:-1]
        return None if np.isnan(loss).all() else int(loss.argmin())

    def choose(self, criterion: str) -> int:
        best = self.best(criterion)
        if best is None:
            raise _too_few(
                f"No fold holds {_FEWEST_TO_CORRELATE} animals whose records differ, so lambda cannot be chosen by "
                'correlation. Use fewer folds or criterion = "mse", or give lambda.'
            )
        return best


def _too_few(problem: str) -> InputError:
    return InputError(problem, code="too-few-records")


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average over the splits that gave a value. The standard error is that of the mean over splits."""
    count = np.isfinite(values).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(values, axis=0) / count
        return mean, np.sqrt(np.nansum((values - mean) ** 2, axis=0) / (count * (count - 1)))


def _score(training: Training, fit: Fit, held: Fit, paths: Paths, lambdas: np.ndarray) -> Curve:
    """Compare held-out records with their indices. Each counts by the inverse of its variance."""
    records = held.records
    indices = np.column_stack([paths.index, paths.gblup])[np.searchsorted(paths.animals, training.animal[records])]
    predicted, observed = training.loading[records, None] * indices, held.deviations
    shares = 1 / training.record_variances(fit.variances)[records]
    shares /= shares.sum()
    mse = shares @ (predicted - observed[:, None]) ** 2
    correlation = np.full(len(mse), np.nan)
    if len(paths.animals) >= _FEWEST_TO_CORRELATE and np.ptp(observed) > 0:
        varies = np.ptp(predicted, axis=0) > 1e-9 * abs(predicted).max(axis=0)
        predicted, observed = predicted - shares @ predicted, observed - shares @ observed
        spread = np.sqrt(shares @ predicted**2 * (shares @ observed**2))
        # An index that ranks nobody has no accuracy.
        correlation = np.divide(shares * observed @ predicted, spread, out=np.zeros(len(mse)), where=varies)
    active = np.append(paths.active.mean(axis=0), len(fit.records))
    return Curve(np.append(lambdas, 0.0), correlation[None], mse[None], active[None])


def _test(solver: Solver, fit: Fit, held: Fit, penalties: Penalties) -> Iterator[tuple[int, Paths, Curve]]:
    training = solver.training
    for trait, penalty in penalties.items():
        own = held.keeping((training.trait[held.records] == trait) & (training.animal[held.records] != UNKNOWN))
        if len(own.records):
            paths = solver.paths(fit, trait, np.unique(training.animal[own.records]), penalty)
            yield trait, paths, _score(training, fit, own, paths, penalty.lambdas)


def _animals(training: Training, records: np.ndarray, traits: list[int]) -> np.ndarray:
    animals = training.animal[records[np.isin(training.trait[records], traits)]]
    return np.unique(animals[animals != UNKNOWN])


def _leaving(training: Training, records: np.ndarray, animals: np.ndarray) -> np.ndarray:
    leaving = np.isin(training.animal[records], animals)
    if leaving.all():
        raise _too_few("Holding out animals leaves no record to train on. Hold out fewer, or give lambda.")
    return leaving


def _require_held_out(splits: Iterable[Sized]) -> None:
    if not all(splits):
        raise _too_few("A trait has so few records that none was held out. Hold out more, or leave the trait out.")


def cross_validate(solver: Solver, fit: Fit, penalties: Penalties, folding: Folding) -> dict[int, Curve]:
    """Hold out animals with all their records. Every fold uses the variances and fixed effects of `fit`."""
    animals, chance = _animals(solver.training, fit.records, list(penalties)), np.random.default_rng([folding.seed, 0])
    if len(animals) < (folding.folds if folding.sample is None else folding.sample + 1):
        wanted = f"{folding.folds} folds" if folding.sample is None else f"a validation sample of {folding.sample}"
        raise _too_few(f"{len(animals)} training animals are too few for {wanted}. Ask for fewer, or give lambda.")
    folds: list[np.ndarray] = []
    for _ in range(folding.repeats):
        shuffled = chance.permutation(animals)
        folds += np.array_split(shuffled, folding.folds) if folding.sample is None else [shuffled[: folding.sample]]
    curves: dict[int, list[Curve]] = {trait: [] for trait in penalties}
    for number, fold in enumerate(folds):
        log_progress(f"Choosing lambda: fold {number + 1} of {len(folds)}", number / len(folds))
        leaving = _leaving(solver.training, fit.records, fold)
        for trait, _, curve in _test(solver, fit.keeping(~leaving), fit.keeping(leaving), penalties):
            curves[trait].append(curve)
    _require_held_out(curves.values())
    return {trait: Curve.stack(own) for trait, own in curves.items()}


@dataclass(frozen=True)
class Trial:
    """One trait in one partition."""

    partition: int
    h2: float  # of the training part
    curve: Curve
    chosen: dict[str, int]  # the place on the curve of each method
    animals: np.ndarray
    index: np.ndarray  # by the method in use
    gblup: np.ndarray


def training_parts(
    training: Training, traits: list[int], partitions: int, test_share: float, seed: int
) -> Iterator[np.ndarray]:
    """Yield the records that are left when a random share of the animals is set aside."""
    records = np.arange(len(training.trait))
    animals, chance = _animals(training, records, traits), np.random.default_rng([seed, 1])
    tested = math.ceil(round(test_share * len(animals), 6))
    if tested < _FEWEST_TO_CORRELATE:
        raise _too_few(f"A test part of {tested} animals is too small for a correlation. Raise test_share.")
    for _ in range(partitions):
        yield records[~_leaving(training, records, chance.permutation(animals)[:tested])]


def run_partitions(
    solver: Solver, whole: Fit, fits: Iterable[Fit], penalties: Penalties, choice: Folding | float
) -> dict[int, list[Trial]]:
    """Each of `fits` has seen a training part alone. `whole` only corrects the test records, once they are predicted.

    A `choice` that is a number must be 0 or lie on the grid of each penalty.
    """
    trials: dict[int, list[Trial]] = {trait: [] for trait in penalties}
    for partition, fit in enumerate(fits, start=1):
        log_progress(f"Testing the index on partition {partition}")
        leaving = ~np.isin(whole.records, fit.records)
        if isinstance(choice, Folding):
            inner = cross_validate(solver, fit, penalties, replace(choice, seed=choice.seed + partition))
        for trait, paths, curve in _test(solver, fit, whole.keeping(leaving), penalties):
            chosen = {"gblup": len(curve.lambdas) - 1}
            if isinstance(choice, Folding):
                used = inner[trait].choose(choice.criterion)
                chosen |= {name: best for name in CRITERIA if (best := inner[trait].best(name)) is not None}
            else:
                used = chosen["given"] = curve.lambdas.tolist().index(choice)
            index = np.column_stack([paths.index, paths.gblup])[:, used]
            h2 = solver.training.heritability(fit.variances, trait)
            trials[trait].append(Trial(partition, h2, curve, chosen, paths.animals, index, paths.gblup))
    _require_held_out(trials.values())
    return trials
