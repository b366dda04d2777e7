"""The vector theta of free components, and the space in which it may move.

Every covariance matrix is linear in theta, and so is every bound: the space is a set of matrices that must stay
positive definite. Held elements therefore need no special case, and a boundary is an eigenvalue at its floor.
Only loadings enter otherwise, as the square Λ Λ', and they have no bounds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigeval.job.structures import Structure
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
    structure: Structure = Structure()  # noqa: RUF009

    def patterns(self) -> Iterator[tuple["Element", np.ndarray]]:
        """Yield each of its components, with flags of the elements that it is."""
        is_free, unit, kind = np.isnan(self.held), np.eye(len(self.held), dtype=bool), self.structure.kind
        if kind in ("identity", "cs"):
            for part, flags in (("variance", is_free & unit), ("covariance", is_free & ~unit)):
                yield from (
                    (Element(self.name, a, b, part), flags) for a, b in np.argwhere(np.tril(flags))[:1].tolist()
                )
            return
        for row, factor in np.ndindex(len(unit), self.structure.factors):
            yield Element(self.name, row, factor, "loading"), unit & False
        for row, column in np.argwhere(
            np.tril(is_free) & (unit * (kind == "fa") | (not self.structure.factors))
        ).tolist():
            flags = np.outer(unit[row], unit[column])
            yield Element(self.name, row, column, "specific variance" * (kind == "fa")), flags | flags.T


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
    column: int  # of a loading, its factor
    part: str = ""  # of a structure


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
    def _patterns(self) -> list[tuple[Element, np.ndarray]]:
        patterns = [pair for matrix in self.matrices for pair in matrix.patterns()]
        for row, column in np.argwhere(np.isnan(self.slopes.held)).tolist() if self.slopes else ():
            patterns.append((Element(SLOPES, row, column), np.zeros(self.held[SLOPES].shape, bool)))
            patterns[-1][1][row, column] = True
        return patterns

    @cached_property
    def elements(self) -> list[Element]:
        return [element for element, _ in self._patterns]

    @cached_property
    def free_cells(self) -> list[Element]:
        """The elements of the matrices that are not held. Without a structure, they are the components."""
        free = {name: np.isnan(held) if name == SLOPES else np.tril(np.isnan(held)) for name, held in self.held.items()}
        return [Element(name, a, b) for name, flags in free.items() for a, b in np.argwhere(flags).tolist()]

    @cached_property
    def powers(self) -> np.ndarray:
        """That of a common factor of all covariances, by which each component grows."""
        return np.array([0.5 if each.part == "loading" else float(each.matrix != SLOPES) for each in self.elements])

    @property
    def is_covariance(self) -> np.ndarray:
        return self.powers > 0

    @cached_property
    def loading_places(self) -> dict[str, np.ndarray]:
        """Those in theta, row by factor, for each matrix with factors."""
        return {
            each.name: np.arange(len(each.held) * each.structure.factors).reshape(len(each.held), -1)
            + self.elements.index(Element(each.name, 0, 0, "loading"))
            for each in self.matrices
            if each.structure.factors
        }

    @cached_property
    def linear(self) -> dict[str, Linear]:
        """Each matrix without its factors."""
        slopes = {name: np.zeros((len(self.elements), *held.shape)) for name, held in self.held.items()}
        for at, (element, flags) in enumerate(self._patterns):
            slopes[element.matrix][at] = flags
        return {name: Linear(np.nan_to_num(held), slopes[name]) for name, held in self.held.items()}

    @property
    def holds_only_zeros(self) -> bool:
        return not any(np.nan_to_num(matrix.held).any() for matrix in self.matrices)

    def label(self, index: int) -> str:
        name, row, column, part = self.elements[index]
        if self.slopes and name == SLOPES:
            return f"{name} ({self.slopes.traits[row]} on {self.slopes.covariates[column]})"
        labels = next(matrix.labels for matrix in self.matrices if matrix.name == name)
        if part:
            whose = f" of {labels[row]}" * (name in self.loading_places)
            return f"{name} ({part}{whose}{f' on factor {column + 1}' * (part == 'loading')})"
        return f"{name} ({labels[row] if row == column else f'{labels[column]} with {labels[row]}'})"

    def pick(self, matrices: Variances) -> np.ndarray:
        """Return the components that come near the matrices."""
        matrices, theta = dict(matrices), np.zeros(len(self.elements))
        spreads = self._spreads_of(matrices) if self.loading_places else {}
        for matrix in (each for each in self.matrices if each.structure.factors):
            name = matrix.name
            theta[self.loading_places[name]], specific = matrix.structure.near(matrices[name], spreads[name])
            matrices[name] = np.diag(specific)
        return theta + self._means(matrices)

    def _means(self, matrices: Variances) -> np.ndarray:
        return np.array([matrices[each.matrix][flags].sum() / max(flags.sum(), 1) for each, flags in self._patterns])

    def pack(self, variances: Variances) -> np.ndarray:
        return self.pick(self._shifted(variances, 1))

    def unpack(self, theta: np.ndarray) -> Variances:
        """A stack of vectors gives stacks of matrices."""
        return self._shifted(self.centred(theta), -1)

    def centred(self, theta: np.ndarray) -> Variances:
        """Return the matrices, with a log-linear residual at the means of its covariates."""
        matrices = {name: linear(theta) for name, linear in self.linear.items()}
        for name, places in self.loading_places.items():
            matrices[name] = matrices[name] + np.einsum("...ar,...br->...ab", theta[..., places], theta[..., places])
        return matrices

    def _shifted(self, variances: Variances, sign: int) -> Variances:
        if self.slopes is None:
            return variances
        roots = np.exp(sign / 2 * variances[SLOPES] @ self.slopes.centres)
        factors = roots[..., :, None] * roots[..., None, :]
        return {name: matrix * factors if is_residual(name) else matrix for name, matrix in variances.items()}

    def jacobian(self, theta: np.ndarray) -> Variances:
        """Return each matrix's derivatives, stacked by element of theta."""
        if self.slopes is None and not self.loading_places:
            return {name: linear.slopes for name, linear in self.linear.items()}
        steps = COMPLEX_STEP * self.units(theta)
        nudged = self.unpack(theta + 1j * np.diag(steps))
        return {name: stack.imag / steps[:, None, None] for name, stack in nudged.items()}

    @cached_property
    def _typical(self) -> dict[str, Linear]:
        """For each matrix, a diagonal one: what would make each row its trait's whole variance, without factors."""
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
        return self._spreads_of(self.centred(theta))

    def _spreads_of(self, matrices: Variances) -> dict[str, np.ndarray]:
        traits = np.concatenate([each.traits for each in self.matrices])
        totals = np.bincount(
            traits, np.concatenate([matrices[each.name].diagonal() * each.reach for each in self.matrices])
        )
        return {each.name: np.sqrt(totals[each.traits] / each.reach) for each in self.matrices}

    def units(self, theta: np.ndarray) -> np.ndarray:
        """Return a natural size for each component, whatever the scales of the traits."""
        spreads = self.spreads(theta)
        sizes = {name: np.outer(spread, spread) for name, spread in spreads.items()}
        if self.slopes:
            sizes[SLOPES] = np.ones(self.slopes.held.shape) / self.slopes.spreads
        units = self._means(sizes)
        for name, places in self.loading_places.items():
            units[places] = spreads[name][:, None]
        return units

    @cached_property
    def bounds(self) -> list[Bound]:
        """A held variance may be as small as the user likes, so its floor is relative to itself."""
        bounds = []
        for matrix in self.matrices:
            if np.isnan(matrix.held).any() and matrix.structure.kind != "rr":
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
