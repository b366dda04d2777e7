"""The expected values of some animals of a pedigree (1), given the rest (2): -inv(A¹¹) A¹² u2.

A factor of A¹¹ is fastest, but its fill grows with the square of the sires. So it has a fixed allowance, beyond which
the pedigree is iterated on.
"""

import functools
import itertools
from typing import Protocol

import numpy as np
import scipy.sparse

from bigeval.kernels import lanes
from bigeval.kernels import pedigree as kernels
from bigeval.kernels.lanes import plain
from bigeval.kernels.vectors import squared_norm
from bigeval.relationship.pedigree import Pedigree
from bigeval.runtime.memory import MB
from bigeval.runtime.memory_plan import Array, allowance
from bigeval.runtime.threads import Threads
from bigeval.solvers import cholesky
from bigeval.solvers.lanczos import quadrature
from bigeval.solvers.pcg import StoppingRule, Vectors, pcg

_BYTES_AN_ANIMAL, _LEAST_BYTES = 1000, 8 * MB
_MOST_ORDERED = 3_000_000
_TOLERANCE, _MOST_ROUNDS = 1e-13, 5000
_HOLD = 1e30  # information that keeps an animal in place
_PROBES, _LANES = 64, 4


class Imputation(Protocol):
    @property
    def log_determinant(self) -> float:
        """That of A¹¹."""

    def fill(self, rows: np.ndarray) -> None:
        """Set the rows of 1, which start as zeros."""


def declare_imputation(unknown: int, size: int) -> Array:
    factor = min(24 * unknown**2, _LEAST_BYTES + _BYTES_AN_ANIMAL * unknown) * (unknown <= _MOST_ORDERED)
    return allowance("the genotyped animals' ancestors", max(factor, 200 * size))


def imputation(pedigree: Pedigree, is_unknown: np.ndarray, threads: Threads) -> Imputation:
    unknown = np.flatnonzero(is_unknown)
    if len(unknown) <= _MOST_ORDERED:
        lower = scipy.sparse.tril(pedigree.sparse_inverse()[unknown][:, unknown], format="csc")
        plan = cholesky.analyse(lower) if len(unknown) else None
        if not plan or plan.bytes_needed <= declare_imputation(len(unknown), 0).nbytes:
            return _Factored(pedigree, unknown, plan.factor(lower, 1e-14) if plan else None)
    return _Iterated(pedigree, is_unknown, threads)


class _Factored:
    def __init__(self, pedigree: Pedigree, unknown: np.ndarray, factor: cholesky.Factor | None) -> None:
        self._pedigree, self._unknown, self._factor = pedigree, unknown, factor
        self.log_determinant = factor.log_determinant if factor else 0.0

    def fill(self, rows: np.ndarray) -> None:
        if self._factor:
            rows[self._unknown] = -self._factor.solve(self._pedigree.multiply_inverse(rows)[self._unknown].T).T


class _Iterated:
    """The preconditioner is the pedigree's incomplete factor, with the known animals held."""

    def __init__(self, pedigree: Pedigree, is_unknown: np.ndarray, threads: Threads) -> None:
        self._pedigree, self._known, self._threads = pedigree, np.flatnonzero(~is_unknown), threads
        self._pivots, self._gains = np.empty((2, pedigree.size), np.float32)
        kernels.factor(pedigree.links, 1.0, _HOLD * ~is_unknown, self._pivots, self._gains, 0, pedigree.size)
        self._pivots[self._known] = self._gains[self._known] = 0.0
        self._scale, self._unknown = np.sqrt(self._pivots), np.flatnonzero(is_unknown)

    @functools.cached_property
    def log_determinant(self) -> float:
        """An estimate, made as inference/log_determinant.py makes that of C."""
        pedigree, rng, total = self._pedigree, np.random.default_rng(0), 0.0
        for _ in range(_PROBES // _LANES):
            x, r = lanes.zeros((2, 1, pedigree.size), lanes.lanes_of(np.float64, _LANES))
            plain(x)[:] = rng.choice([-1.0, 1.0], plain(x).shape)
            self._multiply(list(pedigree.root_times(x.reshape(-1, 1)).T), list(r))
            rhos, alphas = np.array(self._solve(x, r, 1e-4))[:, :, 0].T.swapaxes(0, 1)
            for rho, alpha in zip(rhos, alphas, strict=True):
                total += quadrature(lambda x: np.log(x) / x, rho[alpha > 0], alpha[alpha > 0])
        return total / _PROBES - float(np.log(self._pivots[self._unknown], dtype=np.float64).sum())

    def fill(self, rows: np.ndarray) -> None:
        width = _LANES if rows.shape[1] > 2 else 1
        parts = [rows[:, first : first + width] for first in range(0, rows.shape[1], width)]
        self._threads.run([functools.partial(self._fill, part, width) for part in parts])

    def _fill(self, rows: np.ndarray, width: int) -> None:
        x, r = lanes.zeros((2, 1, len(rows)), lanes.lanes_of(np.float64, width) if width > 1 else lanes.PLAIN)
        own = lanes.side_by_side(x)[0, :, : rows.shape[1]]
        np.negative(rows, out=own)
        self._multiply(list(x), list(r))
        own[:] = rows
        self._solve(x, r, _TOLERANCE)
        rows[:] = own

    def _solve(self, x: np.ndarray, r: np.ndarray, tolerance: float) -> list[tuple[np.ndarray, np.ndarray]]:
        norms = np.sqrt([squared_norm(r[0], self._scale)])
        rule = StoppingRule(self._scale, tolerance, np.where(norms > 0, norms, 1.0), (norms > 0) * 1.0)
        steps = list(itertools.islice(pcg(self._multiply, self._precondition, x, r, rule, Threads()), _MOST_ROUNDS))
        if len(rule.unmet):
            raise ArithmeticError("the solve for the genotyped animals' ancestors did not converge. Check the pedigree")
        return steps

    def _multiply(self, ps: Vectors, qs: Vectors) -> np.ndarray:
        (p,), (q,), pedigree = ps, qs, self._pedigree
        form = kernels.multiply_inverse(pedigree.links, 1.0, p, q, q, 0, len(p))
        if pedigree.coupling is not None:
            coupled = pedigree.coupling @ plain(p)[: pedigree.groups]
            plain(q)[: pedigree.groups] += coupled
            form += (coupled * plain(p)[: pedigree.groups]).sum(axis=0)
        plain(q)[self._known] = 0.0
        return np.array([form])

    def _precondition(self, zs: Vectors) -> np.ndarray:
        (z,), links = zs, self._pedigree.links
        form = kernels.sweep_up(links, 1.0, self._pivots, self._gains, z, z, 0, len(z))
        kernels.sweep_down(links, self._gains, z, 0, len(z))
        return np.array([form])
