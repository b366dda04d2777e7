"""Sampled connectedness: honest standard errors, and no link that is only noise."""

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse.csgraph

import bigeval
from bigeval.analyses.connectedness.means import MATRICES, PEV_MEAN
from bigeval.analyses.connectedness.measures import MEASURES, measure_pairs
from bigeval.analyses.connectedness.network import Network
from tests.twin_connectedness import correlations, no_report  # noqa: F401

SAMPLED = {"method": "monte-carlo", "threshold": 0.05}


def populations(count, herds, progeny, sires, uneven=False, **keys):
    """Populations with no common ancestors. Each has its own sires, used alike in all its herds unless `uneven`."""
    rng = np.random.default_rng(0)
    rows = [
        {
            "id": f"{p}-{herd}-{at}",
            "sire": f"s{p}-{(rng.integers(4) + herd if uneven else at) % sires}",
            "dam": "0",
            "herd": f"{p}-{herd}",
        }
        | {"sex": "mf"[rng.integers(2)], "age": rng.normal(), "y": rng.normal()}
        for p in "ab"[:count]
        for herd in range(herds)
        for at in range(progeny)
    ]
    table = pa.Table.from_pylist(rows)
    return {
        "data": {"records": table, "pedigree": table.select(["id", "sire", "dam"])},
        "traits": {"y": "herd + sex + cov(age) + animal(id)"},
        "variances": {"genetic": 1.0, "residual": 1.0},
        "connectedness": {"group": "herd"} | keys,
    }


def test_two_populations_of_500_groups():
    """Every bias share is a half, and groups that lie on a limit would be solved for that."""
    job = populations(2, 500, 4, 4, samples=100, max_bias_share=0.9, max_se=5.0, **SAMPLED)
    results = bigeval.run(job | {"solver": {"method": "direct"}})
    groups, summary = results.table("connectedness_groups").to_pylist(), results.summary["connectedness"]
    assert len({(row["group"][0], row["cluster"]) for row in groups}) == summary["results"][0]["clusters"] == 2
    assert all(row["poorly_connected"] == (row["cluster"] == 2) for row in groups)
    assert not summary["all_pairs"] and 500 <= summary["results"][0]["solved"] < 700
    pairs = results.connectedness.select(["group_a", "group_b", "linked"]).to_pylist()
    assert 1000 <= len(pairs) <= 10_000 and all(row["group_a"][0] == row["group_b"][0] for row in pairs)
    assert all(row["group"][0] == row["partner_1"][0] for row in groups)
    assert summary["results"][0]["agreement"]["function_3"]["off_diagonal"]["pearson"] == pytest.approx(1)


def test_a_whole_job_is_within_its_errors():
    """Pairs share their groups' draws, so the share inside two errors varies more than a binomial would."""
    exact = bigeval.run(populations(2, 60, 12, 30, uneven=True))
    job = populations(2, 60, 12, 30, uneven=True, samples=200, confirm=0, **SAMPLED)
    sampled = bigeval.run(job)
    for table, names in (("connectedness", MEASURES), ("connectedness_groups", ("pev_mean", "function_1"))):
        for name in names:
            found, errors = (sampled.table(table)[name + ending].to_numpy() for ending in ("", "_se"))
            assert 0.9 < np.mean(abs(found - exact.table(table)[name].to_numpy()) <= 2 * errors) < 0.995, name
    for name in ("mean_r", "r_reference", "pevd_reference", "cd_reference"):
        found, errors = (sampled.table("connectedness_groups")[name + ending].to_numpy() for ending in ("", "_se"))
        assert np.mean(abs(found - exact.table("connectedness_groups")[name].to_numpy()) <= 2 * errors) > 0.9, name

    assert not (np.array(sampled.connectedness["linked"]) & ~np.array(exact.connectedness["linked"])).any()
    result = sampled.summary["connectedness"]["results"][0]
    assert result["poorly_connected"] == 0 < result["undecided"]
    assert result["undecided"] == sampled.table("connectedness_groups")["poorly_connected"].null_count
    for name in ("correction_trace", "covariance_ratio", "r2_beta"):
        assert result[name] == pytest.approx(exact.summary["connectedness"]["results"][0][name], abs=1e-8)


