"""[reml] as users meet it."""

import json
import math

import numpy as np
import pytest
from click.testing import CliRunner

import bigeval
from benchmarks import reml_published
from bigeval.analyses.reml.compare import likelihood_ratio_test
from bigeval.analyses.reml.formulas import parse_formula
from bigeval.cli import compare
from tests import scenarios as s
from tests.reml_twin import DenseLikelihood

PLAIN = [s.SEX, s.ANIMAL]


def small(traits=None, **options):
    return s.make_scenario(traits or {"y": PLAIN}, **{"animals": 40, "records": 90, "missing": 0.1} | options)


def fit(scenario, out=None, variances=None, **reml):
    return bigeval.run(scenario.job(reml=reml, variances=variances or {}), out=out, threads=1)


@pytest.fixture(scope="module")
def plain():
    return fit(small(), functions={"h2": "genetic / (genetic[1,1] + residual)", "never": "log(-genetic)"})


@pytest.mark.parametrize(
    "name",
    [
        "aireml1",
        "aireml2",
        "modela",
        "modelz",
        "dfreml-example",
        "harvey-steers",
        "harville-lambs",
        "eucalyptus_animal_blocks",
    ],
)
def test_published_fits(name, shared_data):
    case = reml_published.cases(shared_data)[name]
    summary = bigeval.run(case.job, threads=1).summary
    assert summary["converged"]
    assert max(reml_published.gaps(case, summary).values()) <= 1
    assert summary["reml"]["boundary"] == (["cohort"] if name == "modelz" else [])


def test_the_job_goes_on_with_the_estimates(plain):
    given = bigeval.run(small().job(variances=plain.summary["variances"]), threads=1)
    np.testing.assert_allclose(plain.animals["ebv"], given.animals["ebv"], atol=1e-7)
    assert plain.summary["minus_2_log_l"] == pytest.approx(DenseLikelihood(small())(plain.summary["variances"]))
    assert plain.summary["reml"]["aic"] == plain.summary["minus_2_log_l"] + 4


def test_functions_have_errors_by_both_methods(plain):
    reml = plain.summary["reml"]
    (g,), (e,) = (plain.summary["variances"][name][0] for name in ("genetic", "residual"))
    slopes = np.array([e, -g]) / (g + e) ** 2
    h2, never = reml["functions"]
    assert (h2["estimate"], h2["se"]) == pytest.approx((g / (g + e), (slopes @ reml["inverse_ai"] @ slopes) ** 0.5))
    assert h2["sample_sd"] == pytest.approx(h2["se"], rel=0.25)
    assert next(each["se"] for each in reml["ratios"] if each["kind"] == "heritability") == pytest.approx(h2["se"])
    assert never["estimate"] is never["se"] is never["sample_sd"] is None


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "genetic.real",
        "genetic[0,1]",
        "genetic[1]",
        "1 if 2 else 3",
        "'a'",
        "[1]",
        "1 # 2",
        "-" * 500 + "1",
        "",
        "1j",
        "sqrt(1, 2)",
    ],
)
def test_formulas_outside_the_grammar_are_refused(text):
    with pytest.raises(bigeval.InputError):
        parse_formula(text, {"genetic": (2, 2)})


def test_formulas_follow_arithmetic():
    formula = parse_formula(
        "-2^2 + `herd:year`[2,1] * sqrt(abs(-4e0)) / lambda", {"herd:year": (2, 2), "lambda": (1, 1)}
    )
    assert formula({"herd:year": np.array([[0, 0], [3.0, 0]]), "lambda": np.array([[2.0]])}) == -1


@pytest.mark.parametrize("start", [{"genetic": 1e4, "residual": 1e-2}, {"genetic": 1e-9, "residual": 1e3}])
def test_poor_starts_reach_the_same_estimates(plain, start):
    found = fit(small(), variances=start).summary
    assert found["converged"]
    assert found["minus_2_log_l"] == pytest.approx(plain.summary["minus_2_log_l"], abs=1e-7)


def test_the_scales_of_the_traits_do_not_matter():
    scenario = small({"a": PLAIN, "b": PLAIN})
    before = fit(scenario).summary
    for row in scenario.records:
        row["a"], row["b"] = row["a"] and 1e6 * (row["a"] + 1e4 * (row["sex"] == "s1")), row["b"] and row["b"] / 1e6
    after = fit(scenario).summary
    assert after["converged"]
    np.testing.assert_allclose(
        after["variances"]["genetic"] / np.outer(*[[1e6, 1e-6]] * 2), before["variances"]["genetic"], rtol=1e-4
    )


