"""[validation] tests, in populations whose model is known to be right or wrong."""

import numpy as np
import pandas as pd
import pytest

import bigeval
from bigeval.analyses.validation.gebv_test import expected_slope
from tests.commands import told
from tests.dairy import FIRST_YEAR, MODEL, VARIANCES, dairy, values
from tests.scenarios import ANIMAL, ANIMAL_CURVE, GROUP, MATERNAL, PERMANENT, make_scenario

SECTION = {"by": "year", "after": FIRST_YEAR + 7, "tests": ["I", "II", "III"]}


def tests_of(job):
    return pd.DataFrame(bigeval.run(job).summary["validation"]["tests"]).set_index("test")


tests_of.__test__ = False


@pytest.mark.slow
def test_a_right_model_passes_and_its_standard_errors_hold():
    found = pd.concat(tests_of(dairy(seed, herds=12, bulls=5).job(validation=SECTION)) for seed in range(40))
    assert 0.9 <= (found["verdict"] == "pass").mean() < 1
    sizes = (found["estimate"] / found["se"]).pow(2).groupby("test").mean() ** 0.5
    assert sizes.between(0.72, 1.3).all(), sizes


def test_an_age_effect_that_the_model_lacks_fails():
    population = dairy(herds=100, bulls=20)
    records, wrong = population.records.eval("y = y + 0.15 * parity"), MODEL.replace(" + parity", "")
    assert set(tests_of(population.job(MODEL, records, validation=SECTION))["verdict"]) == {"pass"}
    results = bigeval.run(population.job(wrong, records, validation=SECTION))
    assert [each["verdict"] for each in results.summary["validation"]["tests"]][::2] == ["fail"] * 2
    assert "test I fails" in told(results, "validation-test-failed")[0]


def test_an_environmental_trend_that_the_model_lacks_fails():
    population = dairy(herds=100, bulls=20)
    records = population.records.eval("y = y - level + 0.1 * (year - 2000)")
    assert (
        tests_of(population.job(MODEL.replace(":year", ""), records, validation=SECTION))["verdict"][1:] == "fail"
    ).all()


def test_the_estimates_are_the_regressions_of_the_code_of_practice():
    population, sd = dairy(herds=12, bulls=5), VARIANCES["genetic"] ** 0.5
    records, section = population.records, SECTION | {"born": "born"}
    found, named = (tests_of(population.job(validation=each)) for each in (section, section | {"first": {"parity": 1}}))
    pd.testing.assert_frame_equal(found, named, atol=1e-6)
    whole, first, early = (
        values(bigeval.run(population.job(records=records.query(rows))))
        for rows in ("y > 0", "parity == 1", f"year <= {SECTION['after']}")
    )
    daughters = records.query("parity == 1 and sire != '0'")
    sires = daughters["sire"].value_counts().loc[lambda counts: counts >= 10].index
    born = population.pedigree.set_index("id")["born"][sires]
    assert found["estimate"]["I"] == pytest.approx(np.polyfit(born, (whole - first)[sires], 1)[0] / sd, abs=1e-6)
    before, every = (
        each.groupby("sire")["year"].agg(["size", "mean"])
        for each in (daughters.query(f"year <= {SECTION['after']}"), daughters)
    )
    before, k = before.query("size >= 10"), 4 / VARIANCES["genetic"] - 1
    every = every.loc[before.index]
    roots = (every["size"] / (every["size"] + k) - before["size"] / (before["size"] + k) + 0.02).to_numpy() ** -0.5
    columns = np.column_stack([every["mean"] - before["mean"], early[before.index], np.ones(len(before))])
    assert found["estimate"]["III"] == pytest.approx(
        np.linalg.lstsq(columns * roots[:, None], whole[before.index] * roots)[0][0] / sd, abs=1e-5
    )


def test_limits_are_settings():
    found = tests_of(
        dairy(herds=12, bulls=5).job(
            validation=SECTION | {"limits": {"trend_ii": 1e-9, "significance": 0.999, "trend_i": 9, "trend_iii": 9}}
        )
    )
    assert found["verdict"].tolist() == ["pass", "fail", "pass"]


def test_a_sire_model():
    population = dairy(herds=40, bulls=8)
    job = population.job(
        "herd:year + sire(sire)", population.records.query("parity == 1"), variances={"sire": 0.075, "residual": 0.925}
    )
    found = tests_of(job | {"validation": SECTION | {"tests": True}})
    assert found.index.tolist() == ["II", "III"] and (abs(found["estimate"]) < 3.5 * found["se"]).all()


@pytest.mark.parametrize(
    "traits", [{"y": [GROUP, ANIMAL, PERMANENT], "z": [GROUP, ANIMAL, MATERNAL]}, {"y": [GROUP, ANIMAL_CURVE]}]
)
def test_several_traits_groups_and_curves(traits):
    scenario = make_scenario(traits, 1, 200, 900, group_by=["born"])
    for row in scenario.records:
        row["when"] = 2000 + int((row["id"] or "A0")[1:]) // 20 + int(row["year"][1])
    found = tests_of(scenario.job(validation={"by": "when", "after": 2007, "tests": "all", "limits": {"progeny": 2}}))
    assert len(found) == 3 * len(traits) and (found["se"] > 0).all()


def genomic_job(population, copies):
    is_genotyped = ((population.pedigree["herd"] < 0) | (population.pedigree.index % 4 == 0)).to_numpy()
    job = population.job(validation=SECTION | {"tests": "gebv", "limits": {"edc": 10}}, genomic={"method": "markers"})
    job["data"]["genotypes"] = (
        pd.DataFrame(copies[is_genotyped], population.pedigree["id"][is_genotyped]).add_prefix("m").reset_index()
    )
    return job


def test_genomic_values_pass_unless_they_are_inflated():
    population = dairy(herds=100, cows=20, bulls=50, markers=200)
    job = genomic_job(population, population.copies)
    right = tests_of(job).loc["GEBV"]
    assert (
        right["verdict"] == "pass"
        and right["r2"] > right["r2_parent_average"] + 0.1
        and abs(right["estimate"] - 1) < 0.2
    )
    early = population.records["year"] <= SECTION["after"]
    job["data"]["records"] = population.records.assign(y=population.records["y"] * np.where(early, 2, 1))
    assert "the slope is" in tests_of(job).query("verdict == 'fail'")["reason"]["GEBV"]


def test_the_expected_slope_under_selective_genotyping():
    rng = np.random.default_rng(0)
    early = rng.normal(size=200_000)
    later = early + rng.normal(size=len(early))
    chosen = later > np.quantile(later, 0.3)
    slope, r2 = np.polyfit(early[chosen], later[chosen], 1)[0], np.corrcoef(early[chosen], later[chosen])[0, 1] ** 2
    assert expected_slope(later, chosen, r2) == pytest.approx(slope, abs=0.01) and slope < 0.7


@pytest.mark.parametrize(
    "section, words",
    [
        ({"tests": "GEBV"}, "needs genotypes"),
        ({"tests": "IV"}, "is not allowed"),
        ({"tests": "II", "born": "born"}, "no effect"),
    ],
)
def test_refusals(section, words):
    with pytest.raises(bigeval.InputError, match=words):
        bigeval.run(dairy(herds=2).job(validation=SECTION | section))


def test_too_few_sires_give_no_verdict():
    results = bigeval.run(dairy(herds=2, cows=3).job(validation=SECTION))
    assert {each["verdict"] for each in results.summary["validation"]["tests"]} == {"not tested"}
    assert sum("is not made" in each for each in told(results, "validation-left-out")) == 3
