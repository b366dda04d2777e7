"""Whole jobs with threshold traits against the maximum that a general optimiser finds."""

import signal

import numpy as np
import pytest

import bigeval
from bigeval.data.ingest import records
from bigeval.mme import reduced
from bigeval.runtime import threads
from tests.clusters import RealCluster
from tests.commands import on_message, told
from tests.reliability_twin import column, paired, rms
from tests.scenarios import AGE, ANIMAL, GROUP, MATERNAL, PERMANENT, SEX, make_scenario, random_scenario
from tests.threshold_twin import assert_at_the_mode, into_categories, threshold_job

ITERATIVE, EXACT = {"method": "iterative"}, {"method": "exact"}


def calving(seed=0, **options):
    """Ease in four categories with a maternal effect, a weight, and a binary trait."""
    traits = {"ease": [GROUP, SEX, ANIMAL, MATERNAL], "weight": [GROUP, AGE, ANIMAL], "alive": [SEX, ANIMAL]}
    return into_categories(make_scenario(traits, seed, **options), {"ease": 4, "alive": 2})


@pytest.mark.parametrize("seed", [0, 1, 2, *range(4, 20)])
def test_random_models(seed):
    scenario, rng = random_scenario(seed), np.random.default_rng(seed)
    chosen = [trait for at, trait in enumerate(scenario.traits) if not at or rng.random() < 0.4]
    into_categories(scenario, {trait: int(rng.integers(2, 5)) for trait in chosen})
    solver = {"method": ["iterative", "direct"][seed % 2], "tolerance": 1e-10}
    assert_at_the_mode(scenario, bigeval.run(threshold_job(scenario, solver=solver, reliability=EXACT)), errors=True)


def test_many_chunks_and_threads(monkeypatch):
    monkeypatch.setattr(records, "CHUNK", 16)
    monkeypatch.setattr(threads, "_SMALLEST_PIECE", 8)
    scenario = calving(group_by=["born"])
    assert_at_the_mode(scenario, bigeval.run(threshold_job(scenario, solver=ITERATIVE), threads=3))


def test_reduced_animal_model(monkeypatch):
    monkeypatch.setattr(reduced, "SPECIALISE_FROM", 0)
    scenario = make_scenario({"y": [GROUP, SEX, ANIMAL]}, 1, 150, 300)
    scenario.with_single_records(keep_unknown=True)
    assert_at_the_mode(into_categories(scenario, {"y": 3}), bigeval.run(threshold_job(scenario, solver=ITERATIVE)))


@pytest.mark.parametrize("route", ["dense", "markers", "metafounders"])
def test_relationships(route, tmp_path):
    scenario = calving(1, group_by=["born"], group_type="random", group_variance=1.0)
    if route == "metafounders":
        scenario.with_metafounders(tmp_path)
    else:
        scenario.with_genotypes(tmp_path, method=route)
    assert_at_the_mode(scenario, bigeval.run(threshold_job(scenario, solver=ITERATIVE)))


@pytest.mark.slow
@pytest.mark.parametrize("partition", [False, True])
def test_on_a_cluster(partition, tmp_path):
    scenario = calving(2, group_by=["born"])
    job = threshold_job(scenario, solver=ITERATIVE, compute={"partition": partition}, reliability={"samples": 8})
    with RealCluster(tmp_path) as cluster:
        cluster.top_up(2)
        results = bigeval.run(job, client=cluster.client)
    assert_at_the_mode(scenario, results)
    alone = bigeval.run(job | {"compute": {}})
    assert results.animals["pev"].to_numpy() == pytest.approx(alone.animals["pev"].to_numpy(), rel=1e-3)


def test_a_stopped_run_resumes_and_a_finished_one_gives_a_start(tmp_path):
    scenario = calving()
    job = threshold_job(scenario, solver=ITERATIVE)
    whole = bigeval.run(job, out=tmp_path / "whole").summary
    with (
        on_message("Step 4:", lambda: signal.default_int_handler(signal.SIGINT, None)),
        pytest.raises(KeyboardInterrupt),
    ):
        bigeval.run(job, out=tmp_path / "stopped")
    resumed = bigeval.run(job, out=tmp_path / "stopped")
    assert (
        resumed.summary["counts"]["resumed_at_round"] and resumed.summary["threshold_steps"] < whole["threshold_steps"]
    )
    assert_at_the_mode(scenario, resumed)
    started = bigeval.run(job | {"solver": ITERATIVE | {"start_from": str(tmp_path / "whole")}})
    assert started.summary["iterations"] < whole["iterations"] / 4
    assert_at_the_mode(scenario, started)


