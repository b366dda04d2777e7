"""[association]: a test of each marker, after Aguilar et al. (2019), and the variance that windows of markers explain.

An effect over its standard error is the statistic of that marker fitted as a fixed covariate beside the whole genetic
term. variances.py finds the standard errors, and windows.py has the map and the windows.
"""

import numpy as np
import pyarrow as pa
import scipy.special

from bigeval.analyses.association import variances
from bigeval.analyses.association.windows import Genome, declare_windows, read_genome, window_table
from bigeval.analyses.marker_effects import effects_table, local_markers, solved_effects
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import effect_row, inherited_effects
from bigeval.data.tables.arrays import from_numpy, string_array
from bigeval.errors import counted
from bigeval.inference.draws import declare_draw
from bigeval.inference.needs import Needs
from bigeval.job.sections import Association
from bigeval.mme.equations import declare_vectors
from bigeval.results.result import Result, Table
from bigeval.results.tables import breeding_value_scale, numbers_or_empty
from bigeval.runtime.memory_plan import Array
from bigeval.summary import AssociationRow

_LEVEL = 0.05
_CHEAP = 2e8  # solves times equations
_UNINFORMED = 1e-9  # of the largest variance
_MEDIAN_SQUARE = 0.454936  # of a standard normal


def check(study: Study) -> tuple[Association, Genome]:
    settings = study.job.settings.association
    assert settings
    if not study.problem.dataset.genotypes:
        raise study.fault("association", "the job has no genotypes. Add [data] genotypes, or remove this section.")
    study.job.refuse_idle(
        "association", ("samples seed exact_markers", settings.method != "exact", 'with method = "exact"')
    )
    return settings, read_genome(study, settings)


def declare(study: Study, request: tuple[Association, Genome]) -> Needs:
    genotypes, block = study.problem.dataset.genotypes, study.animal_block
    assert genotypes
    tests = Array("tests of markers", (genotypes.facts["markers"], block.inherited))
    by_animal = _is_exact(study, request[0]) and variances.goes_by_animal(study.problem)
    held = [
        declare_windows(genotypes, request[1]),
        Array("tests of markers", (genotypes.facts["animals"],) * 2) * by_animal,
    ]
    per_column = [tests * 3, declare_vectors(3, study.design.size)]
    return Needs(
        held=held, kept=[tests * 25], per_task=declare_draw(study.problem), per_column=per_column, returned=[tests]
    )


def run(study: Study, request: tuple[Association, Genome]) -> Result:
    (settings, genome), effects = request, solved_effects(study)[0]
    is_exact = np.full(effects.shape, _is_exact(study, settings))
    if is_exact.all():
        variance = variances.of_all(study)
        study.found.note("association", "The tests of the markers are exact.")
    else:
        variance = variances.sampled(study, settings)
        strength = np.divide(effects**2, variance, out=np.zeros(effects.shape), where=variance > 0)
        np.put_along_axis(is_exact, np.argsort(-strength, axis=0)[: settings.exact_markers], True, axis=0)
        variance[is_exact] = variances.of_some(study, np.argwhere(is_exact))
        study.found.note(
            "association",
            f"The tests of the markers rest on {settings.samples:,} samples, and those of the "
            f"{counted(int(is_exact[:, 0].sum()), 'strongest marker')} of each effect are exact.",
        )
    if study.problem.marker_weights is not None:
        study.found.warn(
            "association-weighted", "The p-values hold only if the marker weights do not come from these records."
        )
    # A sampled variance makes the statistic Student's.
    se = np.sqrt(np.where(variance > _UNINFORMED * variance.max(axis=0), variance, np.nan))
    tails = np.where(
        is_exact, scipy.special.ndtr(-abs(effects) / se), scipy.special.stdtr(settings.samples, -abs(effects) / se)
    )
    units = np.outer(
        local_markers(study).scale, [breeding_value_scale(each) for each in inherited_effects(study.design)]
    )
    columns = {
        "se": se * units,
        "se_mc_se": se * units * ~is_exact / np.sqrt(2 * settings.samples),
        "p_value": 2 * tails,
    }
    table, count = effects_table(study), effects.shape[1]
    for name, values in columns.items():
        table = table.append_column(name, numbers_or_empty(values.T.ravel()))
    table = table.append_column("chromosome", pa.concat_arrays([string_array(genome.chromosomes)] * count))
    table = table.append_column("position", from_numpy(np.tile(genome.positions, count)))
    tables = {"markers": Table.of(table), "marker_windows": Table.of(window_table(study, genome, effects))}
    method = "exact" if _is_exact(study, settings) else "monte-carlo"
    return Result({"association": {"method": method, "effects": _described(study, 2 * tails)}}, tables)


def _is_exact(study: Study, settings: Association) -> bool:
    if settings.method != "auto" or settings.model_fields_set & {"samples", "seed", "exact_markers"}:
        return settings.method == "exact"
    solves = variances.exact_solves(study.problem)
    return solves <= 2 * settings.samples or solves * study.design.size <= _CHEAP


def _described(study: Study, p_values: np.ndarray) -> list[AssociationRow]:
    rows: list[AssociationRow] = []
    for effect, own in zip(inherited_effects(study.design), p_values.T, strict=True):
        own = own[~np.isnan(own)]
        limit = _LEVEL / max(len(own), 1)
        inflation = float(scipy.special.ndtri(np.median(own) / 2) ** 2 / _MEDIAN_SQUARE) if len(own) else None
        found = int((own < limit).sum())
        rows.append(
            {
                **effect_row(study.design, effect),
                "tested": len(own),
                "limit": limit,
                "significant": found,
                "inflation": inflation,
            }
        )
    return rows
