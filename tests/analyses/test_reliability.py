"""Exact reliabilities against their dense definitions and published values, and the keys of the section."""

import json

import numpy as np
import pytest

import bigeval
from bigeval.errors import InputError
from tests.reliability_twin import Errors, column, paired
from tests.scenarios import AGE, ANIMAL, GROUP, MATERNAL, PEDIGREE_OPTIONS, SEX, make_scenario, random_scenario
from tests.twin import Twin


def assert_block_is_exact(results, errors):
    rows = results.table("fixed_covariance").to_pylist()
    for row in rows:
        a, b = (tuple(row[f"{name}_{side}"] for name in ("term", "level", "coefficient", "trait")) for side in "ab")
        if errors.undetermined & {a, b}:
            assert row["covariance"] is None
        else:
            assert row["covariance"] == pytest.approx(errors.covariance[errors.index[a], errors.index[b]], abs=1e-8)
            assert row["mc_se"] == 0
    return len(rows)


@pytest.mark.parametrize("seed", range(16))
def test_exact_values_equal_the_dense_definitions(seed):
    scenario = random_scenario(seed)
    terms = list({term.text for terms in scenario.traits.values() for term in terms if term.kind == "fixed"})
    results = bigeval.run(scenario.job(reliability={"covariance": terms}))
    errors = Errors(scenario)
    assert results.summary["reliability"] == {"method": "exact"}
    variances = {key: se**2 for key, se in column(results, "se").items()} | column(results, "pev")
    assert {key[0][:3] for key in errors.pev.keys() - variances.keys()} <= {"iid"}
    np.testing.assert_allclose(*paired(variances, errors.pev), rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(*paired(column(results, "reliability"), errors.reliability), atol=1e-8)
    assert set(column(results, "mc_se").values()) == set(column(results, "se_mc_se").values()) == {0.0}
    assert results.animals["reliability"].null_count == 0
    assert ("reliability_within" in results.animals.column_names) == (
        len(results.animals) > 0 and "group_by" in scenario.options and "group_type" not in scenario.options
    )
    for row in results.animals.to_pylist() if "reliability_within" in results.animals.column_names else ():
        _, within, variance = errors.of_function({(row["term"], row["animal"], row["coefficient"], row["trait"]): 1})
        assert row["reliability_within"] == pytest.approx(1 - within / variance, abs=1e-8)
    assert all((row["se"] is None) != row["estimable"] for row in results.effects.to_pylist())
    if terms:
        levels = sum(row["term"] in terms for row in results.effects.to_pylist())
        assert assert_block_is_exact(results, errors) == levels * (levels + 1) // 2


@pytest.mark.parametrize("options", PEDIGREE_OPTIONS[1:])
def test_listed_animals_and_terms_are_exact_without_a_factor(options):
    scenario = make_scenario({"a": [GROUP, SEX, AGE, ANIMAL, MATERNAL], "b": [SEX, ANIMAL]}, **options)
    section = {"samples": 0, "animals": ["A3", "A40", "A3"], "covariance": ["sex", "cov(age)"]}
    results = bigeval.run(scenario.job(reliability=section, solver={"method": "iterative", "tolerance": 1e-11}))
    errors = Errors(scenario)
    found = column(results, "pev")
    assert len(found) == 6 and {key[1] for key in found} == {"A3", "A40"}
    np.testing.assert_allclose(*paired(found, errors.pev), rtol=1e-8)
    np.testing.assert_allclose(*paired(column(results, "reliability"), errors.reliability), atol=1e-8)
    assert assert_block_is_exact(results, errors) == 15


@pytest.mark.parametrize("options", [{}, {"group_by": ["born"]}])
def test_single_step_is_exact_on_either_route(options, tmp_path):
    scenario = make_scenario({"a": [GROUP, ANIMAL], "b": [SEX, ANIMAL]}, **options)
    errors = Errors(scenario.with_genotypes(tmp_path, method="dense"))
    listed = {"samples": 0, "animals": [next(iter(scenario.genotypes)), "A0", "A59"]}
    for method, section, count in (("dense", {}, 120), ("markers", listed, 6)):
        results = bigeval.run(scenario.with_genotypes(tmp_path, method=method).job(reliability=section))
        assert len(results.animals) - results.animals["pev"].null_count == count
        np.testing.assert_allclose(*paired(column(results, "pev"), errors.pev), rtol=1e-8)
        np.testing.assert_allclose(*paired(column(results, "reliability"), errors.reliability), atol=1e-8)
    with pytest.raises(InputError, match="marker effects"):
        bigeval.run(scenario.job(reliability={"method": "exact"}))


def test_a_given_matrix_is_as_good_as_the_pedigree(tmp_path):
    scenario = make_scenario({"y": [GROUP, ANIMAL]})
    twin, errors = Twin(scenario), Errors(scenario)
    pairs = [(a, b, twin.A[i, j]) for i, a in enumerate(twin.animals) for j, b in enumerate(twin.animals[: i + 1])]
    (tmp_path / "a.csv").write_text("row,column,value\n" + "".join(f"{a},{b},{value}\n" for a, b, value in pairs))
    job = scenario.job(relationships={"genetic": {"file": str(tmp_path / "a.csv")}})
    del job["data"]["pedigree"], job["pedigree"]
    exact, sampled = (bigeval.run(job | {"reliability": section}) for section in ({}, {"samples": 100}))
    assert len(column(exact, "pev")) == 60
    np.testing.assert_allclose(*paired(column(exact, "reliability"), errors.reliability), atol=1e-8)
    real = np.subtract(*paired(column(sampled, "reliability"), errors.reliability))
    assert np.mean(real**2) ** 0.5 == pytest.approx(sampled.summary["reliability"]["rms_mc_se"], rel=0.4)


def mrode(shared_data, name, traits, variances):
    folder = shared_data / "mrode-examples"
    analyses = json.loads((folder / "expected.json").read_text())["analyses"]
    published = next(analysis for analysis in analyses if analysis["name"] == name)
    job = {
        "data": {"records": str(folder / published["data"]), "pedigree": str(folder / published["pedigree"])},
        "format": {"records": {"columns": published["columns"].split()}},
        "traits": dict.fromkeys(traits, "sex + animal(animal)"),
        "variances": variances,
        "reliability": {"method": "exact"},
    }
    return bigeval.run(job), published


def test_mrode_animal_model(shared_data):
    results, published = mrode(shared_data, "animal", ["wwg"], {"genetic": 20.0, "residual": 40.0})
    se, pev = column(results, "se"), column(results, "pev")
    for _, effect, level, _, expected in published["solutions"]:
        found = se["sex", str(level), 0, "wwg"] if effect == 1 else pev["animal", str(level), 0, "wwg"] ** 0.5
        assert found == pytest.approx(expected, abs=1e-6)


def test_mrode_two_traits(shared_data):
    variances = {"genetic": [[20.0, 18.0], [18.0, 40.0]], "residual": [[40.0, 11.0], [11.0, 30.0]]}
    results, published = mrode(shared_data, "two_trait", ["wwg", "pwg"], variances)
    for name, accuracy in (("pev", 0.003), ("reliability", 0.001)):
        values = column(results, name)
        found = [[values["animal", str(animal), 0, trait] for trait in ("wwg", "pwg")] for animal in range(1, 9)]
        np.testing.assert_allclose(found, published[name], atol=accuracy)


def test_fixed_groups_that_outweigh_the_records_are_counted():
    scenario = make_scenario({"y": [GROUP, ANIMAL]}, records=60, group_by=["born"], group_by_parent=True)
    summary = bigeval.run(scenario.job(reliability={})).summary
    assert summary["counts"]["reliabilities_raised_to_zero"] == list(Errors(scenario).reliability.values()).count(0) > 6
    assert any("given as 0" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"method": "exact", "samples": 100}, "samples: this has no effect"),
        ({"method": "exact", "animals": ["A1"]}, "animals: this has no effect"),
        ({"samples": 1}, "no standard error"),
        ({"samples": 0}, "nothing to compute"),
        ({"samples": 0, "animals": ["A1"], "seed": 3}, "seed: this has no effect"),
        ({"animals": ["A1", "B7"]}, "have 'B7'"),
        ({"covariance": ["sexx"]}, "Did you mean 'sex'"),
        ({"covariance": ["animal(id)"]}, "not a fixed term"),
        ({"covariance": ["cov(age"]}, "covariance: the brackets"),
        ({"target_se": 0}, "target_se"),
        ({"method": "approximate", "samples": 32}, "samples: this has no effect"),
        ({"method": "approximate", "target_se": 0.02}, "target_se: this has no effect"),
        ({"method": "calibrated", "samples": 0, "animals": ["A1"]}, "nothing calibrates"),
    ],
)
def test_bad_keys_are_refused(section, message):
    with pytest.raises(InputError, match=message):
        bigeval.run(make_scenario({"y": [SEX, ANIMAL]}).job(reliability=section))
