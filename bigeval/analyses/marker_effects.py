"""The marker effects of a solved job with genotypes."""

import numpy as np
import pyarrow as pa

from bigeval.analyses.study import Study
from bigeval.data.genotypes.effects import MarkerEffects, marker_table
from bigeval.data.genotypes.markers import Markers
from bigeval.mme.equations import Equations
from bigeval.relationship.genomic import GenomicDenseRoute
from bigeval.relationship.marker_route import MarkerRoute
from bigeval.relationship.protocol import Relationship
from bigeval.results.tables import breeding_value_scale

Route = GenomicDenseRoute | MarkerRoute


def as_route(relationship: Relationship | None) -> Route:
    assert isinstance(relationship, Route)
    return relationship


def local_markers(study: Study) -> Markers:
    """Those of the equations may be in memory."""
    return as_route(study.relationships()[0]).products


def solved_effects(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects of the columns of Z, and the constants, on the scale of the solutions."""
    return study.runner.where_solved(study.problem, _marker_effects, [study.solutions])[1]


def _marker_effects(equations: Equations, x: np.ndarray) -> tuple[None, tuple[np.ndarray, np.ndarray]]:
    block = equations.design.blocks[0]
    return None, as_route(equations.first_relationship).marker_effects(block.of(x[0])[:, : block.inherited])


def effects_table(study: Study) -> pa.Table:
    """The constants allow for [base], so that values from the markers are on the scale of the breeding values."""
    block, (effects, constants), markers = study.animal_block, solved_effects(study), study.problem.open_markers()
    constants = constants + markers.column_means @ effects - (study.base.means if study.base else 0.0)
    described = []
    for column, effect in enumerate(block.effects[: block.inherited]):
        scale, trait = breeding_value_scale(effect), study.design.model.traits[effect.trait].name
        values = scale * effects[:, column], scale * float(constants[column])
        described.append(MarkerEffects(effect.term.name, effect.degree, trait, *values))
    return marker_table(markers, described)
