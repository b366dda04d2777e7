"""The traits, records and job of `bigeval simulate`."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from bigeval.simulate import genome, lactation, practices, tables
from bigeval.simulate.breeding import Architecture, Cohort, breed
from bigeval.simulate.chance import correlated, stream
from bigeval.simulate.folder import staged
from bigeval.simulate.inheritance import Inheritance
from bigeval.simulate.plants import write_lines
from bigeval.simulate.population import Population

_RECORDS = "records.csv"
_MEAN, _MALE_EFFECT, _HERD_SD, _HERD_YEAR_SD = 100.0, 5.0, 6.0, 4.0
_PHENOTYPIC_VARIANCE = 100.0
_GENETIC_CORRELATION, _ENVIRONMENTAL_CORRELATION, _DIRECT_MATERNAL_CORRELATION = 0.5, 0.3, -0.2
# With repeated records, this share of the environment is permanent.
_PERMANENT = 0.25


def write_population(population: Population, folder: Path) -> Path:
    """Write the data, the true values and a job with the true variances. Return the job's path."""
    records_of: Callable[[Cohort], Iterator[pa.Table]]
    if population.test_days:
        genetic = _PHENOTYPIC_VARIANCE * population.heritability
        rest = _PHENOTYPIC_VARIANCE - genetic
        lactations = lactation.Lactations(population, genetic, _PERMANENT * rest, (1 - _PERMANENT) * rest)
        architecture, records_of = lactations.architecture, lactations.records
        job = _job(population, {"y1": lactation.MODEL}, lactations.variances)
    else:
        architecture = _architecture(population)
        records_of = functools.partial(_records, population, architecture)
        job = _job(population, *_model(population, architecture))
    names = [tables.PEDIGREE] * (not population.plants) + genome.FILES * population.has_markers
    names += [practices.FILE] * population.industry
    with staged(folder, [*names, _RECORDS, tables.TRUE_VALUES, tables.JOB]) as scratch:
        if population.plants:
            write_lines(population, architecture, scratch / _RECORDS)
        else:
            genes = Inheritance(population, architecture.genetic) if population.genotyped else None
            tables.write_tables(breed(population, architecture, genes), architecture, records_of, scratch / _RECORDS)
            if genes:
                genes.write_markers(scratch, tables.animal_ids)
        if population.industry:
            herds = tables.herd_names("H", np.arange(population.herd_count)).to_pylist()
            practices.write_practices(scratch / practices.FILE, herds)
        (scratch / tables.JOB).write_text(job, encoding="utf-8")
    return folder / tables.JOB


def _architecture(population: Population) -> Architecture:
    order = np.arange(population.traits)
    distance = abs(order - order[:, None])
    direct = _PHENOTYPIC_VARIANCE * population.heritability
    genetic = direct * _GENETIC_CORRELATION**distance
    environment = np.full(population.traits, _PHENOTYPIC_VARIANCE - direct)
    if population.maternal:
        maternal = min(direct, environment[0]) / 2
        covariances = _DIRECT_MATERNAL_CORRELATION * np.sqrt(maternal / direct) * genetic[:1]
        genetic = np.block([[genetic, covariances.T], [covariances, np.array([[maternal]])]])
        # An animal and its dam are related by a half, so their covariance enters the phenotype once.
        environment[0] -= maternal + covariances[0, 0]
    return Architecture(
        traits=[f"y{trait + 1}" for trait in order],
        genetic=genetic,
        environment=np.sqrt(np.outer(environment, environment)) * _ENVIRONMENTAL_CORRELATION**distance,
    )


def _records(population: Population, architecture: Architecture, cohort: Cohort) -> Iterator[pa.Table]:
    """Yield one record a year for each animal, from its year of birth."""
    rng = stream(population.seed, "records", cohort.year)
    for rows in tables.blocks(cohort):
        herd, male = cohort.herd[rows], cohort.male[rows]
        ids, herds, sexes = (
            tables.animal_ids(cohort.tag[rows]),
            tables.herd_names("H", herd),
            tables.sexes(male),
        )
        dams = {"dam": tables.animal_ids(cohort.dam[rows])} if population.maternal else {}
        for repeat, performance in enumerate(_performances(population, architecture, cohort, rows, rng)):
            year = cohort.year + repeat
            values = performance + _herd_year_means(population, year)[herd] + _MALE_EFFECT * male[:, None]
            missing = rng.random(values.shape) < population.missing
            missing[:, 0] = False
            columns = {"id": ids, "herd": herds, "year": np.full(len(ids), year), "sex": sexes, **dams}
            for column, trait in enumerate(architecture.traits):
                columns[trait] = pa.array(values[:, column].round(2), mask=missing[:, column])
            yield pa.table(columns)


def _performances(
    population: Population, architecture: Architecture, cohort: Cohort, rows: slice, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    first, environment = cohort.performance[rows], cohort.environment[rows]
    yield first
    if population.records > 1:
        # The permanent part is drawn given the first record, so more records leave the animals as they were.
        permanent = _PERMANENT * environment
        permanent += correlated(rng, len(first), _PERMANENT * (1 - _PERMANENT) * architecture.environment)
        lasting = first - environment + permanent
        for _ in range(population.records - 1):
            yield lasting + correlated(rng, len(first), (1 - _PERMANENT) * architecture.environment)


def _herd_year_means(population: Population, year: int) -> np.ndarray:
    shape = (population.herd_count, population.traits)
    herds = stream(population.seed, "herds").normal(_MEAN, _HERD_SD, shape)
    return herds + stream(population.seed, "herd-years", year).normal(0, _HERD_YEAR_SD, shape)


def _model(population: Population, architecture: Architecture) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    models = dict.fromkeys(architecture.traits, "animal(id)" if population.plants else "herd:year + sex + animal(id)")
    variances = {"genetic": architecture.genetic, "residual": architecture.environment}
    if population.maternal:
        models[architecture.traits[0]] += " + maternal(dam)"
    if population.records > 1:
        models = {trait: model + ' + iid(id, name="pe")' for trait, model in models.items()}
        variances["pe"] = _PERMANENT * architecture.environment
        variances["residual"] = (1 - _PERMANENT) * architecture.environment
    return models, variances


def _job(population: Population, models: dict[str, str], variances: dict[str, np.ndarray]) -> str:
    kind = "lines" if population.plants else "animals"
    lines = [
        f"# A simulated population of {population.animals:,} {kind}, with its true model and variances.",
        "",
        "[data]",
        f'records = "{_RECORDS}"',
        *[f'pedigree = "{tables.PEDIGREE}"'] * (not population.plants),
        *[f'genotypes = "{genome.BED}"'] * population.has_markers,
        "",
        "[traits]",
        *(f"{trait} = '{model}'" if '"' in model else f'{trait} = "{model}"' for trait, model in models.items()),
        "",
        "[variances]",
        *(f"{name} = {_as_toml(matrix)}" for name, matrix in variances.items()),
    ]
    if population.groups:
        lines += ["", "[pedigree]", 'group_by = ["birth_year"]']
    if population.industry:
        lines += ["", "[connectedness]", 'group = "herd"', *['by = "year"', "recent = 3"] * (not population.test_days)]
    if population.plants:
        lines += ["", "[genomic]", 'scale = "standardized"']
    return "\n".join(lines) + "\n"


def _as_toml(matrix: np.ndarray) -> str:
    rows = [[float(f"{value:.10g}") for value in row] for row in matrix]
    return str(rows[0][0] if len(rows) == 1 else rows)
