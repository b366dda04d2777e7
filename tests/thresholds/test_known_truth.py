"""Threshold models on simulated families, and their REML against its dense definition."""

import numpy as np
import pytest

import bigeval
from tests.commands import told
from tests.liabilities import Families, ratio
from tests.scenarios import ANIMAL, GROUP, SEX, make_scenario
from tests.threshold_twin import assert_at_the_mode, into_categories, threshold_job

EXACT = {"method": "exact"}
SIRE = {"sire": 0.075 / 0.925}


def test_more_accurate_than_a_linear_model_where_herds_differ():
    families = Families(3000, 30, 0, cumulative=(0.8, 0.95), herds=300, herd_sd=1.0)
    fits = [
        bigeval.run(families.job("herd + sire(sire)", variances=SIRE)),
        bigeval.run(families.job("herd + sire(sire)", linear=True, reml={})),
    ]
    threshold, linear = (np.corrcoef(families.of_sires(fit.animals, "ebv").T, families.merits)[0, 1] for fit in fits)
    assert threshold > linear + 0.01


@pytest.mark.parametrize(("model", "variances"), [("sire(sire)", SIRE), ("animal(id)", {"genetic": 0.3 / 0.7})])
def test_predicted_shares_are_those_of_later_progeny(model, variances):
    families = Families(400, 150, 1, cumulative=(0.7, 0.9), herds=200, herd_sd=0.5)
    results = bigeval.run(families.job(f"herd + {model}", variances=variances))
    predicted = families.of_sires(results.table("probabilities"), "probability")
    for sires in np.split(np.argsort(predicted[:, 0]), 4):
        later = families.calves(np.repeat(sires, 2000), np.resize(families.records["herd"], 200_000))
        assert predicted[sires].mean(axis=0) == pytest.approx(np.bincount(later["score"])[1:] / len(later), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "monte-carlo"])
def test_a_sire_model_recovers_the_heritability_on_both_scales(method):
    families = Families(4000, 50, 2)
    results = bigeval.run(families.job("sire(sire)", reml={"method": method}))
    assert results.converged and not told(results, "reml-threshold-biased")
    assert ratio(results, "heritability")["estimate"] == pytest.approx(0.3, rel=0.1)
    linear = ratio(bigeval.run(families.job("sire(sire)", linear=True, reml={})), "heritability")
    assert ratio(results, "observed heritability")["estimate"] == pytest.approx(linear["estimate"], rel=0.1)
    assert ratio(results, "observed heritability")["se"] == pytest.approx(linear["se"], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "monte-carlo"])
def test_covariances_with_a_linear_trait_are_recovered(method):
    families = Families(1000, 50, 3, cumulative=(0.6, 0.9))
    families.records["weight"] += np.repeat(families.merits, 50)
    families.records.loc[::7, "weight"] = families.records.loc[::5, "score"] = None
    job = families.job("sire(sire)", reml={"method": method})
    job["traits"]["weight"] = "sire(sire)"
    results = bigeval.run(job)
    job["traits"] = {"liability": "sire(sire)", "weight": "sire(sire)"}
    seen = {name: np.array(each) for name, each in bigeval.run(job | {"reml": {}}).summary["variances"].items()}
    unit = np.array([seen["residual"][0, 0] ** -0.5, 1])
    assert results.converged
    for name, matrix in seen.items():
        error = np.array(results.summary["variances"][name]) - matrix * np.outer(unit, unit)
        assert (abs(error) <= 2.5 * np.nan_to_num(np.array(results.summary["variance_se"][name], float)) + 1e-12).all()


def test_an_animal_model_is_warned_of_its_bias():
    results = bigeval.run(Families(100, 50, 4).job("animal(id)", reml=EXACT))
    assert "animal(id) has 0.2" in told(results, "reml-threshold-biased")[0]
    assert results.converged and ratio(results, "heritability")["estimate"] < 0.2


def test_the_estimates_are_the_fixed_point_of_harville_and_mee():
    """Each variance is the mean of its effects' squares and error variances, which is 1 for whitened effects."""
    traits = {"ease": [GROUP, SEX, ANIMAL], "weight": [GROUP, ANIMAL]}
    scenario = into_categories(make_scenario(traits, 1, records=300), {"ease": 3})
    results = bigeval.run(threshold_job(scenario, reml=EXACT | {"tolerance": 1e-6}))
    scenario.variances = {name: np.array(matrix) for name, matrix in results.summary["variances"].items()}
    twin = assert_at_the_mode(scenario, results)
    theta, random = twin.mode(), np.flatnonzero(twin.is_random)
    squares = (np.outer(theta, theta) + twin.covariance(theta, thresholds_known=True))[np.ix_(random, random)]
    whiten = np.linalg.inv(twin.to_effects[len(twin.twin.fixed_keys) :, random][: len(random)])
    for change in ([[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]):
        direction = whiten @ twin.twin.G({"genetic": np.array(change, float)}) @ whiten.T
        assert np.sum(direction * (squares - np.eye(len(random)))) == pytest.approx(0, abs=1e-4)


def test_a_part_of_the_records_and_two_threshold_traits():
    traits = {"ease": [SEX, ANIMAL], "alive": [SEX, ANIMAL]}
    scenario = into_categories(make_scenario(traits, 2, records=400), {"ease": 3, "alive": 2})
    part = bigeval.run(threshold_job(scenario, reml=EXACT | {"where": {"herd": ["h0", "h1"]}}))
    assert part.summary["variances"]["residual"] == [[1, 0], [0, 1]]
    scenario.records = [row for row in scenario.records if row["herd"] != "h2"]
    alone = bigeval.run(threshold_job(scenario, reml=EXACT))
    assert np.array(part.summary["variances"]["genetic"]) == pytest.approx(
        np.array(alone.summary["variances"]["genetic"]), abs=1e-4
    )
    with pytest.raises(bigeval.InputError, match="working records"):
        bigeval.likelihood_ratio_test(part, alone)
