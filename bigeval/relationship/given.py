"""A relationship matrix that the user gives, or its inverse."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse

from bigeval.data.ingest.matrices import rounding_unit
from bigeval.data.store.part import Part
from bigeval.errors import InputError
from bigeval.relationship.ancestry import Ancestry, founders
from bigeval.relationship.dense import DenseRoute, lower_root
from bigeval.relationship.pedigree import Pedigree
from bigeval.relationship.protocol import Signs
from bigeval.relationship.single_step import LEAST_BLEND
from bigeval.runtime.memory_plan import Array, allowance
from bigeval.solvers import cholesky

_MOST_ADDED = 0.1  # of the mean diagonal
_ALWAYS_CHECKED = 20_000  # a larger inverse is factored only for the analyses that need it


def declare_given(part: Part, is_analysed: bool) -> list[Array]:
    size, name = part.facts["levels"], part.facts["name"]
    elements = allowance(name, 60 * part.facts["elements"])
    if not part.facts["inverse"]:
        return [elements, Array(name, (size, size))]
    is_factored = is_analysed or size <= _ALWAYS_CHECKED
    plan = cholesky.analyse(_lower_triangle(part)) if is_factored else None
    return [elements, allowance(name, plan.bytes_needed + is_analysed * plan.inverse_bytes if plan else 0)]


def _lower_triangle(part: Part) -> scipy.sparse.csc_array:
    elements = part.read_array("value"), (part.read_array("row"), part.read_array("column"))
    return scipy.sparse.csc_array(elements, (part.facts["levels"],) * 2)


def load_given(part: Part) -> "GivenMatrix | GivenInverse":
    size, name = part.facts["levels"], part.facts["name"]
    lower = _lower_triangle(part)
    if part.facts["inverse"]:
        return GivenInverse(lower, name)
    least = LEAST_BLEND * lower.diagonal().mean()
    # A singular matrix, such as G from centred markers, gets as much on its diagonal as makes it regular.
    # Rounding moves an eigenvalue by 2 sqrt(n / 12) units if its errors are independent, and by n / 2 at most.
    unit = rounding_unit(lower.data)
    most = min(size * unit / 2, _MOST_ADDED * lower.diagonal().mean())
    steps = [*(0.6 * unit * size**0.5 * 2.0 ** np.arange(8)), most]
    for added in (0.0, least, *(step for step in steps if least < step <= most)):
        matrix = lower.toarray(order="F")
        matrix[np.diag_indices(size)] += added
        root = lower_root(matrix)
        if root is not None and (added or root.diagonal().min() ** 2 > least):
            pedigree, rows = founders(size), np.arange(size)
            return GivenMatrix(pedigree, rows, Ancestry(pedigree, rows), root, added)
        del matrix, root
    lowest = scipy.linalg.eigvalsh(lower.toarray(order="F"), subset_by_index=(0, 0), overwrite_a=True)[0]
    raise InputError(
        f"{name} has a negative eigenvalue of {lowest:.3g}, more than rounding explains, so it is not a relationship "
        "matrix. Check that no element is missing or wrong, or write it with more digits.",
        code="not-positive-definite",
    )


class GivenMatrix(DenseRoute):
    def __init__(
        self, pedigree: Pedigree, rows: np.ndarray, ancestry: Ancestry, root: np.ndarray, added: float
    ) -> None:
        super().__init__(pedigree, rows, ancestry, root)
        self.added = added  # to the diagonal


class GivenInverse:
    def __init__(self, lower: scipy.sparse.csc_array, name: str) -> None:
        self._matrix = scipy.sparse.csr_array(lower + scipy.sparse.tril(lower, -1).T)
        self._name = name
        self.size = self.rank = lower.shape[0]
        if self.size <= _ALWAYS_CHECKED:
            self.log_determinant()

    @functools.cached_property
    def _factor(self) -> cholesky.Factor:
        lower = scipy.sparse.tril(self._matrix, format="csc")
        factor = cholesky.analyse(lower).factor(lower, 1e-13)
        if factor.dependent.any():
            raise InputError(
                f"{self._name} is not positive definite, so it is not the inverse of a relationship matrix. "
                "Check that no element is missing, and take out any parent groups.",
                code="not-positive-definite",
            )
        return factor

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._factor.solve(rows.T).T)

    def multiply_inverse(self, rows: np.ndarray) -> np.ndarray:
        return self._matrix @ rows

    def draw(self, signs: Signs, columns: int) -> tuple[np.ndarray, np.ndarray]:
        factor, z = self._factor, signs(self.size, columns)
        first = self.size - len(factor.core)
        scaled = np.zeros(z.shape)
        scaled[first:] = np.tril(factor.core) @ z[first:]
        if factor.columns is not None and factor.order is not None:
            scaled += scipy.sparse.csc_array(factor.columns[::-1], (self.size, first)) @ z[:first]
            scaled[factor.order] = scaled.copy()
        return self.multiply(scaled), scaled

    def diagonal(self) -> np.ndarray:
        return self._factor.selected_inverse().diagonal()

    def inverse_diagonal(self) -> np.ndarray:
        return self._matrix.diagonal()

    def log_determinant(self) -> float:
        return -self._factor.log_determinant

    def sparse_inverse(self) -> scipy.sparse.csr_array:
        return self._matrix
