"""log|C| without a factor: the preconditioner's own, plus a Lanczos quadrature of what it misses.

Once the fixed effects are absorbed, a draw's residual r has covariance S, their Schur complement. With
B = inv(M) S and f(x) = log(x) / x, the expectation of r' f(B) inv(M) r is tr log B = log|S| - log|M|. The
coefficients of conjugate gradients from a start of zero give that form as a Gauss quadrature.
"""

import numpy as np

from bigeval.inference.draws import draw
from bigeval.mme.equations import Equations
from bigeval.relationship.protocol import random_signs
from bigeval.solvers.lanczos import quadrature
from bigeval.solvers.pcg import StoppingRule, Vectors, pcg

# r' inv(M) r starts near the number of equations, and a mode adds its eigenvalue to it.
_SMALLEST_MODE = 1e-7
_GROUP_SIGNS = 2  # a stream of random numbers that `draw` does not use


def log_determinant_sample(equations: Equations, seed: int, sample: int) -> tuple[float, bool]:
    """Return a sample of log|C| for the equations that the constraint keeps. It is unbiased if it has converged."""
    r, x = np.zeros((2, equations.size))
    equations.residuals(list(draw(equations, seed, [sample])[0]), [x], [r])
    r[equations.fixed.idle] = r[equations.active :] = 0.0
    # Adding c to the diagonal of each dependent group makes S regular, and multiplies its determinant by c.
    dropped = equations.fixed_size + np.flatnonzero(equations.dropped()[equations.fixed_size :])
    added = equations.scale[dropped].astype(np.float64) ** -2
    r[dropped] += np.sqrt(added) * random_signs(np.random.default_rng([seed, sample, _GROUP_SIGNS]), len(dropped))

    def multiply(ps: Vectors, qs: Vectors) -> np.ndarray:
        curvature = equations.multiply(ps, qs) + added @ ps[0][dropped] ** 2
        qs[0][dropped] += added * ps[0][dropped]
        return curvature

    rows, steps, is_converged = slice(0, equations.active), list[tuple[float, float]](), True
    never = StoppingRule(equations.scale, -1.0, np.ones(1), np.ones(1))
    for (rho,), (alpha,) in pcg(multiply, equations.by_blocks, x[None, rows], r[None, rows], never, equations.threads):
        if (is_converged := rho < _SMALLEST_MODE) or len(steps) == equations.settings.max_iterations:
            break
        steps.append((rho, alpha))
    else:
        is_converged = never.relative[0] ** 2 < _SMALLEST_MODE or not r.any()
    known = equations.absorbed_log_determinant() + equations.by_blocks.log_determinant() - np.log(added).sum()
    rhos, alphas = np.reshape(steps, (-1, 2)).T
    return float(known + quadrature(lambda x: np.log(x) / x, rhos, alphas)), bool(is_converged)
