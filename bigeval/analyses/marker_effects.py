"""The marker effects of a solved job with genotypes."""

import numpy as np
import pyarrow as pa

from bigeval.analyses.study import Study
from bigeval.data.genotypes.effects import MarkerEffects, marker_table
from bigeval.data.genotypes.markers import Markers
from bigeval.relationship.genomic import GenomicDenseRoute
from bigeval.relationship.marker_route import MarkerRoute
from bigeval.relationship.protocol import Relationship
from bigeval.results.tables import breeding_value_scale

Route = GenomicDenseRoute | MarkerRoute


def as_route(relationship: Relationship | None) -> Route:
    assert isinstance(relationship, Route)
    return relationship


def local_markers(study: Study) -> Markers:
    """Those of the equations may be in memory, unless they are on a cluster."""
    products = as_route(study.relationships()[0]).products
    return products if isinstance(products, Markers) else study.problem.open_markers()


def solved_effects(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects of the columns of Z, and the constants, on the scale of the solutions."""
    block = study.animal_block
    return as_route(study.relationships()[0]).marker_effects(block.of(study.x)[:, : block.inherited])


def effects_table(study: Study) -> pa.Table:
    """The constants allow for [base], so that values from the markers are on the scale of the breeding values."""
    block, (effects, constants), markers = study.animal_block, solved_effects(study), local_markers(study)
    constants = constants + markers.column_means @ effects - (study.base.means if study.base else 0.0)
    described = []
    for column, effect in enumerate(block.effects[: block.inherited]):
        scale, trait = breeding_value_scale(effect), study.design.model.traits[effect.trait].name
        values = scale * effects[:, column], scale * float(constants[column])
        described.append(MarkerEffects(effect.term.name, effect.degree, trait, *values))
    return marker_table(markers, described)
