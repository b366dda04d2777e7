"""Tests of markers against the dense mixed-model test, simulated truth and a course's data."""

import gzip

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import bigeval
from tests.commands import herds
from tests.genotype_files import KEEP_ALL
from tests.relationship.test_single_step import ROUTES, TWO_TRAITS
from tests.reml_twin import DenseLikelihood
from tests.scenarios import ANIMAL, GROUP, make_scenario
from tests.twin import genomic_z, metafounder_relationships, tabular_relationships


def dense_p_values(scenario):
    """Fit each marker in turn as a fixed covariate, with the ungenotyped animals' calls by regression."""
    likelihood = DenseLikelihood(scenario)
    twin, P = likelihood.twin, likelihood.P(scenario.variances)
    A = tabular_relationships(scenario.pedigree)[0]
    if scenario.gamma is not None:
        A = metafounder_relationships(scenario.pedigree, twin._groups()[0], scenario.gamma)
    rows = [twin.animals.index(animal) for animal in scenario.genotypes]
    x = twin.Z[:, : len(A)] @ A[:, rows] @ np.linalg.solve(A[np.ix_(rows, rows)], genomic_z(scenario))
    return 2 * scipy.stats.norm.sf(abs(x.T @ P @ twin.y) / np.sqrt(np.einsum("ij,ik,kj->j", x, P, x)))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("groups", "markers"), [(None, 15), (None, 40), ("fixed", 40), ("metafounder", 40)])
def test_p_values_equal_the_dense_test(route, groups, markers, tmp_path):
    scenario = make_scenario({"y": [GROUP, ANIMAL]}, **{"group_by": ["born"]} if groups else {})
    scenario = scenario.with_metafounders(tmp_path) if groups == "metafounder" else scenario
    results = bigeval.run(scenario.with_genotypes(tmp_path, markers=markers, method=route).job(association={}))
    table = results.table("markers").to_pandas()
    np.testing.assert_allclose(table["p_value"], dense_p_values(scenario), atol=1e-6)
    np.testing.assert_allclose(table["p_value"], 2 * scipy.stats.norm.sf(abs(table["effect"]) / table["se"]))
    assert results.summary["association"]["method"] == "exact" and not table["se_mc_se"].any()


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_sampled_errors_are_within_their_own_error(route, tmp_path):
    job = make_scenario(TWO_TRAITS).with_genotypes(tmp_path, method=route).job()
    exact, sampled = (
        bigeval.run(job | {"association": keys}).table("markers").to_pandas()
        for keys in ({}, {"samples": 200, "exact_markers": 3})
    )
    is_exact = sampled["se_mc_se"] == 0
    assert is_exact.sum() == 9 and is_exact[exact.groupby(["term", "trait"])["p_value"].idxmin()].all()
    np.testing.assert_allclose(sampled["p_value"][is_exact], exact["p_value"][is_exact], atol=1e-6)
    assert 0.5 < ((sampled["se"] - exact["se"]) / sampled["se_mc_se"])[~is_exact].std() < 1.4


@pytest.mark.parametrize("keys", [{"method": "exact"}, {"samples": 10}])
def test_p_values_are_uniform_where_no_marker_stands_out(keys, tmp_path):
    rng = np.random.default_rng(1)
    copies = rng.binomial(2, rng.uniform(0.1, 0.9, 4000), (400, 4000))
    z = (copies - copies.mean(axis=0)) / np.sqrt(copies.var(axis=0).sum())
    ids, y = [f"a{at}" for at in range(400)], z @ rng.normal(size=4000) + rng.normal(size=400)
    genotypes = pd.DataFrame(copies).add_prefix("m").assign(id=ids)
    job = {
        "data": {"records": pd.DataFrame({"id": ids, "y": y}), "genotypes": genotypes},
        "traits": {"y": "animal(id)"},
    }
    results = bigeval.run(job | {"reml": {}, "association": keys})
    p = results.table("markers")["p_value"].to_numpy()
    assert scipy.stats.kstest(p, "uniform").pvalue > 0.05 and 0.04 < np.mean(p < 0.05) < 0.06
    assert results.summary["association"]["effects"][0]["inflation"] == pytest.approx(1, abs=0.08)


def test_windows_follow_the_map(tmp_path):
    scenario = make_scenario(TWO_TRAITS).with_genotypes(tmp_path)
    places = pd.DataFrame(
        {
            "marker": [f"m{at}" for at in range(40)],
            "chromosome": ["10", "2", "10.0", "2"] * 10,
            "position": -np.arange(40),
        }
    )
    results = bigeval.run(scenario.job(association={"map": places, "window": 8}))
    markers, windows = (results.table(name).to_pandas() for name in ("markers", "marker_windows"))
    assert windows["markers"].tolist() == [8, 8, 4] * 6 and windows["chromosome"].tolist()[:4] == ["2"] * 3 + ["10"]
    copies = np.array(list(scenario.genotypes.values()))
    centred = np.nan_to_num(copies - np.nanmean(copies, axis=0))
    for at, row in enumerate(windows.itertuples()):
        own = markers[(markers["term"] == row.term) & (markers["trait"] == row.trait)]
        inside = (own["chromosome"] == row.chromosome) & own["position"].between(row.start, row.end)
        assert row.variance == pytest.approx(np.var(centred @ (own["effect"] * inside), ddof=1))
        assert row.share == pytest.approx(row.variance / scenario.variances["genetic"][at // 6, at // 6])


def test_it_needs_genotypes(tmp_path):
    with pytest.raises(bigeval.InputError, match="has no genotypes"):
        bigeval.run(herds(tmp_path, "[association]", animals=300))


def test_the_peaks_of_the_georgia_course(shared_data, tmp_path):
    folder = shared_data / "uga-gwas"
    (tmp_path / "marker.txt").write_bytes(gzip.decompress((folder / "marker.txt.gz").read_bytes()))
    job = {
        "data": {
            "records": pd.read_csv(folder / "phenotypes.txt", sep=" ", names=["mean", "id", "y", "generation"]),
            "pedigree": pd.read_csv(folder / "pedigree.txt", sep=" ", names=["id", "sire", "dam", "generation"]),
            "genotypes": tmp_path / "marker.txt",
        },
        "traits": {"y": "animal(id)"},
        "variances": {"genetic": 0.5, "residual": 0.5},
        "genomic": KEEP_ALL | {"tune": False},
        "association": {"map": folder / "chrmap.txt"},
    }
    table = bigeval.run(job, out=tmp_path / "out").table("markers").to_pandas()
    expected = pd.read_csv(folder / "own_snp_results.csv")
    np.testing.assert_allclose(table["effect"], expected["effect"], atol=1e-6)
    tested = table["p_value"].notna()
    assert (expected["variance_of_estimate"][~tested] < 1e-12).all()
    np.testing.assert_allclose(-np.log10(table["p_value"][tested]), expected["minus_log10_p"][tested], atol=1e-4)
    assert table.nsmallest(5, "p_value")["marker"].tolist() == ["1368", "919", "1367", "1366", "1369"]
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Manhattan plot" in page and "Quantile plot" in page and "Markers above it: 5." in page
