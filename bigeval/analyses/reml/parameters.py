"""The vector theta of free components, and the space in which it may move.

Every covariance matrix is linear in theta, and so is every bound: the space is a set of matrices that must stay
positive definite. Held elements therefore need no special case, and a boundary is an eigenvalue at its floor.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigeval.job.variances import SLOPES, Variances, is_residual

# The least share of the phenotypic variance that a matrix keeps in any direction. Below it, C loses its digits.
FLOOR = 1e-6
COMPLEX_STEP = 1e-20  # the imaginary part of f(x + ih) / h is the derivative, with no cancellation


@dataclass(frozen=True)
class Linear:
    """The matrix constant + sum of theta[i] * slopes[i]."""

    constant: np.ndarray
    slopes: np.ndarray

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        return self.constant + self.change(theta)

    def change(self, step: np.ndarray) -> np.ndarray:
        flat = step @ self.slopes.reshape(len(self.slopes), self.constant.size)
        return flat.reshape(step.shape[:-1] + self.constant.shape)

    def __add__(self, other: "Linear") -> "Linear":
        return Linear(self.constant + other.constant, self.slopes + other.slopes)

    def __mul__(self, factor: float | np.ndarray) -> "Linear":
        return Linear(self.constant * factor, self.slopes * factor)

    def mapped(self, matrix: np.ndarray) -> "Linear":
        return Linear(matrix @ self.constant @ matrix.T, matrix @ self.slopes @ matrix.T)


@dataclass(frozen=True)
class Matrix:
    name: str
    labels: list[str]
    traits: np.ndarray  # of each row
    reach: np.ndarray  # for each row, the mean square of its covariate: what a unit of it adds to a record's variance
    levels: int  # independent draws from the matrix: animals, litters or records
    held: np.ndarray  # NaN where free
    scale: float = 1.0  # of its relationships, as in mme/scales.py. `reach` includes it


@dataclass(frozen=True)
class Slopes:
    """Those of the log residual variances, trait by covariate."""

    traits: list[str]
    covariates: list[str]
    centres: np.ndarray  # theta holds the residual matrices at these values, where they depend least on the slopes
    spreads: np.ndarray
    held: np.ndarray


class Element(NamedTuple):
    matrix: str
    row: int
    column: int


@dataclass(frozen=True)
class Bound:
    matrix: str  # the one that is singular when the bound is met
    slack: Linear  # must stay positive definite


@dataclass(frozen=True)
class Parameters:
    matrices: list[Matrix]
    slopes: Slopes | None = None

    @cached_property
    def held(self) -> Variances:
        return {matrix.name: matrix.held for matrix in self.matrices} | (
            {SLOPES: self.slopes.held} if self.slopes else {}
        )

    @cached_property
    def elements(self) -> list[Element]:
        free = {name: np.isnan(held) if name == SLOPES else np.tril(np.isnan(held)) for name, held in self.held.items()}
        return [Element(name, *at) for name, flags in free.items() for at in np.argwhere(flags).tolist()]

    @cached_property
    def is_covariance(self) -> np.ndarray:
        return np.array([element.matrix != SLOPES for element in self.elements], bool)

    @cached_property
    def linear(self) -> dict[str, Linear]:
        slopes = {name: np.zeros((len(self.elements), *held.shape)) for name, held in self.held.items()}
        for at, (name, row, column) in enumerate(self.elements):
            slopes[name][at, row, column] = 1.0
            if name != SLOPES:
                slopes[name][at, column, row] = 1.0
        return {name: Linear(np.nan_to_num(held), slopes[name]) for name, held in self.held.items()}

    @property
    def holds_only_zeros(self) -> bool:
        return not any(np.nan_to_num(matrix.held).any() for matrix in self.matrices)

    def label(self, index: int) -> str:
        name, row, column = self.elements[index]
        if self.slopes and name == SLOPES:
            return f"{name} ({self.slopes.traits[row]} on {self.slopes.covariates[column]})"
        labels = next(matrix.labels for matrix in self.matrices if matrix.name == name)
        return f"{name} ({labels[row] if row == column else f'{labels[column]} with {labels[row]}'})"

    def pick(self, matrices: Variances) -> np.ndarray:
        return np.array([matrices[name][row, column] for name, row, column in self.elements], float)

    def pack(self, variances: Variances) -> np.ndarray:
        return self.pick(self._shifted(variances, 1))

    def unpack(self, theta: np.ndarray) -> Variances:
        """A stack of vectors gives stacks of matrices."""
        return self._shifted({name: linear(theta) for name, linear in self.linear.items()}, -1)

    def _shifted(self, variances: Variances, sign: int) -> Variances:
        if self.slopes is None:
            return variances
        roots = np.exp(sign / 2 * variances[SLOPES] @ self.slopes.centres)
        factors = roots[..., :, None] * roots[..., None, :]
        return {name: matrix * factors if is_residual(name) else matrix for name, matrix in variances.items()}

    def jacobian(self, theta: np.ndarray) -> Variances:
        """Return each matrix's derivatives, stacked by element of theta."""
        if self.slopes is None:
            return {name: linear.slopes for name, linear in self.linear.items()}
        steps = COMPLEX_STEP * self.units(theta)
        nudged = self.unpack(theta + 1j * np.diag(steps))
        return {name: stack.imag / steps[:, None, None] for name, stack in nudged.items()}

    @cached_property
    def _typical(self) -> dict[str, Linear]:
        """For each matrix, a diagonal one: the value at which each row would equal its trait's whole variance."""
        count = 1 + max(int(matrix.traits.max()) for matrix in self.matrices)
        totals = np.zeros((1 + len(self.elements), count))
        for matrix in self.matrices:
            linear = self.linear[matrix.name]
            diagonals = np.vstack([linear.constant.diagonal(), linear.slopes.diagonal(axis1=1, axis2=2)])
            totals += diagonals * matrix.reach @ np.eye(count)[matrix.traits]
        typical = {}
        for matrix in self.matrices:
            stack = (totals[:, matrix.traits] / matrix.reach)[:, :, None] * np.eye(len(matrix.traits))
            typical[matrix.name] = Linear(stack[0], stack[1:])
        return typical

    def spreads(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Return the phenotypic standard deviation on the scale of each row."""
        return {name: np.sqrt(typical(theta).diagonal()) for name, typical in self._typical.items()}

    def units(self, theta: np.ndarray) -> np.ndarray:
        """Return a natural size for each component, whatever the scales of the traits."""
        sizes = {name: np.outer(spread, spread) for name, spread in self.spreads(theta).items()}
        if self.slopes:
            sizes[SLOPES] = np.ones(self.slopes.held.shape) / self.slopes.spreads
        return self.pick(sizes)

    @cached_property
    def bounds(self) -> list[Bound]:
        """A held variance may be as small as the user likes, so its floor is relative to itself."""
        bounds = []
        for matrix in self.matrices:
            if np.isnan(matrix.held).any():
                typical, held = self._typical[matrix.name], matrix.held.diagonal()
                floor = typical * np.isnan(held)
                floor = replace(floor, constant=floor.constant + np.diag(np.nan_to_num(held)))
                bounds.append(Bound(matrix.name, self.linear[matrix.name] + floor * -FLOOR))
        return bounds

    def em_information(self, theta: np.ndarray) -> np.ndarray:
        """Return the Hessian of -2logL if all effects were known. A Newton step with it is the EM update."""
        information = np.zeros((len(theta), len(theta)))
        for matrix in self.matrices:
            linear = self.linear[matrix.name]
            relative = np.linalg.solve(linear(theta), linear.slopes)
            information += matrix.levels * np.einsum("iab,jba->ij", relative, relative, optimize=True)
        return information


def is_definite(matrix: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False
