"""The pedigree as the equations see it: parent groups first, then animals, parents before progeny."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from bigeval.data.ingest.inbreeding import mendelian_variance
from bigeval.data.store.dataset import Dataset, group_code
from bigeval.data.store.labels import UNKNOWN
from bigeval.data.store.part import Part
from bigeval.job.factors import ANIMALS
from bigeval.job.schema import PedigreeSection
from bigeval.kernels import lanes
from bigeval.kernels import pedigree as kernels
from bigeval.kernels import pedigree_blocks as blocks
from bigeval.kernels.parents import Links
from bigeval.kernels.rows import divide_rows
from bigeval.relationship.protocol import Signs, column_batches

LEAST_MENDELIAN_VARIANCE = 1e-8  # after some fifty selfings it rounds to zero, and inv(A) must stay finite
_UNROLL_FROM = 200_000


@dataclass(frozen=True)
class Pedigree:
    """inv(A) = (I - P)' inv(D) (I - P) (Henderson 1976). Groups are parentless parents (Quaas 1988, equation 4).

    Metafounders are groups with a covariance Γ (Legarra et al. 2015). Their block of inv(D) is inv(Γ), of which the
    kernels see only the diagonal.
    """

    sire: np.ndarray
    dam: np.ndarray
    dam_share: float
    precision: np.ndarray  # the diagonal of inv(D); zero for a fixed group
    group_labels: list[str]
    group_sizes: np.ndarray  # how many unknown parents each group stands for
    inbreeding: Callable[[], np.ndarray] | None  # reads F within the groups, if the Mendelian variances allow for it
    gamma: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.sire)

    @property
    def rank(self) -> int:
        return self.size - self.groups * self.has_fixed_groups

    @property
    def groups(self) -> int:
        return len(self.group_labels)

    @property
    def has_fixed_groups(self) -> bool:
        return self.groups > 0 and self.precision[0] == 0

    @property
    def links(self) -> Links:
        return self.sire, self.dam, self.dam_share, self.precision

    @functools.cached_property
    def parents(self) -> int:
        """How many of the first rows it takes to hold every parent."""
        return int(max(self.sire.max(initial=-1), self.dam.max(initial=-1))) + 1

    @functools.cached_property
    def within_groups(self) -> "Pedigree":
        """The same animals, with the groups at zero."""
        if not self.groups or self.has_fixed_groups:
            return self
        return replace(self, precision=np.append(np.zeros(self.groups), self.precision[self.groups :]), gamma=None)

    @functools.cached_property
    def group_precision(self) -> np.ndarray:
        return np.diag(self.precision[: self.groups]) if self.gamma is None else np.linalg.inv(self.gamma)

    @functools.cached_property
    def coupling(self) -> np.ndarray | None:
        """What the kernels leave out of inv(Γ)."""
        return None if self.gamma is None else self.group_precision - np.diag(self.precision[: self.groups])

    def cut_to(self, rows: np.ndarray) -> "Pedigree":
        """Return the pedigree of some rows, which are in order and hold the groups and all their own ancestors."""
        place = np.full(self.size + 1, UNKNOWN, np.int32)  # the last stands for an unknown parent
        place[rows] = np.arange(len(rows))
        sire, dam = place[self.sire[rows]], place[self.dam[rows]]
        return replace(self, sire=sire, dam=dam, precision=self.precision[rows], inbreeding=None)

    def first_rows(self, count: int) -> "Pedigree":
        return replace(self, sire=self.sire[:count], dam=self.dam[:count], precision=self.precision[:count])

    def log_determinant(self) -> float:
        of_groups = 0.0 if self.has_fixed_groups else np.linalg.slogdet(self.group_precision)[1]
        return -float(np.log(self.precision[self.groups :]).sum() + of_groups)

    def inherit(self, rows: np.ndarray) -> np.ndarray:
        """Turn Mendelian terms into breeding values, in place: multiply by inv(I - P)."""
        blocks.inherit(_width(rows), self.links, rows)
        return rows

    def trace_back(self, rows: np.ndarray) -> np.ndarray:
        """Multiply by inv(I - P)', in place."""
        blocks.trace_back(_width(rows), self.links, rows)
        return rows

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        product = self.trace_back(lanes.copied(rows))
        return self.inherit(self._scaled(product, self.precision, self.gamma))

    def root_times(self, sources: np.ndarray) -> np.ndarray:
        """Multiply by T, where T T' = A, in place."""
        root = None if self.gamma is None else np.linalg.cholesky(self.gamma)
        return self.inherit(self._scaled(sources, np.sqrt(self.precision), root))

    def root_transposed_times(self, rows: np.ndarray) -> np.ndarray:
        """Multiply by T', in place."""
        root = None if self.gamma is None else np.linalg.cholesky(self.gamma).T
        return self._scaled(self.trace_back(rows), np.sqrt(self.precision), root)

    def _scaled(self, rows: np.ndarray, divisors: np.ndarray, of_groups: np.ndarray | None) -> np.ndarray:
        first = lanes.plain(rows)[: self.groups]
        scaled = None if of_groups is None else np.tensordot(of_groups, first, 1)
        divide_rows(rows, divisors)
        if scaled is not None:
            first[:] = scaled
        return rows

    def multiply_inverse(self, rows: np.ndarray) -> np.ndarray:
        rows = np.require(rows, rows.dtype if rows.dtype.names else np.float64, ["C", "W"])
        product = lanes.zeros(rows.shape, rows.dtype)
        if rows.shape[1] == 1:
            kernels.multiply_inverse(self.links, 1.0, rows.ravel(), product.ravel(), product.ravel(), 0, self.size)
        else:
            blocks.multiply_columns(self.links, rows, product)
        if self.coupling is not None:
            lanes.plain(product)[: self.groups] += np.tensordot(self.coupling, lanes.plain(rows)[: self.groups], 1)
        return product

    def draw(self, signs: Signs, columns: int) -> tuple[np.ndarray, np.ndarray]:
        effects = signs(self.size, columns)
        if columns == 1 and self.gamma is None:
            scaled = lanes.zeros(effects.shape, effects.dtype)
            kernels.draw(self.links, effects.ravel(), scaled.ravel())
            return effects, scaled
        return self.root_times(effects), self.multiply_inverse(effects)

    def diagonal(self) -> np.ndarray | None:
        if self.inbreeding is None:
            return None
        return np.concatenate([np.zeros(self.groups), 1 + self.inbreeding()]) + self.diagonal_from_groups

    @functools.cached_property
    def diagonal_from_groups(self) -> np.ndarray | float:
        """What random groups add to the diagonal."""
        diagonal: np.ndarray | float = 0.0
        for loadings in self.group_loadings():
            diagonal += np.einsum("ij,ij->i", loadings, loadings)
        return diagonal

    def group_loadings(self) -> Iterator[np.ndarray]:
        """Yield Q times a root of the groups' covariance, a few columns at a time."""
        if self.groups and not self.has_fixed_groups:
            root = np.linalg.cholesky(np.linalg.inv(self.group_precision) if self.gamma is None else self.gamma)
            yield from (self.from_groups(root[:, batch]) for batch in column_batches(self.groups, self.size))

    def from_groups(self, rows: np.ndarray) -> np.ndarray:
        """Return Q g for all rows, where g are the first of `rows`."""
        inherited = lanes.zeros((self.size, rows.shape[1]), rows.dtype)
        lanes.plain(inherited)[: self.groups] = lanes.plain(rows)[: self.groups]
        return self.inherit(inherited)

    def inverse_diagonal(self) -> np.ndarray:
        diagonal = np.empty(len(self.sire))
        kernels.inverse_diagonal(self.links, diagonal)
        return diagonal

    def sparse_inverse(self) -> scipy.sparse.csr_array:
        size = len(self.sire)
        mendelian = scipy.sparse.eye_array(size, format="csr")
        for parent, share in ((self.sire, 0.5), (self.dam, self.dam_share)):
            known = np.flatnonzero(parent >= 0)
            mendelian -= scipy.sparse.csr_array((np.full(len(known), share), (known, parent[known])), (size, size))
        inverse = (mendelian.T @ scipy.sparse.diags_array(self.precision) @ mendelian).tocsr()
        if self.coupling is None:
            return inverse
        coupling = scipy.sparse.csr_array(self.coupling)
        coupling.resize(size, size)
        return inverse + coupling


