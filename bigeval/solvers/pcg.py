"""Preconditioned conjugate gradients for a block of columns: algorithm 9.1 of Saad (2003)."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigeval.kernels.vectors import step, turn
from bigeval.runtime.threads import Threads

Vectors = Sequence[np.ndarray]
Product = Callable[[Vectors, Vectors], np.ndarray]  # sets each q = C p, and returns each p' C p
Preconditioner = Callable[[Vectors], np.ndarray]  # replaces each r by inv(M) r, and returns each r' inv(M) r


@dataclass
class StoppingRule:
    """A column is done when |scale * r| <= tolerance * reference."""

    scale: np.ndarray
    tolerance: float
    reference: np.ndarray
    relative: np.ndarray  # each column's norm over its reference

    @property
    def unmet(self) -> np.ndarray:
        return np.flatnonzero(self.relative > self.tolerance)

    def update(self, column: int, norm: float, r: np.ndarray) -> None:
        self.relative[column] = norm / self.reference[column]


def pcg(
    multiply: Product, precondition: Preconditioner, x: np.ndarray, r: np.ndarray, rule: StoppingRule, threads: Threads
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Improve each row of x, whose residual is that row of r, in place. Yield rho and alpha after each round.

    It ends when the rule is met, or early if C or M turns out not to be positive definite.
    """
    p, q, rho = np.zeros(r.shape), r.copy(), np.full(len(r), np.inf)  # q holds in turn r, inv(M) r and C p
    pieces, scale = threads.pieces(0, r.shape[1]), rule.scale
    while len(columns := rule.unmet):
        ps, qs = [p[c] for c in columns], [q[c] for c in columns]
        previous, rho[columns] = rho[columns], precondition(qs)
        betas = zip(rho[columns] / previous, columns, strict=True)
        threads.run([partial(turn, beta, p[c, at], q[c, at]) for beta, c in betas for at in pieces])
        curvature = multiply(ps, qs)
        if not (np.isfinite(curvature) & (curvature > 0) & (rho[columns] > 0)).all():
            return
        alphas = rho[columns] / curvature
        work = itertools.product(zip(alphas, columns, strict=True), pieces)
        squares = threads.run(
            [partial(step, a, x[c, at], r[c, at], p[c, at], q[c, at], scale[at]) for (a, c), at in work]
        )
        for c, parts in zip(columns, np.reshape(squares, (len(columns), -1)), strict=True):
            rule.update(c, np.sqrt(parts.sum()), r[c])
        yield rho[columns], alphas
