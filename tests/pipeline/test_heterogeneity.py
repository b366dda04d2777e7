"""[residual] adjust_by, in populations whose variances are known."""

import numpy as np
import pytest

import bigeval
from tests.commands import told
from tests.dairy import MODEL, dairy, values
from tests.scenarios import random_scenario


def uneven(population):
    """Every other herd has four times the variance. The parities differ alike everywhere."""
    records = population.records
    return records.assign(
        y=records["level"]
        + 2 * records["parity"]
        + (records["y"] - records["level"]) * np.where(records["herd"] % 2, 2, 1) / 2.5**0.5
    )


def top_share_and_accuracy(population, results):
    cows = population.pedigree.query("herd >= 0").set_index("id").assign(ebv=values(results))
    within = cows[["ebv", "true"]] - cows.groupby("born")[["ebv", "true"]].transform("mean")
    return (cows.loc[within["ebv"].nlargest(len(cows) // 100).index, "herd"] % 2 == 0).mean(), within.corr().iloc[0, 1]


@pytest.mark.parametrize("by", ["herd", "herd:year"])
def test_variable_herds_no_longer_fill_the_top_list(by):
    population = dairy(herds=100, cows=15)
    plain, adjusted = (
        bigeval.run(population.job(records=uneven(population), residual=each)) for each in ({}, {"adjust_by": by})
    )
    (before, accuracy), (after, better) = (top_share_and_accuracy(population, each) for each in (plain, adjusted))
    assert before > 0.85 and abs(after - 0.5) < (before - 0.5) / 3 and better > accuracy + 0.01
    factors = adjusted.table("variance_factors").to_pandas()
    means = factors.groupby(factors["level"].str.split(":").str[0].astype(int) % 2)["factor"].mean()
    assert means[1] / means[0] == pytest.approx(4, rel=0.25) and factors["records"].sum() == len(population.records)


@pytest.mark.parametrize("cows, by", [(2, "herd:year"), (2, "herd"), (30, "herd:year")])
def test_equal_variances_are_left_nearly_alone(cows, by):
    results = bigeval.run(dairy(herds=60, cows=cows, bulls=40).job(residual={"adjust_by": by}))
    assert results.table("variance_factors").to_pandas()["factor"].std() < 0.06  # unshrunk, 0.15 to 0.7


def test_the_job_is_that_of_the_scaled_deviations():
    population = dairy(herds=6, cows=5, years=5)
    records, model = uneven(population).eval("y = y - 2 * parity"), MODEL.replace(" + parity", "")
    records["class"] = records["herd"].mask(records["herd"] == 6).astype("Int64")
    adjusted = bigeval.run(population.job(model, records, residual={"adjust_by": "class"}))
    factors = adjusted.table("variance_factors").to_pandas().astype({"level": int}).set_index("level")["factor"]
    means = records.groupby(["herd", "year"])["y"].transform("mean")
    scaled = records.assign(y=means + (records["y"] - means) / records["herd"].map(factors).fillna(1) ** 0.5)
    np.testing.assert_allclose(values(adjusted), values(bigeval.run(population.job(model, scaled))), atol=1e-5)
    assert factors.max() > 1.1 and "kept unadjusted" in told(adjusted, "level-unknown")[0]


@pytest.mark.parametrize("seed", range(10))
def test_the_most_variable_class_is_found_in_any_model(seed):
    scenario = random_scenario(seed)
    for row in scenario.records:
        row |= {
            name: row[name] + np.sin(1e4 * row["dim"]) * 9
            for name in scenario.traits
            if row[name] and row["herd"] == "h1"
        }
    factors = bigeval.run(scenario.job(residual={"adjust_by": "herd"})).table("variance_factors").to_pandas()
    assert set(factors.loc[factors.groupby("trait")["factor"].idxmax(), "level"]) == {"h1"}
