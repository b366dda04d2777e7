"""Sound data raise none of the warnings that judge data: neither the public sets nor the simulated populations."""

import tomllib

import pandas as pd
import pytest

import bigeval
from bigeval.simulate import Population, write_demo, write_population

JUDGING = {
    *("parent-placeholder", "parent-list", "missing-code-as-value", "column-doubtful", "one-level", "ploidy-doubtful"),
    *("gross-outliers", "rows-repeated", "parent-born-later", "breeding-values-absurd", "too-few-markers"),
    *("groups-nearly-confounded", "effects-nearly-confounded", "reference-group-uninformed", "traits-dependent"),
}
# Folder: records, pedigree, model, traits.
PUBLIC = {
    "butron-maize": ("plots.csv", "pedigree.csv", "env + animal(gen)", "yield"),
    "dairy-methane": (
        "records.csv.gz",
        "pedigree.csv",
        "hys + parity + cov(acc) + cov(lact_week, 2) + animal(id) + iid(id)",
        "avgCH4 speaks npeaks avgCO2 ratio CH4gr MeI",
    ),
    "dfreml-example": ("records.csv", "records.csv", "Gen + animal(Id)", "Weight"),
    "eucalyptus-globulus": ("trees.csv", "trees.csv", "gg + cov(x, 3) + cov(y, 3) + animal(self)", "phe_X"),
    "gazelle-pedigree": ("pedigree.csv", "pedigree.csv", "sex + cov(yob) + animal(id)", "survival15 prod"),
    "gca-cattle": ("cattle.csv", "cattle.csv", "MUSC1 + animal(Progeny)", "Phen"),
    "gryphon": ("records.csv", "pedigree.csv", "sex + cohort + animal(id)", "birth_weight tarsus_length"),
    "gryphon/": ("repeated.csv", "pedigree.csv", "age + animal(id) + iid(id)", "lay_date"),
    "harvey-steers": ("steers.csv", "steers.csv", "Line + Agedam + cov(Age) + cov(Weight) + animal(Id)", "Adg"),
    "harville-lambs": ("lambs.csv", None, "line + damage + sire(sire)", "weight"),
    "holstein-milk": ("milk.csv", "pedigree.csv", "lact + herd + cov(dim) + animal(id) + iid(id)", "milk fat prot scs"),
    "john-alpha": ("plots.csv", None, "rep + iid(gen)", "yield"),
    "lupin-sites": ("plots.csv", None, "site + iid(gen)", "yield"),
    "merino-wool": (
        "merino.csv.gz",
        "merino.csv.gz",
        "Sex + Yearbi + animal(Id)",
        "Birwt Weanwt Birls Weanls Crimp Densty Diamtr Yield Bodywt Wrinkl Length Flcwt Woolwt",
    ),
    "mrode-birthweight-calving": ("records.csv", None, "origin + season + sex + sire(sire)", "bw cd"),
    "mrode-calving-ease": ("records.csv", "pedigree.csv", "herd + sex + sire(sire)", "score"),
    "mrode-dominance": ("records.csv", "pedigree.csv", "pen + animal(pig)", "ww"),
    "mrode-yield-deviations": ("cows.csv", "cows_pedigree.csv", "parity + hys + animal(animal)", "fat"),
    "msu-pigs": ("records.csv", "pedigree.csv", "sex + cov(age_slg) + animal(id)", "car_wt ph_24h temp_24h driploss"),
    "nebraska-wheat": ("plots.csv", None, "rep + iid(gen)", "yield"),
    "simmental-calving": ("counts.csv", None, "sex + age", "score count"),
    "slatehall-1978": ("plots.csv", None, "rep + iid(gen)", "yield"),
    "warcolak": ("records.csv.gz", "records.csv.gz", "sex + animal(id)", "trait1 trait2"),
    "wheat-599": ("yield.csv", None, "animal(id)", "env1 env2 env4 env5"),
    "wheat-htp": ("yield.csv", None, "trial + animal(gid)", "E1 E2 E3 E4"),
    "yates-oats": ("plots.csv", None, "gen + cov(nitro) + iid(block)", "yield"),
}
GENOTYPES = {"msu-pigs": "genotypes.bed", "wheat-599": "genotypes.bed", "wheat-htp": "markers.csv.gz"}
GENOTYPES |= {"mrode-dominance": "genotypes.csv"}


def judged(results):
    return [each for each in results.summary["findings"] if each["code"] in JUDGING and each["level"] == "warning"]


@pytest.mark.parametrize("name", PUBLIC)
def test_public_data(name, shared_data):
    folder, (records, pedigree, model, traits) = shared_data / name, PUBLIC[name]
    files = {"records": records, "pedigree": pedigree, "genotypes": GENOTYPES.get(name)}
    variances = pd.read_csv(folder / records)[traits.split()].var().to_numpy()
    job = {"data": {role: folder / file for role, file in files.items() if file}}
    job["traits"] = dict.fromkeys(traits.split(), model)
    matrices = {
        "genetic": "animal(",
        "sire": "sire(",
        "id": "iid(id",
        "gen": "iid(gen",
        "block": "iid(b",
        "residual": "",
    }
    diagonal = [[variance * 0.3 * (i == j) for j in range(len(variances))] for i, variance in enumerate(variances)]
    job["variances"] = {matrix: diagonal for matrix, term in matrices.items() if term in model}
    if name == "eucalyptus-globulus":
        job["pedigree"] = {"animal": "self", "sire": "dad", "dam": "mum"}
    if name == "merino-wool":
        job["pedigree"] = {"repair": True}
    found = judged(bigeval.run(job))
    if name == "dairy-methane":  # this file does repeat some rows
        assert f" {pd.read_csv(folder / records).duplicated().sum()} rows the same as" in found.pop()["message"]
    assert found == []


POPULATIONS = [
    {},
    {"animals": 60, "years": 3},
    {"years": 60, "heritability": 0.6},
    {"heritability": 0.02, "groups": True},
    {"groups": True, "maternal": True, "traits": 3, "missing": 0.5},
    {"groups": True, "animals": 400, "sire_sharing": 0.0},
    {"groups": True, "animals": 60_000, "years": 30, "herds": 5},
    {"records": 6},
    {"test_days": 10, "groups": True},
    {"genotyped": 3000},
    {"plants": True, "animals": 500, "traits": 2},
]


@pytest.mark.parametrize("described", POPULATIONS, ids=str)
def test_simulated_populations(described, tmp_path):
    assert judged(bigeval.run(write_population(Population(**{"animals": 5000} | described), tmp_path))) == []


def test_the_demo(tmp_path, monkeypatch):
    job = tomllib.loads(write_demo(tmp_path).read_text())
    monkeypatch.chdir(tmp_path)
    assert judged(bigeval.run({name: job[name] for name in ("data", "traits", "variances", "trends")})) == []
