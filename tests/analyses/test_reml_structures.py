"""REML with structured matrices, against the dense likelihood and published fits."""

import json

import numpy as np
import pytest

import bigeval
from tests.commands import told
from tests.mme.test_against_dense import assert_matches_twin
from tests.pipeline.test_used_folder import edited
from tests.reml_twin import DenseLikelihood, opened_likelihood, slopes_of
from tests.scenarios import ANIMAL, ANIMAL_CURVE, GROUP, MATERNAL, PERMANENT, PERMANENT_CURVE, SEX, make_scenario

PLAIN = {name: [GROUP, ANIMAL] for name in "abc"}
MIXED = {"a": [GROUP, SEX, ANIMAL, MATERNAL, PERMANENT], "b": [GROUP, ANIMAL, PERMANENT], "c": [SEX, ANIMAL]}
CURVES = {name: [GROUP, ANIMAL_CURVE, PERMANENT_CURVE] for name in "ab"}
CASES = {
    "identity": (PLAIN, {}, {"genetic": "identity", "residual": "cs"}),
    "cs": (MIXED, {}, {"genetic": "cs", "pe": "diagonal", "residual": "identity"}),
    "fa": (MIXED, {"group_by": ["born"]}, {"genetic": "fa1", "residual": "fa1"}),
    "rr": (PLAIN, {}, {"genetic": "rr2"}),
    "rr, weights": (MIXED, {"weighted": True}, {"genetic": "rr2", "pe": "rr1"}),
    "rr, fixed groups": (MIXED, {"group_by": ["born"]}, {"genetic": "rr2"}),
    "rr, random groups": (
        PLAIN,
        {"group_by": ["born"], "group_type": "random", "group_variance": 2},
        {"genetic": "rr1"},
    ),
    "rr beside fixed groups": (MIXED, {"group_by": ["born"]}, {"pe": "rr1"}),
    "rr, curves": (CURVES, {}, {"genetic": "rr2", "pe": "rr3"}),
    "rr, dense": (PLAIN, {"group_by": ["born"]}, {"genetic": "rr2"}),
    "rr, markers": (PLAIN, {}, {"genetic": "rr2"}),
}


def job_of(case, folder, **reml):
    traits, options, structure = CASES[case]
    scenario = make_scenario(traits, **options)
    if (route := case.split()[-1]) in ("dense", "markers"):
        scenario.with_genotypes(folder, method=route)
    return scenario, scenario.job(reml={"structure": structure} | reml)


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CASES if "markers" not in case])
def test_exact_derivatives(case, tmp_path):
    scenario, job = job_of(case, tmp_path, method="exact")
    dense = DenseLikelihood(scenario)
    with opened_likelihood(job, tmp_path) as (likelihood, parameters, theta):
        found = likelihood.evaluate(theta, 1)
    assert found.value == pytest.approx(dense(parameters.unpack(theta)), abs=1e-6)
    assert found.gradient == pytest.approx(
        slopes_of(lambda at: dense(parameters.unpack(at)), theta), abs=1e-4, rel=1e-5
    )
    P = dense.P(parameters.unpack(theta))
    working = slopes_of(lambda at: dense.V(parameters.unpack(at)) @ (P @ dense.twin.y), theta)
    np.testing.assert_allclose(found.information, working @ P @ working.T, atol=1e-4, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_sampled_derivatives(case, tmp_path):
    scenario, job = job_of(case, tmp_path, method="monte-carlo", samples=200)
    dense = DenseLikelihood(scenario)
    with opened_likelihood(job, tmp_path) as (likelihood, parameters, theta):
        found, values = likelihood.evaluate(theta, 200), likelihood.values(theta, 64)
    assert values.mean() == pytest.approx(dense(parameters.unpack(theta)), abs=4 * values.std() / 8)
    errors = found.gradient - slopes_of(lambda at: dense(parameters.unpack(at)), theta)
    assert (abs(errors) < 4 * found.gradients.std(axis=0) / np.sqrt(200)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "method"),
    [*((case, "exact") for case in ("cs", "fa", "rr", "rr, fixed groups", "rr, curves")), ("rr", "monte-carlo")],
)
def test_fits_end_at_a_maximum_and_the_evaluation_follows(case, method, tmp_path):
    scenario, job = job_of(case, tmp_path, method=method)
    results, dense = bigeval.run(job), DenseLikelihood(scenario)
    scenario.variances = {name: np.array(matrix) for name, matrix in results.summary["variances"].items()}
    assert_matches_twin(scenario, results)
    fit, value = results.summary["reml"], dense(scenario.variances)
    slack = 1e-4 + 4 * fit["estimated"] / fit.get("samples", np.inf)
    correlations = [
        each["estimate"] for each in fit["ratios"] if (each["kind"], each["matrix"]) == ("correlation", "genetic")
    ]
    if (roots := scenario.variances["genetic"].diagonal() ** 0.5).min() > 0.02:
        expected = (scenario.variances["genetic"] / np.outer(roots, roots))[np.triu_indices(len(roots), 1)]
        assert correlations == pytest.approx(expected, abs=1e-4)  # they keep the floor of a specific variance
    for name, loadings in fit["loadings"].items():
        loadings, specific = np.array(loadings), np.diag(fit["specific"][name])
        assert loadings @ loadings.T + specific == pytest.approx(scenario.variances[name])
        assert np.triu(loadings.T @ loadings, 1) == pytest.approx(0, abs=1e-9) and (loadings.sum(axis=0) >= 0).all()
        for step in 0.02 * np.random.default_rng(0).normal(size=(6, *loadings.shape)):
            assert (
                dense(scenario.variances | {name: (loadings + step) @ (loadings + step).T + specific}) > value - slack
            )