def test_threads_and_workers_change_nothing():
    job = populations(2, 12, 9, 6, uneven=True, samples=40, **SAMPLED) | {"solver": {"method": "iterative"}}
    one, other = (bigeval.run(job, **compute).connectedness for compute in ({"threads": 1}, {"workers": 1}))
    assert one["linked"] == other["linked"]
    for name in MEASURES:
        np.testing.assert_allclose(one[name], other[name], rtol=1e-4, atol=1e-7)


def random_covariances(rng, count):
    """Return matrices like PEVMean and the drift matrix, and the roots that draw from them jointly."""
    error = rng.normal(size=(count, 12)) * (rng.random((count, 12)) < 0.1)
    error = np.hstack([error, np.eye(count), np.zeros((count, count))])
    truth = error + np.hstack([np.zeros((count, 12 + count)), np.eye(count)])
    roots = np.array([error] * (MATRICES - 1) + [truth])
    return roots @ roots.transpose(0, 2, 1), roots


def sampled_network(rng, roots, samples, threshold=0.2, links=None):
    count = roots.shape[1]
    draws = (roots @ rng.normal(size=(roots.shape[2], samples))).astype(np.float32)
    network = Network(rng.integers(1, 50, count), np.ones(count, bool), threshold, links)
    network.screen(draws)
    return network, draws


@pytest.mark.parametrize("solved", [0, 1])
def test_two_standard_errors_cover_95_percent(solved):
    """With neither group of a pair solved exactly, and with one."""
    rng = np.random.default_rng(solved)
    roots = np.array([[[1.0, 0, 0, 0], [0.9, 1, 0, 0]]] * MATRICES)
    roots[-1, :, 2:] = np.eye(2)
    matrices, own, pair = roots @ roots.transpose(0, 2, 1), np.array([0.5, 2.0]), (np.array([0]), np.array([1]))

    def measured(groups):
        network, draws = sampled_network(rng, roots, 200)
        for group in range(groups):
            network.add(group, matrices[:, group])
        return measure_pairs(network, draws, own, pair, network.solved)

    exact, runs = measured(2), [measured(solved) for _ in range(600)]
    for name in MEASURES:
        inside = np.mean([abs(run[name] - exact[name]) <= 2 * run[f"{name}_se"] for run in runs])
        assert 0.92 < inside < 0.98, name


@pytest.mark.parametrize("seed", range(12))
def test_confirmed_clusters_are_the_exact_ones(seed):
    rng = np.random.default_rng(seed)
    matrices, roots = random_covariances(rng, 80)
    threshold, links = rng.uniform(0.1, 0.6), [None, 2][seed % 2]
    r = correlations(matrices[PEV_MEAN])
    clusters = scipy.sparse.csgraph.connected_components(r >= threshold)[1]
    together = clusters == clusters[:, None]
    network, _ = sampled_network(rng, roots, [20, 100, 1000][seed % 3], threshold, links)
    while True:
        found = network.cluster == network.cluster[:, None]
        decided = network.outsiders() & ~network.undecided()
        assert not (found & ~together).any() and (found[decided] == together[decided]).all()
        assert (network.strength <= np.take_along_axis(r, network.partner, axis=1) + 1e-12).all()
        if not len(groups := network.unsettled()[:3]):
            break
        for group in groups:
            network.add(group, matrices[:, group])
    assert (found == together).all() and not network.undecided().any()


def test_the_largest_of_many_chance_correlations_is_no_link():
    draws = np.random.default_rng(0).normal(size=(MATRICES, 3000, 30)).astype(np.float32)
    network = Network(np.ones(3000), np.ones(3000, bool), 0.05, 10)
    network.screen(draws)
    assert len(np.unique(network.cluster)) == 3000 and (network.best_slots(1) == -1).all()
    assert max(array.size for array in network.state.values()) < 3000**2 / 10
