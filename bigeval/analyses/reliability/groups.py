"""The parent groups' part of a prediction error.

A breeding value is u = u* + Q g, where Q holds its shares of the groups g. So its PEV is that of u*, plus
2 Cov(u, g) Q' - Q Var(g) Q' in errors. One solve for each effect of each group gives both terms.
"""

from functools import partial

import numpy as np

from bigeval.analyses.reliability.accuracy import Accuracy, base_variance
from bigeval.analyses.reliability.quantities import Quantities, with_groups
from bigeval.analyses.study import Study
from bigeval.inference.solve_many import Solve, Sum, solve_many
from bigeval.kernels import lanes
from bigeval.kernels.lanes import plain, side_by_side
from bigeval.kernels.reliability import add_group_parts
from bigeval.mme.equations import Equations
from bigeval.relationship.pedigree import Pedigree
from bigeval.relationship.single_step import diagonal_from_groups, pedigree_of


def animal_pedigree(equations: Equations) -> Pedigree:
    pedigree = pedigree_of(equations.first_relationship)
    assert pedigree
    return pedigree


def leave_out_groups(equations: Equations, vector: np.ndarray) -> None:
    """Turn u into u*, in place."""
    if (block := equations.design.animal_block) and block.groups:
        rows = block.of(vector)[: block.level_rows.stop, : block.inherited]
        plain(rows)[:] -= plain(animal_pedigree(equations).from_groups(rows))


def group_solves(study: Study) -> int:
    block = study.design.animal_block
    return block.groups * block.inherited if block else 0


def solved_part(study: Study, quantities: Quantities, tolerance: float | None) -> np.ndarray:
    """Without a tolerance, the direct engine solves."""
    count, task = group_solves(study), partial(_sum_parts, quantities)
    return solve_many(
        study.runner,
        study.problem if tolerance else study.problem.with_method("direct"),
        task,
        range(count),
        Sum(count, quantities.size, step=16),
        tolerance,
        label="Reliability: parent group effect",
        checkpoint=study.checkpoint("groups", None, quantities.merits, tolerance),
        here=tolerance is None,
        in_layout=True,
    ).total


def _sum_parts(quantities: Quantities, equations: Equations, solve: Solve, items: range) -> np.ndarray:
    block, pedigree, total = equations.design.blocks[0], animal_pedigree(equations), np.zeros(quantities.size)
    places = np.array([(each.start, each.step) for each in map(with_groups, quantities.genetic)])
    for start in range(0, len(items), solve.width):
        groups, effects = np.divmod(items[start : start + solve.width], block.inherited)
        layout = solve.layout(len(groups))
        bs = layout.zeros(equations.size)
        for part, b in zip(layout.parts, bs, strict=True):
            side_by_side(block.of(b))[groups[part], effects[part], np.arange(len(groups[part]))] = 1.0
        for part, x in zip(layout.parts, solve(bs), strict=True):
            rows, units = block.of(x)[: pedigree.size], lanes.zeros((block.groups, 1), x.dtype)
            side_by_side(units)[groups[part], 0, np.arange(len(groups[part]))] = 1.0
            arrays = rows, pedigree.from_groups(rows[:, : block.inherited]), pedigree.from_groups(units)
            x, inherited, shares = map(side_by_side, arrays)
            add_group_parts(x, inherited, shares, effects[part], quantities.genetic_weights, places, total)
        del bs, b, x, rows, arrays, inherited, shares
    return total


def add_part(study: Study, quantities: Quantities, accuracy: Accuracy, part: np.ndarray, error: float = 0.0) -> None:
    """`error` is that of the groups' own PEV."""
    groups = study.animal_block.groups
    if study.problem.has_group_levels:
        accuracy.pev_within = accuracy.pev.copy()
    for places in map(with_groups, quantities.genetic):
        accuracy.pev[places][:groups] = 0.0
        accuracy.pev_se[places][:groups] = accuracy.mc_se[places][:groups] = error
        accuracy.pev[places] += part[places]
    add_variance(study.equations(), quantities, accuracy)


def add_variance(equations: Equations, quantities: Quantities, accuracy: Accuracy) -> None:
    """Random groups add to Var(u)."""
    pedigree = animal_pedigree(equations)
    for column in quantities.genetic:
        variance, mc_se = accuracy.variance[with_groups(column)], accuracy.mc_se[with_groups(column)]
        variance[: pedigree.groups] = np.inf if pedigree.has_fixed_groups else 0.0
        if not pedigree.has_fixed_groups:
            mc_se *= variance
            variance += diagonal_from_groups(equations.first_relationship) * base_variance(column, equations.variances)
            mc_se /= variance
