"""Sampled reliabilities have no bias for any kind of animal, whatever the shape of the population."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import bigeval
from bigeval.simulate import Population, write_population

SEEDS = 10
SAMPLED = {"method": "monte-carlo", "samples": 60}
SHAPES = {
    "usual": {},
    "closed herds": {"heritability": 0.6, "sire_sharing": 0.0},
    "few large herds": {"herds": 3, "years": 8, "sire_sharing": 0.9},
    "deep": {"years": 40, "heritability": 0.5, "sire_sharing": 0.05},
    "lowly heritable": {"heritability": 0.05},
    "repeated": {"records": 4, "sire_sharing": 0.1},
    "maternal": {"maternal": True, "traits": 2, "missing": 0.4},
    "herd sires": {"years": 8, "herds": 10},
}


def with_herd_sires(pedigree, records):
    """Give half of each herd-year to one sire, and the rest to three that all herds share."""
    rng, place = np.random.default_rng(0), records.set_index("id")[["herd", "year"]]
    sires = pedigree.set_index("id")["sire"]
    for year, born in list(place.groupby("year"))[1:]:
        males = np.intersect1d(place.index[place["year"] < year], sires.unique())
        local = dict(zip(born["herd"].unique(), rng.choice(males, len(born)), strict=False))
        shared = rng.choice(rng.choice(males, 3), len(born))
        sires[born.index] = np.where(rng.random(len(born)) < 0.5, born["herd"].map(local), shared)
    return pedigree.assign(sire=sires.to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_no_kind_of_animal_has_a_bias(shape, tmp_path):
    job = tomllib.loads(write_population(Population(4000, **SHAPES[shape]), tmp_path).read_text())
    pedigree, records = (
        pd.read_csv(tmp_path / job["data"][role], dtype={"id": str, "sire": str, "dam": str})
        for role in ("pedigree", "records")
    )
    if shape == "herd sires":
        pedigree = with_herd_sires(pedigree, records)
    job["data"] = {"pedigree": pedigree, "records": records}
    exact, *sampled = (
        bigeval.run(job | {"reliability": section}, store=tmp_path / "store", threads=1).animals.to_pandas()
        for section in [{"method": "exact"}, *(SAMPLED | {"seed": seed} for seed in range(SEEDS))]
    )
    errors = pd.DataFrame([each["reliability"] - exact["reliability"] for each in sampled])
    progeny = pedigree["sire"].value_counts().drop("0", errors="ignore")
    kinds = {
        "sires": progeny.index,
        "much used sires": progeny.index[:20],
        "dams": pedigree["dam"],
        "founders": pedigree["id"][(pedigree["sire"] == "0") & (pedigree["dam"] == "0")],
        "without progeny": pedigree["id"][~pedigree["id"].isin([*pedigree["sire"], *pedigree["dam"]])],
        "youngest": pedigree["id"][-300:],
    }
    # Relatives share much of their sampling error, so only independent seeds tell a bias from chance.
    for kind, animals in kinds.items():
        for effect, rows in exact[exact["animal"].isin(animals)].groupby(["term", "trait"]):
            means = errors[rows.index].mean(axis=1)
            assert abs(means.mean()) < 0.001 + 4 * means.sem() < 0.04, (kind, effect)
