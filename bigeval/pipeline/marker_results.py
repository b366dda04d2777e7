"""The tables that a job with genotypes adds to its results."""

import numpy as np

from bigeval.analyses.marker_effects import effects_table
from bigeval.analyses.prediction_parts import declare_parts, prediction_parts
from bigeval.analyses.study import Study
from bigeval.data.genotypes.stored import quality_table
from bigeval.inference.draws import declare_draw
from bigeval.inference.needs import Needs
from bigeval.results.result import Result, Table
from bigeval.runtime.memory_plan import Array


def check(study: Study) -> None:
    """There is nothing to ask for."""


def declare(study: Study, request: None) -> Needs:
    block, genotypes = study.animal_block, study.problem.dataset.genotypes
    assert genotypes
    effects = Array("marker effects", (genotypes.facts["markers"], block.inherited + 1, 100), np.uint8)
    draws = declare_draw(study.problem) if study.job.settings.reliability else []
    # The parts are made while the solver has no vectors.
    passing, parts = Array("parts for predictions", (5, block.rows)), declare_parts(block)
    return Needs(
        held=draws, kept=[effects], beside=[passing], solved=[parts], is_piecewise=not (draws or study.has_own_scales)
    )


def run(study: Study, request: None) -> Result:
    genotypes = study.problem.dataset.genotypes
    assert genotypes
    tables = {"markers": Table.of(effects_table(study)), "genotype_qc": Table.of(quality_table(genotypes))}
    return Result(tables=tables) | prediction_parts(study)
