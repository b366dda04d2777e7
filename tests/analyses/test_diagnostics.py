"""Residuals, Wald tests and predicted means, against dense algebra and Yates's oats."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import bigeval
from bigeval.analyses.diagnostics import wald
from tests.commands import told
from tests.liabilities import Families
from tests.mme.test_reduced_rank import reduced
from tests.reml_twin import DenseLikelihood, slopes_of
from tests.scenarios import AGE, ANIMAL, GROUP, MATERNAL, PERMANENT, SEX, Term, make_scenario
from tests.twin import Twin, by_key

HERD, PARITY, SEX_BY_PARITY = (Term("fixed", columns) for columns in (("herd",), ("parity",), ("sex", "parity")))
CROSSED = {"a": [HERD, SEX, PARITY, AGE, SEX_BY_PARITY, ANIMAL, PERMANENT], "b": [SEX, GROUP, ANIMAL, MATERNAL]}


def oats(shared_data, model, rows=slice(None), **asked):
    folder = shared_data / "yates-oats"
    plots = pd.read_csv(folder / "plots.csv")
    job = {"data": {"records": plots.loc[rows]}, "traits": {"yield": f"{model} + iid(block) + iid(block:gen)"}}
    published = {each["name"]: each for each in json.loads((folder / "expected.json").read_text())["analyses"]}
    return bigeval.run(job | {"reml": {}, "diagnostics": {"wald": True} | asked}), published


def test_the_split_plot_as_asreml_has_it(shared_data):
    results, published = oats(shared_data, "gen + nitro + gen:nitro", means=["gen", "nitro", "gen:nitro"])
    fit, tests = published["split_plot"], results.table("wald").to_pandas().set_index("term")
    for term, name in (("1", "mean"), ("gen", "gen"), ("nitro", "nitro"), ("gen:nitro", "gen_nitro")):
        found = tests.loc[term, ["df", "denominator_df", "f_incremental"]].tolist()
        assert found == pytest.approx(fit["wald_incremental"][name], rel=4e-4)
        assert tests.loc[term, "p_value"] == pytest.approx(scipy.stats.f.sf(found[2], *found[:2]), rel=1e-4)
    means, own = results.table("means").to_pandas().set_index("term"), fit["own_result"]
    assert means.loc["gen:nitro", ["estimate", "se"]].iloc[0].tolist() == pytest.approx(
        fit["cell_mean_GoldenRain_0"], rel=1e-5
    )
    for term in ("gen", "nitro"):
        assert means.loc[term, "estimate"].tolist() == pytest.approx(own[f"{term}_means"], abs=1e-4)
        assert means.loc[term, "se"].to_numpy() == pytest.approx(own[f"{term}_se"], abs=1e-4)
    differences = [each["sed"] for each in results.summary["diagnostics"]["means"]]
    assert differences == pytest.approx([own["gen_sed"], own["nitro_sed"], own["cell_sed_root_mean_square"]], abs=1e-4)
    components = results.table("variances").to_pandas()
    assert components[["estimate", "se"]].to_numpy() == pytest.approx(
        np.array(list(fit["components"].values())), rel=1e-4
    )


def test_unbalanced_oats(shared_data):
    kept = np.setdiff1d(np.arange(72), np.array([1, 2, 3, 5, 8, 13, 21, 34, 55]) - 1)
    results, published = oats(shared_data, "gen + nitro", kept, means=["gen"])
    means = results.table("means").to_pandas()[["estimate", "se"]].to_numpy()
    assert means == pytest.approx(np.array(published["unbalanced_predicted_means"]["gen_means"]), abs=1e-4)
    results, _ = oats(shared_data, "gen + nitro", lambda plots: plots["in_subset"] == 1)
    tests, own = (
        results.table("wald").to_pandas().set_index("term"),
        published["unbalanced_kenward_roger"]["own_result"]["wald"],
    )
    assert tests.loc["gen", "f_incremental"] == pytest.approx(own["gen_after_mean"][2], abs=1e-4)
    for term, (_, freedom, ratio, _) in (("gen", own["gen_after_nitro"]), ("nitro", own["nitro_after_gen"])):
        assert tests.loc[term, "f_conditional"] == pytest.approx(ratio, abs=1e-4)
        # These come from the expected information, and ours from the average.
        assert tests.loc[term, "denominator_df"] == pytest.approx(freedom, rel=0.05)


def dense_tests(scenario, trait, untested=()):
    """Each F is the gain of generalised least squares from adding the term's columns."""
    dense = DenseLikelihood(scenario)
    twin, whiten = dense.twin, np.linalg.inv(np.linalg.cholesky(dense.V(scenario.variances)))
    is_own = np.array([seen == trait for _, seen in twin.observations])
    terms = [term for term in scenario.traits[trait] if term.kind == "fixed"]
    names = [
        term.text.replace(", 1)", ")") if term.text not in {key[0] for key in twin.fixed_keys} else term.text
        for term in terms
    ]

    def fit(some):
        chosen = [
            key[3] != trait or key[0].startswith("groups") or key[0] in (*some, *untested) for key in twin.fixed_keys
        ]
        X = whiten @ np.column_stack([twin.X[:, chosen], is_own])
        return np.array(
            [np.sum((X @ np.linalg.lstsq(X, whiten @ twin.y, 1e-9)[0]) ** 2), np.linalg.matrix_rank(X, 1e-8)]
        )

    for at, (term, name) in enumerate(zip(terms, names, strict=True)):
        rest = [
            each
            for other, each in zip(terms, names, strict=True)
            if not (set(term.columns) <= set(other.columns) and term.basis in (None, other.basis))
        ]
        (gain, df), (after, later_df) = (fit([*some, name]) - fit(some) for some in (names[:at], rest))
        if name not in untested:
            yield df, gain / df, after / later_df