@pytest.mark.parametrize("structure", ["rr3", "fa1", "fa2"])
@pytest.mark.parametrize("seed", [0, 3])
def test_a_full_rank_gives_the_unstructured_fit(structure, seed):
    traits = {name: [GROUP, ANIMAL] for name in "abc"[: 2 + (structure != "fa1")]}
    scenario = make_scenario(traits, seed, records=300, group_by=["born"])
    whole, shaped = (
        bigeval.run(scenario.job(reml=reml)).summary for reml in ({}, {"structure": {"genetic": structure}})
    )
    assert shaped["converged"] and shaped["minus_2_log_l"] == pytest.approx(whole["minus_2_log_l"], abs=1e-3)
    assert shaped["reml"]["aic"] == pytest.approx(whole["reml"]["aic"], abs=1e-3)
    # With more loadings and specific variances than elements, the fit is told to have no standard errors.
    keys = ["variances", *["variance_se"] * (not shaped["reml"]["confounded"])]
    assert structure != "rr3" or not shaped["reml"]["confounded"]
    for key in keys if not (whole["reml"]["boundary"] or shaped["reml"]["boundary"]) else ():
        np.testing.assert_allclose(shaped[key]["genetic"], whole[key]["genetic"], atol=1e-3)


def test_a_factor_too_many_is_told():
    scenario = make_scenario(PLAIN, missing=0, records=300)
    for row, noise in zip(scenario.records, np.random.default_rng(1).normal(size=(300, 2)), strict=True):
        row["b"], row["c"] = row["a"] + 2 * noise
    fits = [bigeval.run(scenario.job(reml={"structure": {"genetic": each}})) for each in ("rr3", "us")]
    assert fits[0].converged and "no variance is left" in told(fits[0], "reml-boundary")[0]
    assert fits[0].summary["minus_2_log_l"] == pytest.approx(fits[1].summary["minus_2_log_l"], abs=1e-2)
    assert not told(fits[0], "reml-confounded")


def test_the_errors_of_loadings_follow_from_those_of_the_matrix():
    summary = bigeval.run(make_scenario(PLAIN, records=300).job(reml={"structure": {"genetic": "rr2"}})).summary
    lower, matrix = np.tril_indices(3), np.array(summary["variances"]["genetic"])

    def principal(elements):
        matrix[lower] = elements
        roots, vectors = np.linalg.eigh(matrix)
        return (vectors * np.sign(vectors.sum(axis=0)))[:, :0:-1] * np.sqrt(roots[:0:-1])

    slopes = slopes_of(principal, matrix[lower]).reshape(6, -1)
    errors = np.sqrt((slopes.T @ np.array(summary["reml"]["inverse_ai"])[:6, :6] @ slopes).diagonal())
    assert np.ravel(summary["reml"]["loadings_se"]["genetic"]) == pytest.approx(errors, rel=1e-4)


