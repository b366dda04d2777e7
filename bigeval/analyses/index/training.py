"""The training records, described by what makes them covary."""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bigeval.job.variances import SLOPES, Variances

UNKNOWN = -1
GENETIC = 0  # the structure of the genetic effects


@dataclass(frozen=True)
class Incidence:
    """How records reach the effects of one covariance matrix through one factor."""

    matrix: str
    structure: int | None  # which relationship matrix its levels follow; None if they are independent
    levels: np.ndarray  # of each record; any level will do where its loadings are zero
    loadings: np.ndarray  # row of the matrix x record

    def of(self, records: np.ndarray, scale: np.ndarray) -> "Incidence":
        return replace(self, levels=self.levels[records], loadings=self.loadings.take(records, axis=1) * scale)


@dataclass(frozen=True)
class Residuals:
    """The records of one row of the data have correlated residuals."""

    row: np.ndarray
    root_weights: np.ndarray
    matrices: tuple[str, ...]
    matrix: np.ndarray  # of each record, as a place in `matrices`
    covariates: np.ndarray  # of a log-linear variance, covariate x record

    def incidence(self, variances: Variances, trait: np.ndarray) -> Incidence:
        """Write them as loadings on effects whose covariance matrix is the identity."""
        roots = np.linalg.cholesky([variances[name] for name in self.matrices])
        loadings = roots[self.matrix, trait].T / self.root_weights
        if len(self.covariates):
            loadings *= np.exp(0.5 * (variances[SLOPES][trait].T * self.covariates).sum(axis=0))
        return Incidence("residual", None, self.row, loadings)


@dataclass(frozen=True)
class Target:
    """The genetic effect that a trait's index predicts."""

    matrix: str
    row: int


@dataclass(frozen=True)
class Training:
    """A record here is one value of one trait."""

    incidences: tuple[Incidence, ...]
    residuals: Residuals
    targets: tuple[Target | None, ...]  # of each trait
    trait: np.ndarray
    animal: np.ndarray  # of the record's row, or UNKNOWN. An animal is held out with all its records
    loading: np.ndarray  # of the trait's target in the record
    scales: dict[str, float] = field(default_factory=dict)  # of the relationships, where it is not 1

    @cached_property
    def recorded(self) -> dict[int, np.ndarray]:
        """The levels of each structure that records reach, in order."""
        structures = {part.structure for part in self.incidences if part.structure is not None}
        return {at: np.unique([part.levels for part in self.incidences if part.structure == at]) for at in structures}

    def target(self, trait: int) -> Target:
        target = self.targets[trait]
        assert target
        return target

    def at(self, variances: Variances) -> tuple[list[Incidence], Variances]:
        """Return the incidences with the residual as the last, and the covariance matrix of each."""
        residual = self.residuals.incidence(variances, self.trait)
        return [*self.incidences, residual], variances | {residual.matrix: np.eye(len(self.targets))}

    def record_variances(self, variances: Variances) -> np.ndarray:
        """Return each record's variance as heritability counts it: a dam related by half, and no inbreeding."""
        total, (parts, variances) = np.zeros(len(self.trait)), self.at(variances)
        for one, other in itertools.product(parts, parts):
            if one.matrix == other.matrix:
                link = np.where(one.levels == other.levels, 1.0, 0.5 * (one.structure == GENETIC))
                link *= self.scales.get(one.matrix, 1.0)
                total += link * (variances[one.matrix] @ one.loadings * other.loadings).sum(axis=0)
        return total

    def units(self, variances: Variances) -> np.ndarray:
        """Return the scale on which each trait is penalised: its genetic SD, or its whole SD if it has none."""
        total = self.record_variances(variances)
        return np.sqrt(
            [
                variances[target.matrix][target.row, target.row] if target else total[self.trait == trait].mean()
                for trait, target in enumerate(self.targets)
            ]
        )

    def heritability(self, variances: Variances, trait: int) -> float:
        """Return the target's share of the variance of a record, averaged over the trait's records."""
        own = (self.trait == trait) & (self.animal != UNKNOWN)
        genetic = (self.loading[own] * self.units(variances)[trait]) ** 2
        genetic *= self.scales.get(self.target(trait).matrix, 1.0)
        return float(np.mean(genetic / self.record_variances(variances)[own]))


@dataclass(frozen=True)
class Fit:
    """All that an index may know: some of the records, with the variances and fixed effects fitted to them."""

    records: np.ndarray
    variances: Variances
    deviations: np.ndarray  # of those records from their fixed effects

    def keeping(self, flags: np.ndarray) -> "Fit":
        return Fit(self.records[flags], self.variances, self.deviations[flags])
