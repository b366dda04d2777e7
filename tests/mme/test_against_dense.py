"""Whole jobs against the dense textbook twin."""

from unittest import mock

import numpy as np
import pytest

import bigeval
from bigeval.data.ingest import record_sort, records
from bigeval.mme import cross_products, priors, reduced
from bigeval.runtime import threads
from tests import scenarios
from tests.commands import herds
from tests.engines import opened_study
from tests.scenarios import AGE, ANIMAL, GROUP, MATERNAL, PERMANENT, SEX, make_scenario, random_scenario
from tests.twin import Twin, by_key

TIGHT = {"tolerance": 1e-12}


def assert_matches_twin(scenario, results):
    twin = Twin(scenario)
    expected, undetermined = twin.solve()
    found = by_key(results)
    assert results.converged
    for key, value in expected.items():
        if key not in found:
            # An independent level with no record of its own for this term is not listed.
            assert key[0].startswith("iid") and not twin.Z[:, twin.random_keys.index(key)].any(), key
        elif key not in undetermined:
            assert found[key] == pytest.approx(value, abs=1e-6, rel=1e-6), key
    flags = by_key(results, "estimable", None)
    assert {key for key, estimable in flags.items() if not estimable} == undetermined & flags.keys()
    assert any("confounded" in warning for warning in results.summary["warnings"]) == bool(undetermined)
    inbreeding = dict(zip(twin.animals, twin.inbreeding, strict=True))
    for row in results.animals.to_pylist():
        assert row["inbreeding"] == pytest.approx(inbreeding[row["animal"]], abs=1e-12)


@pytest.mark.parametrize("seed", range(80))
def test_random_models(seed):
    scenario = random_scenario(seed)
    assert_matches_twin(scenario, bigeval.run(scenario.job(solver=TIGHT | {"method": "iterative"})))


@pytest.mark.parametrize("seed", range(80, 100))
def test_direct_engine(seed):
    scenario = random_scenario(seed)
    results = bigeval.run(scenario.job(solver={"method": "direct"}))
    assert results.summary["method"] == "direct" and results.summary["iterations"] <= 2
    assert_matches_twin(scenario, results)


@pytest.mark.parametrize("seed", range(100, 116))
def test_many_chunks_buckets_and_threads(seed, monkeypatch):
    monkeypatch.setattr(records, "CHUNK", 16)
    monkeypatch.setattr(record_sort, "_BUCKET_BYTES", 2000)
    monkeypatch.setattr(threads, "_SMALLEST_PIECE", 8)
    monkeypatch.setattr(cross_products, "DENSE_ELEMENTS", 4)
    scenario = random_scenario(seed)
    assert_matches_twin(
        scenario, bigeval.run(scenario.job(solver=TIGHT | {"method": "iterative"}), threads=2 + seed % 4)
    )


@pytest.mark.parametrize("seed", range(12))
def test_reduced_animal_model(seed, monkeypatch):
    monkeypatch.setattr(reduced, "SPECIALISE_FROM", 0)
    monkeypatch.setattr(records, "CHUNK", 16)
    monkeypatch.setattr(threads, "_SMALLEST_PIECE", 8)
    residuals = mock.create_autospec(reduced.ReducedEquations.residuals, side_effect=reduced.ReducedEquations.residuals)
    monkeypatch.setattr(reduced.ReducedEquations, "residuals", residuals)
    options = scenarios.PEDIGREE_OPTIONS[seed % 8]
    scenario = make_scenario({"y": [GROUP, SEX, AGE, ANIMAL]}, seed, 150, 200, weighted=seed % 3 == 0, **options)
    scenario.with_single_records(keep_unknown=True)
    results = bigeval.run(scenario.job(solver=TIGHT | {"method": "iterative"}), threads=1 + seed % 3)
    assert residuals.called
    assert_matches_twin(scenario, results)


def test_kernels_unrolled_for_a_shape(monkeypatch):
    monkeypatch.setattr(priors, "SPECIALISE_FROM", 0)
    litter = scenarios.Term("iid", ("litter",))
    scenario = make_scenario({"y": [GROUP, ANIMAL, MATERNAL, PERMANENT, litter]}, group_by=["born"])
    assert_matches_twin(scenario, bigeval.run(scenario.job(solver=TIGHT | {"method": "iterative"})))


@pytest.mark.parametrize(
    "change",
    [
        lambda row: {"y": row["y"] + 1e9},
        lambda row: {"y": row["y"] + 1e6 * int(row["herd"][1])},
        lambda row: {"age": row["age"] and row["age"] * 1e12},
        lambda row: {"age": row["age"] and row["age"] * 1e-12},
        lambda row: {"age": row["age"] and row["age"] + 1e8},
    ],
    ids=["mean", "herd effects", "large unit", "small unit", "offset"],
)
def test_scale_does_not_change_breeding_values(change):
    scenario = make_scenario({"y": [GROUP, SEX, scenarios.Term("fixed", (), "cov", "age", 3), ANIMAL, PERMANENT]})
    before = bigeval.run(scenario.job()).animals["ebv"].to_numpy()
    for row in scenario.records:
        row |= change(row)
    after = bigeval.run(scenario.job(solver={"method": "iterative"}))
    assert after.converged
    np.testing.assert_allclose(after.animals["ebv"], before, atol=1e-5)


def test_traits_on_very_different_scales():
    scenario = make_scenario({"a": [GROUP, AGE, ANIMAL], "b": [GROUP, ANIMAL]})
    before = by_key(bigeval.run(scenario.job()))
    units = {"a": 1e7, "b": 1e-7}
    for row in scenario.records:
        row |= {trait: row[trait] and row[trait] * unit for trait, unit in units.items()}
    scale = np.outer(*[list(units.values())] * 2)
    scenario.variances = {name: matrix * scale for name, matrix in scenario.variances.items()}
    after = by_key(bigeval.run(scenario.job(solver={"method": "iterative"})))
    assert {key: value / units[key[3]] for key, value in after.items()} == pytest.approx(before, abs=1e-5)


@pytest.mark.parametrize("traits", [1, 2])
def test_threads_share_the_sweep_of_a_pedigree_with_few_parents(tmp_path, monkeypatch, traits):
    monkeypatch.setattr(threads, "_SMALLEST_PIECE", 8)
    with opened_study(herds(tmp_path, traits=traits)) as study:
        (block,) = study.equations().by_blocks.blocks
    alone = np.random.default_rng(0).normal(size=(block.block.rows, traits))
    shared = alone.copy()
    assert block.sweep(shared, threads.Threads(4)) == pytest.approx(block.sweep(alone, threads.Threads(1)))
    assert block._prior._passed_up and shared == pytest.approx(alone)
