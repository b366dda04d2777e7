"""Preconditioned conjugate gradients for a block of columns: algorithm 9.1 of Saad (2003).

A column may hold several right-hand sides in lanes. Whatever is one number for a column then has one for each lane.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bigeval.kernels import lanes
from bigeval.kernels.vectors import step, turn
from bigeval.runtime.team import ALONE, Team
from bigeval.runtime.threads import Threads

Vectors = Sequence[np.ndarray]
Product = Callable[[Vectors, Vectors], np.ndarray]  # sets each q = C p, and returns each p' C p
Preconditioner = Callable[[Vectors], np.ndarray]  # replaces each r by inv(M) r, and returns each r' inv(M) r


def zero_forms(vectors: Vectors) -> np.ndarray:
    return np.zeros((len(vectors), *lanes.lane_shape(vectors[0].dtype)))


@dataclass
class StoppingRule:
    """A right-hand side is done when |scale * r| <= tolerance * reference."""

    scale: np.ndarray
    tolerance: float
    reference: np.ndarray
    relative: np.ndarray  # each one's norm over its reference
    team: Team = field(default=ALONE, kw_only=True)  # whose shards each have a part of r

    @property
    def unmet(self) -> np.ndarray:
        return np.unique(np.nonzero(self.relative > self.tolerance)[0])

    def update(self, column: int, norm: float, r: np.ndarray) -> None:
        self.relative[column] = norm / self.reference[column]


def pcg(
    multiply: Product, precondition: Preconditioner, x: np.ndarray, r: np.ndarray, rule: StoppingRule, threads: Threads
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Improve each row of x, whose residual is that row of r, in place. Yield rho and alpha after each round.

    It ends when the rule is met, or early if C or M turns out not to be positive definite.
    """
    p, q, rho = lanes.zeros(r.shape, r.dtype), lanes.zeros(r.shape, r.dtype), np.full(rule.relative.shape, np.inf)
    lanes.plain(q)[:] = lanes.plain(r)  # q holds in turn r, inv(M) r and C p
    pieces, scale = threads.pieces(0, r.shape[1]), rule.scale
    while len(columns := rule.unmet):
        ps, qs, is_open = [p[c] for c in columns], [q[c] for c in columns], rule.relative[columns] > rule.tolerance
        previous, rho[columns] = rho[columns], precondition(qs)
        betas = np.divide(rho[columns], previous, out=np.zeros(is_open.shape), where=is_open)
        work = itertools.product(zip(lanes.as_lanes(betas, r.dtype)[:, None], columns, strict=True), pieces)
        threads.run([partial(turn, beta, p[c, at], q[c, at]) for (beta, c), at in work])
        curvature = multiply(ps, qs)
        if not (np.isfinite(curvature) & (curvature > 0) & (rho[columns] > 0))[is_open].all():
            return
        alphas = np.divide(rho[columns], curvature, out=np.zeros(is_open.shape), where=is_open)
        work = itertools.product(zip(lanes.as_lanes(alphas, r.dtype)[:, None], columns, strict=True), pieces)
        squares = threads.run(
            [partial(step, a, x[c, at], r[c, at], p[c, at], q[c, at], scale[at]) for (a, c), at in work]
        )
        for c, total in zip(
            columns, rule.team.total(np.sum(np.split(np.array(squares), len(columns)), 1)), strict=True
        ):
            rule.update(c, np.sqrt(total), r[c])
        yield rho[columns], alphas
