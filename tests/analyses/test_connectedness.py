"""Exact connectedness against its dense definitions and published figures."""

import json
from unittest import mock

import numpy as np
import pytest
import scipy.sparse.csgraph
import scipy.stats

import bigeval
from bigeval.analyses.connectedness import columns
from bigeval.data.ingest import records
from tests import scenarios
from tests.industry import Industry
from tests.relationship.test_single_step import as_table
from tests.scenarios import AGE, ANIMAL, GROUP, MATERNAL, PERMANENT, SEX, Term, make_scenario, random_scenario
from tests.twin import Twin
from tests.twin_connectedness import DenseConnectedness, correlations, differences, no_report  # noqa: F401
from tests.twin_verdict import DenseVerdict, of_contrasts

BY_GROUP = {"group": "herd:year"}
HOLMES = ("ved", "cr", "ved_2", "cr_2", "ved_3", "cr_3")


def run(scenario, solver="direct", **keys):
    return bigeval.run(scenario.job(connectedness=BY_GROUP | keys, solver={"method": solver}), threads=1)


def rows_of(results, table, trait, term="animal"):
    return [row for row in results.table(table).to_pylist() if (row["trait"], row["term"]) == (trait, term)]


def column(rows, name):
    return np.array([row[name] for row in rows], float)


def close(expected):
    return pytest.approx(expected, abs=1e-8, rel=1e-8)


def assert_matches_dense(scenario, results, group=("herd", "year"), window=lambda row: True, K=None):
    """With `K`, the job has no pedigree."""
    twin = Twin(scenario)
    _, undetermined = twin.solve()
    assert results.converged
    for result in results.summary["connectedness"]["results"]:
        trait, term = result["trait"], result["term"]
        if any(key[0].startswith("groups(") for key in undetermined):
            assert any("PEVD too is arbitrary" in warning for warning in results.summary["warnings"])
            continue
        dense = DenseConnectedness(scenario, group, trait, term, twin, window)
        open_ended = {key[1] for key in undetermined if (key[0], key[3]) == (":".join(group), trait)}
        expected, pairs = dense.pairs(), rows_of(results, "connectedness", trait, term)
        assert [(row["group_a"], row["group_b"]) for row in pairs] == list(expected)
        for row, measures in zip(pairs, expected.values(), strict=True):
            if not dense.is_fixed or {row["group_a"], row["group_b"]} & open_ended:
                assert all(row[name] is None and row[f"{name}_se"] is None for name in HOLMES)
            for name, value in measures.items():
                if not (undetermined and name in HOLMES):
                    assert (row[name], row[f"{name}_se"]) == (close(value), 0), name
        groups = rows_of(results, "connectedness_groups", trait, term)
        assert [(row["group"], row["records"]) for row in groups] == list(zip(dense.groups, dense.records, strict=True))
        assert column(groups, "pev_mean") == close(dense.pev_mean.diagonal())
        assert column(groups, "mean_r") == close((correlations(dense.pev_mean).sum(axis=1) - 1) / (len(groups) - 1))
        for name, values in zip(("r", "pevd", "cd"), dense.against(dense.groups), strict=True):
            assert column(groups, f"{name}_reference") == close(values)
        verdict = DenseVerdict(dense, group)
        shares = (0.5, 0.25 if scenario.options.get("kind") == "sire-mgs" else 0.5)
        own, missed = verdict.shares(verdict.by_pedigree(shares) if K is None else verdict.by_matrix(K))
        assert column(groups, "own_share") == close(of_contrasts(own))
        assert column(groups, "bias_share") == close(of_contrasts(missed))
        assert not column(groups, "bias_share_se").any() and all(row["status"] for row in groups)
        if K is None and shares[1] == 0.5 and any(each.kind == "animal" for each in scenario.traits[trait]):
            assert column(groups, "link_share") == close(verdict.link_shares())
        if not undetermined:
            assert result["r2_beta"] == close(dense.r2_beta())
        if dense.is_fixed and not undetermined:
            assert result["correction_trace"] == close(np.trace(dense.function_3 - dense.function_2))
            assert result["covariance_ratio"] == close(dense.covariance_ratio())
            for name in ("function_1", "function_2", "function_3"):
                assert column(groups, name) == close(getattr(dense, name).diagonal())


