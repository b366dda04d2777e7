"""-2logL, its gradient and the AI matrix against the dense definitions."""

import numpy as np
import pytest

from tests import scenarios as s
from tests.relationship.test_single_step import as_table
from tests.reml_twin import DenseLikelihood, opened_likelihood, slopes_of


def assert_matches_dense(scenario, folder, **residual):
    job = scenario.job(reml={"method": "exact"}, residual=residual)
    dense = DenseLikelihood(scenario, **residual)
    with opened_likelihood(job, folder) as (likelihood, parameters, theta):
        found = likelihood.evaluate(theta, 1)
        value_elsewhere = likelihood.values(1.3 * theta, 1)[0]

    def function(point):
        return dense(parameters.unpack(point))

    assert found.value - value_elsewhere == pytest.approx(function(theta) - function(1.3 * theta), abs=1e-7)
    if not scenario.options.get("group_by"):  # with groups, log|X' inv(V) X| depends on which column is dropped
        assert found.value == pytest.approx(function(theta), abs=1e-7)
    directions = np.random.default_rng(0).normal(size=(2, len(theta)))
    numeric = slopes_of(lambda along: function(theta + along @ directions), np.zeros(len(directions)), 1e-6)
    np.testing.assert_allclose(directions @ found.gradient, numeric, rtol=1e-5, atol=1e-5)
    P = dense.P(parameters.unpack(theta))
    working = slopes_of(lambda along: dense.V(parameters.unpack(theta + along @ directions)), np.zeros(len(directions)))
    working = working @ P @ dense.twin.y
    np.testing.assert_allclose(
        directions @ found.information @ directions.T, working @ P @ working.T, rtol=1e-6, atol=1e-5
    )


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 6])
def test_random_models(seed, tmp_path):
    assert_matches_dense(s.random_scenario(seed), tmp_path)


@pytest.mark.parametrize("options", s.PEDIGREE_OPTIONS[6:])
def test_parent_groups(options, tmp_path):
    traits = {"a": [s.SEX, s.ANIMAL, s.MATERNAL], "b": [s.ANIMAL]}
    assert_matches_dense(s.make_scenario(traits, animals=40, records=60, **options), tmp_path)


@pytest.mark.parametrize(
    "residual", [{"classes": "parity"}, {"log_linear": ["dim"]}, {"classes": "parity", "log_linear": ["dim"]}]
)
def test_heterogeneous_residuals(residual, tmp_path):
    scenario = s.make_scenario(
        {"a": [s.GROUP, s.ANIMAL], "b": [s.AGE, s.ANIMAL]}, animals=40, records=60, weighted=True
    )
    for row in scenario.records:
        row["dim"] /= 100
    if "log_linear" in residual:
        scenario.variances["residual_slopes"] = np.array([[0.3], [-0.2]])
    assert_matches_dense(scenario, tmp_path, **residual)


def test_zero_covariances_keep_their_gradient(tmp_path):
    scenario = s.make_scenario({"a": [s.GROUP, s.ANIMAL], "b": [s.SEX, s.ANIMAL, s.PERMANENT]}, animals=150, records=70)
    scenario.variances = {name: np.diag(matrix.diagonal()) for name, matrix in scenario.variances.items()}
    assert_matches_dense(scenario, tmp_path)


@pytest.mark.parametrize("route", ["dense", "markers"])
def test_single_step(route, tmp_path):
    scenario = s.make_scenario({"a": [s.SEX, s.ANIMAL], "b": [s.ANIMAL]}, animals=40, records=60)
    scenario.with_genotypes(tmp_path, method=route)
    if route == "dense":
        assert_matches_dense(scenario, tmp_path / "exact")
    dense = DenseLikelihood(scenario)
    with opened_likelihood(scenario.job(reml={"method": "monte-carlo"}), tmp_path) as (likelihood, parameters, theta):
        sampled, values = likelihood.evaluate(theta, 30), likelihood.values(theta, 12)
    gradient = slopes_of(lambda point: dense(parameters.unpack(point)), theta)
    assert (abs(sampled.gradient - gradient) < 4 * sampled.gradients.std(axis=0) / 30**0.5).all()
    assert abs(values.mean() - dense(scenario.variances)) < 4 * values.std() / 12**0.5


def test_a_given_matrix(tmp_path):
    scenario = s.make_scenario({"a": [s.SEX, s.Term("iid", ("litter",))]}, animals=40, records=60)
    dense = DenseLikelihood(scenario)
    litters = [key[1] for key in dense.twin.random_keys]
    dense.twin.structures["litter"] = matrix = s.covariance(np.random.default_rng(0), len(litters))
    given = {"litter": {"file": as_table(litters, matrix)}}
    with opened_likelihood(scenario.job(reml={}, relationships=given), tmp_path) as (likelihood, parameters, theta):
        found = likelihood.evaluate(theta, 1)
    assert found.value == pytest.approx(dense(scenario.variances))
    np.testing.assert_allclose(
        found.gradient, slopes_of(lambda point: dense(parameters.unpack(point)), theta), rtol=1e-5
    )
