"""Singular covariance matrices against the dense twin, which never inverts one."""

import numpy as np
import pytest

import bigeval
from bigeval.data.ingest import records
from bigeval.runtime import threads
from tests import scenarios
from tests.clusters import RealCluster
from tests.commands import told
from tests.mme.test_against_dense import assert_matches_twin
from tests.reliability_twin import Errors, column, paired, rms
from tests.scenarios import ANIMAL, GROUP, MATERNAL, PERMANENT, SEX, make_scenario, random_scenario
from tests.threshold_twin import assert_at_the_mode, into_categories, threshold_job

ITERATIVE = {"method": "iterative", "tolerance": 1e-11}
THREE = {"a": [GROUP, SEX, ANIMAL, MATERNAL, PERMANENT], "b": [GROUP, ANIMAL, PERMANENT], "c": [SEX, ANIMAL]}
GROUPS = {"none": {}, "fixed": {"group_by": ["born"]}, "random": scenarios.PEDIGREE_OPTIONS[-1]}


def reduced(scenario, **ranks):
    for name, rank in ranks.items():
        root = np.linalg.cholesky(scenario.variances[name])[:, :rank] + 0.3
        scenario.variances[name] = root @ root.T
    return scenario


@pytest.mark.parametrize("seed", [seed for seed in range(24) if len(random_scenario(seed).traits) > 1])
def test_random_models(seed):
    scenario, rng = random_scenario(seed), np.random.default_rng(seed)
    sizes = {name: len(matrix) for name, matrix in scenario.variances.items() if name != "residual"}
    reduced(
        scenario,
        **{name: rng.integers(1, size + (at > 0) + (size == 1)) for at, (name, size) in enumerate(sizes.items())},
    )
    assert_matches_twin(scenario, bigeval.run(scenario.job(solver=ITERATIVE)))
    results = bigeval.run(scenario.job(solver={"method": "direct"}, reliability={"method": "exact"}))
    assert results.summary["iterations"] <= 2
    assert_matches_twin(scenario, results)
    np.testing.assert_allclose(*paired(column(results, "pev"), Errors(scenario).pev), rtol=1e-6)


@pytest.mark.parametrize("groups", GROUPS)
def test_the_equations_are_fewer_and_so_are_not_slower(groups, monkeypatch):
    monkeypatch.setattr(records, "CHUNK", 16)
    monkeypatch.setattr(threads, "_SMALLEST_PIECE", 8)
    whole = bigeval.run(make_scenario(THREE, **GROUPS[groups]).job(solver=ITERATIVE)).summary
    scenario = reduced(make_scenario(THREE, **GROUPS[groups]), genetic=2, pe=1)
    results = bigeval.run(scenario.job(solver=ITERATIVE), threads=3)
    assert_matches_twin(scenario, results)
    saved = {"none": 3 * 60, "fixed": 3 * 60 + 3, "random": 3 * 63}[groups]
    assert results.summary["counts"]["equations"] == whole["counts"]["equations"] - saved
    assert results.summary["iterations"] < 1.2 * whole["iterations"] and len(told(results, "reduced-rank")) == 2


@pytest.mark.parametrize("route", ["dense", "markers", "metafounders"])
def test_relationships(route, tmp_path):
    scenario = reduced(make_scenario(THREE, group_by=["born"]), genetic=2)
    scenario.with_metafounders(tmp_path) if route == "metafounders" else scenario.with_genotypes(tmp_path, method=route)
    assert_matches_twin(scenario, bigeval.run(scenario.job(solver=ITERATIVE)))


def test_test_days_with_their_coarse_level():
    terms = [GROUP, scenarios.Term("animal", ("id",), "legendre", "dim", 2), scenarios.PERMANENT_CURVE]
    scenario = reduced(make_scenario({"y": terms}, records=400), genetic=2)
    assert_matches_twin(scenario, bigeval.run(scenario.job(solver=ITERATIVE)))