def genetic_terms(scenario):
    return sorted({term.kind for terms in scenario.traits.values() for term in terms} - {"fixed", "iid"})


@pytest.mark.parametrize("seed", [seed for seed in range(12) if genetic_terms(random_scenario(seed))])
def test_random_models(seed):
    scenario = random_scenario(seed)
    assert_matches_dense(scenario, run(scenario, "direct" if seed % 6 else "iterative", terms=genetic_terms(scenario)))


@pytest.mark.parametrize("options", scenarios.PEDIGREE_OPTIONS[4:])
def test_several_traits_and_random_effects(options, monkeypatch):
    monkeypatch.setattr(records, "CHUNK", 64)
    traits = {"a": [GROUP, SEX, AGE, ANIMAL, MATERNAL, PERMANENT], "b": [GROUP, SEX, ANIMAL], "c": [SEX, ANIMAL]}
    scenario = make_scenario(traits, weighted=True, **options)
    assert_matches_dense(scenario, run(scenario, terms=["animal", "maternal"]))


@pytest.mark.parametrize(("method", "options"), [("dense", {}), ("markers", {}), ("markers", {"group_by": ["born"]})])
def test_single_step(method, options, tmp_path):
    scenario = make_scenario({"y": [GROUP, SEX, ANIMAL]}, **options).with_genotypes(tmp_path, method=method)
    assert_matches_dense(scenario, run(scenario, "auto"))


def test_a_given_matrix():
    scenario = make_scenario({"y": [GROUP, SEX, ANIMAL]})
    twin = Twin(scenario)
    given = {"genetic": {"file": as_table(twin.animals, twin.A)}}
    job = scenario.job(connectedness=BY_GROUP, relationships=given, solver={"method": "direct"})
    del job["data"]["pedigree"]
    results = bigeval.run(job)
    assert_matches_dense(scenario, results, K=twin.A)
    assert results.table("connectedness_groups")["link_share"].null_count == 9
    assert results.connectedness["common_sires"].null_count == results.connectedness.num_rows


def test_residual_variances_that_differ():
    """Classes and slopes of the residual variance act as weights do."""
    scenario = make_scenario({"y": [GROUP, SEX, AGE, ANIMAL]})
    factors, residual = {"h0": 1.0, "h1": 2.0, "h2": 0.5}, scenario.variances["residual"].item()
    job = scenario.job(connectedness=BY_GROUP, residual={"classes": "herd", "log_linear": ["age"]})
    job["variances"] |= {"residual": {herd: residual * by for herd, by in factors.items()}, "residual_slopes": [[0.3]]}
    results = bigeval.run(job | {"solver": {"method": "direct"}})
    scenario.weights = {"y": "weight"}
    for row in scenario.records:
        row["weight"] = np.exp(-0.3 * (row["age"] or 0)) / factors[row["herd"]]
    assert_matches_dense(scenario, results)


def test_many_other_fixed_levels():
    scenario = make_scenario({"y": [Term("fixed", ("litter",)), Term("fixed", ("herd",)), AGE, ANIMAL]})
    assert_matches_dense(scenario, run(scenario, group="herd"), ("herd",))


