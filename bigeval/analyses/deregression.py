"""De-regression over a pedigree (Jairath et al. 1998): the records that would return given breeding values.

With u the values of the animals that have a proof, and S the inverse of their covariance matrix, records y of precision
D return u if D y = (D + S) u. S u is the product with inv(A) ⊗ inv(G), once the ancestors are at their expectation.
"""

from collections import deque
from itertools import islice

import numpy as np

from bigeval.data.ingest.subset import add_ancestors
from bigeval.relationship.pedigree import Pedigree
from bigeval.runtime.threads import Threads
from bigeval.solvers.pcg import StoppingRule, Vectors, pcg

_TOLERANCE, _MOST_ROUNDS = 1e-11, 20_000


def of_ancestors(pedigree: Pedigree, rows: np.ndarray) -> tuple[Pedigree, np.ndarray]:
    """Return the pedigree of some rows and their ancestors, and their places in it."""
    needed = np.zeros(pedigree.size, bool)
    needed[rows] = needed[: pedigree.groups] = True
    add_ancestors(needed, [pedigree.sire, pedigree.dam])
    kept = np.flatnonzero(needed)
    return pedigree.cut_to(kept), np.searchsorted(kept, rows)


def prior_pull(pedigree: Pedigree, precision: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return S u. `values` are rows by effects, with NaN where there is no proof. `precision` is inv(G)."""
    diagonal = np.outer(pedigree.inverse_diagonal(), precision.diagonal()).ravel()
    is_free = np.isnan(values).ravel() & (diagonal > 0)
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=is_free)

    def product(x: np.ndarray) -> np.ndarray:
        return (pedigree.multiply_inverse(x.reshape(values.shape)) @ precision).ravel()

    def multiply(ps: Vectors, qs: Vectors) -> np.ndarray:
        np.multiply(product(ps[0]), is_free, out=qs[0])
        return np.array([ps[0] @ qs[0]])

    def precondition(zs: Vectors) -> np.ndarray:
        zs[0][:] *= scale
        form = zs[0] @ zs[0]
        zs[0][:] *= scale
        return np.array([form])

    x = np.nan_to_num(values).reshape(1, -1)
    r = -product(x[0])[None] * is_free
    if reference := np.linalg.norm(r[0] * scale):
        rule = StoppingRule(scale.astype(np.float32), _TOLERANCE, np.array([reference]), np.ones(1))
        deque(islice(pcg(multiply, precondition, x, r, rule, Threads()), _MOST_ROUNDS), 0)
        if rule.relative[0] > 1e3 * _TOLERANCE:
            raise ArithmeticError("the de-regression did not converge. Look for a nearly singular genetic matrix")
    return product(x[0]).reshape(values.shape)


def deregressed(
    pedigree: Pedigree, rows: np.ndarray, values: np.ndarray, ratios: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return records of one trait, and their fitted mean. `ratios` are their precisions times the genetic variance."""
    pedigree, places = of_ancestors(pedigree, rows)

    def pull(given: np.ndarray | float) -> np.ndarray:
        known = np.full((pedigree.size, 1), np.nan)
        known[places, 0] = given
        return prior_pull(pedigree, np.ones((1, 1)), known)[places, 0]

    of_values, of_ones = pull(values), pull(1.0)
    # Fixed groups take up any mean, unless some unknown parent is in no group.
    mean = float(of_values.sum() / of_ones.sum()) if of_ones.sum() > 1e-6 else 0.0
    return values + (of_values - mean * of_ones) / ratios, mean
