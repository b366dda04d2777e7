"""Fixed classes that are iterated on, not factored: the same answers, and the same confounding."""

import numpy as np
import pandas as pd
import pytest

import bigeval
from bigeval.mme import absorption
from tests.commands import told
from tests.engines import opened_study
from tests.inference.test_log_determinant import assert_unbiased
from tests.mme.test_against_dense import TIGHT, assert_matches_twin
from tests.mme.test_parent_groups import crossbreds, evaluate
from tests.scenarios import AGE, ANIMAL, ANIMAL_CURVE, GROUP, SEX, Term, make_scenario, random_scenario
from tests.twin import Twin, by_key

PARITY, LITTER = Term("fixed", ("parity",)), Term("fixed", ("litter",))


@pytest.fixture
def nothing_more_absorbed(monkeypatch):
    monkeypatch.setattr(absorption, "_ALWAYS_ABSORBED", 0)
    monkeypatch.setattr(absorption, "_PER_EQUATION", 0)


@pytest.mark.usefixtures("nothing_more_absorbed")
@pytest.mark.parametrize("seed", range(60))
def test_random_models(seed):
    scenario, method = random_scenario(seed), "direct" if seed % 6 == 5 else "iterative"
    assert_matches_twin(scenario, bigeval.run(scenario.job(solver=TIGHT | {"method": method})))


@pytest.mark.usefixtures("nothing_more_absorbed")
@pytest.mark.parametrize("seed", range(12))
def test_sparse_crossed_classes(seed):
    nested = Term("fixed", ("herd", "parity"))
    traits = {"a": [GROUP, LITTER, nested, SEX, ANIMAL], "b": [GROUP, LITTER, AGE, ANIMAL]}
    scenario = make_scenario(traits, seed, records=30 + 5 * seed, **{"group_by": ["born"]} if seed % 2 else {})
    assert_matches_twin(scenario, bigeval.run(scenario.job(solver=TIGHT | {"method": "iterative"})))


@pytest.mark.usefixtures("nothing_more_absorbed")
@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("seed", range(4))
def test_confounding_does_not_depend_on_the_unit(seed, unit):
    terms = [GROUP, LITTER, Term("fixed", ("herd", "parity")), ANIMAL]
    scenario = make_scenario({"y": terms}, seed, records=60, **{"group_by": ["born"]} if seed % 2 else {})
    expected = bigeval.run(scenario.job()).effects["estimable"]
    for row in scenario.records:
        row["y"] *= unit
    scenario.variances = {name: matrix * unit**2 for name, matrix in scenario.variances.items()}
    assert bigeval.run(scenario.job()).effects["estimable"] == expected and not all(expected.to_pylist())


@pytest.mark.usefixtures("nothing_more_absorbed")
@pytest.mark.parametrize("seed", range(4))
def test_regressions_in_iterated_classes(seed):
    """One carries the common slope, against which the groups' slopes are measured. Some have too few records."""
    curve = [GROUP, Term("fixed", ("parity",), "legendre", "dim", 1), ANIMAL_CURVE]
    sparse = [Term("fixed", ("herd", "year", "sex")), LITTER, Term("fixed", ("litter",), "cov", "age", 1), ANIMAL]
    scenario = make_scenario({"y": curve}, seed, group_by=["born"])
    assert_matches_twin(scenario, bigeval.run(scenario.job(solver=TIGHT | {"method": "iterative"})))
    scenario = make_scenario({"y": sparse}, seed)
    scenario.records[0] |= {"litter": "alone", "age": 5.0}
    assert_matches_twin(scenario, bigeval.run(scenario.job(solver=TIGHT | {"method": "iterative"})))


@pytest.mark.usefixtures("nothing_more_absorbed")
def test_a_direction_that_is_only_weak_is_not_dropped(monkeypatch):
    monkeypatch.setattr("bigeval.mme.dependencies._SOLVED", 1e-2)
    scenario = make_scenario({"y": [GROUP, LITTER, PARITY, ANIMAL]})
    results = bigeval.run(scenario.job(solver=TIGHT | {"method": "iterative"}))
    assert by_key(results) == pytest.approx(Twin(scenario).solve()[0], abs=1e-6)
    assert told(results, "effects-nearly-confounded")


def test_the_likelihood_and_the_errors_do_not_depend_on_what_is_absorbed(request, tmp_path):
    scenario = make_scenario({name: [GROUP, PARITY, SEX, ANIMAL] for name in "ab"}, group_by=["born"])
    job = scenario.job(reml={"method": "exact", "max_rounds": 0}, reliability={"method": "exact"})
    absorbed = bigeval.run(job)
    request.getfixturevalue("nothing_more_absorbed")
    iterated = bigeval.run(job)
    assert iterated.summary["minus_2_log_l"] == pytest.approx(absorbed.summary["minus_2_log_l"])
    np.testing.assert_allclose(iterated.effects["se"], absorbed.effects["se"], rtol=1e-6)
    assert assert_unbiased(scenario.job(), tmp_path).fixed.iterated


@pytest.mark.usefixtures("nothing_more_absorbed")
def test_a_search_for_confounding_that_runs_out_of_rounds_says_so(monkeypatch):
    monkeypatch.setattr("bigeval.mme.dependencies._MOST_ROUNDS", 1)
    results = bigeval.run(make_scenario({"y": [GROUP, LITTER, PARITY, ANIMAL]}).job())
    assert "could not be settled" in told(results, "effects-nearly-confounded")[0]


def crossed(size, levels):
    """Herds hold their own seasons and parities. Technicians and days cross everything, but in two regions apart."""
    rng = np.random.default_rng(0)
    herd = rng.integers(levels // 10, size=size)
    region = herd % 2 * levels
    classes = {"season": 20, "parity": 4, "technician": levels // 2, "day": levels // 2}
    records = pd.DataFrame({name: rng.integers(count, size=size) for name, count in classes.items()})
    records[["technician", "day"]] += region[:, None]
    records = records.assign(herd=herd, litter=rng.integers(50, size=size), y=rng.normal(size=size))
    return {"data": {"records": records}, "variances": {"litter": 0.1, "residual": 1.0}}


@pytest.mark.parametrize("levels", [100, 6000])
def test_confounding_is_found_among_large_classes(levels, request, tmp_path):
    if levels < 1000:
        request.getfixturevalue("nothing_more_absorbed")
    job = crossed(30 * levels, levels) | {"traits": {"y": "herd:season + herd:parity + technician + day + iid(litter)"}}
    with opened_study(job | {"solver": {"method": "iterative"}}, tmp_path) as study:
        equations = study.equations()
        assert study.problem.absorption.nonzeros < 50 * equations.fixed_size and equations.fixed.iterated
        # Beyond the references: a parity in every herd but one, and a technician and a day in the second region.
        assert equations.fixed.aliased.sum() == levels // 10 - 1 + 2
        assert equations.solve().converged


@pytest.mark.usefixtures("nothing_more_absorbed")
@pytest.mark.parametrize("size", [500, 20_000])
@pytest.mark.parametrize("is_confounded", [True, False])
def test_a_group_that_is_confounded_with_an_iterated_class(size, is_confounded):
    pedigree, records = crossbreds(size)
    records["breed"] = records["share"] if is_confounded else records["share"].to_numpy()[::-1]
    results = evaluate(pedigree, records[records["share"] % 0.25 == 0], "herd + breed + animal(id)")
    assert results.converged and bool(told(results, "groups-confounded")) == is_confounded
