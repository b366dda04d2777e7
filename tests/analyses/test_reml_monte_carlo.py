"""The Monte Carlo route against the exact one."""

import numpy as np
import pytest

import bigeval
from bigeval.analyses.reml import monte_carlo
from tests import scenarios as s
from tests.reml_twin import opened_likelihood

SAMPLED = {"method": "monte-carlo", "samples": 40}


def one_trait():
    return s.make_scenario({"y": [s.SEX, s.ANIMAL]}, animals=150, records=400)


def assert_within_stated_error(sampled, exact):
    assert sampled["converged"]
    for name, matrix in exact["variances"].items():
        error = np.array(sampled["reml"]["variance_mc_se"][name])
        assert (abs(np.subtract(sampled["variances"][name], matrix)) < 4 * error).all()
        assert (error < 1.6 * np.array(exact["variance_se"][name]) / sampled["reml"]["samples"] ** 0.5).all()
    assert abs(sampled["minus_2_log_l"] - exact["minus_2_log_l"]) < 4 * sampled["reml"]["minus_2_log_l_mc_se"] + 0.5


def test_sampled_gradients_are_unbiased_in_a_model_with_everything(tmp_path):
    traits = {"a": [s.GROUP, s.ANIMAL, s.MATERNAL], "b": [s.AGE, s.ANIMAL, s.PERMANENT]}
    scenario, found = s.make_scenario(traits, weighted=True, group_by=["born"]), []
    scenario.variances["residual_slopes"] = np.array([[0.3], [-0.2]])
    for method, samples in (("exact", 1), ("monte-carlo", 100)):
        job = scenario.job(reml={"method": method}, residual={"classes": "sex", "log_linear": "age"})
        with opened_likelihood(job, tmp_path) as (likelihood, _, theta):
            found.append(likelihood.evaluate(theta, samples))
    exact, sampled = found
    assert (abs(sampled.gradient - exact.gradient) < 4 * sampled.gradients.std(axis=0) / 10).all()
    np.testing.assert_allclose(sampled.information, exact.information, atol=1e-4 * abs(exact.information).max())


def test_estimates_agree_and_an_interrupted_fit_resumes(tmp_path, monkeypatch):
    job = one_trait().job(variances={}, reml=SAMPLED)
    evaluate, calls = monte_carlo.SampledLikelihood.evaluate, []

    def failing(self, theta, samples):
        calls.append(samples)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return evaluate(self, theta, samples)

    monkeypatch.setattr(monte_carlo.SampledLikelihood, "evaluate", failing)
    with pytest.raises(KeyboardInterrupt):
        bigeval.run(job, out=tmp_path, threads=1)
    sampled = bigeval.run(job, out=tmp_path, threads=2).summary
    assert sampled["counts"]["reml_resumed_at_round"] == 1
    assert (calls[0], calls[-1]) == (4, 40)
    assert_within_stated_error(sampled, bigeval.run(job | {"reml": {"method": "exact"}}, threads=1).summary)


def test_a_penalized_fit_agrees():
    job = s.make_scenario({"a": [s.SEX, s.ANIMAL], "b": [s.ANIMAL]}, animals=120, records=300).job(variances={})
    exact, sampled = (
        bigeval.run(job | {"reml": {"penalty": "log", "psi": 10} | route}, threads=1).summary
        for route in ({"method": "exact"}, SAMPLED)
    )
    assert_within_stated_error(sampled, exact)
    ours, theirs = sampled["reml"]["penalty"], exact["reml"]["penalty"]
    assert abs(ours["log_l_given_up"] - theirs["log_l_given_up"]) < 4 * ours["log_l_given_up_mc_se"] + 0.2


def test_a_variance_of_zero_is_flagged():
    scenario = one_trait()
    scenario.traits["y"] = [s.SEX, s.ANIMAL, s.Term("iid", ("litter",))]
    order = sorted(scenario.records, key=lambda row: row["y"])
    for at, row in enumerate(order):
        row["litter"] = f"l{at % 12}"  # litters more alike than chance would make them
    summary = bigeval.run(scenario.job(variances={}, reml=SAMPLED), threads=1).summary
    assert summary["converged"]
    assert summary["reml"]["boundary"] == ["litter"]


def test_the_information_holds_beside_a_singular_matrix():
    traits = {"y": [s.GROUP, s.SEX, s.ANIMAL, s.MATERNAL], "z": [s.GROUP, s.ANIMAL]}
    scenario = s.make_scenario(traits, 9, animals=200, records=500, group_by=["born"])
    sampled, exact = (
        bigeval.run(scenario.job(reml=keys)).summary
        for keys in ({"method": "monte-carlo", "samples": 50}, {"method": "exact"})
    )
    assert sampled["converged"] and sampled["reml"]["boundary"] == ["genetic"] and not sampled["reml"]["confounded"]
    gaps = np.subtract(sampled["variances"]["genetic"], exact["variances"]["genetic"])
    assert (abs(gaps) < 0.5 * np.array(exact["variance_se"]["genetic"])).all()
