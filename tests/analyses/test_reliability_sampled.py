"""Monte Carlo reliabilities: their accuracy, the honesty of mc_se, and going on from earlier samples."""

import tracemalloc

import numpy as np
import pytest

import bigeval
from bigeval.analyses.reliability import monte_carlo, sums
from bigeval.mme import reduced
from bigeval.simulate import Population, write_population
from tests import scenarios
from tests.reliability_twin import Errors, column, paired, rms
from tests.scenarios import AGE, ANIMAL, GROUP, MATERNAL, PERMANENT, SEX, Term, make_scenario

SIMPLE = {"y": [GROUP, SEX, AGE, ANIMAL]}
MODELS = {
    "one trait": (SIMPLE, {}),
    "traits and maternal": ({"a": [GROUP, ANIMAL, MATERNAL, Term("iid", ("dam",))], "b": [SEX, ANIMAL]}, {}),
    "random regression": ({"y": [GROUP, scenarios.CURVE, scenarios.ANIMAL_CURVE, scenarios.PERMANENT_CURVE]}, {}),
    "sire": ({"y": [GROUP, scenarios.SIRE, Term("iid", ("litter",))]}, {"weighted": True}),
    "fixed groups": ({"a": [GROUP, ANIMAL, PERMANENT], "b": [SEX, ANIMAL]}, {"group_by": ["born"]}),
    "random groups": (SIMPLE, {"group_by": ["born"], "group_type": "random", "group_variance": 0.5}),
    "no inbreeding": (SIMPLE, {"inbreeding": False}),
    "no inbreeding, fixed groups": (SIMPLE, {"inbreeding": False, "group_by": ["born"]}),
    "one level in two columns": (
        {"y": [SEX, Term("iid", ("litter",), name="pen"), Term("iid", ("neighbour",), name="pen")]},
        {},
    ),
}


def sampled(scenario, out=None, threads=1, **section):
    return bigeval.run(scenario.job(reliability={"method": "monte-carlo"} | section), out=out, threads=threads)


def misses(results, expected, value, error):
    """Return the real errors and the stated ones."""
    found = column(results, value)
    expected = {key: number for key, number in expected.items() if key in found}
    return np.subtract(*paired(found, expected)), paired(column(results, error), expected)[0]


def assert_honest(scenario, seeds=2, samples=60):
    errors = Errors(scenario)
    runs = [sampled(scenario, samples=samples, seed=seed) for seed in range(seeds)]
    inside = {key: value for key, value in errors.reliability.items() if value > 0}
    real, stated = np.hstack([misses(run, inside, "reliability", "mc_se") for run in runs])
    assert rms(real) == pytest.approx(rms(stated), rel=0.3)
    assert abs(real.mean()) < 0.5 * rms(stated)
    assert all(0 <= value <= 1 for run in runs for value in column(run, "reliability").values())
    roots = {key: np.sqrt(max(value, 0)) for key, value in errors.pev.items()}
    off, allowed = np.hstack([misses(run, roots, "se", "se_mc_se") for run in runs])
    assert np.mean(abs(off) <= 3 * allowed + 1e-6) > 0.93
    found, expected = np.hstack([paired(column(run, "pev"), errors.pev) for run in runs])
    assert np.mean(found / expected) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("name", MODELS)
def test_mc_se_agrees_with_the_real_error(name):
    traits, options = MODELS[name]
    scenario = make_scenario(traits, animals=120, records=200, **options)
    for at, row in enumerate(scenario.records):
        row["neighbour"] = row["litter"] if at % 2 else f"l{at % 12}"
    # The fixed effects all share the error of fixed groups, which takes more runs to average out.
    assert_honest(scenario, *((6, 100) if "fixed groups" in name else ()))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), [("dense", {}), ("markers", {}), ("markers", {"group_by": ["born"]})])
def test_mc_se_is_honest_in_single_step(method, options, tmp_path):
    scenario = make_scenario(SIMPLE, animals=120, records=200, **options)
    scenario.with_genotypes(tmp_path, animals=50, markers=80, method=method)
    # All animals share the groups' error, which gives their mean PEV an SD of 50% a sample.
    assert_honest(scenario, *((2, 700) if options else ()))


@pytest.mark.parametrize(
    "described", [{}, {"traits": 2, "maternal": True, "missing": 0.3}, {"heritability": 0.6, "sire_sharing": 0.05}]
)
def test_a_hundred_samples_are_within_three_points(described, tmp_path):
    job = write_population(Population(5000, **described), tmp_path)
    text = job.read_text()

    def run(section):
        job.write_text(f"{text}\n[reliability]\n{section}")
        return bigeval.run(job, threads=1).animals

    exact, estimated = run('method = "exact"'), run('method = "monte-carlo"\nsamples = 100')
    real = estimated["reliability"].to_numpy() - exact["reliability"].to_numpy()
    assert rms(real) <= 0.03
    assert rms(estimated["mc_se"].to_numpy()) == pytest.approx(rms(real), rel=0.3)
    assert abs(real.mean()) < 0.015


