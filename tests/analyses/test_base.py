import numpy as np
import pytest

import bigeval
from bigeval.analyses.merits import ranking
from bigeval.errors import InputError
from tests.scenarios import ANIMAL, ANIMAL_CURVE, GROUP, MATERNAL, SIRE, make_scenario

TWO_TRAITS = {"y": [GROUP, ANIMAL, MATERNAL], "z": [GROUP, ANIMAL]}


def ebvs(results):
    found = {}
    for row in results.animals.to_pylist():
        found.setdefault((row["term"], row["coefficient"], row["trait"]), {})[row["animal"]] = row["ebv"]
    return found


def assert_rebased(scenario, section, members):
    results = bigeval.run(scenario.job(base=section))
    assert results.summary["base"]["animals"] == len(members)
    rebased = ebvs(results)
    for effect, values in ebvs(bigeval.run(scenario.job())).items():
        mean = np.mean([values[animal] for animal in members])
        assert rebased[effect] == pytest.approx({animal: value - mean for animal, value in values.items()}, abs=1e-9)


def test_conditions_on_records_and_pedigree_intersect():
    scenario = make_scenario(TWO_TRAITS, missing=0)
    scenario.pedigree = [(*row[:3], f"{1 + at % 28} March {row[3]}") for at, row in enumerate(scenario.pedigree)]
    recorded = {row["id"] for row in scenario.records if row["herd"] in ("h0", "h1") and row["sex"] == "s0"}
    members = [row[0] for row in scenario.pedigree if row[3].endswith("2001") and row[0] in recorded]
    assert_rebased(scenario, {"where": {"herd": ["h0", "h1"], "sex": "s0"}, "pedigree_where": {"born": 2001}}, members)


def test_named_sires():
    assert_rebased(make_scenario({"y": [GROUP, SIRE]}), {"animals": ["A0", "A10"]}, ["A0", "A10"])


@pytest.mark.parametrize(
    ("traits", "section", "weights"),
    [
        (
            TWO_TRAITS,
            {"weights": {"y": 2, "z": -0.5, "maternal:y": 1.5}, "animals": "A7"},
            {("animal", 0, "y"): 2, ("animal", 0, "z"): -0.5, ("maternal", 0, "y"): 1.5},
        ),
        ({"y": [SIRE]}, {"weights": {"y": 3}}, {("sire", 0, "y"): 3}),
        ({"y": [ANIMAL_CURVE]}, {"weights": {"y": [1, 4]}}, {("animal", 0, "y"): 1, ("animal", 1, "y"): 4}),
    ],
)
def test_total_merit_is_ranked(traits, section, weights, monkeypatch):
    monkeypatch.setattr(ranking, "LABEL_BATCH", 7)
    monkeypatch.setattr(ranking, "_PASSES", 3)
    results = bigeval.run(make_scenario(traits).job(base=section))
    values, rows = ebvs(results), results.table("merit").to_pylist()
    assert len({row["animal"] for row in rows}) == len(rows) == 60
    assert [row["merit"] for row in rows] == sorted((row["merit"] for row in rows), reverse=True)
    for row in rows:
        assert row["merit"] == pytest.approx(sum(w * values[effect][row["animal"]] for effect, w in weights.items()))
        assert row["rank"] == 1 + sum(other["merit"] > row["merit"] for other in rows)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({}, "give the base"),
        ({"animals": ["A1", "B2"]}, "no animal B2"),
        ({"animals": []}, "no animal meets"),
        ({"where": {"herd": "h9"}}, "no row has herd = 'h9'"),
        ({"pedigree_where": {"born": 2002}, "animals": "A1"}, "no animal meets"),
        ({"weights": {"maternal:z": 1}}, "These have: y, z, maternal:y"),
        ({"weights": {"y": [1, 2]}}, "has 1 coefficient"),
        ({"weights": {"y": 1, "animal:y": 2}}, "has a weight already"),
    ],
)
def test_refusals(section, message):
    with pytest.raises(InputError, match=message):
        bigeval.run(make_scenario(TWO_TRAITS).job(base=section))
