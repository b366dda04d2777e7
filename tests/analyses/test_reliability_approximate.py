"""The approximation: exact where its assumptions hold, and near the exact values elsewhere."""

import tomllib

import numpy as np
import pyarrow as pa
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import bigeval
from bigeval.analyses.reliability import calibration
from bigeval.analyses.reliability.approximation import contemporaries, markers
from bigeval.analyses.reliability.approximation.sweeps import NO_CUT, Sweeps, function_variances
from bigeval.kernels.messages import Evidence
from bigeval.relationship.pedigree import Pedigree
from bigeval.simulate import Population, write_population
from tests.reliability_twin import Errors, Simulated, column, paired, rms
from tests.scenarios import ANIMAL, GROUP, MATERNAL, SEX, Term, make_scenario, random_scenario

APPROXIMATE = {"method": "approximate"}


def forest(rng, size):
    """Return parents with no loop but through full sibs. Each mating brings in a new mate, or none, or is a selfing."""
    parents = [(-1, -1)]
    while len(parents) < size:
        known, new = int(rng.integers(len(parents))), len(parents)
        pair = [(known, new), (new, known), (known, -1), (-1, known), (known, known)][rng.integers(5)]
        parents += [(-1, -1)] + [pair] * int(rng.integers(1, 4))
    return np.array(parents, np.int32).T.copy()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 2))
def test_messages_are_exact_without_loops(seed, inherited, others):
    rng, width = np.random.default_rng(seed), inherited + others
    sire, dam = forest(rng, 25)
    size, on_dam, lower = len(sire), rng.random(width) < 0.4, np.tril_indices(width)
    pedigree = Pedigree(sire, dam, 0.5, rng.uniform(1, 3, size), [], np.empty(0), None)
    priors = [np.cov(rng.normal(size=(count, 9))).reshape(count, count) for count in (inherited, others) if count]
    prior, roots = (
        scipy.linalg.block_diag(*priors),
        rng.normal(size=(size, width, 2)) * (rng.random((size, 1, 1)) < 0.6),
    )
    own = (roots @ roots.mT).astype(np.float32)
    genetic = np.outer(*[np.arange(width) < inherited] * 2)
    matrix = np.kron(pedigree.sparse_inverse().toarray(), prior * genetic) + np.kron(np.eye(size), prior * ~genetic)
    for animal in range(size):
        rows = np.where(on_dam, dam[animal], animal)
        places, known = (rows * width + np.arange(width))[rows >= 0], np.ix_(rows >= 0, rows >= 0)
        matrix[np.ix_(places, places)] += own[animal][known]
    evidence = Evidence(
        pedigree.links, 0, prior, inherited, own[:, *lower].copy(), on_dam, np.zeros(width, int), NO_CUT
    )
    sweeps, functions = Sweeps(pedigree), rng.normal(size=(2, width))
    found = function_variances(sweeps.precisions(evidence, np.zeros((size, len(lower[0])))), functions)
    blocks = np.linalg.inv(matrix).reshape(size, width, size, width)[np.arange(size), :, np.arange(size)]
    expected = np.einsum("ja,iab,jb->ij", functions, blocks, functions)
    # On the way up, a mate's own ancestors and older families are not known yet.
    np.testing.assert_allclose(found[-1], expected[-1], rtol=0.25)
    assert np.median(abs(found / expected - 1)) < 0.02


def test_unrelated_animals_in_groups_have_the_textbook_reliability():
    """It is h² (1 - 1/n)."""
    sizes = np.array([1, 2, 3, 10, 40])
    records = {
        "id": 1 + np.arange(sizes.sum()),
        "herd": np.arange(5).repeat(sizes),
        "y": np.sin(np.arange(sizes.sum())),
    }
    pedigree = {"id": records["id"], "sire": 0 * records["id"], "dam": 0 * records["id"]}
    job = {"data": {"records": pa.table(records), "pedigree": pa.table(pedigree)}, "traits": {"y": "herd + animal(id)"}}
    found = bigeval.run(job | {"variances": {"genetic": 30, "residual": 70}, "reliability": APPROXIMATE}).animals
    order = np.argsort(np.array(found["animal"].to_pylist(), int))
    np.testing.assert_allclose(found["reliability"].to_numpy()[order], 0.3 * (1 - 1 / sizes.repeat(sizes)), atol=1e-6)


@pytest.mark.parametrize("seed", range(24))
def test_every_model_is_approximated(seed):
    """These tiny pedigrees are full of loops, and their fixed effects take many of the records."""
    scenario = random_scenario(seed)
    results = bigeval.run(scenario.job(reliability=APPROXIMATE))
    exact = bigeval.run(scenario.job(reliability={"method": "exact"}))
    assert column(results, "reliability").keys() == column(exact, "reliability").keys()
    assert not column(results, "mc_se") and results.summary["reliability"] == APPROXIMATE
    found, expected = paired(column(results, "reliability"), column(exact, "reliability"))
    if "reliability_within" in exact.animals.column_names:
        # A fixed group stands for only a few parents here, and its error outweighs theirs.
        found, expected = (each.animals["reliability_within"].to_numpy() for each in (results, exact))
        assert rms(found - expected) < 0.25
    else:
        assert rms(found - expected) < 0.1
    assert np.corrcoef(found, expected)[0, 1] > 0.7


