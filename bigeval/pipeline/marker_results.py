"""The tables that a job with genotypes adds to its results."""

import numpy as np

from bigeval.analyses.study import Study
from bigeval.data.genotypes.effects import MarkerEffects, marker_table
from bigeval.data.genotypes.stored import quality_table
from bigeval.inference.needs import Needs
from bigeval.relationship.genomic import GenomicDenseRoute
from bigeval.relationship.marker_route import MarkerRoute
from bigeval.results.result import Result, Table
from bigeval.results.tables import breeding_value_scale
from bigeval.runtime.memory_plan import Array


def check(study: Study) -> None:
    """There is nothing to ask for."""


def declare(study: Study, request: None) -> Needs:
    block, genotypes = study.problem.design.animal_block, study.problem.dataset.genotypes
    assert block and genotypes
    return Needs(kept=[Array("marker effects", (genotypes.facts["markers"], block.inherited + 1, 100), np.uint8)])


def run(study: Study, request: None) -> Result:
    """Runs after [base], so that predictions from the markers are on the scale of the breeding values."""
    problem = study.problem
    block, genotypes, route = problem.design.animal_block, problem.dataset.genotypes, study.relationships()[0]
    assert block and genotypes and isinstance(route, GenomicDenseRoute | MarkerRoute)
    effects, constants = route.marker_effects(block.of(study.x)[:, : block.inherited])
    constants = constants - (study.base.means if study.base else 0.0)
    described = []
    for column, effect in enumerate(block.effects[: block.inherited]):
        scale, trait = breeding_value_scale(effect), problem.design.model.traits[effect.trait].name
        values = scale * effects[:, column], scale * float(constants[column])
        described.append(MarkerEffects(effect.term.name, effect.degree, trait, *values))
    tables = {"markers": marker_table(problem.open_markers(), described), "genotype_qc": quality_table(genotypes)}
    return Result(tables={name: Table.of(table) for name, table in tables.items()})
