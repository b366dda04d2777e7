"""What genotypes add to the pedigree's reliabilities.

Given the genotyped animals' true values, the others have the same errors with genotypes as without. So a sweep with
those values known tells what the records say of each genotyped animal, and how much of a relative's error can shrink.
"""

from collections.abc import Iterator

import numpy as np

from bigeval.analyses.reliability.approximation.loops import Loops
from bigeval.analyses.reliability.approximation.markers import MarkerModel
from bigeval.analyses.reliability.approximation.sweeps import Sweeps, function_variances
from bigeval.analyses.study import Study
from bigeval.kernels.messages import Evidence
from bigeval.relationship.single_step import SingleStep

_KNOWN = 1e4  # information that leaves no error to speak of


class Genotypes:
    """Errors are shares of an animal's variance."""

    def __init__(self, study: Study, related: SingleStep, sweeps: Sweeps, loops: Loops) -> None:
        self._rows, self._sweeps, self._loops, rows = related.genotyped, sweeps, loops, related.genotyped
        self._model = MarkerModel(study, related, loops.variances[rows].astype(np.float64))
        given = sweeps.precisions_of_one_effect(rows, _KNOWN)
        self._from_relatives, explained = given[rows] - _KNOWN, 1 - 1 / given / sweeps.implied
        # The diagonal of H, which is exact for the genotyped animals.
        growth = self._model.diagonal.mean() / loops.variances[rows].mean() - 1
        self.variances = loops.variances * (1 + explained * growth).astype(np.float32)
        self.variances[rows] = self._model.diagonal

    def lessen(
        self, pev: np.ndarray, evidence: Evidence, gathered: np.ndarray, functions: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield the errors of each of `functions`, which have a variance of 1, given the messages' PEV of each."""
        rows, sweeps, loops = self._rows, self._sweeps, self._loops
        lower = np.tril_indices(len(evidence.prior))
        known = _KNOWN * evidence.prior[lower] * (lower[0] < evidence.inherited)
        gathered[rows] += known
        precisions = sweeps.precisions(evidence, gathered)
        weights = 1 / function_variances(precisions[rows] - known, functions) - self._from_relatives[:, None]
        for own, weight, function in zip(pev.T, weights.T.clip(0), functions, strict=True):
            by_pedigree = loops.own_part(1 / sweeps.precisions_of_one_effect(rows, weight))[rows]
            by_markers, before = self._model.error_variances(weight), loops.own_part(own)[rows]
            after = 1 / np.maximum(
                1 / before + 1 / by_markers - 1 / by_pedigree, 0.5 * by_pedigree / by_markers / before
            )
            gain = np.mean(self.variances[rows] / after - loops.variances[rows] / before).clip(0)
            errors, least = loops.errors(own), loops.errors(function_variances(precisions, function[None])[:, 0])
            errors -= (errors - least).clip(0) * (1 - 1 / (1 + gain * errors))
            errors[rows] = np.minimum((after + loops.common_part(own)[rows]) / self.variances[rows], 1)
            yield errors