@pytest.mark.parametrize(
    ("described", "most"),
    [
        ({}, 0.015),
        ({"heritability": 0.1, "herds": 20}, 0.025),
        ({"traits": 2, "missing": 0.4, "maternal": True, "groups": True}, 0.025),
        ({"records": 3}, 0.015),
        ({"test_days": 5}, 0.025),
        ({"genotyped": 500, "markers": 1000}, 0.025),
    ],
)
def test_simulated_populations_are_near_their_exact_values(described, most, tmp_path):
    simulated = Simulated(tmp_path, 6000, years=8, **described)
    exact, found = simulated.run(method="exact"), simulated.run(**APPROXIMATE)
    for name in {"reliability", "reliability_within"} & {*exact}:
        assert rms(found[name] - exact[name]) < most
    assert rms(found["pev"] / exact["pev"] - 1) < 3 * most


def test_a_sire_alone_in_his_group_gains_nothing_from_it():
    progeny = [(f"{sire}{at}", sire, herd) for sire, herd in (("a", 1), ("b", 2), ("c", 2)) for at in range(200)]
    table = pa.table(dict(zip(("id", "sire", "herd"), zip(*progeny, strict=True), strict=True)))
    table = table.append_column("dam", pa.array(["0"] * 600)).append_column("y", pa.array(np.sin(np.arange(600))))
    job = {"data": {"records": table, "pedigree": table.select(["id", "sire", "dam"])}, "reliability": APPROXIMATE}
    for model, variances in (("animal(id)", {"genetic": 0.3}), ("sire(sire)", {"sire": 0.075})):
        results = bigeval.run(job | {"traits": {"y": f"herd + {model}"}, "variances": variances | {"residual": 0.7}})
        found = {key[1]: value for key, value in column(results, "reliability").items()}
        assert found["a"] < 1e-4 and found["b"] > 0.4


def test_records_that_are_sorted_in_parts_give_the_same(monkeypatch):
    scenario = make_scenario(
        {"a": [GROUP, ANIMAL, MATERNAL], "b": [SEX, GROUP, ANIMAL, Term("iid", ("litter",))]}, records=900
    )
    whole = bigeval.run(scenario.job(reliability=APPROXIMATE))
    monkeypatch.setattr(contemporaries, "_FEWEST_HELD", 200)
    parts = bigeval.run(scenario.job(reliability=APPROXIMATE))
    np.testing.assert_allclose(*paired(column(parts, "reliability"), column(whole, "reliability")), atol=1e-5)


@pytest.mark.slow
def test_both_routes_agree_and_added_up_markers_have_no_bias(tmp_path, monkeypatch):
    simulated = Simulated(tmp_path, 3000, years=6, genotyped=1500, markers=4000)
    dense = simulated.run({"genomic": {"method": "dense"}}, **APPROXIMATE)["reliability"]
    by_markers = simulated.run({"genomic": {"method": "markers"}}, **APPROXIMATE)["reliability"]
    monkeypatch.setattr(markers, "MOST_COLUMNS", 700)
    added_up = simulated.run({"genomic": {"method": "markers"}}, **APPROXIMATE)["reliability"]
    exact = simulated.run(method="exact")["reliability"]
    assert max(rms(by_markers - exact), rms(dense - exact)) < 0.025
    assert 0 < rms(added_up - by_markers) < 0.02 and abs(np.mean(added_up - by_markers)) < 0.004


@pytest.mark.slow
@pytest.mark.parametrize("route", ["dense", "markers"])
def test_inbred_lines_need_no_pedigree(route, tmp_path):
    job = tomllib.loads(write_population(Population(400, plants=True, markers=600), tmp_path).read_text())
    job = {key: job[key] for key in ("traits", "variances")} | {
        "data": {role: str(tmp_path / name) for role, name in job["data"].items()}
    }
    exact = bigeval.run(job | {"reliability": {"method": "exact"}})
    for section, most in ((APPROXIMATE, 0.03), ({"samples": 32}, 0.015)):
        found = bigeval.run(job | {"reliability": section, "genomic": {"method": route}})
        assert rms(np.subtract(*paired(column(found, "reliability"), column(exact, "reliability")))) < most
        np.testing.assert_allclose(*paired(column(found, "pev"), column(exact, "pev")), rtol=0.25)


@pytest.mark.parametrize("section", [APPROXIMATE, {"samples": 16}, {"method": "monte-carlo", "samples": 16}])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_a_trait_does_not_matter(section, unit, monkeypatch):
    monkeypatch.setattr(calibration, "_MOST_SOLVES", 16)
    scenario = make_scenario({"y": [GROUP, ANIMAL, MATERNAL, Term("iid", ("litter",))]}, missing=0)
    usual = bigeval.run(scenario.job(reliability=section))
    scenario.records = [row | {"y": row["y"] * unit} for row in scenario.records]
    scenario.variances = {name: matrix * unit**2 for name, matrix in scenario.variances.items()}
    scaled = bigeval.run(scenario.job(reliability=section))
    for name in ("reliability", "mc_se"):
        np.testing.assert_allclose(*paired(column(scaled, name), column(usual, name)), atol=1e-3)


def test_listed_animals_and_terms_are_exact_beside_it():
    scenario = make_scenario({"y": [SEX, ANIMAL]}, group_by=["born"])
    results = bigeval.run(scenario.job(reliability=APPROXIMATE | {"animals": ["A40"], "covariance": ["sex"]}))
    key, errors = ("animal", "A40", 0, "y"), Errors(scenario)
    assert column(results, "mc_se") == {key: 0} and len(results.table("fixed_covariance")) == 3
    assert column(results, "pev")[key] == pytest.approx(errors.pev[key], rel=1e-7)
