"""The solver on plain matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bigeval.runtime.threads import Threads
from bigeval.solvers.lanczos import quadrature
from bigeval.solvers.pcg import StoppingRule, pcg


def rounds(matrix, b, tolerance):
    def multiply(ps, qs):
        for p, q in zip(ps, qs, strict=True):
            q[:] = matrix @ p
        return np.vecdot(ps, qs)

    def jacobi(rs):
        for r in rs:
            r /= matrix.diagonal()
        return np.square(rs) @ matrix.diagonal()

    x, norms = np.zeros(b.shape), np.linalg.norm(b, axis=1)
    rule = StoppingRule(np.ones(len(matrix), np.float32), tolerance, norms, 1.0 * (norms > 0))
    return x, list(pcg(multiply, jacobi, x, b.copy(), rule, Threads(2))), rule


@given(st.integers(0, 99), st.integers(1, 30))
def test_columns_of_any_scale_are_solved_and_give_their_quadrature(seed, size):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, 2 * size))
    matrix, b = root @ root.T + np.eye(size), rng.normal(size=(4, size)) * np.array([[1], [1e9], [0], [1e-9]])
    x, _, rule = rounds(matrix, b, 1e-11)
    assert not len(rule.unmet)
    assert (abs(x @ matrix - b) <= 1e-9 * abs(b).max(axis=1, keepdims=True)).all()
    rhos, alphas = np.array(rounds(matrix, b[:1], 1e-11)[1])[:, :, 0].T
    assert quadrature(np.reciprocal, rhos, alphas) == pytest.approx(b[0] @ x[0])


def test_an_indefinite_matrix_leaves_the_rule_unmet():
    assert len(rounds(np.array([[1.0, 3.0], [3.0, 1.0]]), np.array([[1.0, -1.0]]), 1e-8)[2].unmet)
