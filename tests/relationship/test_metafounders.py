"""Metafounders against the tabular A(Γ), and an estimated Γ against the truth."""

import json

import numpy as np
import pyarrow as pa
import pytest

import bigeval
from tests.breeds import Breeds
from tests.commands import told
from tests.engines import opened_study
from tests.mme.test_against_dense import assert_matches_twin
from tests.relationship.test_single_step import ITERATIVE, TWO_TRAITS
from tests.reliability_twin import Errors, paired, rms
from tests.reml_twin import DenseLikelihood
from tests.scenarios import ANIMAL, GROUP, SEX, make_scenario, random_scenario
from tests.twin import Twin, by_key

ROUTES = [None, "dense", "markers"]
ESTIMATED = {"group_type": "metafounder", "gamma": "estimate"}


def related(scenario, folder, route, **genomic):
    scenario.with_metafounders(folder)
    return scenario.with_genotypes(folder, method=route, **genomic) if route else scenario


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seed", range(8))
def test_random_models(seed, route, tmp_path):
    scenario = random_scenario(seed)
    if "pedigree" not in scenario.job()["data"]:
        scenario = make_scenario(TWO_TRAITS, seed, selfing=True)
    related(scenario, tmp_path, route, blend=(0.05, 0.0)[seed == 3])
    for method in ["iterative"] + ["direct"] * (route != "markers"):
        assert_matches_twin(scenario, bigeval.run(scenario.job(solver=ITERATIVE | {"method": method})))


def test_the_example_of_legarra(shared_data, tmp_path):
    folder = shared_data / "legarra-metafounders"
    (analysis,) = json.loads((folder / "expected.json").read_text())["analyses"]
    expected, ids = analysis["own_result_not_published"], [str(at) for at in range(1, 15)]
    job = {
        "data": {"records": pa.table({"id": ids[2:], "y": np.arange(12.0)}), "pedigree": folder / "pedigree.csv"},
        "traits": {"y": "animal(id)"},
        "variances": {"genetic": 1, "residual": 1},
        "pedigree": {"groups": ["1", "2"], "group_type": "metafounder", "gamma": analysis["gamma"]},
    }
    with opened_study(job, tmp_path) as study:
        a, labels = study.relationships()[0], ["1", "2", *study.problem.dataset.labels("animals").to_pylist()]
        order = [labels.index(label) for label in ids]
        np.testing.assert_allclose(a.multiply(np.eye(14))[np.ix_(order, order)], expected["a_gamma"], atol=1e-12)
        for inverse in (a.multiply_inverse(np.eye(14)), a.sparse_inverse().toarray()):
            np.testing.assert_allclose(inverse[np.ix_(order, order)], expected["a_gamma_inverse"], atol=1e-7)
        np.testing.assert_allclose(a.diagonal()[order][2:] - 1, expected["inbreeding_3_to_14"], atol=1e-12)
        assert a.log_determinant() == pytest.approx(expected["log_determinant"])
        assert study.scales["genetic"] == pytest.approx(expected["variance_scale_k"])
    results = bigeval.run(job)
    assert (results.summary["gamma"], results.summary["gamma_labels"]) == (analysis["gamma"], ["1", "2"])
    found = dict(zip(*results.animals.select(["animal", "inbreeding"]).to_pydict().values(), strict=True))
    assert [found[label] for label in ids[2:]] == pytest.approx(expected["ordinary_inbreeding_3_to_14"])


def test_one_metafounder_on_an_unrelated_base_changes_no_difference():
    scenario = make_scenario({"y": [GROUP, ANIMAL]})
    scenario.records = [row for row in scenario.records if row["id"]]
    plain = bigeval.run(scenario.job(solver=ITERATIVE)).animals.sort_by("animal")
    scenario.pedigree = [(animal, sire or "M", dam or "M", born) for animal, sire, dam, born in scenario.pedigree]
    scenario.options = {"groups": ["M"], "group_type": "metafounder", "gamma": 0.7, "unrelated_base": True}
    results = bigeval.run(scenario.job(solver=ITERATIVE))
    assert results.summary["variances"]["genetic"] == pytest.approx(scenario.variances["genetic"] / 0.65)
    np.testing.assert_allclose(results.animals.sort_by("animal")["ebv"], plain["ebv"], atol=1e-7)


def column(results, name):
    keyed = {
        (row["term"], row["animal"], row["coefficient"], row["trait"]): row[name] for row in results.animals.to_pylist()
    }
    return {key: value for key, value in keyed.items() if value is not None}


