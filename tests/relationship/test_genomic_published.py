"""Genomic models against published answers."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import bigeval
from tests.genotype_files import KEEP_ALL

ROUTES = ["dense", "markers"]


def published(folder, name):
    return next(each for each in json.loads((folder / "expected.json").read_text())["analyses"] if each["name"] == name)


def ebvs(results, animals):
    found = dict(zip(results.animals["animal"].to_pylist(), results.animals["ebv"].to_pylist(), strict=True))
    return [found[str(animal)] for animal in animals]


def mrode_job(folder, last_record, **genomic):
    """Chapter 11's bulls: those from 13 on have genotypes, and records up to `last_record`."""
    rows = [row for row in np.loadtxt(folder / "data_mr11.txt") if row[0] <= last_record]
    bull, _, _, _, edc, fat = np.transpose(rows)
    records = pa.table({"bull": bull.astype(int), "edc": edc, "fat": fat})
    return {
        "data": {"records": records, "genotypes": str(folder / "snp_mr11.txt")},
        "traits": {"fat": "animal(bull)"},
        "variances": {"genetic": 35.241, "residual": 245.0},
        "genomic": KEEP_ALL | genomic,
    }


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("weighting", ["unweighted", "weighted"])
def test_mrode_snp_blup(shared_data, method, weighting):
    folder = shared_data / "mrode-examples"
    expected = published(folder, "snp_blup")[weighting]
    job = mrode_job(folder, 20, blend=0.0, method=method)
    results = bigeval.run(job | {"weights": {"fat": "edc"} if weighting == "weighted" else {}})
    assert results.converged
    assert ebvs(results, range(13, 27)) == pytest.approx(expected["dgv_13_to_26"], abs=1e-3)
    assert results.effects["estimate"].to_pylist() == pytest.approx([expected["mean"]], abs=1e-3)
    assert results.table("markers")["effect"].to_pylist() == pytest.approx(expected["snp"], abs=1e-3)


@pytest.mark.parametrize("method", ROUTES)
def test_mrode_single_step(shared_data, method):
    folder = shared_data / "mrode-examples"
    job = mrode_job(folder, 20, method=method)
    job["data"]["pedigree"] = str(folder / "pedigree_mr11.txt")
    expected = published(folder, "single_step")["ebv_1_to_26"]
    assert ebvs(bigeval.run(job), range(1, 27)) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("method", ROUTES)
def test_masudas_single_step(shared_data, method, tmp_path):
    folder = shared_data / "mrode-examples"
    (tmp_path / "snp.txt").write_text("".join((folder / "snp_mr11.txt").read_text().splitlines(True)[5:]))
    job = mrode_job(folder, 22, method=method, tune=False) | {"weights": {"fat": "edc"}}
    job["data"] |= {"pedigree": str(folder / "pedigree_mr11.txt"), "genotypes": str(tmp_path / "snp.txt")}
    expected = [row[3] for row in published(folder, "single_step_blupf90")["solutions"][1:]]
    assert ebvs(bigeval.run(job), range(1, 27)) == pytest.approx(expected, abs=1e-5)


def test_wheat_hold_out(shared_data):
    folder = shared_data / "wheat-599"
    lines = pyarrow.csv.read_csv(folder / "yield.csv")
    held_out = np.array(lines["sommer_test"].to_pylist()) == 1
    job = {
        "data": {"records": lines.filter(~held_out), "genotypes": str(folder / "genotypes.bed")},
        "traits": {"env1": "animal(id)"},
        "genomic": KEEP_ALL | {"blend": 0.0},
        "reml": {},
    }
    results, test = bigeval.run(job), lines.filter(held_out)
    correlation = np.corrcoef(ebvs(results, test["id"].to_pylist()), test["env1"].to_pylist())[0, 1]
    assert results.converged
    assert correlation == pytest.approx(0.573762, abs=2e-6)


def test_pig_reml(shared_data):
    from bed_reader import open_bed

    folder = shared_data / "msu-pigs"
    with open_bed(folder / "genotypes.bed") as bed:
        copies, ids = bed.read(np.s_[:, ::20], dtype="float64"), bed.iid.tolist()
    job = {
        "data": {
            "records": str(folder / "records.csv"),
            "genotypes": pa.table({"id": ids} | {f"m{at}": column for at, column in enumerate(copies.T)}),
        },
        "traits": {"driploss": "sex + animal(id)"},
        "genomic": KEEP_ALL | {"blend": 0.0},
        "reml": {},
    }
    variances, frequency = bigeval.run(job).summary["variances"], copies.mean(axis=0) / 2
    assert variances["residual"][0][0] == pytest.approx(0.389927, abs=2e-6)
    assert variances["genetic"][0][0] / np.sum(2 * frequency * (1 - frequency)) == pytest.approx(0.00053168, abs=2e-8)


def test_wheat_with_its_square_relationship_matrix(shared_data):
    folder = shared_data / "wheat-599"
    square = pyarrow.csv.read_csv(folder / "pedigree_relationship.csv.gz")
    matrix, lines = np.array([column.to_pylist() for column in square.columns[1:]]), square["id"].to_pylist()
    records = pyarrow.csv.read_csv(folder / "yield.csv")
    assert records["id"].to_pylist() == lines
    job = {
        "data": {"records": records},
        "traits": {"env1": "animal(id)"},
        "relationships": {"genetic": {"file": str(folder / "pedigree_relationship.csv.gz")}},
        "variances": {"genetic": 0.3, "residual": 0.6},
    }
    y, inverse = np.array(records["env1"].to_pylist()), np.linalg.inv(0.3 * matrix + 0.6 * np.eye(len(lines)))
    expected = 0.3 * matrix @ inverse @ (y - (inverse @ y).sum() / inverse.sum())
    assert ebvs(bigeval.run(job), lines) == pytest.approx(expected, abs=1e-6)
