"""Data that cannot be right are counted and named, and kept. Data that are only unusual pass."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bigeval
from bigeval.simulate import Population, write_population
from tests import blupf90_files
from tests.commands import told


def herd(size, seed=0):
    rng = np.random.default_rng(seed)
    year = np.sort(rng.integers(2000, 2010, size))
    older = np.searchsorted(year, year)
    ids = np.char.add("a", np.arange(size).astype(str))
    sire, dam = (
        np.where(older > 1, ids[2 * (rng.random(size) * (older // 2)).astype(int) + sex], "0") for sex in (0, 1)
    )
    pedigree = pd.DataFrame({"id": ids, "sire": sire, "dam": dam, "born": year})
    records = pd.DataFrame({"id": ids, "herd": rng.integers(10, size=size), "age": rng.normal(300, 20, size).round()})
    return pedigree, records.assign(y=rng.normal(30, 4, size).round(1))


def evaluate(folder, pedigree, records, model="herd + cov(age) + animal(id)"):
    pedigree.to_csv(folder / "pedigree.csv", index=False)
    records.to_csv(folder / "records.csv", index=False)
    job = {"data": {"records": folder / "records.csv"}, "traits": {"y": model}}
    job["variances"] = {"residual": float(records["y"].var())}
    if "animal(" in model:
        job["data"]["pedigree"], job["variances"]["genetic"] = folder / "pedigree.csv", job["variances"]["residual"] / 2
    return bigeval.run(job)


@pytest.mark.parametrize("size", [40, 50_000])
@pytest.mark.parametrize(("column", "value"), [("y", 9999), ("y", 305), ("y", -99), ("age", 0)])
def test_gross_outliers(size, column, value, tmp_path):
    pedigree, records = herd(size)
    records.loc[[7, 21], column] = value
    results = evaluate(tmp_path, pedigree, records)
    (message,) = told(results, "gross-outliers")
    assert f"2 values of {column}" in message and f"{value} (records.csv line 9)" in message and "line 23" in message
    assert results.summary["counts"]["traits"]["y"]["records"] == size


SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "cell counts": lambda rng, size: rng.lognormal(4, 1.3, size).round(),
    "egg counts": lambda rng, size: 50 * rng.negative_binomial(0.5, 0.1, size),
    "rare disease": lambda rng, size: 1.0 * (np.arange(size) % 97 == 5),
    "litters": lambda rng, size: 1 + rng.poisson(0.3, size),
    "days open": lambda rng, size: 40 + rng.exponential(60, size).round(),
}


@pytest.mark.parametrize("size", [30, 1000, 50_000])
@pytest.mark.parametrize("shape", SHAPES)
def test_long_tails_are_no_outliers(size, shape, tmp_path):
    pedigree, records = herd(size)
    records["y"] = SHAPES[shape](np.random.default_rng(size), size)
    results = evaluate(tmp_path, pedigree, records, "herd")
    assert results.converged and not told(results, "gross-outliers")


def test_a_whole_herd_may_be_far_from_the_rest(tmp_path):
    pedigree, records = herd(1000)
    records.loc[:20, "herd"], records.loc[:20, "y"] = 99, records["y"] + 400
    assert not told(evaluate(tmp_path, pedigree, records), "gross-outliers")


@settings(max_examples=10)
@given(size=st.sampled_from([30, 3000]), count=st.integers(1, 25), model=st.sampled_from(["herd + animal(id)", "herd"]))
def test_repeated_rows_are_counted(size, count, model, tmp_path_factory):
    pedigree, records = herd(size)
    results = evaluate(tmp_path_factory.mktemp("herd"), pedigree, pd.concat([records, records[:count]]), model)
    (message,) = told(results, "rows-repeated")
    assert results.summary["counts"]["rows_repeated"] == count
    assert f"line {size + 2} repeats records.csv line 2" in message
    assert results.summary["counts"]["traits"]["y"]["records"] == size + count


def test_records_that_a_column_outside_the_model_tells_apart(tmp_path):
    pedigree, records = herd(300)
    records = pd.concat([records.assign(day=1), records.assign(day=2)])
    assert not told(evaluate(tmp_path, pedigree, records), "rows-repeated")


@pytest.mark.parametrize("size", [100, 20_000])
def test_scores_of_replicates_agree_by_chance(size, tmp_path):
    pedigree, records = herd(size)
    records = pd.concat([records] * 3).assign(y=np.random.default_rng(0).integers(1, 6, 3 * size))
    assert not told(evaluate(tmp_path, pedigree, records), "rows-repeated")


@pytest.mark.parametrize(("last", "warned"), [("1 2 5.5 x9", False), ("1 2 5.5 x3", True)])
def test_blupf90_lines_are_compared_whole(last, warned, tmp_path):
    parameters = (
        "DATAFILE\ndata\nNUMBER_OF_TRAITS\n1\nNUMBER_OF_EFFECTS\n2\nOBSERVATION(S)\n3\nWEIGHT(S)\n\n"
        "EFFECTS:\n1 2 cross\n2 2 cross\nRANDOM_RESIDUAL VALUES\n1\n"
    )
    blupf90_files.write(tmp_path, par=parameters, data=f"1 1 3.1 x1\n2 1 4.2\n1 2 5.5 x3\n2 2 6.0 x4 y\n{last}\n")
    assert ("[rows-repeated]" in blupf90_files.run(tmp_path, "par").output) == warned


@pytest.mark.parametrize("size", [60, 50_000])
@pytest.mark.parametrize(("name", "spelling"), [("born", "{}"), ("birth_date", "{}-03-14"), ("DOB", "25/03/{}")])
def test_a_parent_born_after_its_progeny(size, name, spelling, tmp_path):
    pedigree, records = herd(size)

    def dated():
        return pedigree.drop(columns="born").assign(**{name: pedigree["born"].map(spelling.format)})

    assert not told(evaluate(tmp_path, dated(), records), "parent-born-later")
    sire = pedigree["sire"].iloc[-1]
    pedigree.loc[pedigree["id"] == sire, "born"] = 2015
    results = evaluate(tmp_path, dated(), records)
    assert f"'{sire}' ({spelling.format(2015)}) is a parent of" in told(results, "parent-born-later")[0]
    assert results.summary["counts"]["parents_born_later"] == (pedigree["sire"] == sire).sum()


@pytest.mark.parametrize(("markers", "is_few"), [(300, True), (6000, False)])
def test_markers_are_too_few_where_single_step_loses_to_the_pedigree(markers, is_few, tmp_path):
    job = write_population(Population(3000, years=8, genotyped=2000, markers=markers), tmp_path)
    truth = pd.read_parquet(tmp_path / "true_values.parquet")

    def evaluated():
        results = bigeval.run(job)
        found = results.animals.to_pandas().merge(truth.astype({"animal": str}), on="animal")
        return results, found["ebv"].corr(found["true_value"])

    results, accuracy = evaluated()
    assert bool(told(results, "too-few-markers")) == is_few
    job.write_text("".join(line for line in job.read_text().splitlines(True) if not line.startswith("genotypes")))
    assert (accuracy < evaluated()[1]) == is_few
