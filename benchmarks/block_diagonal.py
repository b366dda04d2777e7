"""Rounds of the solver, beside conjugate gradients on the whole equations with a block-diagonal preconditioner.

That one inverts a block for each level of the random effects, over all its traits and terms, and one for all fixed
effects. Both stop at the same residual.
"""

import itertools

import numpy as np
from common import equations_of, loaded_job

from bigeval.analyses.reliability.conditioning import Conditioning
from bigeval.analyses.reliability.quantities import Quantities
from bigeval.mme.records import Pass


def rounds_of_both(job):
    equations = equations_of(loaded_job(job))
    inverses = Conditioning(equations)
    everything = Pass(equations.effects, equations.effects, equations.residual)
    without_block = np.where(
        inverses.floor(Quantities(equations.design, np.empty((0, 0)))) == 0, equations.scale**2, 0.0
    )  # the parent groups

    def multiply(x):
        product = np.zeros(len(x))
        for prior in equations.priors:
            prior.multiply(x, product, equations.threads)
        equations.records.product(everything, [x], [product])
        return product

    r = equations.right_hand_side()
    ours = equations.solve(r[None])
    goal = np.linalg.norm(equations.scale * (r - multiply(ours.x[0]))) * equations.settings.tolerance / ours.residual
    p, rho = 0.0, np.inf
    for rounds in itertools.count():
        if np.linalg.norm(equations.scale * r) <= goal:
            return ours.iterations, rounds
        inverses.take_own_part(z := r.copy())
        z += without_block * r
        before, rho = rho, r @ z
        p = z + rho / before * p
        q = multiply(p)
        r -= rho / (p @ q) * q