@pytest.mark.parametrize("model", ["0 + cov(age)", "0"])
def test_shared_effects_and_no_mean(model):
    """The mean of a term that two columns share is that of their sum."""
    scenario = make_scenario({"y": [ANIMAL]})
    scenario.records = [row for row in scenario.records if row["age"] and row["id"]]
    job = scenario.job(connectedness={"group": "herd", "terms": "parents"})
    job["traits"]["y"] = f'{model} + animal(sire, effect="parents") + animal(dam, effect="parents")'
    twin, rows = Twin(scenario), scenario.records
    Z = np.array([[(row["sire"] == animal) + (row["dam"] == animal) for animal in twin.animals] for row in rows], float)
    X = np.array([[row["age"]] * (model != "0") for row in rows])
    G, residual = twin.A * scenario.variances["genetic"], scenario.variances["residual"].item()
    pev = np.linalg.inv(Z.T @ (Z - X @ np.linalg.pinv(X) @ Z) / residual + np.linalg.inv(G))
    M = np.array([Z[[row["herd"] == herd for row in rows]].mean(axis=0) for herd in ("h0", "h1", "h2")])
    pairs = bigeval.run(job).connectedness
    for name, matrix in (("pevd", pev), ("drift_variance", G)):
        assert pairs[name].to_numpy() == close(differences(M @ matrix @ M.T)[np.triu_indices(3, 1)])


@pytest.mark.parametrize(
    "options", [{}, {"group_by": ["born"]}, {"group_by": ["born"], "group_type": "random", "group_variance": 1.0}]
)
@pytest.mark.parametrize("main", [GROUP, Term("fixed", ("herd",))], ids=["rolled up", "the class itself"])
def test_a_window_of_recent_years(main, options):
    traits = {"a": [main, SEX, ANIMAL, MATERNAL], "b": [main, AGE, ANIMAL]}
    scenario = make_scenario(traits, weighted=True, **options)
    for row in scenario.records:
        row["day"] = f"{2019 + 2 * int(row['year'][1])}-03-{1 + int(row['herd'][1])}"
    results = run(scenario, group="herd", by="day", recent=4, terms=["animal", "maternal"])
    assert_matches_dense(scenario, results, ("herd",), lambda row: row["year"] != "y0")
    assert not results.connectedness["ved"].null_count
    if main == GROUP:
        assert {tuple(result["years"]) for result in results.summary["connectedness"]["results"]} == {(2021, 2023)}


def test_genotypes_with_no_pedigree(tmp_path):
    scenario = make_scenario({"y": [GROUP, SEX, ANIMAL]}).with_genotypes(tmp_path)
    scenario.pedigree = [(animal, None, None, born) for animal, _, _, born in scenario.pedigree]
    scenario.records = [row for row in scenario.records if row["id"] in scenario.genotypes]
    scenario.pedigree = [row for row in scenario.pedigree if row[0] in scenario.genotypes]
    scenario.genomic["tune"] = False
    for method in ("dense", "markers"):
        job = scenario.job(connectedness={"group": "herd"})
        del job["data"]["pedigree"]
        job["genomic"] = job["genomic"] | {"method": method}
        assert_matches_dense(scenario, bigeval.run(job), ("herd",), K=Twin(scenario).A)


def test_models_are_compared_as_if_each_were_fitted():
    parity = Term("fixed", ("parity",))
    scenario = make_scenario({"y": [GROUP, SEX, AGE, parity, ANIMAL]})
    scenario.records = [row for row in scenario.records if row["sex"] and row["age"]]
    results = run(scenario, group="herd:year", compare=["year:herd", "sex", "parity + cov(age)"])
    result, determinants = results.summary["connectedness"]["results"][0], {}
    for terms, found in zip(([], [SEX], [AGE, parity], [SEX, AGE, parity]), result["models"], strict=True):
        assert set(found["model"].split(" + ")) == {term.text for term in (GROUP, *terms)}
        scenario.traits["y"] = [GROUP, *terms, ANIMAL]
        alone = run(scenario).summary["connectedness"]["results"][0]
        for name in ("correction_trace", "covariance_ratio", "r2_marginal", "r2_beta"):
            assert found[name] == pytest.approx(alone[name], abs=1e-6)
        assert found["agreement"]["cr"] == close(alone["agreement"]["cr"])
        dense = DenseConnectedness(scenario, GROUP.columns, "y")
        determinants[found["model"]], below = np.linalg.det(dense.function_1), np.tril_indices(9, -1)
        line = scipy.stats.linregress(differences(dense.pev_mean)[below], differences(dense.function_2)[below])
        assert found["agreement"]["ved_2"] == close(
            {"intercept": line.intercept, "slope": line.slope, "r2": line.rvalue**2}
        )
    assert len(result["covariance_ratios"]) == 5
    for pair in result["covariance_ratios"]:
        assert pair["ratio"] == pytest.approx(determinants[pair["reduced"]] / determinants[pair["full"]], rel=1e-6)