def test_em_is_the_textbook_update(plain):
    scenario, start = small(), {"genetic": np.array([[2.0]]), "residual": np.array([[3.0]])}
    history = fit(scenario, variances={"genetic": 2, "residual": 3}, em_rounds=2).summary["reml"]["history"]
    dense = DenseLikelihood(scenario)
    G, Z, P = dense.twin.G(start), dense.twin.Z, dense.P(start)
    u = G @ Z.T @ P @ dense.twin.y
    expected = np.trace(np.linalg.solve(dense.twin.A, np.outer(u, u) + G - G @ Z.T @ P @ Z @ G)) / len(u)
    assert [each["step"] for each in history[:3]] == ["EM", "EM", "AI"]
    assert history[0]["minus_2_log_l"] == pytest.approx(dense(start))
    assert history[0]["variances"]["genetic"][0][0] == pytest.approx(expected)
    assert history[-1]["minus_2_log_l"] == pytest.approx(plain.summary["minus_2_log_l"])


@pytest.mark.parametrize(
    "hold", [{}, {"genetic": [[0.5, "free"], ["free", "free"]]}, {"genetic": [["free", 0.9], [0.9, "free"]]}]
)
def test_a_correlation_of_one_ends_converged_and_flagged(hold):
    scenario, rng = small({"a": PLAIN, "b": PLAIN}, missing=0, seed=3), np.random.default_rng(0)
    by_animal = {}
    for row in scenario.records:
        by_animal.setdefault(row["id"], []).append(row)
    for rows in by_animal.values():
        noise = rng.normal(size=len(rows))
        for row, error in zip(rows, noise - noise.mean(), strict=True):
            row["b"] = row["a"] + error  # the animals' means agree exactly
    summary = fit(scenario, hold=hold).summary
    assert summary["converged"]
    assert summary["reml"]["boundary"] == ["genetic"]
    assert any("boundary" in warning and "penal" in warning for warning in summary["warnings"])
    correlation = next(r for r in summary["reml"]["ratios"] if (r["kind"], r["matrix"]) == ("correlation", "genetic"))
    assert (correlation["estimate"], correlation["se"]) == (pytest.approx(1, abs=1e-4), None)

    # No feasible neighbour on the boundary is better.
    dense, best = DenseLikelihood(scenario), summary["variances"]
    a, b = np.sqrt(np.diag(best["genetic"]))
    for factor in (0.98, 1.02):
        first = 1 / factor if hold and hold["genetic"][0][0] == "free" else 1
        moved = np.outer(*[[first * a, factor * b]] * 2)
        assert dense(best | {"genetic": moved}) > summary["minus_2_log_l"] - 1e-4


def test_nearly_equal_traits_are_not_taken_for_confounded():
    scenario = small({"a": PLAIN, "b": PLAIN}, missing=0)
    before = fit(scenario).summary
    for row in scenario.records:
        row["b"] = row["a"] + 0.015 * row["b"]
    after, mixing = fit(scenario).summary, np.array([[1, 0], [1, 0.015]])
    assert (after["converged"], after["reml"]["confounded"]) == (True, [])
    unmixed = np.linalg.solve(mixing, np.linalg.solve(mixing, after["variances"]["residual"]).T)
    np.testing.assert_allclose(unmixed, before["variances"]["residual"], atol=0.01)


def test_a_slope_recovers_from_a_start_far_too_high():
    scenario = small()
    for row in scenario.records:
        row["one"] = 1.0
    job = scenario.job(reml={"hold": {"residual": 1}}, variances={"residual_slopes": 9}, residual={"log_linear": "one"})
    slope = bigeval.run(job, threads=1).summary["variances"]["residual_slopes"]
    np.testing.assert_allclose(np.exp(slope), fit(small()).summary["variances"]["residual"], rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_noise_of_iterated_solves_hides_no_confounding(seed):
    scenario = s.make_scenario({"y": [*PLAIN, s.PERMANENT]}, seed, animals=400, records=1200)
    scenario.with_single_records()
    summary = fit(scenario, method="monte-carlo", samples=8).summary
    assert summary["reml"]["confounded"] == [["pe (iid(id):y)", "residual (y)"]]
    assert summary["variance_se"]["pe"] == [[None]] and summary["variance_se"]["genetic"][0][0] > 0


def test_confounded_components_are_named():
    scenario = small({"y": [*PLAIN, s.PERMANENT, s.Term("iid", ("sex",))]}, animals=120, records=300)
    scenario.with_single_records()
    summary = fit(scenario).summary
    assert summary["converged"]
    assert sorted(summary["reml"]["confounded"]) == [["pe (iid(id):y)", "residual (y)"], ["sex (iid(sex):y)"]]
    assert summary["variance_se"]["pe"] == summary["variance_se"]["residual"] == [[None]]
    assert fit(scenario, method="monte-carlo", samples=8).summary["reml"]["confounded"] == summary["reml"]["confounded"]
    scenario.traits = {"y": PLAIN}
    simple = fit(scenario).summary
    assert summary["minus_2_log_l"] == pytest.approx(simple["minus_2_log_l"], abs=1e-4)
    assert summary["reml"]["estimated"] == 2


def test_traits_never_seen_together_have_no_residual_covariance():
    scenario = small({"a": PLAIN, "b": PLAIN}, missing=0, records=160)
    for at, row in enumerate(scenario.records):
        row["ab"[at % 2]] = None
    summary = fit(scenario, variances={"residual": [[1, 0.5], [0.5, 1]]}).summary
    assert summary["converged"]
    assert summary["variances"]["residual"][0][1] == summary["variance_se"]["residual"][0][1] == 0
    assert len(summary["reml"]["parameters"]) == 5


def test_holding_everything_gives_the_likelihood():
    held = {"genetic": 2.0, "residual": 3}
    summary = fit(small(), hold=held).summary
    assert summary["converged"]
    assert summary["minus_2_log_l"] == pytest.approx(DenseLikelihood(small())({k: [[v]] for k, v in held.items()}))


def test_a_distant_origin_of_a_residual_covariate_changes_nothing():
    scenario, found = small(), []
    for _ in range(2):
        found.append(
            bigeval.run(scenario.job(reml={}, variances={}, residual={"log_linear": "age"}), threads=1).summary
        )
        for row in scenario.records:
            row["age"] = row["age"] and row["age"] + 200
    assert found[1]["converged"]
    for key in ("variances", "variance_se"):
        np.testing.assert_allclose(found[1][key]["residual_slopes"], found[0][key]["residual_slopes"], rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"group_by": ["born"]}])
