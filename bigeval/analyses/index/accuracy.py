"""What cross-validation and partitions measured, as columns.

Accuracy is the correlation with records over h, as in section 3 of Lopez-Cruz and de los Campos's guide to SFSI.
"""

from dataclasses import dataclass

import numpy as np

from bigeval.analyses.index.validation import Curve, Trial, mean_and_error
from bigeval.summary import Mean, finite

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Assessment:
    accuracy: dict[str, Mean]  # by method
    gain: Mean  # of the method in use over GBLUP, paired by partition
    curve: Columns
    partitions: Columns
    predictions: Columns


def curve_columns(curve: Curve, h2: float) -> Columns:
    correlation, error = mean_and_error(curve.correlation)
    return {
        "lambda": curve.lambdas,
        "active": curve.active.mean(axis=0),
        "correlation": correlation,
        "mse": curve.mse.mean(axis=0),
        "accuracy": correlation / np.sqrt(h2),
        "accuracy_se": error / np.sqrt(h2),
    }


def assess(trials: list[Trial], h2: float, in_use: str) -> Assessment:
    """As in the paper, every partition is divided by one h, that of all records. It enters no fit."""
    rows = [
        (trial.partition, method, curve.lambdas[at], trial.h2, curve.active[0, at], curve.correlation[0, at])
        for trial in trials
        for curve in [trial.curve]
        for method, at in trial.chosen.items()
    ]
    names = ("partition", "method", "lambda", "h2", "active", "correlation")
    partitions = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    partitions["accuracy"] = partitions["correlation"] / np.sqrt(h2)
    by_method = {name: partitions["accuracy"][partitions["method"] == name] for name in partitions["method"].tolist()}
    predictions = {
        "partition": np.concatenate([np.full(len(trial.animals), trial.partition) for trial in trials]),
        "animal": np.concatenate([trial.animals for trial in trials]),
        "index": np.concatenate([trial.index for trial in trials]),
        "gblup": np.concatenate([trial.gblup for trial in trials]),
    }
    accuracy = {name: _mean(values) for name, values in by_method.items()}
    curve = curve_columns(Curve.stack([trial.curve for trial in trials]), h2)
    return Assessment(accuracy, _mean(by_method[in_use] - by_method["gblup"]), curve, partitions, predictions)


def _mean(values: np.ndarray) -> Mean:
    mean, error = map(float, mean_and_error(values))
    return {"mean": finite(mean), "se": finite(error)}
