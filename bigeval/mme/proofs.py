"""Foreign proofs as records: each tells of one genetic effect of one animal, and of nothing else.

They follow the stored records as chunks of their own, so the solver, the draws and the reliabilities take them as they
take any record. The places in a vector stay the same.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bigeval.data.store.dataset import CHUNK
from bigeval.job.factors import ANIMALS, Factor
from bigeval.job.variances import Variances
from bigeval.mme.chunks import Chunk
from bigeval.mme.design import NONE, Covariate, Design


@dataclass(frozen=True)
class Proofs:
    animals: np.ndarray
    columns: np.ndarray  # among the inherited effects
    values: np.ndarray  # on the scale of the solutions
    root_weights: np.ndarray  # against the residual variances of `unit_variances`

    def chunks(self, design: Design, levels: np.ndarray) -> Iterator[Chunk]:
        """`levels` are the animals' in this design, or NONE for proofs that are left to another shard."""
        block, traits = design.blocks[0], len(design.means)
        for effect in block.foreign:
            rows = np.flatnonzero((self.columns == (effect.start - block.start) % block.width) & (levels >= 0))
            pattern = np.searchsorted(design.patterns, _alone(design, effect.trait))
            for some in (rows[start : start + CHUNK] for start in range(0, len(rows), CHUNK)):
                size = len(some)
                chunk = Chunk(
                    np.full((len(design.slots), size), NONE, np.int32),
                    np.zeros((len(design.covariates), size)),
                    np.ones((traits, size)),
                    np.full(size * (len(design.patterns) > 1), pattern, np.int32),
                    np.zeros((traits, size)),
                )
                chunk.levels[effect.slot] = levels[some]
                chunk.root_weights[effect.trait], chunk.observed[effect.trait] = (
                    self.root_weights[some],
                    self.values[some],
                )
                yield chunk


def unit_variances(design: Design, variances: Variances) -> np.ndarray:
    """Return, for each inherited effect, the residual variance of a proof of weight 1."""
    residual = variances[design.pattern_matrices[0]].diagonal()
    return residual[[effect.trait for effect in design.blocks[0].effects[: design.blocks[0].inherited]]]


def design_for_proofs(design: Design, columns: list[int]) -> Design:
    """Add the slots by which proofs reach some inherited effects. Effects of different traits can share one."""
    block, foreign = design.blocks[0], list(design.foreign)
    for effect in (block.effects[column] for column in columns):
        slot = len(design.slots) + sum(other.trait == effect.trait for other in foreign)
        foreign.append(replace(effect, slot=slot, covariate=NONE))
    slots = design.slots + [Factor((), ANIMALS, ())] * (1 + max(each.slot for each in foreign) - len(design.slots))
    # A proof has no level of any class, and its covariates are 0. A plain mean becomes a covariate of degree 0.
    is_mean = [each.slot == each.covariate == NONE for each in design.fixed]
    ones = [Covariate(design.model.traits[0].column, "cov", 0, 0.0, 1.0)] * any(is_mean)
    fixed = [
        replace(each, covariate=len(design.covariates)) if flag else each
        for each, flag in zip(design.fixed, is_mean, strict=True)
    ]
    return replace(
        design,
        patterns=np.union1d(design.patterns, [_alone(design, each.trait) for each in foreign]),
        slots=slots,
        covariates=design.covariates + ones,
        fixed=fixed,
        blocks=[replace(block, foreign=tuple(foreign)), *design.blocks[1:]],
    )


def _alone(design: Design, trait: int) -> int:
    """Return the pattern of one trait, in the first residual class."""
    traits = len(design.means)
    return int(design.patterns[0]) >> traits << traits | 1 << trait