@pytest.mark.parametrize("engine", ["direct", "iterative"])
@pytest.mark.parametrize("options", [{}, {"group_by": ["born"], "weighted": True}])
def test_wald_tests_of_given_variances(engine, options):
    scenario = make_scenario(CROSSED, records=200, **options)
    table = bigeval.run(scenario.job(diagnostics={"wald": True}, solver={"method": engine})).table("wald").to_pandas()
    for trait in CROSSED:
        own = table[(table["trait"] == trait) & (table["term"] != "1")]
        np.testing.assert_allclose(
            own[["df", "f_incremental", "f_conditional"]], list(dense_tests(scenario, trait)), rtol=1e-5
        )
        assert own["denominator_df"].isna().all()
        assert own["p_value"].to_numpy() == pytest.approx(
            scipy.stats.chi2.sf(own["df"] * own["f_conditional"], own["df"])
        )


def test_a_large_class_is_allowed_for_and_not_tested(monkeypatch):
    monkeypatch.setattr(wald, "_FEW_COLUMNS", 5)
    monkeypatch.setattr(wald, "_MOST_COLUMNS", 5)
    scenario = make_scenario({"y": [SEX, GROUP, AGE, ANIMAL]})
    results = bigeval.run(scenario.job(diagnostics={"wald": True}))
    found = results.table("wald").to_pandas()[["df", "f_incremental", "f_conditional"]]
    np.testing.assert_allclose(found, list(dense_tests(scenario, "y", ["herd:year"])), rtol=1e-5)
    assert "herd:year" in told(results, "wald-untested")[0]


def test_one_degree_of_freedom_has_satterthwaites_denominator():
    scenario = make_scenario({"a": [SEX, ANIMAL], "b": [ANIMAL]}, 1)
    results = bigeval.run(scenario.job(reml={"structure": {"genetic": "rr1"}}, diagnostics={"wald": True}))
    dense, lower, summary = DenseLikelihood(scenario), np.tril_indices(2), results.summary

    def variance(elements):
        matrices = np.zeros((2, 2, 2))
        matrices[:, *lower] = matrices[:, *lower[::-1]] = elements.reshape(2, 3)
        V = dense.V(dict(zip(("genetic", "residual"), matrices, strict=True)))
        return np.array([1, -1, 0]) @ np.linalg.solve(dense.X.T @ np.linalg.solve(V, dense.X), [1, -1, 0])

    elements = np.concatenate([np.array(matrix)[lower] for matrix in summary["variances"].values()])
    slopes = slopes_of(variance, elements)
    expected = 2 * variance(elements) ** 2 / (slopes @ np.array(summary["reml"]["inverse_ai"]) @ slopes)
    assert results.table("wald").to_pandas().set_index("term").loc["sex", "denominator_df"] == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize("rank", [2, 3])