def test_sampled_covariances_lie_within_two_standard_errors():
    scenario = make_scenario({"a": [GROUP, SEX, AGE, ANIMAL], "b": [GROUP, ANIMAL]}, animals=120, records=200)
    errors, covered = Errors(scenario), []
    for seed in range(4):
        results = sampled(scenario, samples=100, seed=seed, covariance=["year:herd", "cov(age)"])
        se = column(results, "se")
        for row in results.table("fixed_covariance").to_pylist():
            a, b = (tuple(row[f"{name}_{side}"] for name in ("term", "level", "coefficient", "trait")) for side in "ab")
            expected = errors.covariance[errors.index[a], errors.index[b]]
            covered.append(abs(row["covariance"] - expected) <= 2 * row["mc_se"])
            assert a != b or row["covariance"] == pytest.approx(se[a] ** 2, rel=1e-5)
    assert 0.88 < np.mean(covered) < 0.995


def test_sampling_stops_at_the_target_and_listed_animals_are_exact():
    scenario = make_scenario(SIMPLE)
    results = sampled(scenario, target_se=0.03, animals=["A10"])
    summary, key = results.summary["reliability"], ("animal", "A10", 0, "y")
    assert 0.026 < summary["rms_mc_se"] <= 0.03 and summary["samples"] > 30
    assert column(results, "pev")[key] == pytest.approx(Errors(scenario).pev[key], rel=1e-8)
    assert column(results, "mc_se")[key] == 0
    capped = sampled(scenario, target_se=0.02, samples=20).summary
    assert capped["reliability"]["samples"] == 20 and any("above target_se" in text for text in capped["warnings"])


def assert_same(one, other):
    for name in ("pev", "mc_se", "se"):
        np.testing.assert_allclose(*paired(column(one, name), column(other, name)), rtol=1e-4, atol=1e-7)


def test_an_extended_run_equals_a_fresh_one(tmp_path):
    scenario = make_scenario(SIMPLE)
    fresh = sampled(scenario, samples=40, covariance=["sex"], threads=3)
    for count, earlier in ((3, None), (14, 3), (40, 14), (40, 40)):
        extended = sampled(scenario, tmp_path, samples=count, covariance=["sex"])
        assert extended.summary["counts"].get("resumed_at_sample") == earlier
    assert_same(fresh, extended)
    np.testing.assert_allclose(*(run.table("fixed_covariance")["covariance"] for run in (fresh, extended)))


def test_samples_that_the_first_release_stopped_early_are_not_used(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sums, "FORMAT", 1)
        sampled(make_scenario(SIMPLE), tmp_path, samples=10)
    assert "resumed_at_sample" not in sampled(make_scenario(SIMPLE), tmp_path, samples=10).summary["counts"]


def test_samples_of_other_inputs_or_damaged_ones_are_not_used(tmp_path):
    scenario = make_scenario(SIMPLE)

    def resumes(**section):
        return "resumed_at_sample" in sampled(scenario, tmp_path, **section).summary["counts"]

    assert not resumes(samples=12)
    assert not resumes(samples=10)
    assert not resumes(samples=10, seed=2)
    scenario.variances["genetic"] *= 2
    assert not resumes(samples=10, seed=2)
    content = bytearray((tmp_path / sums.FILE).read_bytes())
    content[-600] ^= 1
    (tmp_path / sums.FILE).write_bytes(content)
    assert not resumes(samples=10, seed=2)
    assert resumes(samples=10, seed=2)


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    scenario, original = make_scenario(SIMPLE), monte_carlo.sum_samples

    def failing(*arguments):
        if arguments[-1].start == 32:
            raise KeyboardInterrupt
        return original(*arguments)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(monte_carlo, "sum_samples", failing)
        sampled(scenario, tmp_path, target_se=0.03)
    resumed = sampled(scenario, tmp_path, target_se=0.03)
    assert resumed.summary["counts"]["resumed_at_sample"] == 32
    assert resumed.animals.equals(sampled(scenario, target_se=0.03, threads=2).animals)


@pytest.mark.parametrize("options", [{}, {"group_by": ["born"]}])
def test_absorbing_animals_without_progeny_gives_the_same_samples(options, monkeypatch):
    scenario = make_scenario(SIMPLE, animals=150, records=200, **options)
    scenario.with_single_records(keep_unknown=True)
    whole = sampled(scenario, samples=30)
    monkeypatch.setattr(reduced, "SPECIALISE_FROM", 0)
    shift, stated = misses(sampled(scenario, samples=30), column(whole, "reliability"), "reliability", "mc_se")
    assert 0 < rms(shift) < 1e-3 * rms(stated)


def test_memory_does_not_grow_with_the_samples(monkeypatch):
    # The vectors must outweigh Python's own free lists, which take some 300 kB to fill.
    scenario, peaks, original = make_scenario(SIMPLE, animals=30_000, records=100), [], monte_carlo.sample

    def measured(*arguments):
        tracemalloc.start()
        found = original(*arguments)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return found

    sampled(scenario, samples=10)
    monkeypatch.setattr(monte_carlo, "sample", measured)
    for samples in (20, 60):
        sampled(scenario, samples=samples)
    assert peaks[1] < 1.2 * peaks[0]


def test_unconverged_samples_are_not_hidden():
    section = {"method": "monte-carlo", "samples": 10}
    job = make_scenario(SIMPLE).job(reliability=section, solver={"tolerance": 0.1, "max_iterations": 3})
    with pytest.warns(RuntimeWarning, match="10 solves for \\[reliability"):
        assert not bigeval.run(job).converged
