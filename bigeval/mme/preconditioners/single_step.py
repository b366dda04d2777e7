"""The preconditioner for H, G, or a dense matrix of the user's.

relationship/single_step.py has the notation. P is the pedigree preconditioner with the genotyped animals held in
place, D the information in each animal's own records, and E places the genotyped animals among
all. Then Ψ = (I - P (inv(A) + D)) E is how all animals respond to s, and the preconditioner is
inv(M) = P + Ψ L Σ L' Ψ', where Σ approximates the error variance of α.
"""

import threading
import weakref
from dataclasses import replace

import numpy as np
import scipy.linalg

from bigeval.mme.cross_products import packed_places
from bigeval.mme.preconditioners.pedigree import PedigreePreconditioner
from bigeval.mme.priors import MarkerPrior, Prior, RelatedPrior
from bigeval.relationship.dense import column_batches
from bigeval.relationship.single_step import SingleStep
from bigeval.runtime.threads import Threads
from bigeval.solvers.nystrom import Spectrum, leading_spectrum
from bigeval.solvers.pcg import Vectors

_HOLD = 1e14  # times the prior precision, as information that keeps an animal in place
_ROWS_AT_ONCE = 1 << 16
_spectra: "weakref.WeakKeyDictionary[SingleStep, Spectrum]" = weakref.WeakKeyDictionary()


