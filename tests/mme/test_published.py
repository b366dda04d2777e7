"""Published answers, reached through ordinary jobs. Each data set's expected.json names the source."""

import csv
import json
import re

import numpy as np
import pyarrow as pa
import pytest

import bigeval
from tests.twin import by_key

CALVES = ["id", "sex", "sire", "dam", "wwg"]
TWO_TRAITS = {
    "columns": [*CALVES, "pwg"],
    "traits": dict.fromkeys(["wwg", "pwg"], "sex + animal(id)"),
    "variances": {"genetic": [[20, 18], [18, 40]], "residual": [[40, 11], [11, 30]]},
    "effects": ["sex", "animal"],
}
CURVE, ANIMAL_CURVE = "legendre(dim, 4, 4, 310)", "animal(id):legendre(dim, 2, 4, 310)"
PERMANENT_CURVE = 'iid(id, name="pe"):legendre(dim, 2, 4, 310)'
# `effects` names the terms in the order in which the source numbers them.
MRODE = {
    "animal": {
        "columns": CALVES,
        "traits": {"wwg": "sex + animal(id)"},
        "variances": {"genetic": 20, "residual": 40},
        "effects": ["sex", "animal"],
        "within": 1e-7,
    },
    "sire": {
        "columns": CALVES,
        "traits": {"wwg": "sex + sire(sire)"},
        "variances": {"sire": 5, "residual": 55},
        "pedigree": {"kind": "sire-mgs"},
        "effects": ["sex", "sire"],
        "within": 1e-7,
    },
    "groups": {
        "columns": CALVES,
        "traits": {"wwg": "sex + animal(id)"},
        "variances": {"genetic": 20, "residual": 40},
        "pedigree": {"groups": [9, 10]},
        "reference": {"groups": 9},
        "effects": ["sex", "animal"],
        "within": 1e-7,
    },
    "repeatability": {
        "columns": ["id", "sire", "dam", "parity", "hys", "fat"],
        "traits": {"fat": 'hys + parity + animal(id) + iid(id, name="pe")'},
        "variances": {"genetic": 20, "pe": 12, "residual": 28},
        "reference": {"hys": 1},
        "effects": ["hys", "parity", "animal", 'iid(id, name="pe")'],
    },
    "two_trait": TWO_TRAITS,
    "two_trait_missing": TWO_TRAITS,
    "maternal": {
        "columns": ["id", "sire", "dam", "herd", "pen", "weight"],
        "traits": {"weight": "herd + pen + animal(id) + maternal(dam) + iid(dam)"},
        "variances": {"genetic": [[150, -40], [-40, 90]], "dam": 40, "residual": 350},
        "reference": {"herd": 1},
        "effects": ["herd", "pen", "animal", "maternal", "iid(dam)"],
    },
    "random_regression": {
        "columns": ["id", "dim", "htd", "fat", "p0", "p1", "p2", "p3", "p4"],
        "traits": {"fat": f"htd + {CURVE} + {ANIMAL_CURVE} + {PERMANENT_CURVE}"},
        "variances": {
            "genetic": [[3.297, 0.594, -1.381], [0.594, 0.921, -0.289], [-1.381, -0.289, 1.005]],
            "pe": [[6.872, -0.254, -1.101], [-0.254, 3.171, 0.167], [-1.101, 0.167, 2.457]],
            "residual": 3.71,
        },
        "effects": ["htd", *[CURVE] * 5, *["animal"] * 3, *[PERMANENT_CURVE] * 3],
        "within": 2.5e-4,
    },
}


def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def inbreeding_of(pedigree, animal, **settings):
    """Run the smallest job that a pedigree allows, and return the results with each animal's inbreeding."""
    results = bigeval.run(
        {
            "data": {"records": pa.table({"id": [animal], "y": [1.0]}), "pedigree": pedigree},
            "traits": {"y": "animal(id)"},
            "variances": {"genetic": 1, "residual": 1},
            "pedigree": settings,
        }
    )
    return results, dict(zip(*results.animals.select(["animal", "inbreeding"]).to_pydict().values(), strict=True))


