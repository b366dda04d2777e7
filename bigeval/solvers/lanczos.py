"""Gauss quadrature from the coefficients of conjugate gradients, which give Lanczos's (Saad 2003, section 6.7.3)."""

from collections.abc import Callable

import numpy as np
import scipy.linalg


def quadrature(function: Callable[[np.ndarray], np.ndarray], rhos: np.ndarray, alphas: np.ndarray) -> float:
    """Return r' f(inv(M) C) inv(M) r, for the first residual r of a solve (Ubaru, Chen and Saad 2017, algorithm 1)."""
    if not len(alphas):
        return 0.0
    betas = rhos[1:] / rhos[:-1]
    diagonal = 1 / alphas + np.append(0.0, betas / alphas[:-1])
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, np.sqrt(betas) / alphas[:-1])
    return float(rhos[0] * vectors[0] ** 2 @ function(nodes))
