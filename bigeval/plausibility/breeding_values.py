"""The last guard: breeding values whose spread no population could have, whatever the cause."""

from collections.abc import Callable

import numpy as np

from bigeval.findings import Findings
from bigeval.mme.problem import Problem
from bigeval.mme.scales import Scales, has_own_scale
from bigeval.results.tables import breeding_value_scale
from bigeval.runtime.vector_file import Vector, pieces

_ABSURD = 25.0  # genetic standard deviations


def report_absurd_spread(problem: Problem, x: Vector, scales: Callable[[], Scales], found: Findings) -> None:
    """The span includes zero, the level of the base. `scales` may be costly, and is called only if it could matter."""
    block, settings = problem.design.animal_block, problem.pedigree_settings
    if block is None:
        return
    matrices = [name for name in block.matrices for _ in problem.variances[name]]
    variances = np.concatenate([problem.variances[name].diagonal() for name in block.matrices])
    if block.groups and settings.group_type == "random":
        variances *= 1 + settings.group_variance
    spans = []
    for effect, matrix, variance in zip(block.effects[: block.inherited], matrices, variances, strict=False):
        ends = [0.0, *(end for values in pieces(x, effect.equations) for end in (values.min(), values.max()))]
        lowest, highest = min(ends), max(ends)
        span = (highest - lowest) / np.sqrt(variance)
        is_inverse = matrix in problem.dataset.matrices and problem.dataset.matrices[matrix].facts["inverse"]
        if has_own_scale(problem, matrix) and (span > _ABSURD or not is_inverse):
            span /= np.sqrt(scales()[matrix])
        if span > _ABSURD:
            trait, scale = problem.design.model.traits[effect.trait].name, breeding_value_scale(effect)
            name = f"{trait} ({effect.term.name}{f', coefficient {effect.degree}' * bool(effect.term.regression)})"
            spans.append(f"{name}: {scale * lowest:.4g} to {scale * highest:.4g}, or {span:.3g}")
    if spans:
        found.warn(
            "breeding-values-absurd",
            f"The breeding values span more genetic standard deviations than a population can. {'; '.join(spans)}. "
            "Look for outliers, variances in another unit than the records, and parent groups that the data hardly "
            "inform.",
        )