def test_a_large_job_holds_to_four_digits(monkeypatch):
    """It iterates in single precision."""
    job = Industry(20, 30).breed_for(6, np.resize([0, 0.1, 0.5], 20)).job()
    job["data"]["pedigree"] = job["data"]["pedigree"].append_column("set", [np.arange(7 * 600) % 3])
    job["pedigree"] = {"group_by": ["set"]}
    exact = bigeval.run(job | {"solver": {"method": "direct"}}).table("connectedness_groups")
    monkeypatch.setattr("bigeval.analyses.connectedness.means._MOST_TO_FULL_PRECISION", 0)
    monkeypatch.setattr("bigeval.mme.reduced.SPECIALISE_FROM", 0)
    found = bigeval.run(job | {"solver": {"method": "iterative"}}).table("connectedness_groups")
    for name in ("bias_share", "own_share", "se_reference", "pevd_reference", "r_reference"):
        assert 0 < abs(found[name].to_numpy() - exact[name].to_numpy()).max() < 1e-4, name


def test_a_group_that_no_model_has():
    scenario = make_scenario({"y": [GROUP, SEX, ANIMAL]}, seed=3)
    results = run(scenario, group="litter")
    assert_matches_dense(scenario, results, ("litter",))
    assert any("connectedness leaves out" in warning for warning in results.summary["warnings"])


@pytest.mark.parametrize(("others", "exact_functions"), [([], {2, 3}), ([SEX, AGE, Term("fixed", ("parity",))], {3})])
def test_holmes_functions_equal_pev_mean(others, exact_functions):
    scenario = make_scenario({"y": [GROUP, *others, ANIMAL]})
    dense, results = DenseConnectedness(scenario, GROUP.columns, "y"), run(scenario)
    assert_matches_dense(scenario, results)
    agreement = results.summary["connectedness"]["results"][0]["agreement"]
    below = np.tril_indices(len(dense.groups), -1)

    def assert_correlations(found, x, y):
        assert found == close({"pearson": scipy.stats.pearsonr(x, y)[0], "spearman": scipy.stats.spearmanr(x, y)[0]})

    for number in (1, 2, 3):
        function, found = getattr(dense, f"function_{number}"), agreement[f"function_{number}"]
        assert np.allclose(function, dense.pev_mean, rtol=0, atol=1e-10) == (number in exact_functions)
        assert_correlations(found["diagonal"], function.diagonal(), dense.pev_mean.diagonal())
        assert_correlations(found["off_diagonal"], function[below], dense.pev_mean[below])
    for name, measure in (("cr", correlations), ("ved", differences)):
        assert_correlations(agreement[name], measure(dense.function_1)[below], measure(dense.pev_mean)[below])


def test_one_solve_a_group(monkeypatch):
    solved, original = [], columns._columns

    def counting(*arguments):
        *context, solve, weights = arguments
        counted = mock.Mock(side_effect=lambda b: solved.append(len(b)) or solve(b), layout=solve.layout)
        return original(*context, counted, weights)

    monkeypatch.setattr(columns, "_columns", counting)
    run(make_scenario({"y": [GROUP, SEX, AGE, ANIMAL]}))
    assert sum(solved) == 9 + 2  # the mean of all groups, and the reference set


