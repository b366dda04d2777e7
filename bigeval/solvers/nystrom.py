"""Leading eigenvalues by a randomised Nyström approximation (Frangella, Tropp and Udell 2023, algorithm 2.1).

Small eigenvalues are dropped and not shifted.
"""

import numpy as np

_LEAST = 1e-6  # of the largest eigenvalue, in single precision


def inverse_root(gram: np.ndarray) -> np.ndarray:
    """Return T with T' gram T = I, without the directions that rounding decides."""
    values, vectors = np.linalg.eigh((gram + gram.T).astype(np.float64) / 2)
    kept = values > _LEAST * values.max(initial=0.0)
    return (vectors[:, kept] / np.sqrt(values[kept])).astype(gram.dtype)


def leading_spectrum(root: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return at most so many eigenvalues of root root', rising, and a row for each one's direction."""
    tests = root @ np.random.default_rng(0).standard_normal((root.shape[1], min(count, *root.shape)), root.dtype.type)
    halfway = root.T @ (tests @ inverse_root(tests.T @ tests))
    images = (root @ (halfway @ inverse_root(halfway.T @ halfway))).astype(np.float64)
    values, vectors = np.linalg.eigh(images.T @ images)
    kept = values > _LEAST * values.max(initial=0.0)
    return values[kept], ((vectors[:, kept] / np.sqrt(values[kept])).T @ images.T).astype(root.dtype)
