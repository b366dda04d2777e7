"""The leading eigenvalues of a large operator, by a randomised Nyström approximation.

It is algorithm 2.1 of Frangella, Tropp and Udell (2023), except that small eigenvalues are dropped and not shifted.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bigeval.runtime.memory_plan import Array

_FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 32, 256
_ELEMENTS = 1 << 24  # of all directions. A quarter as many directions cost only a fifth more rounds
_PROBES = 4


@dataclass(frozen=True)
class Spectrum:
    directions: np.ndarray  # orthonormal columns
    values: np.ndarray  # one for each, and last a value that stands for all other directions


def leading_spectrum(operator: Callable[[np.ndarray], np.ndarray], size: int, rank: int) -> Spectrum:
    """The operator is symmetric, has at most this rank, and has no negative eigenvalue beyond its own error."""
    tests = np.random.default_rng(0).standard_normal(declare_tests(size, rank).shape)
    count = tests.shape[1] - _PROBES
    tests[:, :count] = np.linalg.qr(tests[:, :count])[0]
    images = operator(tests)
    values, vectors = np.linalg.eigh(tests[:, :count].T @ images[:, :count])
    kept = values > 1e-5 * max(values[-1], 0.0)
    root = images[:, :count] @ (vectors[:, kept] / np.sqrt(values[kept]))
    values, vectors = np.linalg.eigh(root.T @ root)
    directions = root @ (vectors / np.sqrt(values))
    # What is left over, E, is represented by half of tr(E²) / tr(E), the eigenvalue that a residual typically meets.
    probes = tests[:, count:]
    left = images[:, count:] - root @ (root.T @ probes)
    trace = np.vdot(probes, left)
    rest = np.vdot(left, left) / trace / 2 if trace > 1e-3 * np.vdot(probes, images[:, count:]) else 0.0
    return Spectrum(directions, np.append(values + rest, rest))


def declare_tests(size: int, rank: int) -> Array:
    """The random vectors of a sketch. Four more arrays of their size are in flight."""
    count = min(max(_FEWEST_DIRECTIONS, _ELEMENTS // size), _MOST_DIRECTIONS, size, rank)
    return Array("the genomic preconditioner", (size, count + _PROBES))
