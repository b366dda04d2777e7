"""Heritabilities, repeatabilities, correlations and users' functions, each with its standard error."""

import itertools
from collections.abc import Iterator
from functools import cached_property, partial
from typing import cast

import numpy as np

from bigeval.analyses.reml.formulas import Formula
from bigeval.analyses.reml.liabilities import to_observed_scale
from bigeval.analyses.reml.parameters import COMPLEX_STEP, FLOOR, Parameters
from bigeval.analyses.reml.uncertainty import Uncertainty
from bigeval.job.model import MatrixRow, Model
from bigeval.job.sections import Reml
from bigeval.job.variances import Variances
from bigeval.mme.scales import Scales
from bigeval.mme.statistics import Statistics
from bigeval.summary import Estimate, FunctionRow, RatioRow


class Functions:
    """Evaluates functions of the components at the estimates."""

    def __init__(self, parameters: Parameters, theta: np.ndarray, uncertainty: Uncertainty, settings: Reml) -> None:
        self._parameters, self._theta, self._uncertainty = parameters, theta, uncertainty
        self._seed, self._samples = settings.seed, settings.function_samples
        self._variances = parameters.unpack(theta)
        self._steps = COMPLEX_STEP * parameters.units(theta)
        self._nudged = parameters.unpack(theta + 1j * np.diag(self._steps))

    def _by_delta_method(self, formula: Formula) -> Estimate:
        with np.errstate(all="ignore"):
            estimate, slopes = float(formula(self._variances)), formula(self._nudged).imag / self._steps
        if not np.isfinite(estimate):
            return {"estimate": None, "se": None}
        found: Estimate = {"estimate": estimate, "se": self._uncertainty.error(slopes)}
        if self._uncertainty.sampling.any():
            found["mc_se"] = self._uncertainty.error(slopes, sampling=True)
        return found

    def function(self, name: str, text: str, formula: Formula) -> FunctionRow:
        """The sampling follows Meyer and Houle (2013). Draws at which the function has no value are left out."""
        with np.errstate(all="ignore"):
            values = np.broadcast_to(formula(self._draws), self._samples)
        values, estimate = values[np.isfinite(values)], self._by_delta_method(formula)
        known = len(values) > 1 and estimate["se"] is not None
        return {
            "name": name,
            "formula": text,
            **estimate,
            "sample_mean": float(values.mean()) if known else None,
            "sample_sd": float(values.std(ddof=1)) if known else None,
            "samples": len(values),
        }

    @cached_property
    def _draws(self) -> Variances:
        scale = self._uncertainty.blind.scale
        roots, vectors = np.linalg.eigh(self._uncertainty.covariance * np.outer(scale, scale))
        normal = np.random.default_rng(self._seed).normal(size=(self._samples, len(scale)))
        return self._parameters.unpack(self._theta + normal * np.sqrt(roots.clip(0)) @ vectors.T / scale)

    def ratios(self, model: Model, statistics: Statistics) -> list[RatioRow]:
        """A correlation has no meaning where a variance has vanished, or where two traits never meet."""
        scales = {matrix.name: matrix.scale for matrix in self._parameters.matrices}
        found: list[RatioRow] = []
        for kind, name, labels, formula in (
            () if model.traits[0].residual_terms else _phenotypic_ratios(model, statistics)
        ):
            values = self._by_delta_method(partial(_among_records, scales, formula))
            found.append({"kind": kind, "matrix": name, "labels": labels, **values})
        spreads, whole = self._parameters.spreads(self._theta), self._parameters.centred(self._theta)
        for matrix in self._parameters.matrices:
            alive = whole[matrix.name].diagonal() > 20 * FLOOR * spreads[matrix.name] ** 2
            for i, j in itertools.combinations(range(len(matrix.labels)), 2):
                if matrix.held[i, j] != 0:
                    values = self._by_delta_method(partial(_correlation, matrix.name, i, j))
                    values = values if alive[i] and alive[j] else cast(Estimate, dict.fromkeys(values))
                    labels = [matrix.labels[i], matrix.labels[j]]
                    found.append({"kind": "correlation", "matrix": matrix.name, "labels": labels, **values})
        return found


def _among_records(scales: Scales, formula: Formula, variances: Variances) -> np.ndarray:
    return formula({name: matrix * scales.get(name, 1.0) for name, matrix in variances.items()})


def _correlation(name: str, i: int, j: int, variances: Variances) -> np.ndarray:
    matrix = variances[name]
    return matrix[..., i, j] / np.sqrt(matrix[..., i, i] * matrix[..., j, j])


def _kinship(one: MatrixRow, other: MatrixRow) -> float:
    """Return the relationship between the levels that two effects reach on one record."""
    if one.term.columns == other.term.columns:
        return 1.0
    kinds = {one.term.kind, other.term.kind}
    return 0.5 if kinds in ({"animal", "maternal"}, {"animal", "sire"}) else 0.0


def _covariance(model: Model, one: int, other: int, variances: Variances, only: set | None = None) -> np.ndarray:
    """Return the phenotypic covariance of two traits, or its part from the terms on the columns in `only`."""
    total = variances["residual"][..., one, other] * (only is None)
    for name, rows in model.matrices.items():
        for (i, first), (j, second) in itertools.product(enumerate(rows), repeat=2):
            counts = only is None or {first.term.columns, second.term.columns} <= only
            if (first.trait, second.trait) == (one, other) and counts:
                total = total + _kinship(first, second) * variances[name][..., i, j]
    return total


def _phenotypic_ratios(model: Model, statistics: Statistics) -> Iterator[tuple[str, str, list[str], Formula]]:
    """With random regressions, named effects or [residual], these depend on the record, and are left out."""

    def share(name: str, at: int, row: MatrixRow, variances: Variances, factor: float = 1.0) -> np.ndarray:
        multiple = factor * (4 if row.term.kind == "sire" else 1)
        return multiple * variances[name][..., at, at] / _covariance(model, row.trait, row.trait, variances)

    def repeatability(trait: int, columns: set, variances: Variances) -> np.ndarray:
        return _covariance(model, trait, trait, variances, columns) / _covariance(model, trait, trait, variances)

    def correlation(one: int, other: int, variances: Variances) -> np.ndarray:
        product = _covariance(model, one, one, variances) * _covariance(model, other, other, variances)
        return _covariance(model, one, other, variances) / np.sqrt(product)

    traits = model.traits
    plain = [
        at for at, trait in enumerate(traits) if not any(t.matrix and (t.regression or t.effect) for t in trait.terms)
    ]
    for trait in plain:
        yield "phenotypic variance", "phenotypic", [traits[trait].name], partial(_covariance, model, trait, trait)
        for name, rows in model.matrices.items():
            for at, row in enumerate(rows):
                if row.trait == trait:
                    kind = "heritability" if row.term.is_genetic else "proportion"
                    yield kind, name, [row.label], partial(share, name, at, row)
                    if row.term.is_genetic and traits[trait].categories:
                        factor = to_observed_scale(traits[trait], statistics.traits[trait])
                        yield "observed heritability", name, [row.label], partial(share, name, at, row, factor=factor)
        terms = traits[trait].terms
        animal = {term.columns for term in terms if term.kind == "animal"}
        if any(term.kind == "iid" and term.columns in animal for term in terms):
            lasting = {term.columns for term in terms if term.is_genetic}
            yield "repeatability", "phenotypic", [traits[trait].name], partial(repeatability, trait, lasting)
    for one, other in itertools.combinations(plain, 2):
        yield "correlation", "phenotypic", [traits[one].name, traits[other].name], partial(correlation, one, other)