def _width(rows: np.ndarray) -> Sized:
    """The kernels take a count as a length. A tuple's is a constant to the compiler."""
    return (0,) if rows.shape[1] == 1 and len(rows) >= _UNROLL_FROM else np.empty(rows.shape[1])


def read_inbreeding(dataset: Dataset) -> np.ndarray:
    """Return the ordinary F, whatever any metafounders add."""
    coefficients = np.zeros(dataset.level_count(ANIMALS))
    if dataset.pedigree:
        dataset.pedigree.read_into("inbreeding", coefficients)
    return coefficients


def read_gamma(part: Part, labels: list[str] | None = None) -> tuple[list[str], np.ndarray]:
    """Return Γ and its labels, for some metafounders or for all."""
    stored = part.labels("groups").to_pylist()
    rows = [stored.index(label) for label in (stored if labels is None else labels)]
    return [stored[row] for row in rows], part.read_array("gamma").reshape(len(stored), -1)[np.ix_(rows, rows)]


def used_groups(dataset: Dataset) -> list[str]:
    """Return the labels of the groups that stand for some parent, in the order of their rows."""
    part = dataset.pedigree
    if not (part and (labels := part.labels("groups").to_pylist())):
        return []
    chunks = (part.read_chunk(role, chunk) for role in ("sire", "dam") for chunk in range(part.chunk_count(role)))
    unlisted = np.array(
        part.facts["parents_of_unlisted"] if dataset.level_count(ANIMALS) > part.facts["animals"] else []
    )
    codes = {code for parent in itertools.chain(chunks, [unlisted]) for code in np.unique(parent[parent < UNKNOWN])}
    return sorted(labels[group_code(code)] for code in codes)