@pytest.mark.parametrize("weighted", [False, True])
def test_marginal_r2(weighted):
    litter = Term("iid", ("litter",), "cov", "age", 1)
    scenario = make_scenario({"y": [GROUP, SEX, ANIMAL, litter], "z": [GROUP, ANIMAL]}, weighted=weighted)
    dense = DenseConnectedness(scenario, GROUP.columns, "y")
    twin, variances = dense.twin, scenario.variances
    own = [variances["genetic"][0, 0] if key[0] == "animal" else variances["litter"].item() for key in twin.random_keys]
    rest = (twin.Z**2 @ own + dense.R.diagonal())[dense.of_trait].mean()
    found = run(scenario).summary["connectedness"]["results"][0]["r2_marginal"]
    assert found == pytest.approx(dense.fixed_variance() / (dense.fixed_variance() + rest), abs=1e-7)


@pytest.mark.parametrize("term", ["animal", "maternal"])
def test_direct_links(term, monkeypatch):
    monkeypatch.setattr(records, "CHUNK", 32)
    scenario = make_scenario({"y": [GROUP, ANIMAL, MATERNAL], "z": [GROUP, ANIMAL]}, group_by=["born"])
    dense = DenseConnectedness(scenario, GROUP.columns, "y", term)
    for row in rows_of(run(scenario, terms=term), "connectedness", "y", term):
        for role, name in ((1, "common_sires"), (2, "common_dams")):
            assert row[name] == len(dense.parents(row["group_a"], role) & dense.parents(row["group_b"], role))


def test_direct_links_of_a_sire_model():
    scenario = make_scenario({"y": [GROUP, scenarios.SIRE]})
    sires = {}
    for row in scenario.records:
        sires.setdefault(f"{row['herd']}:{row['year']}", set()).add(row["sire"])
    results = run(scenario)
    assert_matches_dense(scenario, results)
    for row in results.connectedness.to_pylist():
        assert row["common_sires"] == len(sires[row["group_a"]] & sires[row["group_b"]] - {None})
        assert row["common_dams"] is None


@pytest.mark.parametrize("links", [1, 3, "all"])
def test_links_clusters_and_reference_set(links):
    scenario = make_scenario({"y": [Term("fixed", ("litter", "herd")), ANIMAL]}, animals=120)
    dense = DenseConnectedness(scenario, ("litter", "herd"), "y")
    r = correlations(dense.pev_mean) - np.eye(len(dense.groups))
    threshold = float(np.quantile(r, 0.94))
    count, clusters = scipy.sparse.csgraph.connected_components(r >= threshold)
    smallest = np.argmin([size if size > 1 else 99 for size in np.bincount(clusters)])
    reference = [group for group, cluster in zip(dense.groups, clusters, strict=True) if cluster == smallest]
    results = run(scenario, group="litter:herd", links=links, threshold=threshold, reference=reference)

    groups, best = rows_of(results, "connectedness_groups", "y"), np.argsort(-r, axis=1)
    found = column(groups, "cluster")
    assert count > 3 and ((found == found[:, None]) == (clusters == clusters[:, None])).all()
    assert [row["group"] for row in groups if not row["poorly_connected"]] == reference
    assert (np.diff(np.bincount(found.astype(int), dense.records)[2:]) <= 0).all()
    for name, values in zip(("r", "pevd", "cd"), dense.against(reference), strict=True):
        assert column(groups, f"{name}_reference") == close(values)
    for rank in range(1 if links == 1 else 3):
        assert [row[f"partner_{rank + 1}"] for row in groups] == [dense.groups[at] for at in best[:, rank]]
        assert column(groups, f"partner_{rank + 1}_r") == close(np.sort(r)[:, -1 - rank])

    expected = dense.pairs()
    if links != "all":
        kept = {(dense.groups[min(a, b)], dense.groups[max(a, b)]) for a, row in enumerate(best) for b in row[:links]}
        expected = {pair: measures for pair, measures in expected.items() if pair in kept}
    pairs = results.connectedness.to_pylist()
    assert [(row["group_a"], row["group_b"]) for row in pairs] == list(expected)
    for row, measures in zip(pairs, expected.values(), strict=True):
        assert {name: row[name] for name in measures} == close(measures)
        assert row["linked"] == (measures["r"] >= threshold)