def test_a_start_of_another_rank(tmp_path):
    scenario = make_scenario(THREE, group_by=["born"])
    bigeval.run(scenario.job(), out=tmp_path / "whole")
    job = reduced(scenario, genetic=1).job(solver=ITERATIVE | {"start_from": str(tmp_path / "whole")})
    assert_matches_twin(scenario, bigeval.run(job))


def test_cut_among_workers(tmp_path):
    scenario = reduced(make_scenario(THREE, group_by=["born"]), genetic=2, pe=1)
    with RealCluster(tmp_path) as cluster:
        cluster.top_up(2)
        results = bigeval.run(scenario.job(solver=ITERATIVE, compute={"partition": True}), client=cluster.client)
    assert_matches_twin(scenario, results)


def test_with_a_threshold_trait():
    scenario = reduced(into_categories(make_scenario(THREE, group_by=["born"]), {"a": 3}), genetic=2)
    assert_at_the_mode(
        scenario, bigeval.run(threshold_job(scenario, solver=ITERATIVE, reliability={"method": "exact"})), errors=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["monte-carlo", "calibrated", "approximate"])
@pytest.mark.parametrize("groups", GROUPS)
def test_reliabilities_that_are_not_exact(method, groups):
    scenario = reduced(make_scenario(THREE, animals=600, records=1500, **GROUPS[groups]), genetic=2, pe=1)
    exact = column(bigeval.run(scenario.job(reliability={"method": "exact"})), "reliability")
    section = {"method": method} | ({} if method == "approximate" else {"samples": 40})
    results = bigeval.run(scenario.job(solver={"method": "iterative"}, reliability=section))
    found, true = paired(column(results, "reliability"), exact)
    if method == "approximate":
        assert np.corrcoef(found, true)[0, 1] > 0.95 and rms(found - true) < 0.1
    else:
        assert rms(found - true) < 1.5 * rms(paired(column(results, "mc_se"), exact)[0])


def test_the_other_analyses_are_those_of_a_nearly_singular_matrix():
    scenario = reduced(make_scenario({"a": [GROUP, ANIMAL], "b": [GROUP, ANIMAL]}, group_by=["born"]), genetic=1)
    for row in scenario.records:
        row["when"] = 2000 + int(row["year"][1])
    sections = {"connectedness": {"group": "herd:year"}, "merits": {"m": {"weights": {"a": 1, "b": 2}}}}
    sections |= {
        "reliability": {},
        "trends": {"by": "when"},
        "deviations": {},
        "validation": {"by": "when", "after": 2001},
    }
    sections["index"] = {"candidates": ["A3"], "lambda": 0.01}
    sections["solver"] = {"method": "direct", "tolerance": 1e-7}
    singular = bigeval.run(scenario.job(**sections))
    scenario.variances["genetic"] += 1e-6 * np.eye(2)
    near = bigeval.run(scenario.job(**sections))
    for name in ("connectedness", "merits", "trends", "deviations", "index"):
        found, expected = (each.table(name).to_pandas().select_dtypes("number") for each in (singular, near))
        np.testing.assert_allclose(found, expected, atol=1e-3, rtol=1e-3, err_msg=name)


def test_a_singular_matrix_given_to_few_digits():
    scenario = reduced(make_scenario(THREE), genetic=1)
    job = scenario.job()
    job["variances"]["genetic"] = [[float(f"{value:.5g}") for value in row] for row in scenario.variances["genetic"]]
    results = bigeval.run(job)
    assert "rank 1" in told(results, "reduced-rank")[0]
    assert results.animals["ebv"].to_numpy() == pytest.approx(
        bigeval.run(scenario.job()).animals["ebv"].to_numpy(), abs=1e-4
    )
    with pytest.raises(bigeval.InputError, match=r"residual.*not positive definite"):
        bigeval.run(reduced(scenario, residual=2).job())
