"""Random regressions along their covariate."""

import numpy as np
import pytest

import bigeval
from tests.scenarios import ANIMAL, ANIMAL_CURVE, CURVE, GROUP, MATERNAL, PERMANENT_CURVE, make_scenario


def basis(days):
    return np.array([np.full(len(days), 0.5**0.5), 1.5**0.5 * (np.asarray(days) - 155) / 150])


def test_variances_and_breeding_values(tmp_path):
    scenario = make_scenario({"y": [GROUP, CURVE, ANIMAL_CURVE, MATERNAL, PERMANENT_CURVE]}, 1, records=600)
    for row in scenario.records:
        row["stage"] = "early" if row["dim"] < 102.5 else "late"
    G, P = scenario.variances["genetic"], scenario.variances["pe"]
    variances = {"genetic": G, "pe": P, "residual": {"early": 3.0, "late": 1.0}}
    sections = {"curves": {"at": [5, 77]}, "merits": {"m": {"weights": {"y": {"at": 77}}}}, "base": {"animals": ["A9"]}}
    results = bigeval.run(
        scenario.job(variances=variances, residual={"classes": "stage"}, **sections), out=tmp_path / "out"
    )
    table, at_points = results.table("curves").to_pandas(), results.table("curve_values").to_pandas()
    z = basis(table["at"])
    genetic, permanent = ((z * (matrix @ z)).sum(axis=0) for matrix in (G[:2, :2], P))
    phenotypic = genetic + permanent + G[2, 2] + G[2, :2] @ z + np.where(table["at"] < 102.5, 3, 1)
    np.testing.assert_allclose(
        table[["genetic", "other_random", "heritability"]].T, [genetic, permanent, genetic / phenotypic]
    )
    merit = results.table("merits").to_pandas().set_index("animal")["value"]
    np.testing.assert_allclose(at_points.query("at == 77").set_index("animal")["ebv"][merit.index], merit, atol=1e-9)
    assert table.query("at == 77")[["mean_ebv", "sd_ebv"]].iloc[0].tolist() == pytest.approx(
        [merit.mean(), merit.std(ddof=0)]
    )
    levels = results.animals.to_pandas().query("term == 'animal' and coefficient == 0").nlargest(5, "ebv")
    assert list(results.summary["curves"][0]["best"]) == levels["animal"].tolist()
    report = (tmp_path / "out/report.html").read_text()
    assert "Highest means of the curve" in report and ">y (coefficient 1)" not in report


@pytest.mark.parametrize("term, words", [(ANIMAL, "no genetic term has"), (ANIMAL_CURVE, "outside the range")])
def test_refusals(term, words):
    with pytest.raises(bigeval.InputError, match=words):
        bigeval.run(make_scenario({"y": [term]}).job(curves={"at": 400}))