def test_a_subset_equals_the_job_on_those_records(options, tmp_path):
    scenario = small({"y": [*PLAIN, s.Term("iid", ("dam",))]}, animals=90, records=150, **options)
    part = fit(scenario, out=tmp_path, where={"herd": ["h0"], "year": ["y0", "y1"]})
    reused = bigeval.run(scenario.job(variances={"from": str(tmp_path)}), threads=1)
    np.testing.assert_allclose(part.animals["ebv"], reused.animals["ebv"], atol=1e-6)
    assert not list(tmp_path.rglob("subset-*"))
    assert not any("and 90 animals" in note for note in part.summary["notes"])
    scenario.records = [row for row in scenario.records if row["herd"] == "h0" and row["year"] != "y2"]
    alone = fit(scenario).summary
    for name, matrix in alone["variances"].items():
        np.testing.assert_allclose(part.summary["variances"][name], matrix, atol=1e-4)


def test_running_out_of_rounds_is_marked(tmp_path):
    with pytest.warns(RuntimeWarning, match="NOT CONVERGED"):
        assert not fit(small(), out=tmp_path, max_rounds=2).converged
    with pytest.raises(bigeval.InputError, match="did not converge"):
        likelihood_ratio_test(tmp_path, tmp_path)


def test_a_fit_without_its_likelihood_is_not_compared(plain, tmp_path):
    (tmp_path / "summary.json").write_text(json.dumps(plain.summary | {"minus_2_log_l": None}))
    with pytest.raises(bigeval.InputError, match="gives no -2logL") as refusal:
        likelihood_ratio_test(tmp_path, plain)
    assert refusal.value.code == "fits-not-comparable"


def test_the_likelihood_ratio_test(plain, tmp_path):
    null = fit(small({"y": [s.SEX, s.ANIMAL]}), out=tmp_path / "null", hold={"genetic": 0.1})
    assert not likelihood_ratio_test(plain, null).on_boundary
    scenario = small()
    scenario.traits = {"y": [s.SEX]}
    fit(scenario, out=tmp_path / "fixed")
    test = likelihood_ratio_test(tmp_path / "fixed", plain)
    statistic = (
        json.loads((tmp_path / "fixed/summary.json").read_text())["minus_2_log_l"] - plain.summary["minus_2_log_l"]
    )
    assert test[:4] == pytest.approx((statistic, 1, math.erfc((statistic / 2) ** 0.5) / 2, True))
    scenario.traits = {"y": [s.GROUP]}
    fit(scenario, out=tmp_path / "other")
    refused = CliRunner().invoke(compare, [str(tmp_path / "other"), str(tmp_path / "null")])
    assert (refused.exit_code, "fixed effects" in refused.output) == (2, True)


@pytest.mark.parametrize(
    ("reml", "message"),
    [
        ({"hold": {"genetc": 1}}, "Did you mean 'genetic'"),
        ({"hold": {"genetic": 0}}, "only above zero"),
        ({"hold": {"genetic": [[1], [1, 2]]}}, "one number"),
        ({"diagonal": "genetic"}, "no covariance"),
        ({"method": "exact", "samples": 10}, "no effect"),
        ({"psi": 3}, "no effect"),
        ({"penalty": "log"}, "two traits"),
        ({"penalty": "log", "psi": -1}, "numbers from 0"),
        ({"where": {"herd": "h9"}}, "h9"),
        ({"functions": {"f": "genetic[2,1]"}}, "name one element"),
    ],
)
def test_faults_name_the_key_and_the_remedy(reml, message):
    with pytest.raises(bigeval.InputError, match=message):
        fit(small(), **reml)


def test_a_trait_without_variation_is_refused():
    scenario = small()
    for row in scenario.records:
        row["y"] = 0.1 + (row["sex"] == "s1")
    with pytest.raises(bigeval.InputError, match="no variation"):
        fit(scenario)
