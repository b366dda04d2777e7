"""What the random terms add to a record's variance, and the one value that stands for a curve."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bigeval.job.terms import Term
from bigeval.mme.design import NONE, Block, Design, Effect
from bigeval.mme.problem import Problem
from bigeval.mme.statistics import Statistics

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)  # exact for every degree that a model may have


def term_covariances(
    problem: Problem, trait: int, covariate: Callable[[Effect], np.ndarray]
) -> Iterator[tuple[Term, Term, np.ndarray]]:
    """Yield the covariance at one level of each of a trait's terms with itself, and with others of its matrix."""
    for block in problem.design.blocks:
        for name in block.matrices:
            effects, by_term = [each for each in block.effects if each.term.matrix == name], dict[Term, list[int]]()
            for at, effect in enumerate(effects):
                if effect.trait == trait:
                    by_term.setdefault(effect.term, []).append(at)
            loads = {term: np.array([covariate(effects[at]) for at in own]) for term, own in by_term.items()}
            for one, other in itertools.combinations_with_replacement(by_term, 2):
                matrix = problem.variances[name][np.ix_(by_term[one], by_term[other])]
                yield one, other, (loads[one] * (matrix @ loads[other])).sum(axis=0)


def covariate_range(statistics: Statistics, effect: Effect) -> tuple[float, float]:
    """That which the model gives, or else that of the records."""
    assert effect.term.regression
    spread = statistics.traits[effect.trait].spreads[effect.term.regression.column]
    return effect.term.regression.interval or (float(spread.lowest), float(spread.highest))


def mean_loads(design: Design, statistics: Statistics, block: Block, effects: Sequence[Effect]) -> np.ndarray:
    """Return traits by the block's effects: the weights that give the sum of some, each at its covariate's mean."""
    loads = np.zeros((len(design.means), block.width))
    for effect in effects:
        load = 1.0
        if effect.covariate != NONE:
            lowest, highest = covariate_range(statistics, effect)
            values = design.covariates[effect.covariate].evaluate(lowest + (highest - lowest) * (_NODES + 1) / 2)
            load = round(float(values @ _WEIGHTS) / 2, 12)
        loads[effect.trait, block.effects.index(effect)] = load
    return loads
