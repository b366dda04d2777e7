"""GBLUP, single-step and users' matrices against a dense H."""

from unittest import mock

import numpy as np
import pyarrow as pa
import pytest

import bigeval
from bigeval.data.genotypes.markers import Markers
from bigeval.inference.draws import draw
from bigeval.mme.preconditioners import spectrum
from bigeval.relationship import imputation
from bigeval.relationship.protocol import Signs
from tests.commands import herds
from tests.engines import opened_study
from tests.inference.test_log_determinant import assert_unbiased
from tests.mme.test_against_dense import assert_matches_twin
from tests.scenarios import ANIMAL, GROUP, MATERNAL, PERMANENT, SEX, Term, make_scenario, random_scenario
from tests.twin import Twin, by_key, tabular_relationships

ROUTES = ["dense", "markers"]
ITERATIVE = {"method": "iterative", "tolerance": 1e-10}
TWO_TRAITS = {"a": [GROUP, ANIMAL, MATERNAL, PERMANENT], "b": [SEX, ANIMAL]}


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("seed", range(14))
def test_random_models(seed, method, tmp_path):
    scenario = random_scenario(seed)
    if "pedigree" not in scenario.job()["data"]:
        scenario = make_scenario(TWO_TRAITS, seed)
    if method == "markers":
        scenario.options = {key: value for key, value in scenario.options.items() if key != "inbreeding"}
    scenario.with_genotypes(tmp_path, markers=(15, 60)[seed % 2], seed=seed, method=method)
    assert_matches_twin(scenario, bigeval.run(scenario.job(solver=ITERATIVE)))


@pytest.mark.parametrize(
    "genomic",
    [
        {"method": "dense", "blend": 0.0},
        {"method": "markers", "blend": 0.0},
        {"method": "markers", "scale": "standardized", "tune": False, "tau": 1.3, "weight": 0.8},
        {"method": "markers", "tune": "fst"},
        {"method": "markers", "tune": "mean", "blend": 0.5},
        {"tune": "identity", "blend": 0.3},
        {"tau": 1.2, "omega": 0.7},
        {"method": "markers", "tune_first": True, "blend": 0.3},
        {"method": "dense", "tune_first": True, "tune": "fst", "weight": 0.8},
    ],
    ids=str,
)
@pytest.mark.parametrize("options", [{}, {"group_by": ["born"]}], ids=["no groups", "groups"])
def test_blending_and_tuning(genomic, options, tmp_path):
    scenario = make_scenario(TWO_TRAITS, **options).with_genotypes(tmp_path, markers=15, **genomic)
    for method in ["iterative"] + ["direct"] * (genomic.get("method") != "markers"):
        assert_matches_twin(scenario, bigeval.run(scenario.job(solver={"method": method})))


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("scale", ["vanraden", "standardized"])
def test_weighted_markers(method, scale, tmp_path):
    weights = np.random.default_rng(0).exponential(7, 40) * (np.arange(40) % 5 > 0)
    table = pa.table({"marker": [f"m{at}" for at in reversed(range(41))], "weight": [1.0, *weights[::-1]]})
    scenario = make_scenario(TWO_TRAITS).with_genotypes(
        tmp_path, method=method, scale=scale, tune=False, marker_weights=table
    )
    scenario.marker_weights = weights
    assert_matches_twin(scenario, results := bigeval.run(scenario.job(solver=ITERATIVE)))
    assert not results.table("markers")["effect"].to_numpy().reshape(-1, 40)[:, ::5].any()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("m0,1\nm1,2", "lacks 1 marker of the genotypes: m2"),
        ("m0,1\nm1,-2\nm2,1", "line 3: the weight -2 is negative"),
        ("m0,1\nm1,\nm2,1", "line 3: the weight is missing"),
        ("m0,1\nm1,1\nm2,1\nm0,3", "line 5: the marker 'm0' is at .* line 2 too"),
        ("m0,0\nm1,0\nm2,0", "no weight to any marker"),
    ],
)
def test_faults_of_marker_weights(rows, message, tmp_path):
    (tmp_path / "weights.csv").write_text(f"marker,weight\n{rows}\n")
    scenario = make_scenario({"y": [ANIMAL]}).with_genotypes(
        tmp_path, markers=3, marker_weights=tmp_path / "weights.csv"
    )
    with pytest.raises(bigeval.InputError, match=message):
        bigeval.run(scenario.job())


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("has_metafounders", [False, True])
def test_ancestors_that_are_iterated_on(method, has_metafounders, tmp_path, monkeypatch):
    scenario = make_scenario(TWO_TRAITS, animals=150, group_by=["born"]).with_genotypes(tmp_path, method=method)
    job, determinants = (
        (scenario.with_metafounders(tmp_path) if has_metafounders else scenario).job(solver=ITERATIVE),
        [],
    )
    for most in (imputation._MOST_ORDERED, 0):
        monkeypatch.setattr(imputation, "_MOST_ORDERED", most)
        with opened_study(job, tmp_path) as study:
            determinants.append(study.relationships()[0].ancestry.log_determinant())
    assert determinants[0] != determinants[1] == pytest.approx(determinants[0], abs=1.5)
    assert_matches_twin(scenario, bigeval.run(job))