def mrode_job(shared_data, name, traits, variances, group):
    folder = shared_data / "mrode-examples"
    published = next(a for a in json.loads((folder / "expected.json").read_text())["analyses"] if a["name"] == name)
    return published, {
        "data": {"records": folder / published["data"], "pedigree": folder / published["pedigree"]},
        "format": {"records": {"header": False, "columns": published["columns"].split()}},
        "traits": dict.fromkeys(traits, "sex + animal(animal)"),
        "variances": variances,
        "connectedness": {"group": group},
    }


def test_mrodes_published_errors(shared_data):
    """A group of one animal has that animal's PEV, and function 1 is the variance of the group's effect."""
    for group, name, effect in (("animal", "pev_mean", 2), ("sex", "function_1", 1)):
        published, job = mrode_job(shared_data, "animal", ["wwg"], {"genetic": 20.0, "residual": 40.0}, group)
        errors = {str(row[2]): row[4] for row in published["solutions"] if row[1] == effect}
        rows = bigeval.run(job).table("connectedness_groups").to_pylist()
        assert np.sqrt(column(rows, name)) == pytest.approx([errors[row["group"]] for row in rows], abs=2e-7)
    variances = {"genetic": [[20.0, 18.0], [18.0, 40.0]], "residual": [[40.0, 11.0], [11.0, 30.0]]}
    published, job = mrode_job(shared_data, "two_trait", ["wwg", "pwg"], variances, "animal")
    found = bigeval.run(job).table("connectedness_groups")["pev_mean"].to_numpy()
    assert found == pytest.approx(np.transpose(published["pev"][3:]).ravel(), abs=0.003)


def test_holstein_by_herd(shared_data):
    folder = shared_data / "holstein-milk"
    job = {
        "data": {"records": folder / "milk.csv", "pedigree": folder / "pedigree.csv"},
        "traits": {"milk": 'herd + lact + cov(dim) + animal(id) + iid(id, name="pe")'},
        "variances": {"genetic": 2e6, "pe": 3.5e6, "residual": 9.5e6},
        "connectedness": {"group": "herd"},
    }
    direct, iterative = (bigeval.run(job | {"solver": {"method": method}}) for method in ("direct", "iterative"))
    assert direct.converged and iterative.converged and direct.connectedness.num_rows == 57 * 56 // 2
    assert sum(direct.table("connectedness_groups")["records"].to_pylist()) == 3397
    for name in ("pevd", "cd", "r", *HOLMES):
        assert iterative.connectedness[name].to_numpy() == close(direct.connectedness[name].to_numpy())


def test_gca_designs_of_rising_connectedness(shared_data):
    """Its designs exchange more and more animals between two units."""
    cattle = shared_data / "gca-cattle" / "cattle.csv"
    found = []
    for unit in ("MUSC1", "MUSC2", "MUSC3", "MUSC4", "MUSC5"):
        job = {
            "data": {"records": cattle, "pedigree": cattle},
            "pedigree": {"animal": "Progeny"},
            "traits": {"Phen": f"{unit} + Sex + animal(Progeny)"},
            "variances": {"genetic": 0.6, "residual": 0.4},
            "connectedness": {"group": unit},
        }
        found += bigeval.run(job).connectedness.to_pylist()
    assert (np.diff(column(found, "pevd")) < 0).all() and (np.diff(column(found, "r")) > 0).all()
