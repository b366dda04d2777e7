"""The pedigree as the equations see it: parent groups first, then animals, parents before progeny."""

import functools
import itertools
from collections.abc import Callable, Sized
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from bigeval.data.ingest.inbreeding import mendelian_variance
from bigeval.data.store.dataset import Dataset, group_code
from bigeval.data.store.labels import UNKNOWN
from bigeval.job.factors import ANIMALS
from bigeval.job.schema import PedigreeSection
from bigeval.kernels import lanes
from bigeval.kernels import pedigree as kernels
from bigeval.kernels import pedigree_blocks as blocks
from bigeval.kernels.parents import Links
from bigeval.kernels.rows import divide_rows
from bigeval.relationship.protocol import Signs

_UNROLL_FROM = 200_000


@dataclass(frozen=True)
class Pedigree:
    """inv(A) = (I - P)' inv(D) (I - P) (Henderson 1976). Groups are parentless parents (Quaas 1988, equation 4)."""

    sire: np.ndarray
    dam: np.ndarray
    dam_share: float
    precision: np.ndarray  # the diagonal of inv(D); zero for a fixed group
    group_labels: list[str]
    group_sizes: np.ndarray  # how many unknown parents each group stands for
    inbreeding: Callable[[], np.ndarray] | None  # reads F, if the Mendelian variances allow for it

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

    def log_determinant(self) -> float:
        return -float(np.log(self.precision[self.size - self.rank :]).sum())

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
        divide_rows(product, self.precision)
        return self.inherit(product)

    def multiply_inverse(self, rows: np.ndarray) -> np.ndarray:
        rows = np.require(rows, rows.dtype if rows.dtype.names else np.float64, ["C", "W"])
        product = lanes.zeros(rows.shape, rows.dtype)
        if rows.shape[1] == 1:
            kernels.multiply_inverse(self.links, 1.0, rows.ravel(), product.ravel(), product.ravel(), 0, self.size)
        else:
            blocks.multiply_columns(self.links, rows, product)
        return product

    def draw(self, signs: Signs, columns: int) -> tuple[np.ndarray, np.ndarray]:
        effects = signs(self.size, columns)
        if columns == 1:
            scaled = lanes.zeros(effects.shape, effects.dtype)
            kernels.draw(self.links, effects.ravel(), scaled.ravel())
            return effects, scaled
        divide_rows(effects, np.sqrt(self.precision))
        return self.inherit(effects), self.multiply_inverse(effects)

    def diagonal(self) -> np.ndarray | None:
        if self.inbreeding is None:
            return None
        return np.concatenate([np.zeros(self.groups), 1 + self.inbreeding()]) + self.diagonal_from_groups

    @functools.cached_property
    def diagonal_from_groups(self) -> np.ndarray | float:
        """What random groups add to the diagonal."""
        diagonal: np.ndarray | float = 0.0
        for group in range(0 if self.has_fixed_groups else self.groups):
            shares = np.zeros((self.size, 1))
            shares[group] = 1.0
            diagonal += self.inherit(shares)[:, 0] ** 2 / self.precision[group]
        return diagonal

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
        return (mendelian.T @ scipy.sparse.diags_array(self.precision) @ mendelian).tocsr()


def _width(rows: np.ndarray) -> Sized:
    """The kernels take a count as a length. A tuple's is a constant to the compiler."""
    return (0,) if rows.shape[1] == 1 and len(rows) >= _UNROLL_FROM else np.empty(rows.shape[1])


def read_inbreeding(dataset: Dataset) -> np.ndarray:
    coefficients = np.zeros(dataset.level_count(ANIMALS))
    if dataset.pedigree:
        dataset.pedigree.read_into("inbreeding", coefficients)
    return coefficients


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
    # After some fifty selfings the Mendelian variance rounds to zero; the floor keeps inv(A) finite.
    np.maximum(variance, 1e-8, out=variance)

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
    return Pedigree(sire, dam, settings.dam_share, precision, [labels[at] for at in used], group_sizes, inbreeding)


def _behind_groups(parent: np.ndarray, position: np.ndarray, groups: int) -> np.ndarray:
    if not groups:
        return parent
    moved = np.full(groups + len(parent), UNKNOWN, np.int32)
    np.add(parent, groups, out=moved[groups:], where=parent >= 0)
    grouped = np.flatnonzero(parent < UNKNOWN)
    moved[groups + grouped] = position[group_code(parent[grouped])]
    return moved