def test_residuals(rank):
    scenario = reduced(make_scenario(CROSSED, weighted=True, group_by=["born"]), genetic=rank)
    found = (
        bigeval.run(scenario.job(diagnostics={"residuals": True}, solver={"tolerance": 1e-11}))
        .table("residuals")
        .to_pandas()
    )
    dense = DenseLikelihood(scenario)
    R, order = dense.R(scenario.variances), sorted(range(len(dense.rows)), key=dense.twin.observations.__getitem__)
    y, residuals = dense.twin.y, R @ dense.P(scenario.variances) @ dense.twin.y
    assert list(zip(found["row"] - 1, found["trait"], strict=True)) == sorted(dense.twin.observations)
    expected = np.column_stack([y, y - residuals, residuals, residuals / np.sqrt(R.diagonal())])
    np.testing.assert_allclose(found.iloc[:, 2:], expected[order], atol=1e-6)


def test_the_residuals_of_a_threshold_trait_are_those_of_its_scores():
    families = Families(50, 100, 0, cumulative=(0.5, 0.8), herds=5, herd_sd=0.5)
    results = bigeval.run(families.job("herd + sire(sire)", variances={"sire": 0.08}, diagnostics={"residuals": True}))
    found = results.table("residuals").to_pandas()
    assert found["observed"].tolist() == families.records["score"].tolist()
    assert (found["residual"].mean(), found["standardized"].std()) == pytest.approx((0, 1), abs=0.02)


def test_means_do_not_depend_on_the_constraint():
    scenario = make_scenario({"y": [GROUP, SEX, AGE, ANIMAL]}, 0, 200, 400, group_by=["born"])
    scenario.with_single_records()
    jobs = [
        scenario.job(diagnostics={"means": ["sex", "herd"]}, reference=each)
        for each in ({}, {"groups": "2002", "herd:year": "h1:y1"})
    ]
    one, other = (bigeval.run(job) for job in jobs)
    means = one.table("means").to_pandas()
    pd.testing.assert_frame_equal(means, other.table("means").to_pandas(), atol=1e-5)
    found, twin = by_key(one), Twin(scenario)
    level = np.mean([value for key, value in found.items() if key[0] == "herd:year"])
    level += sum(
        twin.X[:, at].mean() * found[key] for at, key in enumerate(twin.fixed_keys) if key[0].startswith("groups")
    )
    assert means["estimate"][:2].tolist() == pytest.approx([level + found["sex", sex, 0, "y"] for sex in ("s0", "s1")])


@pytest.mark.parametrize("model", [[SEX_BY_PARITY], [SEX, PARITY, SEX_BY_PARITY]])
def test_a_mean_over_an_empty_cell_is_empty(model):
    scenario = make_scenario({"y": [*model, ANIMAL]})
    scenario.records = [row for row in scenario.records if (row["sex"], row["parity"]) != ("s0", "p1")]
    results = bigeval.run(scenario.job(diagnostics={"means": ["sex"]}))
    assert [each is None for each in results.table("means")["estimate"].to_pylist()] == [True, False]
    assert "(s0)" in told(results, "means-not-estimable")[0]


def test_means_of_a_random_class_and_the_report(tmp_path):
    scenario = make_scenario({name: [SEX, Term("iid", ("litter",)), ANIMAL] for name in "abc"})
    asked = {"means": ["litter", "sex"], "wald": True, "residuals": True}
    results = bigeval.run(scenario.job(diagnostics=asked, reml={"structure": {"genetic": "fa1"}}), out=tmp_path)
    found, first = by_key(results), results.table("means").to_pylist()[0]
    expected = (found["sex", "s0", 0, "a"] + found["sex", "s1", 0, "a"]) / 2 + found["iid(litter)", "l0", 0, "a"]
    assert (first["level"], first["estimate"]) == ("l0", pytest.approx(expected))
    page = (tmp_path / "report.html").read_text()
    for title in (
        "Wald tests",
        "means by sex",
        "Against the fitted",
        "Correlations: genetic",
        "Loadings",
        "round by round",
    ):
        assert title in page


@pytest.mark.parametrize(("asked", "message"), [({}, "asks for nothing"), ({"means": ["sx"]}, "Did you mean 'sex'")])
def test_refusals(asked, message):
    with pytest.raises(bigeval.InputError, match=message):
        bigeval.run(make_scenario({"y": [SEX, ANIMAL]}).job(diagnostics=asked))