def load_pedigree(dataset: Dataset, settings: PedigreeSection) -> Pedigree:
    """Recorded animals that the pedigree lacks follow the others, as founders."""
    part, animals = dataset.pedigree, dataset.level_count(ANIMALS)
    parents = [
        np.full(animals, default, np.int32)
        for default in (part.facts["parents_of_unlisted"] if part else (UNKNOWN, UNKNOWN))
    ]
    labels = part.labels("groups").to_pylist() if part else []
    if part:
        part.read_into("sire", parents[0])
        part.read_into("dam", parents[1])
    coefficients = read_inbreeding(dataset) if settings.inbreeding else np.zeros(animals)
    variance = mendelian_variance(parents[0], parents[1], coefficients, settings.dam_share)
    del coefficients
    if part and settings.mendelian_variance:
        given = np.full(animals, np.nan)
        part.read_into("mendelian_variance", given)
        np.copyto(variance, given, where=~np.isnan(given))
        del given
    np.maximum(variance, LEAST_MENDELIAN_VARIANCE, out=variance)

    sizes = sum(np.bincount(group_code(parent[parent < UNKNOWN]), minlength=len(labels)) for parent in parents)
    used = sorted(np.flatnonzero(sizes), key=labels.__getitem__)
    precision = np.full(len(used) + animals, 1 / settings.group_variance if settings.group_type == "random" else 0.0)
    np.reciprocal(variance, out=precision[len(used) :])
    del variance
    position = np.zeros(len(labels), np.int32)
    position[used] = np.arange(len(used))
    sire, dam = (_behind_groups(parents.pop(0), position, len(used)) for _ in range(2))
    group_sizes = np.asarray(sizes)[used]
    is_exact = settings.inbreeding and not settings.mendelian_variance
    inbreeding = functools.partial(read_inbreeding, dataset) if is_exact else None
    pedigree = Pedigree(sire, dam, settings.dam_share, precision, [labels[at] for at in used], group_sizes, inbreeding)
    if not (related := dataset.metafounders):
        return pedigree
    gamma = read_gamma(related, pedigree.group_labels)[1]
    precision[: len(used)] = np.linalg.inv(gamma).diagonal()
    related.read_into("precision", precision[len(used) :])
    return replace(pedigree, inbreeding=functools.partial(related.read_array, "inbreeding"), gamma=gamma)


def _behind_groups(parent: np.ndarray, position: np.ndarray, groups: int) -> np.ndarray:
    if not groups:
        return parent
    moved = np.full(groups + len(parent), UNKNOWN, np.int32)
    np.add(parent, groups, out=moved[groups:], where=parent >= 0)
    grouped = np.flatnonzero(parent < UNKNOWN)
    moved[groups + grouped] = position[group_code(parent[grouped])]
    return moved
