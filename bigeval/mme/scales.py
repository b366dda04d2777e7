"""How much of a record's variance one unit of a covariance matrix stands for.

Under a pedigree it is 1: variances refer to the base population. G alone, or a given matrix, has a scale of its own,
such as 2 for inbred lines. The variance among the recorded levels is then the component times their mean diagonal.
Under metafounders it is the variance within their populations.
"""

from collections.abc import Sequence

import numpy as np

from bigeval.mme.problem import Problem
from bigeval.mme.statistics import Statistics
from bigeval.relationship.marker_route import MarkerRoute
from bigeval.relationship.metafounders import variance_scale
from bigeval.relationship.pedigree import read_gamma
from bigeval.relationship.protocol import Relationship

Scales = dict[str, float]  # by the name of the matrix


def has_own_scale(problem: Problem, matrix: str) -> bool:
    dataset = problem.dataset
    is_genomic = bool(dataset.genotypes and not dataset.pedigree) and matrix in problem.design.model.genetic_matrices
    return is_genomic or matrix in dataset.matrices


def relationship_scales(
    problem: Problem, statistics: Statistics, relationships: Sequence[Relationship | None]
) -> Scales:
    """`relationships` has one for each block."""
    scales = dict.fromkeys(problem.design.model.matrices, 1.0)
    if part := problem.dataset.metafounders:
        scales |= dict.fromkeys(problem.design.model.genetic_matrices, variance_scale(read_gamma(part)[1]))
    for block, relationship in zip(problem.design.blocks, relationships, strict=True):
        names = [name for name in block.matrices if has_own_scale(problem, name)]
        if not (names and relationship):
            continue
        if isinstance(relationship, MarkerRoute):
            diagonal: np.ndarray | None = relationship.diagonal_without_pedigree(problem.open_markers().diagonal())
        else:
            diagonal = relationship.diagonal()
        assert diagonal is not None
        for name in names:
            rows = problem.design.model.matrices[name]
            recorded = np.any(
                [statistics.traits[row.trait].frequencies[term] for row in rows for term in row.terms], axis=0
            )
            scales[name] = float(diagonal[recorded].mean())
    return scales
