"""Approximations M of C that are cheap to solve with. Each is built from a prior and the records' information.

Start with pedigree.py. single_step.py adds the genotypes, and `Equations` adds the parent groups of groups.py.
"""

from dataclasses import dataclass

import numpy as np

from bigeval.mme.preconditioners.pedigree import PedigreePreconditioner
from bigeval.mme.preconditioners.single_step import SingleStepPreconditioner
from bigeval.mme.priors import Prior, RelatedPrior
from bigeval.relationship.single_step import SingleStep
from bigeval.runtime.threads import Threads
from bigeval.solvers.pcg import Vectors


@dataclass(frozen=True)
class BlockPreconditioner:
    """One preconditioner for each block of random effects. The fixed effects are absorbed, and need none."""

    blocks: list[PedigreePreconditioner]
    threads: Threads

    def __call__(self, zs: Vectors) -> np.ndarray:
        return sum((block.precondition(zs, self.threads) for block in self.blocks), np.zeros(len(zs)))

    def log_determinant(self) -> float:
        return sum(block.log_determinant() for block in self.blocks)


def precondition_block(prior: Prior, information: np.ndarray) -> PedigreePreconditioner:
    """`information` is used up."""
    if isinstance(prior, RelatedPrior) and isinstance(prior.relationship, SingleStep):
        return SingleStepPreconditioner(prior, prior.relationship, information)
    return PedigreePreconditioner(prior.by_pedigree, information)
