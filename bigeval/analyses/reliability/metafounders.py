"""Reliabilities under metafounders are those of the contrast with a reference one (Bermann et al. 2023).

All breeding values share an uncertain level, which would hide what is known of each.
"""

from functools import partial

import numpy as np

from bigeval.analyses.reliability.accuracy import Accuracy, base_variance
from bigeval.analyses.reliability.groups import animal_pedigree
from bigeval.analyses.reliability.quantities import Quantities, with_groups
from bigeval.analyses.reliability.request import Request
from bigeval.analyses.study import Study
from bigeval.inference.linear_functions import unit_rows
from bigeval.inference.solve_many import Solve, Sum, solve_many
from bigeval.mme.equations import Equations
from bigeval.relationship.single_step import diagonal_from_groups

_TOLERANCE = 1e-8


def reference_of(study: Study) -> int:
    """By default it is the one that stands for most parents."""
    chosen = study.problem.constraint.reference_group
    return int(animal_pedigree(study.equations()).group_sizes.argmax()) if chosen is None else chosen


def against_reference(study: Study, request: Request, accuracy: Accuracy) -> tuple[np.ndarray, np.ndarray]:
    """Give `accuracy` the contrasts' variances. Return their PEV, and Var(u) within the metafounders."""
    equations, block, quantities, reference = (
        study.equations(),
        study.animal_block,
        request.quantities,
        reference_of(study),
    )
    related, pedigree = equations.first_relationship, animal_pedigree(equations)
    study.found.note(
        "reliability-metafounders",
        f"A reliability is that of the difference from the metafounder {pedigree.group_labels[reference]} "
        "([reference] groups). reliability_within leaves all metafounders out.",
    )
    column = related.multiply(unit_rows(np.array([reference]), related.size).T)[: pedigree.size, 0]
    within, from_groups = accuracy.variance.copy(), diagonal_from_groups(related)
    for each in quantities.genetic:
        places, base = with_groups(each), base_variance(each, equations.variances)
        within[places] -= from_groups * base
        accuracy.mc_se[places] *= accuracy.variance[places]
        accuracy.variance[places] += (column[reference] - 2 * column) * base
        accuracy.variance[places][reference] = np.nan
        accuracy.mc_se[places] /= accuracy.variance[places]
    del equations, related, column
    errors = accuracy.to_contrast
    if errors is None or len(request.animals):
        task, into = partial(_changes, quantities, reference), Sum(block.inherited, quantities.size)
        solve_many(study.runner, study.problem, task, range(block.inherited), into, _TOLERANCE, here=True)
        errors, listed = into.total if errors is None else errors, quantities.genetic_places(request.animals)
        errors[listed] = into.total[listed]
    errors += accuracy.pev
    return errors, within


def _changes(quantities: Quantities, reference: int, equations: Equations, solve: Solve, effects: range) -> np.ndarray:
    """Return these effects' part of PEV(g) - 2 Cov(u, g) in errors."""
    block, total = equations.design.blocks[0], np.zeros(quantities.size)
    for effect in effects:
        (x,) = solve(unit_rows(np.array([block.start + reference * block.width + effect]), equations.size))
        for column, weights in zip(quantities.genetic, quantities.genetic_weights.T, strict=True):
            covariances = weights[effect] * (block.of(x)[: block.level_rows.stop, : block.inherited] @ weights)
            total[with_groups(column)] += covariances[reference] - 2 * covariances
    return total
