"""The sheep of `bigeval demo`, and a job file to serve as a template."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from bigeval.simulate import tables
from bigeval.simulate.breeding import Architecture, Cohort, breed
from bigeval.simulate.chance import stream
from bigeval.simulate.folder import staged
from bigeval.simulate.population import Population

_LAMBS = "lambs.csv"
# A year of founders without records, then ten years of 300 lambs.
_SHEEP = Population(animals=3300, years=11, herds=12, industry=True)
_WEIGHTS = Architecture(
    traits=["wwt", "ywt"],
    genetic=np.array([[4.0, 3.0, -0.5], [3.0, 9.0, 0.0], [-0.5, 0.0, 1.5]]),
    environment=np.array([[8.0, 4.0], [4.0, 14.0]]),
    dam_variance=1.2,
)
# In kg, at weaning and as a yearling.
_EWE_MEANS, _RAM_EFFECTS, _FLOCK_SD, _FLOCK_YEAR_SD = np.array([[28, 46], [2.5, 7], [2, 3], [1.5, 2.5]])
_WEANING_AGE, _AGE_SPREAD, _DAILY_GAIN = 95, 15, 0.22
_SOLD_BEFORE_A_YEAR = 0.3

_JOB = f"""\
# A bigeval job: weaning and yearling weights of simulated sheep. Run it with
#     bigeval run job.toml
# For your own data, copy this file and change the file names, the models and the variances.
# `bigeval check job.toml` then reads and validates everything without solving.

[data]
# Paths are relative to this file.
# One row a record. An empty cell, NA, NaN or "." is a missing value.
records = "{_LAMBS}"
# Animal, sire and dam, in any order of rows. 0 is an unknown parent.
pedigree = "{tables.PEDIGREE}"
# missing = ["-999"]    # any other codes for a missing value

[traits]
# One line a trait: its column in the records, then its model. Names in a model are columns too.
#   flock:year      a fixed class for each combination: the lambs that are compared directly
#   sex             a fixed class
#   cov(age)        a regression, here on the age at weaning in days
#   animal(id)      the lamb's own breeding value
#   maternal(dam)   its dam's breeding value for rearing lambs
#   iid(dam)        the rest of the dam's lasting effect, which is not inherited
wwt = "flock:year + sex + cov(age) + animal(id) + maternal(dam) + iid(dam)"
ywt = "flock:year + sex + animal(id)"

[variances]
# In kg squared. These are the values that the sheep were simulated with.
# The rows of `genetic` are direct wwt, direct ywt and maternal wwt.
genetic = {_WEIGHTS.genetic.tolist()}
# The matrix of an iid term is named after its column.
dam = {_WEIGHTS.dam_variance}
# The rows are wwt and ywt.
residual = {_WEIGHTS.environment.tolist()}

# Each section below switches on one analysis. Remove those that you do not need.

[reml]
# Estimate the variances from the data. Those above are then only the starting values.

[reliability]
# Say how sure each breeding value is, from 0 to 1.

[connectedness]
# Say how well relatives link the flocks, so that their lambs can be compared.
group = "flock"
# Judge the lambs of the last three years.
by = "year"
recent = 3

[trends]
# A year or date in the records, and one in the pedigree.
by = "year"
born = "birth_year"

[base]
# Breeding values are given against the mean of these animals.
pedigree_where = {{ birth_year = 2020 }}
# The value of one more kg. The total merit ranks the animals by these weights.
weights = {{ wwt = 2.0, ywt = 1.0, "maternal:wwt" = 1.5 }}

[validation]
# Check how well the records up to this year predict the lambs born after it.
by = "year"
after = 2023
"""


def write_demo(folder: Path) -> Path:
    """Write the lambs, their pedigree, their true values and the job. Return the job's path."""
    with staged(folder, [tables.PEDIGREE, _LAMBS, tables.TRUE_VALUES, tables.JOB]) as scratch:
        tables.write_tables(breed(_SHEEP, _WEIGHTS, founders_recorded=False), _WEIGHTS, _lambs, scratch / _LAMBS)
        (scratch / tables.JOB).write_text(_JOB, encoding="utf-8")
    return folder / tables.JOB


def _lambs(cohort: Cohort) -> Iterator[pa.Table]:
    if not cohort.dam.any():
        return
    rng = stream(_SHEEP.seed, "records", cohort.year)
    shape = (_SHEEP.herd_count, len(_WEIGHTS.traits))
    flocks = stream(_SHEEP.seed, "herds").normal(_EWE_MEANS, _FLOCK_SD, shape)
    flock_years = rng.normal(flocks, _FLOCK_YEAR_SD)
    ewes, litter = np.unique(cohort.dam, return_inverse=True)
    extra_days = rng.integers(-_AGE_SPREAD, _AGE_SPREAD + 1, len(ewes))[litter]
    weaning, yearling = (cohort.performance + flock_years[cohort.herd] + _RAM_EFFECTS * cohort.male[:, None]).T
    yield pa.table(
        {
            "id": tables.animal_ids(cohort.tag),
            "dam": tables.animal_ids(cohort.dam),
            "flock": tables.herd_names("F", cohort.herd),
            "year": np.full(len(litter), cohort.year),
            "sex": tables.sexes(cohort.male),
            "age": _WEANING_AGE + extra_days,
            "wwt": (weaning + _DAILY_GAIN * extra_days).round(1),
            "ywt": pa.array(yearling.round(1), mask=rng.random(len(litter)) < _SOLD_BEFORE_A_YEAR),
        }
    )