def expected_reliabilities(scenario, reference):
    errors, twin = Errors(scenario), Twin(scenario)
    labels, _, Q = twin._groups()
    expected = {"reliability": {}, "reliability_within": {}}
    for key in (key for key in errors.pev if key[0] in ("animal", "maternal")):
        of_groups = [(f"groups({key[0]})", label, *key[2:]) for label in labels]
        shares = {"reliability": np.equal(labels, reference) * 1.0, "reliability_within": Q[twin.animals.index(key[1])]}
        for name, own in shares.items():
            pev, _, variance = errors.of_function({key: 1.0} | dict(zip(of_groups, -own, strict=True)))
            expected[name][key] = max(1 - pev / variance, 0.0)
    return expected | {"pev": {key: errors.pev[key] for key in expected["reliability"]}}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_exact_reliabilities_are_those_of_the_contrast_with_the_reference(route, tmp_path):
    scenario = related(make_scenario(TWO_TRAITS), tmp_path, route)
    listed = {"samples": 0, "animals": ["A3", "A40", "A59"]}
    for keys in [listed] + [{"method": "exact"}] * (route != "markers"):
        results = bigeval.run(scenario.job(reliability=keys, reference={"groups": "2001"}))
        for name, expected in expected_reliabilities(scenario, "2001").items():
            found, wanted = paired(column(results, name), expected)
            assert len(found) == (9 if keys is listed else 180)
            np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_sampled_and_approximate_reliabilities(route, tmp_path):
    scenario = make_scenario({"y": [SEX, ANIMAL]}, animals=200, records=300).with_metafounders(tmp_path)
    scenario = scenario.with_genotypes(tmp_path, 80, 400, method=route) if route else scenario
    expected = expected_reliabilities(scenario, "2000")
    for keys, limit in (
        ({"method": "monte-carlo", "samples": 300}, 0.045),
        ({"method": "calibrated"}, 0.04),
        ({"method": "approximate"}, 0.09),
    ):
        results = bigeval.run(scenario.job(reliability=keys, reference={"groups": "2000"}))
        for name in ("reliability", "reliability_within"):
            assert rms(np.subtract(*paired(column(results, name), expected[name]))) < limit, (keys, name)


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_reml_reaches_the_dense_optimum(route, tmp_path):
    scenario = related(make_scenario({"y": [GROUP, ANIMAL]}, animals=100, records=300), tmp_path, route)
    summary = bigeval.run(scenario.job(reml={"samples": 200} if route == "markers" else {})).summary
    likelihood, variances = DenseLikelihood(scenario), summary["variances"]
    assert summary["minus_2_log_l"] == pytest.approx(likelihood(variances), abs=1.5 if route == "markers" else 1e-6)
    for name, factor in [(name, factor) for name in variances for factor in (0.85, 1.15)]:
        assert likelihood(variances | {name: np.multiply(variances[name], factor)}) > likelihood(variances)
    genetic, residual = (variances[name][0][0] for name in ("genetic", "residual"))
    genetic *= 1 + scenario.gamma.diagonal().mean() / 2 - scenario.gamma.mean()
    (ratio,) = (each for each in summary["reml"]["ratios"] if each["kind"] == "heritability")
    assert ratio["estimate"] == pytest.approx(genetic / (genetic + residual))


@pytest.mark.parametrize("route", ROUTES)
def test_connectedness_has_the_dense_errors(route, tmp_path):
    scenario = related(make_scenario({"y": [GROUP, ANIMAL]}), tmp_path, route)
    scenario.records = [row for row in scenario.records if row["id"]]
    rows = (
        bigeval.run(scenario.job(connectedness={"group": "herd", "method": "exact"}))
        .table("connectedness_groups")
        .to_pylist()
    )
    errors, herds = Errors(scenario), [row["group"] for row in rows]
    for row in rows:
        weights = {}
        for record in scenario.records:
            size = sum(other["herd"] == record["herd"] for other in scenario.records)
            key = "animal", record["id"], 0, "y"
            weights[key] = weights.get(key, 0) + (1 if record["herd"] == row["group"] else -1 / (len(herds) - 1)) / size
        assert row["pevd_reference"] == pytest.approx(errors.of_function(weights)[0], rel=1e-3)
        assert row["status"]


