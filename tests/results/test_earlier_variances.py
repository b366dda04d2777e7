"""[variances] from and [solver] start_from check the run that they are given."""

import json

import pytest

import bigeval
from tests import scenarios as s
from tests.commands import told

pytestmark = pytest.mark.filterwarnings("ignore:.*NOT CONVERGED")
TERMS = [s.SEX, s.ANIMAL, s.PERMANENT]


def run(terms=TERMS, factor=1, out=None, **sections):
    scenario = s.make_scenario({"y": terms})
    for row in scenario.records:
        row["y"] *= factor
    return bigeval.run(scenario.job(**sections), out=out, threads=1)


def new_warnings(results):
    codes = {each["code"] for each in results.summary["findings"] if each["level"] == "warning"}
    return codes - {"records-left-out", "level-unknown", "no-permanent-environment"}


@pytest.fixture(scope="module")
def estimated(tmp_path_factory):
    return str(run(out=tmp_path_factory.mktemp("estimated"), reml={}).folder)


def test_estimates_of_the_same_model_pass(estimated):
    assert not new_warnings(run(variances={"from": estimated}, solver={"start_from": estimated}))


@pytest.mark.parametrize("rounds", [0, 1])
def test_unfinished_estimates_are_doubted_however_often_they_are_handed_on(rounds, tmp_path):
    run(out=tmp_path / "0", reml={"max_rounds": rounds})
    for step in (1, 2):
        results = run(out=tmp_path / str(step), variances={"from": tmp_path / str(step - 1)})
        assert new_warnings(results) == {"variances-not-estimates"}
    assert "variances-not-estimates" not in new_warnings(run(variances={"from": tmp_path / "0"}, reml={}))


def test_variances_of_another_model_or_unit(estimated):
    assert "had iid(id):y" in told(run(TERMS[:2], variances={"from": estimated}), "variances-of-another-model")[0]
    assert "one unit" in told(run(factor=1000, variances={"from": estimated}), "variances-of-another-model")[0]


def test_a_source_that_gives_nothing(estimated):
    variances = {"from": estimated, "genetic": 1, "pe": 1, "residual": 1}
    assert new_warnings(run(variances=variances)) == {"key-without-effect"}


@pytest.mark.parametrize(
    "damage",
    [
        lambda summary: [],
        lambda summary: summary | {"variances": {"genetic": "x"}},
        lambda summary: summary | {"variances": summary["variances"] | {"genetic": [[None]]}},
        lambda summary: summary | {"variances": summary["variances"] | {"genetic": [[-1.0]]}},
        lambda summary: summary | {"variance_labels": {"genetic": ["animal:y", "animal:z"]}},
        lambda summary: summary | {"format": 99},
    ],
)
def test_a_damaged_summary_is_refused(damage, estimated, tmp_path):
    with open(f"{estimated}/summary.json") as file:
        (tmp_path / "summary.json").write_text(json.dumps(damage(json.load(file))))
    with pytest.raises(bigeval.InputError):
        run(variances={"from": tmp_path})


def test_starting_values_that_are_unfinished_or_in_another_unit(tmp_path):
    run(out=tmp_path / "short", solver={"max_iterations": 1})
    assert new_warnings(run(solver={"start_from": str(tmp_path / "short")})) == {"earlier-not-converged"}
    run(out=tmp_path / "grams", factor=1e6)
    results = run(solver={"start_from": str(tmp_path / "grams")})
    assert new_warnings(results) == {"start-implausible"}
    assert results.animals["ebv"].to_pylist() == pytest.approx(run().animals["ebv"].to_pylist(), abs=1e-6)
