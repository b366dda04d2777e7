"""Simulated genotypes, plants and test days follow the models that their jobs state."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from numpy.testing import assert_allclose

import bigeval
from bigeval.errors import InputError
from bigeval.kernels.gene_drop import drop
from bigeval.simulate import Population, genome, write_population


def simulated(folder, **fields):
    job = tomllib.loads(write_population(Population(**fields), folder).read_text())
    return job, pd.read_csv(folder / "records.csv"), pd.read_parquet(folder / "true_values.parquet")


def genotypes(folder):
    bed = open_bed(folder / "genotypes.bed")
    return pd.DataFrame(bed.read(dtype="float64"), bed.iid)


def test_markers_are_inherited_and_linked_to_the_true_values(tmp_path):
    fields = {"animals": 3000, "years": 3, "selection": False, "traits": 2, "genotyped": 2500, "markers": 1400}
    job, _, truth = simulated(tmp_path, **fields)
    pedigree, calls = pd.read_csv(tmp_path / "pedigree.csv", index_col="id", dtype=str), genotypes(tmp_path)
    values = truth.pivot(index="animal", columns="trait", values="true_value")
    assert calls.shape == (2500, 1400)
    assert pedigree.loc[calls.index, "birth_year"].value_counts().sort_index().tolist() == [500, 1000, 1000]
    assert_allclose(values.loc[pedigree.index[:1000]].cov(), job["variances"]["genetic"], atol=4)

    trios = pedigree[pedigree["sire"].isin(calls.index) & pedigree["dam"].isin(calls.index)]
    own, sire, dam = (calls.loc[ids].to_numpy() for ids in (trios.index, trios["sire"], trios["dam"]))
    assert ((own >= sire // 2 + dam // 2) & (own <= np.ceil(sire / 2) + np.ceil(dam / 2))).all()
    progeny, y = pedigree[1000:], values["y1"]
    deviations = y[progeny.index] - (progeny["sire"].map(y) + progeny["dam"].map(y)) / 2
    assert deviations.var() == pytest.approx(15, rel=0.15)
    mendelian, sampled = deviations[trios.index].to_numpy(), own - (sire + dam) / 2
    # Only linkage lets markers predict Mendelian sampling better than chance, here by four standard errors.
    train, test = sampled[::2], sampled[1::2]
    predicted = test @ train.T @ np.linalg.solve(train @ train.T + 100 * np.eye(len(train)), mendelian[::2])
    assert np.corrcoef(predicted, mendelian[1::2])[0, 1] > 4 / np.sqrt(len(test))


def test_the_size_of_a_stretch_changes_nothing(tmp_path, monkeypatch):
    fields = {"animals": 200, "years": 4, "groups": True, "maternal": True, "genotyped": 61, "markers": 3000}
    simulated(tmp_path / "whole", **fields)
    monkeypatch.setattr(genome, "_STRAND_BYTES", 1)
    monkeypatch.setattr(genome, "_FEWEST_WORDS", 1)
    simulated(tmp_path / "pieces", **fields)
    assert genotypes(tmp_path / "whole").equals(genotypes(tmp_path / "pieces"))


def test_plants_are_inbred_and_structured(tmp_path):
    job, records, truth = simulated(tmp_path, animals=1000, plants=True, markers=500, missing=0.3)
    calls = genotypes(tmp_path).loc[records["id"]].to_numpy()
    assert set(np.unique(calls)) == {0, 2}
    assert "pedigree" not in job["data"]
    assert truth["true_value"].var() == pytest.approx(job["variances"]["genetic"])
    assert (records["y1"] - truth["true_value"]).var() == pytest.approx(job["variances"]["residual"], rel=0.15)
    assert records["y1"].isna().mean() == pytest.approx(0.3, abs=0.05)
    likeness = np.corrcoef(calls - calls.mean(axis=0))
    family, programme = (np.equal.outer(*[records[name].to_numpy()] * 2) for name in ("family", "programme"))
    assert likeness[family].mean() > likeness[programme & ~family].mean() > 0.1 > likeness[~programme].mean()


def test_test_days_give_unbiased_curves(tmp_path):
    _, records, truth = simulated(tmp_path, animals=3000, years=3, herds=4, test_days=6)
    assert (len(records), records["dim"].min(), records["dim"].max()) == (18_000, 5, 305)
    found = bigeval.run(tmp_path / "job.toml").animals.to_pandas().merge(truth)
    slopes = [np.polyfit(rows["ebv"], rows["true_value"], 1)[0] for _, rows in found.groupby("coefficient")]
    assert_allclose(slopes, [1, 1, 1], atol=0.2)


@pytest.mark.parametrize(
    "fields", [{"markers": 10}, {"genotyped": 101}, {"groups": True, "plants": True}, {"records": 2, "test_days": 3}]
)
def test_flags_that_cannot_act_are_refused(fields):
    with pytest.raises(InputError, match=f"--{next(iter(fields))} cannot be"):
        Population(animals=100, **fields)


def test_recombination_follows_haldane():
    count, positions = 20_000, np.array([0.0, 0.05, 0.3, 0.99])
    parent, gametes = np.array([[[0], [0b1111]]], np.uint64), np.zeros((count, 2, 1), np.uint64)
    drop(parent, parent, genome.matings(np.arange(count), sire=0, dam=0), np.uint64(1), positions, gametes)
    source = gametes.reshape(-1, 1).astype(int) >> np.arange(4) & 1
    assert_allclose(source.mean(axis=0), 0.5, atol=0.01)
    assert_allclose((source != source[:, :1]).mean(axis=0), (1 - np.exp(-2 * positions)) / 2, atol=0.01)
