"""Every kind of model with every analysis on every engine, against the dense answers."""

import numpy as np
import pytest

import bigeval
from tests.clusters import RealCluster
from tests.mme.test_against_dense import assert_matches_twin
from tests.reliability_twin import Errors, column, paired
from tests.reml_twin import DenseLikelihood
from tests.scenarios import (
    ANIMAL,
    ANIMAL_CURVE,
    CURVE,
    GROUP,
    MATERNAL,
    PERMANENT,
    PERMANENT_CURVE,
    SEX,
    Term,
    make_scenario,
)
from tests.twin_connectedness import DenseConnectedness

PLAIN = {"y": [GROUP, SEX, ANIMAL, PERMANENT]}
SEVERAL = {"y": [GROUP, SEX, ANIMAL], "z": [GROUP, ANIMAL]}
# The maternal model's seed gives estimates inside the bounds. On them, C loses the digits that are compared here.
MODELS = {
    "several traits": (SEVERAL, {}, None),
    "maternal": ({"y": [GROUP, ANIMAL, MATERNAL, Term("iid", ("dam",))]}, {"seed": 11}, None),
    "random regression": ({"y": [GROUP, CURVE, ANIMAL_CURVE, PERMANENT_CURVE]}, {}, None),
    "parent groups": (PLAIN, {"group_by": ["born"]}, None),
    "weights": (SEVERAL, {"weighted": True}, None),
    "single-step, dense": (SEVERAL, {"group_by": ["born"]}, "dense"),
    "single-step, markers": (PLAIN, {}, "markers"),
}
LISTED = ["A3", "A40"]
EXACT = {"solver": {"method": "direct"}, "reliability": {"method": "exact"}, "reml": {"method": "exact"}}
SAMPLED = {
    "solver": {"method": "iterative", "tolerance": 1e-11},
    "reliability": {"samples": 40, "animals": LISTED},
    "reml": {"method": "monte-carlo", "samples": 16},
}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with RealCluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.top_up(1)
        yield cluster.client


def scenario_of(model, folder):
    traits, options, route = MODELS[model]
    scenario = make_scenario(traits, **options)
    return scenario.with_genotypes(folder, method=route) if route else scenario


def job_of(model, sections, folder):
    scenario = scenario_of(model, folder)
    return scenario, scenario.job(**sections, connectedness={"group": "herd:year", "method": "exact"})


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["direct", "iterative", "dask"])
@pytest.mark.parametrize("model", MODELS)
def test_all_analyses(model, engine, tmp_path, request):
    scenario, job = job_of(model, EXACT if engine == "direct" else SAMPLED, tmp_path)
    if (model, engine) == ("single-step, markers", "direct"):
        with pytest.raises(bigeval.InputError, match="dense"):
            bigeval.run(job)
        return
    results = bigeval.run(job, client=request.getfixturevalue("client") if engine == "dask" else None)
    fit, likelihood, start = results.summary["reml"], DenseLikelihood(scenario), scenario.variances
    scenario.variances = {name: np.array(matrix) for name, matrix in results.summary["variances"].items()}
    value, noise = likelihood(scenario.variances), fit.get("minus_2_log_l_mc_se") or 0.0
    assert results.converged and fit["rounds"] > 1 and value < likelihood(start)
    assert results.summary["minus_2_log_l"] == pytest.approx(value, abs=1e-5 + 4 * noise)
    # No matrix gains from being scaled, or from a step back to the start, by more than sampling explains.
    slack = 1e-5 + 4 * fit["estimated"] / fit.get("samples", np.inf)
    for name, matrix in scenario.variances.items():
        for moved in (0.9 * matrix, 1.1 * matrix, 0.9 * matrix + 0.1 * start[name]):
            assert likelihood(scenario.variances | {name: moved}) > value - slack
    assert_matches_twin(scenario, results)

    errors = Errors(scenario)
    exact = {
        key: pev for key, pev in errors.pev.items() if engine == "direct" or (key[0] == "animal" and key[1] in LISTED)
    }
    np.testing.assert_allclose(*paired(column(results, "pev"), exact), rtol=1e-7)
    found, true = paired(column(results, "reliability"), errors.reliability)
    stated, _ = paired(column(results, "mc_se"), errors.reliability)
    assert np.sqrt(np.mean((found - true) ** 2)) <= 1e-8 + 2 * np.sqrt(np.mean(stated**2))

    pairs = DenseConnectedness(scenario, ("herd", "year"), "y").pairs()
    rows = [row for row in results.connectedness.to_pylist() if (row["trait"], row["term"]) == ("y", "animal")]
    assert len(rows) == len(pairs)
    for row in rows:
        for name in ("pevd", "cd", "r", "ved", "cr"):
            assert row[name] == pytest.approx(pairs[row["group_a"], row["group_b"]][name], abs=1e-7), name