def test_single_step_takes_few_more_rounds_than_pedigree_blup(tmp_path):
    more, described = '[genomic]\nmethod = "markers"', {"traits": 2, "maternal": True, "groups": True}
    job = herds(tmp_path, more, animals=12_000, genotyped=3000, markers=1500, **described)
    rounds = bigeval.run(job).summary["iterations"]
    job.write_text(job.read_text().replace(more, "").replace('genotypes = "genotypes.bed"', ""))
    assert rounds < 2 * bigeval.run(job).summary["iterations"]


def gblup(folder, **genomic):
    """Two recorded animals have no genotype, and so are unrelated to the rest."""
    scenario = make_scenario({"y": [GROUP, ANIMAL]}).with_genotypes(folder, animals=58, tune=False, **genomic)
    named = {row["id"] for row in scenario.records} | scenario.genotypes.keys()
    scenario.pedigree = [(row[0], None, None, row[3]) for row in scenario.pedigree if row[0] in named]
    job = scenario.job(solver={"method": "iterative"})
    del job["data"]["pedigree"], job["genomic"]["tune"]
    return scenario, job


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("blend", [0.0, 0.05])
def test_gblup(method, blend, tmp_path):
    scenario, job = gblup(tmp_path, method=method, blend=blend)
    results = bigeval.run(job)
    assert_matches_twin(scenario, results)
    assert any("with no genotype" in warning for warning in results.summary["warnings"])


@pytest.mark.parametrize("method", ROUTES)
def test_genotyped_animals_that_the_pedigree_lacks_are_founders(method, tmp_path):
    scenario = make_scenario({"y": [GROUP, ANIMAL]})
    listed = scenario.job()["data"]["pedigree"]
    scenario.pedigree += [(f"new{at}", None, None, "2002") for at in range(9)]
    job = scenario.with_genotypes(tmp_path, animals=65, method=method).job(solver=ITERATIVE)
    job["data"]["pedigree"] = listed
    scenario.pedigree = [row for row in scenario.pedigree if row[0][0] == "A" or row[0] in scenario.genotypes]
    assert_matches_twin(scenario, bigeval.run(job))


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("options", [{}, {"group_by": ["born"], "group_type": "random", "group_variance": 2.0}])
def test_the_operations_of_h_agree(method, options, tmp_path):
    scenario = make_scenario({"y": [ANIMAL]}, **options).with_genotypes(tmp_path, method=method)
    with opened_study(scenario.job(), tmp_path) as study:
        h = study.relationships()[0]
        animals = study.problem.design.animal_block.level_rows
        labels = study.problem.dataset.labels("animals").to_pylist()
        matrix, inverse = h.multiply(np.eye(h.size)), h.multiply_inverse(np.eye(h.size))
        effects, scaled = h.draw(Signs([[0]]), 4000)
        diagonal = h.diagonal()
    twin = Twin(scenario)
    order = [twin.animals.index(label) for label in labels]
    np.testing.assert_allclose(matrix[animals, animals], twin.structures["genetic"][np.ix_(order, order)], atol=1e-9)
    np.testing.assert_allclose(matrix @ inverse, np.eye(h.size), atol=1e-8)
    assert h.log_determinant() == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(np.cov(effects), matrix, atol=0.1 * matrix.max())
    np.testing.assert_allclose(matrix @ scaled, effects, atol=1e-8)
    if method == "dense":
        np.testing.assert_allclose(diagonal, matrix.diagonal(), atol=1e-10)
        np.testing.assert_allclose(h.inverse_diagonal(), inverse.diagonal(), atol=1e-8)
        np.testing.assert_allclose(h.sparse_inverse().toarray(), inverse, atol=1e-8)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("options", [{}, {"group_by": ["born"]}])
def test_log_determinant_of_the_preconditioner(method, options, tmp_path, monkeypatch):
    monkeypatch.setattr(spectrum, "_MOST_DIRECTIONS", 6)
    scenario = make_scenario(TWO_TRAITS, animals=30, records=60, **options).with_genotypes(
        tmp_path, 12, 15, method=method
    )
    with opened_study(scenario.job(solver=ITERATIVE), tmp_path) as study:
        equations = study.equations()
        inverse = np.eye(equations.size)[equations.fixed_size :]
        forms = equations.by_blocks(list(inverse))
        inverse = inverse[:, equations.fixed_size :]
        np.testing.assert_allclose(inverse, inverse.T, atol=1e-6)
        np.testing.assert_allclose(forms, inverse.diagonal(), rtol=1e-5)
        assert equations.by_blocks.log_determinant() == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-3)