def test_too_few_rounds_are_told():
    with pytest.warns(RuntimeWarning, match="NOT CONVERGED"):
        results = bigeval.run(threshold_job(calving(), solver=ITERATIVE | {"max_iterations": 30}))
    assert not results.converged and told(results, "not-converged")


def test_parent_groups_that_separate_the_categories_are_told():
    scenario = make_scenario({"y": [GROUP, ANIMAL]}, 7, records=50, group_by=["born"], group_by_parent=True)
    with pytest.warns(RuntimeWarning, match="NOT CONVERGED"):
        results = bigeval.run(threshold_job(into_categories(scenario, {"y": 2})))
    assert not results.converged and "parent groups" in told(results, "not-converged")[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["monte-carlo", "calibrated", "approximate"])
def test_reliabilities_that_are_not_exact(method):
    scenario = calving(3, animals=600, records=1500)
    exact = column(bigeval.run(threshold_job(scenario, reliability=EXACT)), "reliability")
    section = {"method": method} | ({} if method == "approximate" else {"samples": 40})
    results = bigeval.run(threshold_job(scenario, solver=ITERATIVE, reliability=section))
    found, true = paired(column(results, "reliability"), exact)
    if method == "approximate":
        assert np.corrcoef(found, true)[0, 1] > 0.95 and rms(found - true) < 0.1
    else:
        assert rms(found - true) < 1.3 * rms(paired(column(results, "mc_se"), exact)[0])


def test_merits_connectedness_and_trends_take_the_last_weights():
    traits = {"ease": [GROUP, SEX, ANIMAL, PERMANENT], "weight": [GROUP, ANIMAL]}
    scenario = into_categories(make_scenario(traits, 4, records=220), {"ease": 3})
    for row in scenario.records:
        row |= {"when": 2000 + int(row["year"][1]), "id": row["id"] or "A9"}
    sections = {"merits": {"m": {"weights": {"ease": -2, "weight": 1}}}, "trends": {"by": "when"}}
    sections |= {"reliability": EXACT, "connectedness": EXACT | {"group": "herd:year"}}
    results = bigeval.run(threshold_job(scenario, **sections))
    twin = assert_at_the_mode(scenario, results, errors=True)
    theta, rows = twin.mode(), dict(zip(twin.keys, twin.to_effects, strict=True))
    covariance, known = twin.covariance(theta), twin.covariance(theta, thresholds_known=True)
    for row in results.table("merits").to_pylist():
        weights = rows["animal", row["animal"], 0, "weight"] - 2 * rows["animal", row["animal"], 0, "ease"]
        assert (row["value"], row["pev"]) == pytest.approx((weights @ theta, weights @ covariance @ weights), abs=1e-5)

    fitted = [twin.twin.scenario.records[at] for at, trait in twin.twin.observations if trait == "ease"]

    def mean_of(group):
        own = [row["id"] for row in fitted if f"{row['herd']}:{row['year']}" == group]
        return np.mean([rows["animal", animal, 0, "ease"] for animal in own], axis=0)

    pairs = [row for row in results.connectedness.to_pylist() if row["trait"] == "ease"]
    contrasts = [mean_of(row["group_a"]) - mean_of(row["group_b"]) for row in pairs]
    assert len(pairs) == 36 and [row["pevd"] for row in pairs] == pytest.approx([k @ known @ k for k in contrasts])
    for year in (row for row in results.table("trends").to_pylist() if row["trait"] == "ease"):
        own = [row for row in fitted if row["when"] == year["year"]]
        assert year["phenotypic"] == pytest.approx(np.mean([row["ease"] for row in own]))
        weights = np.mean([rows["animal", row["id"], 0, "ease"] for row in own], axis=0)
        assert (year["genetic"], year["genetic_se"] ** 2) == pytest.approx(
            (weights @ theta, weights @ known @ weights), abs=1e-6
        )