def test_a_subset_keeps_its_metafounders(tmp_path):
    scenario = related(make_scenario({"y": [GROUP, ANIMAL]}, animals=100, records=400), tmp_path, None)
    variances = bigeval.run(scenario.job(reml={"where": {"herd": ["h0", "h1"]}})).summary["variances"]
    scenario.records = [row for row in scenario.records if row["herd"] != "h2"]
    assert bigeval.run(scenario.job(reml={})).summary["variances"]["genetic"][0] == pytest.approx(
        variances["genetic"][0], rel=1e-4
    )


def test_a_warm_start_needs_no_round(tmp_path):
    scenario = related(make_scenario({"y": [GROUP, ANIMAL]}), tmp_path, "markers", animals=50)
    cold = bigeval.run(scenario.job(solver=ITERATIVE), out=tmp_path / "cold")
    warm = bigeval.run(scenario.job(solver={"start_from": str(tmp_path / "cold")}))
    assert warm.summary["iterations"] < 3 and by_key(warm) == pytest.approx(by_key(cold), abs=1e-6)


@pytest.mark.parametrize("genotyped", [5, 2])
def test_the_estimate_is_near_the_truth(genotyped, tmp_path):
    breeds = Breeds(tmp_path, genotyped=genotyped)
    results = bigeval.run(breeds.job(**ESTIMATED))
    np.testing.assert_allclose(results.summary["gamma"], breeds.gamma[:2, :2], atol=0.03)
    assert not results.summary["warnings"]


@pytest.mark.parametrize(("rare", "genotyped", "limit"), [(3, 2, 0.05), (1, 1, 0.15)])
def test_a_metafounder_with_few_genotyped_descendants(rare, genotyped, limit, tmp_path):
    breeds = Breeds(tmp_path, genotyped=genotyped, rare=rare)
    results = bigeval.run(breeds.job(**ESTIMATED))
    np.testing.assert_allclose(np.array(results.summary["gamma"])[:2, :2], breeds.gamma[:2, :2], atol=0.03)
    np.testing.assert_allclose(results.summary["gamma"], breeds.gamma, atol=limit)
    assert bool(told(results, "gamma-weakly-informed")) == (rare == 1)


def test_a_gamma_that_does_not_fit_the_genotypes_is_doubted(tmp_path):
    breeds = Breeds(tmp_path, size=100, markers=1000)
    for factor in (1.0, 0.4):
        results = bigeval.run(breeds.job(group_type="metafounder", gamma=factor * breeds.gamma[:2, :2]))
        assert bool(told(results, "gamma-unlike-g")) == (factor != 1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"gamma": [[0.5, 0.3], [0.2, 0.5]]}, "not symmetric: A and B have both 0.3 and 0.2"),
        ({"gamma": [[0.5, 0], [0, 0]]}, "above 0, and B has 0"),
        ({"gamma": [[2.0, 0], [0, 0.5]]}, "below 2.* A has 2"),
        ({"gamma": [[0.5, 0.6], [0.6, 0.5]]}, "A and B are related by 0.6"),
        ({"gamma": [[0.5, 0.5], [0.5, 0.5]]}, "singular: A.* B are one population"),
        ({"gamma": [[0.5, np.nan], [0.1, 0.5]]}, "A and B is nan"),
        ({"gamma": [[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]], "groups": list("ABC")}, "negative eigenvalue -0.273"),
        ({"gamma": [[0.5]]}, "has 1 row, and .* lists 2"),
        ({"gamma": [[0.5, 0.1]]}, "a square matrix"),
        ({"gamma": 0.5, "groups": ["A"], "group_prefix": "B"}, "lacks the pedigree's B"),
        ({"gamma": "estimate"}, "only be estimated from genotypes"),
        ({}, "need their relationships"),
        ({"gamma": np.eye(2), "inbreeding": False}, "make all animals inbred"),
        ({"gamma": np.eye(2), "group_type": "random"}, "no effect without"),
    ],
)
def test_refusals(keys, message):
    job = {
        "data": {
            "records": pa.table({"id": ["x", "y"], "y": [1.0, 2.0]}),
            "pedigree": pa.table({"id": ["x", "y"], "sire": ["A", "x"], "dam": ["A", "B"]}),
        },
        "traits": {"y": "animal(id)"},
        "variances": {"genetic": 1, "residual": 1},
        "pedigree": {"groups": ["A", "B"], "group_type": "metafounder"} | keys,
    }
    with pytest.raises(bigeval.InputError, match=message):
        bigeval.run(job)
