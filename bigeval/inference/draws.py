"""Random right-hand sides with covariance C, whose solutions are draws of the errors of all effects."""

from collections.abc import Iterator, Sequence

import numpy as np

from bigeval.data.store.dataset import CHUNK
from bigeval.mme.chunks import Chunk
from bigeval.mme.equations import Equations
from bigeval.mme.fitted import by_pattern, collect, weighted
from bigeval.mme.problem import Problem
from bigeval.mme.residual import declare_inverses
from bigeval.relationship.protocol import random_signs
from bigeval.runtime.memory_plan import Array

_RECORDS, _EFFECTS = range(2)


def residual_signs(equations: Equations, seed: int, sample: int) -> Iterator[tuple[Chunk, np.ndarray]]:
    """Yield each chunk with its z. A draw depends on the seed, the sample and the chunk alone."""
    for index, chunk in enumerate(equations.chunks()):
        rng = np.random.default_rng([seed, sample, _RECORDS, index])
        yield chunk, random_signs(rng, len(equations.design.means), chunk.size)


def draw(equations: Equations, seed: int, samples: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return b = W' D L z + inv(G) u, where D L L' D = inv(R), and the true effects u: a row for each sample.

    With e the solution for b, u - e is the solution for the data W u - R D L z. The same seed and sample give the
    same signs at any variances, so a draw changes smoothly with them.
    """
    (bs, us), roots = (np.zeros((len(samples), equations.size)) for _ in "bu"), equations.residual.roots()
    for sample, b, u in zip(samples, bs, us, strict=True):
        draw_effects(equations, seed, sample, u, b)
        for chunk, signs in residual_signs(equations, seed, sample):
            collect(chunk, equations.effects, weighted(chunk, by_pattern(chunk, roots, signs)), b)
    return bs, us


def draw_effects(equations: Equations, seed: int, sample: int, u: np.ndarray, b: np.ndarray | None = None) -> None:
    """Fill the random part of u, and that of b with inv(G) u."""
    for index, component in enumerate(equations.components.values()):
        rng = np.random.default_rng([seed, sample, _EFFECTS, index])
        effects, scaled = component.relationship.draw(rng, len(component.covariance))
        root = np.linalg.cholesky(component.covariance)
        times = np.multiply if root.size == 1 else np.matmul
        times(effects, root.T, out=component.of(u))
        if b is not None:
            times(scaled, root.T @ component.precision, out=component.of(b))


def declare_draw(problem: Problem) -> list[Array]:
    """What a draw takes on its way."""
    design = problem.design
    chunk = Array("draws", (len(design.means), min(CHUNK, problem.dataset.record_count))) * 3
    return [Array("draws", (design.size,)) * 2, declare_inverses(design), chunk]
