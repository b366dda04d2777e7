"""The residual covariance of each record.

For record r, inv(R) = D inverses[pattern] D. The diagonal matrix D holds each trait's root weight, times
exp(-slopes x / 2) where the variance is log-linear in covariates x. A pattern is a residual class with a set of traits.
"""

from dataclasses import dataclass

import numpy as np

from bigeval.job.variances import SLOPES, Variances
from bigeval.mme.chunks import Chunk
from bigeval.mme.design import Design, invert
from bigeval.runtime.memory_plan import Array


def declare_inverses(design: Design) -> Array:
    return Array("patterns of missing traits", (len(design.patterns), len(design.means), len(design.means)))


@dataclass(frozen=True)
class Residual:
    inverses: np.ndarray  # with zeros in the rows and columns of missing traits
    slopes: np.ndarray  # trait by covariate
    covariates: list[int]  # the rows of x in a chunk's covariates

    @classmethod
    def of(cls, design: Design, variances: Variances) -> "Residual":
        traits = len(design.means)
        inverses = declare_inverses(design).zeros()
        for inverse, seen, name in zip(inverses, design.traits_seen(), design.pattern_matrices, strict=True):
            inverse[np.ix_(seen, seen)] = invert(variances[name][np.ix_(seen, seen)])
        return cls(inverses, variances.get(SLOPES, np.empty((traits, 0))), design.residual_covariates)

    def weigh(self, chunk: Chunk) -> Chunk:
        """Return the chunk with D as its root weights."""
        if not self.covariates:
            return chunk
        roots = np.exp(-0.5 * self.slopes @ chunk.covariates[self.covariates])
        return chunk._replace(root_weights=roots * chunk.root_weights if len(chunk.root_weights) else roots)

    def roots(self) -> np.ndarray:
        """Return, for each pattern, the lower triangular L with L L' = inverses[pattern]."""
        roots = np.zeros_like(self.inverses)
        for root, inverse in zip(roots, self.inverses, strict=True):
            seen = np.ix_(*[inverse.diagonal() > 0] * 2)
            root[seen] = np.linalg.cholesky(inverse[seen])
        return roots
