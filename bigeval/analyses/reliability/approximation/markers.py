"""The error variances of genotyped animals in a marker model, given a weight for each (Liu et al. 2017).

With G = F F' + diag(p), they come from inv(I + F' W F). Many markers are first added up, with random signs, into fewer
columns. That loses information as more shrinkage would (LeJeune et al. 2024), so F is scaled up to make good the loss.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from bigeval.analyses.marker_effects import local_markers
from bigeval.analyses.study import Study
from bigeval.kernels.messages import add_rows
from bigeval.mme.problem import Problem
from bigeval.relationship.dense import DenseRoute
from bigeval.relationship.marker_route import MarkerRoute
from bigeval.relationship.single_step import SingleStep
from bigeval.runtime.memory_plan import Array
from bigeval.runtime.threads import split

MOST_COLUMNS = 8192
_ANIMALS_AT_ONCE, _MARKERS_AT_ONCE = 4096, 1024
_PROBES, _SCALINGS, _LARGEST_SCALE = 8, 4, 4.0


def _columns(animals: int, markers: int) -> int:
    return min(markers, MOST_COLUMNS, max(4 * animals, 1024))


def declare_markers(problem: Problem) -> list[Array]:
    if not (genotypes := problem.dataset.genotypes):
        return []
    animals, markers = genotypes.facts["animals"], genotypes.facts["markers"]
    columns, batch = _columns(animals, markers) if problem.genotype_bytes else animals, min(animals, _ANIMALS_AT_ONCE)
    return [
        Array("the marker model", (columns, columns + batch), np.float32) * 2,
        Array("the marker model", (min(markers, _MARKERS_AT_ONCE), batch)) * 4,
    ]


class MarkerModel:
    def __init__(self, study: Study, related: SingleStep, by_pedigree: np.ndarray) -> None:
        """`by_pedigree` is the diagonal of A22."""
        self._related, count = related, len(by_pedigree)
        if isinstance(related, MarkerRoute):
            self._markers = markers = local_markers(study)
            self._sources, blend, rng = markers.marker_count, related.blend, np.random.default_rng(0)
            self._width = _columns(count, self._sources)
            self._places = rng.permutation(self._sources) % self._width
            self._factors = rng.choice([-1.0, 1.0], self._sources)
            self._squares = blend.markers * markers.diagonal()
            self._rest, self._constant = blend.pedigree * by_pedigree, blend.constant
        else:
            assert isinstance(related, DenseRoute)
            self._width, self._sources, self._constant = count, count, 0.0
            self._squares, self._rest = np.einsum("ij,ij->i", related.root, related.root), np.zeros(count)
        self.diagonal = self._squares + self._rest + self._constant
        self._of_metafounders: tuple[np.ndarray, np.ndarray] | None = None
        if (gamma := related.pedigree.gamma) is not None:
            self._leave_out_metafounders(gamma)

    def _leave_out_metafounders(self, gamma: np.ndarray) -> None:
        """Take from F its metafounders' part, Q Γ Q' inv(A22) F, as the messages do from the pedigree."""
        shares = self._related.ancestry.from_groups(np.eye(len(gamma)))
        regression = (self._related.ancestry.times_inverse(shares) @ gamma).astype(np.float32)
        own = np.sum([loadings @ regression[rows] for rows, loadings in self._loadings()], axis=0)
        self._of_metafounders = own, shares.T.astype(np.float32)
        unsure = np.einsum("ig,gh,ih->i", shares, gamma - regression.T @ shares @ gamma, shares, optimize=True).clip(0)
        squares = np.concatenate([np.einsum("ji,ji->i", each, each) for _, each in self._loadings()])
        self._rest = self._rest + unsure
        self.diagonal = squares + self._rest

    def error_variances(self, weights: np.ndarray) -> np.ndarray:
        """Weights and results are for a genetic variance of 1."""
        passed = 1 / (1 + self._rest * weights)  # the share of an animal's error that is the markers'
        information = np.zeros((self._width,) * 2, np.float32, order="F")
        for rows, loadings in self._loadings():
            loadings *= np.sqrt(weights * passed)[rows].astype(np.float32)
            blas.ssyrk(1.0, loadings.T, 1.0, information, trans=1, lower=1, overwrite_c=1)
        scale, root = self._scaled_root(information)
        del information
        of_markers = np.full(len(weights), self._constant / (1 + self._constant * weights @ passed))
        for rows, loadings in self._loadings():
            solved = blas.strsm(1.0, root, loadings.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            of_markers[rows] += scale * np.einsum("ij,ij->i", solved, solved)
        return np.minimum(self._rest * passed + passed**2 * of_markers, self.diagonal)

    def _scaled_root(self, information: np.ndarray) -> tuple[float, np.ndarray]:
        """The scale is (1 - d / markers) / (1 - d / columns), for the degrees of freedom d that it leads to."""
        width, scale, root = self._width, 1.0, np.empty_like(information)
        probes = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (width, _PROBES))
        for left in reversed(range(_SCALINGS if width < self._sources else 1)):
            np.multiply(information, np.float32(scale), out=root)
            root[np.diag_indices(width)] += 1 + 1e-5 * root.diagonal()  # above the rounding of single precision
            root = lapack.spotrf(root, lower=1, overwrite_a=1, clean=0)[0]
            if left:
                degrees = width - float(np.square(blas.strsm(1.0, root, probes, lower=1)).sum()) / _PROBES
                scale = min((1 - degrees / self._sources) / (1 - degrees / width), _LARGEST_SCALE)
        return scale, root

    def _loadings(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield F' for some animals at a time."""
        for rows, loadings in self._whole_loadings():
            if self._of_metafounders:
                loadings -= self._of_metafounders[0] @ self._of_metafounders[1][:, rows]
            yield rows, loadings

    def _whole_loadings(self) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, len(self.diagonal), _ANIMALS_AT_ONCE):
            rows = slice(start, min(start + _ANIMALS_AT_ONCE, len(self.diagonal)))
            if isinstance(self._related, DenseRoute):
                yield rows, np.ascontiguousarray(self._related.root[rows].T, np.float32)
                continue
            threads = self._markers.threads
            pieces = split(rows.start, rows.stop, threads.count)
            yield rows, np.hstack(threads.run([partial(self._added_up, piece) for piece in pieces]))

    def _added_up(self, rows: slice) -> np.ndarray:
        markers, animals = self._markers, np.arange(rows.start, rows.stop)
        sums = np.zeros((self._width, len(animals)), np.float32)
        for span, z in markers.stretches(animals, _MARKERS_AT_ONCE):
            add_rows(z, self._places[span], self._factors[span], sums)
        sums *= np.sqrt(self._squares[rows] / np.maximum(np.einsum("ji,ji->i", sums, sums), 1e-30)).astype(np.float32)
        return sums