def test_a_round_reads_the_genotypes_twice_for_all_its_columns(tmp_path, monkeypatch):
    scenario = make_scenario({"y": [GROUP, ANIMAL]}).with_genotypes(tmp_path, method="markers")
    with opened_study(scenario.job(solver=ITERATIVE), tmp_path) as study:
        equations, spies = study.equations(), []
        for name in ("times", "transposed_times"):
            spies.append(mock.create_autospec(getattr(Markers, name), side_effect=getattr(Markers, name)))
            monkeypatch.setattr(Markers, name, spies[-1])

        def products(rounds):
            before = sum(spy.call_count for spy in spies)
            equations.solve(draw(equations, 1, range(3))[0], max_rounds=rounds)
            return sum(spy.call_count for spy in spies) - before

        products(1)  # the preconditioner is built on first use
        assert products(5) - products(3) == 4


def test_sampled_log_determinant(tmp_path):
    assert_unbiased(make_scenario({"y": [GROUP, ANIMAL]}).with_genotypes(tmp_path).job(), tmp_path)


def as_table(labels, matrix, both_triangles=False):
    rows, columns = np.nonzero(abs(matrix if both_triangles else np.triu(matrix)) > 1e-12)
    return pa.table(
        {"row": np.array(labels)[rows], "column": np.array(labels)[columns], "value": matrix[rows, columns]}
    )


@pytest.mark.parametrize("method", ["iterative", "direct"])
@pytest.mark.parametrize("inverse", [False, True])
def test_a_given_matrix_stands_in_for_the_pedigree(inverse, method):
    scenario = make_scenario(TWO_TRAITS)
    expected = by_key(bigeval.run(scenario.job(solver=ITERATIVE)))
    matrix, _ = tabular_relationships(scenario.pedigree)
    table = as_table([row[0] for row in scenario.pedigree], np.linalg.inv(matrix) if inverse else matrix, inverse)
    job = scenario.job(
        relationships={"genetic": {"file": table, "inverse": inverse}}, solver=ITERATIVE | {"method": method}
    )
    del job["data"]["pedigree"]
    assert by_key(bigeval.run(job)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("inverse", [False, True])
def test_a_given_matrix_beside_the_pedigree(inverse, tmp_path):
    own = Term("iid", ("id",), name="own")
    scenario = make_scenario({"y": [GROUP, ANIMAL, own]}, animals=450 if inverse else 60)
    twin = Twin(scenario)
    table = as_table(twin.animals, np.linalg.inv(twin.A) if inverse else twin.A)
    job = scenario.job(relationships={"own": {"file": table, "inverse": inverse}}, solver=ITERATIVE)
    found = by_key(bigeval.run(job))
    ratio = scenario.variances["own"].item() / scenario.variances["genetic"].item()
    for animal in twin.animals:
        assert found[own.text, animal, 0, "y"] == pytest.approx(ratio * found["animal", animal, 0, "y"], abs=1e-6)
    with opened_study(job, tmp_path) as study:
        given = study.relationships()[1]
        matrix = given.multiply(np.eye(given.size))
        np.testing.assert_allclose(np.cov(given.draw(Signs([[0]]), 1500)[0]), matrix, atol=0.25)
        np.testing.assert_allclose(given.diagonal(), matrix.diagonal())
        assert given.log_determinant() == pytest.approx(np.linalg.slogdet(twin.A)[1])


@pytest.mark.parametrize(
    "text", ["id,a,b,\na,1,0.5,\nb,0.5,1,\n", "Kinship of the lines\n\nrow,column,value\na,a,1\nb,a,0.5\nb,b,1\n"]
)
def test_a_given_matrix_as_spreadsheets_save_it(text, tmp_path):
    (tmp_path / "kinship.csv").write_text(text)
    job = {
        "data": {"records": pa.table({"id": ["a", "b"], "y": [1.0, 4.0]})},
        "traits": {"y": "animal(id)"},
        "variances": {"genetic": 1, "residual": 1},
        "relationships": {"genetic": {"file": tmp_path / "kinship.csv"}},
    }
    assert bigeval.run(job).animals["ebv"].to_pylist() == pytest.approx([-0.5, 0.5])


@pytest.mark.parametrize(
    ("rows", "inverse", "message"),
    [
        ([("a", "a", 1.0), ("b", "b", 1.0), ("a", "b", 0.5), ("b", "a", 0.4)], False, "different values"),
        ([("a", "a", 1.0), ("a", "b", 0.5)], False, "no positive diagonal element for b"),
        ([("a", "a", 1.0)], False, "lacks: b"),
        ([("a", "a", 1.0), ("b", "b", None)], False, "give a row, a column and a value"),
        ([("a", "a", 1.0), ("b", "b", 1.0), ("a", "b", 1.5)], False, "negative eigenvalue"),
        ([("a", "a", 1.0), ("b", "b", 1.0), ("a", "b", 1.5)], True, "not positive definite"),
    ],
)
def test_faults_of_a_given_matrix(rows, inverse, message):
    table = pa.table(dict(zip(("row", "column", "value"), zip(*rows, strict=True), strict=True)))
    job = {
        "data": {"records": pa.table({"id": ["a", "b"], "y": [1.0, 2.0]})},
        "traits": {"y": "animal(id)"},
        "variances": {"genetic": 1, "residual": 1},
        "relationships": {"genetic": {"file": table, "inverse": inverse}},
    }
    with pytest.raises(bigeval.InputError, match=message):
        bigeval.run(job)