@pytest.mark.parametrize("method", ["iterative", "direct"])
@pytest.mark.parametrize("name", MRODE)
def test_mrode(shared_data, name, method):
    folder, example = shared_data / "mrode-examples", MRODE[name]
    published = next(analysis for analysis in expected(folder)["analyses"] if analysis["name"] == name)
    job = {key: example[key] for key in ("traits", "variances", "pedigree", "reference") if key in example}
    job["data"] = {"records": folder / published["data"], "pedigree": folder / published["pedigree"], "missing": [0]}
    job["format"] = {"records": {"columns": example["columns"]}}
    found = by_key(bigeval.run(job | {"solver": {"method": method, "tolerance": 1e-11}}))

    effects, traits = example["effects"], list(example["traits"])
    wanted = {}
    for trait, effect, level, value, *_ in published["solutions"]:
        term = effects[effect - 1]
        degree = effects[: effect - 1].count(term)
        term = "groups(animal)" if name == "groups" and term == "animal" and level > 8 else term
        wanted[term, "" if term == CURVE else str(level), degree, traits[trait - 1]] = value
    if name == "sire":
        del wanted["sire", "2", 0, "wwg"]  # a gap in the source's numbering
    if name == "random_regression":
        # The book lets the curve's constant carry the mean, and bigeval the test days.
        mean = wanted.pop((CURVE, "", 0, "fat")) * np.sqrt(0.5)
        wanted |= {key: value + mean for key, value in wanted.items() if key[0] == "htd"}
    if name == "repeatability":
        # Each parity has herd-year-seasons of its own, so only sums are estimable there.
        for solutions in (wanted, found):
            parities = [solutions.pop(("parity", parity, 0, "fat")) for parity in "12"]
            for hys in range(4):
                solutions["hys", str(hys + 1), 0, "fat"] += parities[hys // 2]
    assert {key: found[key] for key in wanted} == pytest.approx(wanted, abs=example.get("within", 1e-3))


def test_gazelle_inbreeding(shared_data):
    folder = shared_data / "gazelle-pedigree"
    published = expected(folder)["analyses"][0]["F"]
    _, found = inbreeding_of(folder / "pedigree.csv", "1")
    assert {animal: found[animal] for animal in published} == pytest.approx(published, abs=5e-8)


def test_hinterwald_loops_and_repair(shared_data):
    folder = shared_data / "hinterwald-pedigree"
    with open(folder / "candidates.csv") as file:
        candidates = [row["Indiv"] for row in csv.DictReader(file)]
    with pytest.raises(bigeval.InputError) as refusal:
        inbreeding_of(folder / "pedigree.csv.gz", candidates[0])
    assert len(set(re.findall(r"line \d+: '(\d+)' has parents", str(refusal.value)))) == 5

    results, found = inbreeding_of(folder / "pedigree.csv.gz", candidates[0], repair=True)
    assert results.summary["counts"]["pedigree_animals_repaired"] == 5
    mean = np.mean([found[animal] for animal in candidates])
    assert mean == pytest.approx(expected(folder)["analyses"][0]["mean_F"], abs=5e-9)


def test_methane_log_determinant(shared_data):
    folder = shared_data / "dairy-methane"
    published = expected(folder)["pedigree"]
    results, inbreeding = inbreeding_of(folder / "pedigree.csv", "98905")
    assert len(inbreeding) == published["animals"]
    assert results.summary["counts"]["unlisted_parents"] == 1560
    with open(folder / "pedigree.csv") as file:
        parents = {row["id"]: (row["sire"], row["dam"]) for row in csv.DictReader(file)}
    mendelian = [
        1 - sum((1 + inbreeding[parent]) / 4 for parent in pair if parent in inbreeding) for pair in parents.values()
    ]
    assert np.log(mendelian).sum() == pytest.approx(published["log_determinant_A"], abs=0.005)


def test_holstein_three_trait_repeatability(shared_data):
    folder = shared_data / "holstein-milk"
    spread = np.array([3800.0, 140.0, 105.0])
    phenotypic = np.outer(spread, spread) * [[1, 0.65, 0.9], [0.65, 1, 0.7], [0.9, 0.7, 1]]
    shares = {"genetic": 0.25, "pe": 0.2, "residual": 0.55}
    job = {
        "data": {"records": folder / "milk.csv", "pedigree": folder / "pedigree.csv"},
        "traits": dict.fromkeys(["milk", "fat", "prot"], 'herd + lact + cov(dim) + animal(id) + iid(id, name="pe")'),
        "variances": {name: (share * phenotypic).tolist() for name, share in shares.items()},
    }
    together = bigeval.run(job | {"solver": {"method": "iterative"}})
    assert together.converged and together.animals.num_rows == 3 * 6547
    assert together.summary["counts"]["traits"]["fat"]["records"] == expected(folder)["counts"]["records"]

    # With proportional matrices and no missing value, the other traits add nothing to one trait's own evaluation.
    job["traits"] = {"fat": job["traits"]["fat"]}
    job["variances"] = {name: share * phenotypic[1, 1] for name, share in shares.items()}
    alone = bigeval.run(job | {"solver": {"method": "direct"}})
    np.testing.assert_allclose(together.animals["ebv"].to_numpy()[1::3], alone.animals["ebv"], atol=1e-4 * 70)


def test_masuda_four_traits_in_few_rounds(shared_data):
    folder = shared_data / "masuda-simulated"
    lines = (folder / "iodparam1.txt").read_text().splitlines()

    def matrix(keyword):
        return np.loadtxt(lines[lines.index(keyword) + 1 :][:4]).tolist()

    traits = ["y1", "y2", "y3", "y4"]
    job = {
        "data": {"records": folder / "simdata.txt.gz", "pedigree": folder / "simped.txt", "missing": [0]},
        "format": {"records": {"columns": ["id", "sire", "dam", "weight", "mu", "farm", "sex", "year", *traits]}},
        "traits": dict.fromkeys(traits, "farm + sex + year + animal(id)"),
        "variances": {"genetic": matrix("(CO)VARIANCES"), "residual": matrix("RANDOM_RESIDUAL VALUES")},
        "pedigree": {"inbreeding": False},
    }
    results = bigeval.run(job | {"solver": {"method": "iterative", "tolerance": 1e-6}})
    assert results.converged and results.summary["iterations"] <= 30
    tight = bigeval.run(job | {"solver": {"method": "iterative", "tolerance": 1e-12}})
    np.testing.assert_allclose(results.animals["ebv"], tight.animals["ebv"], atol=1e-3)