def maize(folder, genetic, method="exact"):
    job = {
        "data": {"records": folder / "plots.csv", "pedigree": folder / "pedigree.csv"},
        "pedigree": {"selfing": True},
    }
    if genetic is None:
        return bigeval.run(job | {"traits": {"yield": "env + animal(gen)"}, "reml": {"method": method}})
    reml = {"structure": {"genetic": genetic, "residual": "identity"}, "method": method}
    return bigeval.run(job | {"traits": {"yield": {"split_by": "env", "model": "animal(gen)"}}, "reml": reml})


@pytest.mark.parametrize(("at", "structure"), list(enumerate([None, "identity", "diagonal", "fa1"])))
def test_maize_as_asreml_has_it(shared_data, at, structure):
    published = json.loads((shared_data / "butron-maize/expected.json").read_text())["analyses"][at]
    summary = maize(shared_data / "butron-maize", structure).summary
    fit, own = summary["reml"], published["own_result"]
    assert summary["converged"] and fit["estimated"] == published["parameters"]
    assert fit["aic"] - fit["degrees_of_freedom"] * np.log(2 * np.pi) == pytest.approx(published["AIC"], abs=6e-4)
    assert np.diag(summary["variances"]["residual"]) == pytest.approx(own["residual"], abs=1e-4)
    if structure == "fa1":
        assert summary["variance_labels"]["residual"] == [
            f"yield[{env}]" for env in ["pc95", "pc96", "pv95", "pv96", "ri96"]
        ]
        assert [*np.ravel(fit["loadings"]["genetic"]), *fit["specific"]["genetic"]] == pytest.approx(
            own["loadings"] + own["specific"], abs=2e-4
        )


def test_specific_variances_end_at_zero_and_fits_compare(shared_data):
    one, two = (maize(shared_data / "butron-maize", each) for each in ("fa1", "fa2"))
    assert two.converged and 0.0 in two.summary["reml"]["specific"]["genetic"]
    assert "no specific variance" in told(two, "reml-boundary")[0]
    test = bigeval.likelihood_ratio_test(one, two)
    assert test.degrees_of_freedom == 4 and test.statistic > 0


def test_split_by_is_a_list_of_traits_with_where():
    scenario = make_scenario({"y": [SEX, ANIMAL]}, weighted=True)
    for at, row in enumerate(scenario.records):
        row |= {"site": [10, 2, 1, None, 7][at % 5], "y": None if at % 5 == 4 else row["y"]}
    variances = {"genetic": (0.5 + np.eye(3)).tolist(), "residual": np.eye(3).tolist()}
    job = edited(scenario.job(), {"traits.y.split_by": "site", "variances": variances})
    listed = {
        f"y[{site}]": {"column": "y", "where": {"site": site}, "model": "sex + animal(id)"} for site in (1, 2, 10)
    }
    expected = bigeval.run(job | {"traits": listed, "weights": dict.fromkeys(listed, "weight")})
    assert bigeval.run(job).animals.equals(expected.animals)
    chosen = edited(job, {"traits.y.where": {"site": [10, 1, 2]}})
    assert list(bigeval.run(chosen).summary["models"]) == ["y[10]", "y[1]", "y[2]"]
    for column, message in (("age", "over 60 levels"), ("sight", "no column 'sight'")):
        with pytest.raises(bigeval.InputError, match=message):
            bigeval.run(edited(job, {"traits.y.split_by": column}))


@pytest.mark.parametrize(
    ("reml", "message"),
    [
        ({"structure": {"genetic": "fa"}}, "fa2"),
        ({"structure": {"genetc": "cs"}}, "Did you mean 'genetic'"),
        ({"structure": {"genetic": "rr4"}}, "at most 3 factors"),
        ({"structure": {"residual": "rr2"}}, "full rank"),
        ({"structure": {"genetic": "cs"}, "diagonal": ["genetic"]}, "Keep one"),
        ({"structure": {"genetic": "fa1"}, "em_rounds": 2}, "no EM step"),
        ({"structure": {"genetic": "fa1"}, "penalty": "log"}, "Keep one"),
    ],
)
def test_refusals(reml, message):
    with pytest.raises(bigeval.InputError, match=message):
        bigeval.run(make_scenario(PLAIN).job(reml=reml))
