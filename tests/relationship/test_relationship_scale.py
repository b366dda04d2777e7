"""Heritabilities and accuracies do not depend on the scale of a relationship matrix that stands alone."""

import numpy as np
import pandas as pd
import pytest

import bigeval
from tests import scenarios as s
from tests.commands import told
from tests.genotype_files import KEEP_ALL, dense_z, write_bed

IDS = [f"a{at}" for at in range(120)]
RNG = np.random.default_rng(0)
COPIES = 2.0 * (RNG.random((120, 150)) < RNG.uniform(0.2, 0.8, 150))  # inbred lines
G = 0.95 * dense_z(COPIES) @ dense_z(COPIES).T + 0.05 * np.eye(120)
Y = np.linalg.cholesky(G) @ RNG.normal(size=120) + 1.3 * RNG.normal(size=120)
INDEX = {"lambda": 0, "partitions": 2, "candidates": ["a0"]}


def heritability(results):
    (found,) = [each for each in results.summary["reml"]["ratios"] if each["kind"] == "heritability"]
    return found["estimate"], found["se"]


def evaluate(data=(), out=None, **sections):
    job = {"data": {"records": pd.DataFrame({"id": IDS, "y": Y}), **dict(data)}, "traits": {"y": "animal(id)"}}
    return bigeval.run(job | sections, out=out, threads=1)


def given(matrix, inverse=False):
    return {"genetic": {"file": pd.DataFrame(matrix, columns=IDS).set_axis(IDS).reset_index(), "inverse": inverse}}


@pytest.fixture(scope="module")
def of_unit_diagonal():
    results = evaluate(relationships=given(G / G.diagonal().mean()), reml={}, index=INDEX)
    genetic, residual = (results.summary["variances"][name][0][0] for name in ("genetic", "residual"))
    assert heritability(results)[0] == pytest.approx(genetic / (genetic + residual))
    return results


def assert_same_verdict(results, expected):
    assert heritability(results) == pytest.approx(heritability(expected), rel=1e-3)
    accuracies = (each.table("index_partitions")["accuracy"] for each in (results, expected))
    np.testing.assert_allclose(*accuracies, rtol=1e-3)


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("scale", [0.01, 1.0, 150.0])
def test_a_given_matrix(scale, inverse, of_unit_diagonal):
    matrix = np.linalg.inv(scale * G) if inverse else scale * G
    results = evaluate(relationships=given((matrix + matrix.T) / 2, inverse), reml={}, index=INDEX)
    assert_same_verdict(results, of_unit_diagonal)
    assert results.summary["relationship_scales"]["genetic"] == pytest.approx(scale * G.diagonal().mean())
    assert not told(results, "breeding-values-absurd")


@pytest.mark.parametrize("method", ["dense", "markers"])
def test_inbred_lines(method, of_unit_diagonal, tmp_path):
    data = {"genotypes": write_bed(tmp_path / "chip", COPIES, IDS)}
    results = evaluate(data, genomic=KEEP_ALL | {"method": method}, reml={}, index=INDEX if method == "dense" else None)
    assert results.summary["relationship_scales"]["genetic"] == pytest.approx(G.diagonal().mean())
    if method == "dense":
        assert_same_verdict(results, of_unit_diagonal)
    assert heritability(results)[0] == pytest.approx(heritability(of_unit_diagonal)[0], abs=0.05)


def test_an_inbred_pedigree_keeps_its_base_population():
    results = bigeval.run(s.make_scenario({"y": [s.SEX, s.ANIMAL]}, selfing=True).job(reml={}), threads=1)
    genetic, residual = (results.summary["variances"][name][0][0] for name in ("genetic", "residual"))
    assert heritability(results)[0] == pytest.approx(genetic / (genetic + residual))


def test_the_index_on_a_bare_matrix(of_unit_diagonal):
    for scale in (0.1, 1.0, 20.0):
        assert bigeval.SparseIndex(scale * G, Y).h2 == pytest.approx(heritability(of_unit_diagonal)[0], rel=1e-3)
    with pytest.warns(RuntimeWarning, match="mean diagonal"):
        bigeval.SparseIndex(G, Y, h2=0.5)


def test_variances_from_a_matrix_of_another_scale(tmp_path):
    evaluate(out=tmp_path, relationships=given(G), reml={})
    for scale in (1.0, 0.5):
        results = evaluate(relationships=given(scale * G), variances={"from": tmp_path})
        assert bool(told(results, "variances-of-another-model")) == (scale != 1)