class SingleStepPreconditioner(PedigreePreconditioner):
    def __init__(self, prior: RelatedPrior, step: SingleStep, information: np.ndarray) -> None:
        self._whole, self._step, self._related, self._precision = prior, step, prior.related, prior.precision
        self._lock = threading.Lock()
        self._shrinkage: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        information = information[: step.pedigree.size]
        self._own = information.astype(np.float32)[:, packed_places(prior.block.width)]  # D
        held = prior.precision[np.tril_indices(prior.related)]
        information[step.genotyped, : len(held)] += _HOLD * held
        super().__init__(prior.by_pedigree, information)

    def precondition(self, vectors: Vectors, threads: Threads) -> np.ndarray:
        """All vectors share the products with L and L', where further columns cost less than the first."""
        count, markers = len(vectors), self._step.markers
        lefts, forms = zip(*(self._left_at_genotyped(vector, threads) for vector in vectors), strict=True)
        pulls = np.hsplit(self._to_sources(np.hstack(lefts), vectors), count)
        for pull, vector in zip(pulls, vectors, strict=True):
            pull[:markers] += self._whole.marker_rows(vector)[:, : self._related]
        sources = [self._error_variance_times(pull, threads) for pull in pulls]
        values = np.hsplit(self._from_sources(np.hstack(sources), vectors), count)
        return np.array(
            [
                form + np.vdot(pull, own) + self._respond(vector, own[:markers], s, threads)
                for form, pull, own, s, vector in zip(forms, pulls, sources, values, vectors, strict=True)
            ]
        )

    def _left_at_genotyped(self, vector: np.ndarray, threads: Threads) -> tuple[np.ndarray, float]:
        """Return Ψ' r and r' P r."""
        genotyped, related, animals = self._step.genotyped, self._related, self.block.of(vector)
        response = animals.copy()
        form = self.sweep(response, threads)
        own = np.einsum("iab,ib->ia", self._own[genotyped, :related], response[genotyped])
        inherited = self._step.pedigree.multiply_inverse(response[:, :related])[genotyped]
        return animals[genotyped, :related] - own - inherited @ self._precision[:related, :related], form

    def _respond(self, vector: np.ndarray, effects: np.ndarray, s: np.ndarray, threads: Threads) -> float:
        """Replace r by P r + Ψ s and the marker effects. Return the form of the markers' rows that are padding."""
        step, related = self._step, self._related
        animals, markers = np.split(self._whole.block.of(vector), [self.block.rows])
        animals[:, :related] -= step.pedigree.multiply_inverse(step.placed(s @ self._precision[:related, :related]))
        animals[step.genotyped] -= np.einsum("iab,ib->ia", self._own[step.genotyped, :, :related], s)
        self.sweep(animals, threads)
        animals[step.genotyped, :related] += s
        independent = np.linalg.solve(self._precision[related:, related:], markers[:, related:].T).T
        form = float(np.vdot(independent, markers[:, related:]))
        markers[:] = np.hstack([effects, independent])
        return form

    def log_determinant(self) -> float:
        step, related = self._step, self._related
        _, _, shares = self._shrink(Threads())
        total = super().log_determinant() - np.log(shares[:-1]).sum()
        animals = len(step.genotyped)
        total -= (animals + step.markers - len(shares) + 1) * np.log(shares[-1]).sum()
        total -= related * (animals * np.log(_HOLD) + step.genomic_log_determinant())
        return float(total + step.markers * np.linalg.slogdet(self._precision)[1])

    def _error_variance_times(self, pull: np.ndarray, threads: Threads) -> np.ndarray:
        directions, canonical, shares = self._shrink(threads)
        pull = pull @ canonical
        return (pull * shares[-1] + directions @ (directions.T @ pull * (shares[:-1] - shares[-1]))) @ canonical.T

    def _shrink(self, threads: Threads) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return Σ as directions of α, canonical effects, and the share of the prior variance that each pair keeps.

        The last row of shares is for all other directions. This waits for the first round, which `check` never takes.
        """
        with self._lock:
            if self._shrinkage is None:
                prior = self._precision[: self._related, : self._related]
                mean, scalar = self._genetic_information(np.linalg.inv(prior))
                if self._step not in _spectra:
                    _spectra[self._step] = self._spectrum(scalar, threads)
                spectrum = _spectra[self._step]
                strengths, canonical = scipy.linalg.eigh(mean, prior)
                shares = 1 / (1 + np.outer(spectrum.values, strengths.clip(0)))
                self._shrinkage = spectrum.directions, canonical, shares
            return self._shrinkage

    def _genetic_information(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Absorb the independent effects. Return the mean of D, and each animal's as one number without a unit."""
        related, total, scalar = self._related, np.zeros(covariance.shape), np.empty(len(self._own))
        for start in range(0, len(self._own), _ROWS_AT_ONCE):
            own = self._own[start : start + _ROWS_AT_ONCE].astype(np.float64)
            genetic, cross = own[:, :related, :related], own[:, related:, :related]
            if cross.size:
                genetic -= cross.mT @ np.linalg.solve(
                    own[:, related:, related:] + self._precision[related:, related:], cross
                )
            total += genetic.sum(axis=0)
            scalar[start : start + len(own)] = np.einsum("iab,ab->i", genetic, covariance).clip(0) / related
        return total / len(scalar), scalar

    def _spectrum(self, information: np.ndarray, threads: Threads) -> Spectrum:
        """Of what C adds to the prior of α along Ψ L, for one effect and over the mean of D: it then serves other
        variances too."""
        step = self._step
        held = information.copy()
        held[step.genotyped] += _HOLD
        one_effect = replace(self.block, effects=self.block.effects[:1], inherited=1)
        single = PedigreePreconditioner(Prior(one_effect, np.eye(1), step.pedigree), held[:, None])

        def stiffness(values: np.ndarray) -> np.ndarray:
            return step.pedigree.multiply_inverse(values) + information[:, None] * values

        def swept(values: np.ndarray) -> np.ndarray:
            columns = values.T.copy()
            for column in columns:
                single.sweep(column[:, None], threads)
            return columns.T

        def curvature_times(s: np.ndarray) -> np.ndarray:
            moved = step.placed(s)
            moved -= swept(stiffness(moved))
            force = stiffness(moved)
            return (force - stiffness(swept(force)))[step.genotyped] - step.ancestry.times_inverse(s)

        def respond(sources: np.ndarray) -> np.ndarray:
            values = step.root_times(sources, roughly=True)
            for batch in column_batches(values.shape[1], step.size):
                values[:, batch] = curvature_times(values[:, batch])
            return step.root_transposed_times(values / max(information.mean(), 1e-30), roughly=True)

        return leading_spectrum(respond, step.sources, len(step.genotyped))

    def _to_sources(self, values: np.ndarray, vectors: Vectors) -> np.ndarray:
        """Return L' values, with what the carried rows owe to the markers."""
        prior = self._whole
        if not (isinstance(prior, MarkerPrior) and len(prior.carried_rows(vectors[0]))):
            return self._step.root_transposed_times(values)
        owed, route = np.hstack([prior.carried_rows(vector) for vector in vectors]), prior.route
        return np.vstack([route.markers_transposed_times(values + owed), route.polygenic_transposed_times(values)])

    def _from_sources(self, sources: np.ndarray, vectors: Vectors) -> np.ndarray:
        """Return L α, and leave Z a in the carried rows."""
        prior = self._whole
        if not (isinstance(prior, MarkerPrior) and len(prior.carried_rows(vectors[0]))):
            return self._step.root_times(sources)
        effects, polygenic = np.split(sources, [prior.route.markers])
        by_markers = prior.route.markers_times(effects)
        for vector, columns in zip(vectors, np.hsplit(by_markers, len(vectors)), strict=True):
            prior.carried_rows(vector)[:] = columns
        return by_markers + prior.route.polygenic_times(polygenic)
