"""Calibrated reliabilities: their accuracy, the honesty of mc_se, and the samples that they rest on."""

import numpy as np
import pytest

import bigeval
from bigeval.analyses import reliability
from bigeval.analyses.reliability import calibration, monte_carlo
from bigeval.analyses.reliability import exact as exact_solves
from tests.reliability_twin import Errors, Simulated, column, paired, rms
from tests.scenarios import ANIMAL, GROUP, MATERNAL, SEX, make_scenario, random_scenario

CALIBRATED = {"method": "calibrated", "samples": 32}
POPULATIONS = {
    "one trait": ({}, {}, 0.01),
    "lowly heritable": ({"heritability": 0.1, "herds": 40}, {}, 0.015),
    "fixed groups": ({"groups": True}, {}, 0.01),
    "maternal": ({"traits": 2, "missing": 0.3, "maternal": True}, {"y1": 1, "maternal:y1": 2, "y2": -1}, 0.015),
    "test days": ({"test_days": 5}, {"y1": {"from": 5, "to": 305}}, 0.015),
    "single-step": ({"genotyped": 500, "markers": 1000}, {}, 0.015),
    "markers": ({"genotyped": 500, "markers": 1000}, {}, 0.015),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", POPULATIONS)
def test_32_samples_are_accurate_and_say_so(name, tmp_path, monkeypatch):
    """The share of the animals that are solved exactly is that of a population of 40,000."""
    monkeypatch.setattr(calibration, "_MOST_SOLVES", 256)
    described, weights, most = POPULATIONS[name]
    simulated = Simulated(tmp_path, 8000, years=10, **described)
    more = {"merits": {"m": {"weights": weights}}} if weights else {}
    exact = simulated.run(more, method="exact")
    found = simulated.run(more | ({"genomic": {"method": name}} if name == "markers" else {}), **CALIBRATED)
    errors = (found - exact)["reliability_within" if "groups" in described else "reliability"]
    assert max(errors.groupby("name").apply(rms)) < most
    kinds = simulated.kinds(errors.index.get_level_values("animal"))
    assert all(abs(errors[kind].mean()) < 0.005 for kind in kinds.values()) and rms(errors[kinds["sires"]]) < 0.02
    for kind in (slice(None), kinds["sires"]):
        assert rms(found["mc_se"][kind]) == pytest.approx(rms(errors[kind]), rel=0.3)
    assert rms(errors[found["mc_se"] == 0]) < 1e-4
    assert rms(found["pev"] / exact["pev"] - 1) < 3 * most


def test_large_equations_state_their_error_with_few_exact_solves(tmp_path, monkeypatch):
    """As at national size, no animal is solved at random, and the coefficients come from some of the animals."""
    monkeypatch.setattr(calibration, "_MOST_SOLVES", 16)
    monkeypatch.setattr(calibration, "_FITTED", 4000)
    monkeypatch.setattr(exact_solves, "_AFFORDABLE", exact_solves._AFFORDABLE[-1:])
    simulated = Simulated(tmp_path, 20_000, heritability=0.1, herds=100)
    exact, runs = simulated.run(method="exact"), [simulated.run(**CALIBRATED, seed=seed) for seed in range(3)]
    errors, stated = (
        np.hstack(each)
        for each in zip(*((run["reliability"] - exact["reliability"], run["mc_se"]) for run in runs), strict=True)
    )
    assert rms(stated) == pytest.approx(rms(errors), rel=0.3) and abs(errors[stated == 0]).max() < 1e-4


def test_more_samples_improve_it_and_the_most_used_sire_is_exact(tmp_path, monkeypatch):
    monkeypatch.setattr(calibration, "_MOST_SOLVES", 16)
    simulated = Simulated(tmp_path, 4000, sire_sharing=0.1)
    exact = simulated.run(method="exact")["reliability"]
    few, many = (simulated.run(method="calibrated", samples=count) for count in (32, 1024))
    assert rms(many["reliability"] - exact) < 0.6 * rms(few["reliability"] - exact)
    assert rms(many["mc_se"]) == pytest.approx(rms(many["reliability"] - exact), rel=0.3)
    solved = few.index[few["mc_se"] == 0].get_level_values("animal")
    assert len(solved) == 16 and simulated.kinds(solved)["sires"].all()


@pytest.mark.parametrize("described", [{"sire_sharing": 0.0, "heritability": 0.6}, {"years": 40, "groups": True}])
def test_its_samples_are_solved_far_enough(described, tmp_path, monkeypatch):
    """Plain sampling with the same draws, at the tolerance of these samples and at its own."""
    simulated, section = Simulated(tmp_path, 6000, **described), {"method": "monte-carlo", "samples": 16}
    full = simulated.run(**section)["reliability"]
    monkeypatch.setattr(monte_carlo, "TOLERANCE", reliability.STAGE)
    shift = simulated.run(**section)["reliability"] - full
    assert 0 < abs(shift).max() < 0.002 and abs(shift.mean()) < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_every_model_is_calibrated(seed, monkeypatch):
    monkeypatch.setattr(calibration, "_MOST_SOLVES", 16)
    scenario = random_scenario(seed)
    results, errors = bigeval.run(scenario.job(reliability={"samples": 200})), Errors(scenario)
    assert results.summary["reliability"]["method"] == "calibrated"
    found, expected = paired(column(results, "reliability"), errors.reliability)
    stated = paired(column(results, "mc_se"), errors.reliability)[0]
    assert rms(found - expected) < 0.03 and np.mean(abs(found - expected) < 3 * stated + 1e-3) > 0.93


def test_it_stops_at_the_target_and_goes_on_from_earlier_samples(tmp_path, monkeypatch):
    monkeypatch.setattr(calibration, "_MOST_SOLVES", 16)
    scenario = make_scenario({"a": [GROUP, ANIMAL, MATERNAL], "b": [SEX, ANIMAL]}, animals=150, records=300)

    def run(target, **options):
        return bigeval.run(scenario.job(reliability={"method": "calibrated", "target_se": target}), **options)

    first, extended, fresh = run(0.03, out=tmp_path), run(0.012, out=tmp_path), run(0.012, threads=1)
    assert extended.summary["counts"]["resumed_at_sample"] == first.summary["reliability"]["samples"]
    assert 0.009 < extended.summary["reliability"]["rms_mc_se"] <= 0.012
    assert extended.summary["reliability"]["samples"] == fresh.summary["reliability"]["samples"]
    np.testing.assert_allclose(*paired(column(extended, "reliability"), column(fresh, "reliability")), atol=1e-5)


def test_fixed_groups_take_about_the_samples_of_random_ones():
    def run(**options):
        scenario = make_scenario({"y": [SEX, ANIMAL]}, animals=150, records=300, **options)
        return bigeval.run(scenario.job(reliability={"method": "monte-carlo", "target_se": 0.02})).summary[
            "reliability"
        ]

    assert run(group_by=["born"])["samples"] <= 2 * run(group_by=["born"], group_type="random")["samples"]
