"""[base]: breeding values against a chosen group of animals.

group.py finds the animals. The total merit of its `weights` is written by analyses/merits.
"""

from typing import NamedTuple

import numpy as np

from bigeval.analyses.base.group import base_animals
from bigeval.analyses.merits.weights import effect_weights
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import effect_row, inherited_effects
from bigeval.inference.needs import Needs
from bigeval.job.factors import ANIMALS
from bigeval.mme.design import Effect
from bigeval.results.result import GeneticBase, Result
from bigeval.results.tables import breeding_value_scale
from bigeval.runtime.memory_plan import Array
from bigeval.runtime.vector_file import Vector, pieces
from bigeval.summary import BaseRow


class Request(NamedTuple):
    animals: np.ndarray | None  # flags those of the base
    weights: dict[Effect, float]


def check(study: Study) -> Request:
    settings = study.job.settings.base
    assert settings
    if not inherited_effects(study.design):
        raise study.fault("base", "no model has animal(), maternal() or sire(), so there are no breeding values.")
    if not settings.has_group and not settings.weights:
        raise study.fault("base", "give the base with where, pedigree_where or animals, or give economic weights.")
    if settings.date_order and not (settings.where or settings.pedigree_where):
        raise study.fault("base.date_order", "this has no effect without where or pedigree_where. Remove it.")
    weights = effect_weights(study, ("base", "weights"), settings.weights, study.found)
    return Request(base_animals(study, settings) if settings.has_group else None, weights)


def declare(study: Study, request: Request) -> Needs:
    animals = study.problem.dataset.level_count(ANIMALS)
    return Needs(kept=[Array("the base", (animals,), bool)], is_piecewise=True)


def run(study: Study, request: Request) -> Result:
    design, (chosen, weights), effects = study.design, request, inherited_effects(study.design)
    means = np.zeros(len(effects))
    if chosen is not None:
        means = np.array([_sum(study.solutions, effect, chosen) for effect in effects]) / np.count_nonzero(chosen)
    described: list[BaseRow] = [
        {
            **effect_row(design, effect),
            "mean": float(mean) * breeding_value_scale(effect),
            "weight": weights.get(effect),
        }
        for effect, mean in zip(effects, means, strict=True)
    ]
    return Result(
        {"base": {"animals": None if chosen is None else int(chosen.sum()), "effects": described}},
        base=None if chosen is None else GeneticBase(chosen, means),
    )


def _sum(x: Vector, effect: Effect, chosen: np.ndarray) -> float:
    total, first = 0.0, 0
    for values in pieces(x, effect.equations):
        total, first = total + values.sum(where=chosen[first : first + len(values)]), first + len(values)
    return total
