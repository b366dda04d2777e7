"""What was stored in format 1 opens, and means the same, in every later version.

format-1.zip holds three small jobs with their store and results. It is never made anew: a later format gets its own.
"""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import bigeval
from bigeval.data.store.part import Part
from tests.commands import breeding_values, command, summary_of

RESULTS = {"job.toml": "results", "index.toml": "index-results", "penalized.toml": "penalized-results"}


@pytest.fixture
def stored(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "format-1.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def parts_of(folder):
    return sorted(manifest.parent for manifest in folder.glob("bigeval-store/*/manifest.json"))


def key_paths(value, prefix=""):
    if isinstance(value, dict):
        return {path for key, inner in value.items() for path in key_paths(inner, f"{prefix}/{key}")} | {prefix}
    if isinstance(value, list):
        return {path for inner in value for path in key_paths(inner, prefix)} | {prefix}
    return {prefix}


def with_sections(folder, old, new):
    job = folder / "later.toml"
    job.write_text((folder / "job.toml").read_text().replace(old, new))
    return job


def test_every_part_opens_whole(stored):
    kinds = set()
    for folder in parts_of(stored):
        part = Part.open(str(folder))
        kinds.add(folder.name.split("-")[0])
        for name, array in part.manifest["arrays"].items():
            assert len(part.read_array(name)) == array["length"]
        for file in folder.glob("*.parquet"):
            assert part.labels(file.stem).equals(pq.read_table(file)["label"])
    assert kinds == {"pedigree", "records", "genotypes", "matrix"}


@pytest.mark.parametrize("job", RESULTS)
def test_a_run_uses_the_store_and_gives_every_column_and_key_again(stored, job):
    parts, earlier, folder = parts_of(stored), stored / "earlier", stored / RESULTS[job]
    shutil.copytree(folder, earlier)
    results = bigeval.run(stored / job, out=folder)
    assert parts_of(stored) == parts
    assert key_paths(summary_of(earlier)) <= key_paths(results.summary)
    for file in earlier.glob("*.parquet"):
        then, now = pq.read_table(file), results.table(file.stem)
        for name in then.column_names:
            assert now[name].type == then[name].type, (file.name, name)
            if not pa.types.is_floating(then[name].type):
                assert now[name].equals(then[name]), (file.name, name)
            elif file.stem != "index_components":  # the sign of a principal component is arbitrary
                np.testing.assert_allclose(now[name], then[name], rtol=1e-3, atol=1e-4, err_msg=f"{file.name} {name}")


def test_a_later_job_starts_from_the_results(stored):
    later = '[variances]\nfrom = "results"\n\n[solver]\nstart_from = "results"\n'
    job = with_sections(stored, "[reml]\n", later)
    job.write_text(job.read_text().replace("[connectedness]\n", '[connectedness]\nearlier = "results"\n'))
    results = bigeval.run(job, out=stored / "later")
    assert results.summary["variances"] == summary_of(stored / "results")["variances"]
    assert results.summary["iterations"] < 3
    np.testing.assert_allclose(results.animals["ebv"], breeding_values(stored / "results"), atol=1e-5)
    groups = results.table("connectedness_groups")
    changes = [name for name in groups.column_names if "change" in name]
    assert changes
    for name in changes:
        assert np.abs(groups[name].drop_null()).max() < 1e-6


def test_a_later_model_is_compared_with_the_results(stored):
    job = with_sections(stored, ' + iid(pen, name=\\"pen\\")', "")
    job.write_text(job.read_text().replace('[relationships.pen]\nfile = "pens.csv"\n', ""))
    simpler = bigeval.run(job, out=stored / "later")
    gap = simpler.summary["minus_2_log_l"] - summary_of(stored / "results")["minus_2_log_l"]
    assert bigeval.likelihood_ratio_test(simpler, stored / "results").statistic == pytest.approx(gap)


def test_the_marker_effects_predict(stored):
    command("predict", stored / "results", stored / "markers.csv", "--out", stored / "new.csv")
    predicted = pyarrow.csv.read_csv(stored / "new.csv")
    assert len(predicted) == 30
    assert np.corrcoef(predicted["ebv"], _values_of(stored, predicted["animal"]))[0, 1] > 0.99


def _values_of(stored, animals):
    table = pq.read_table(stored / "results" / "animals.parquet")
    values = dict(zip(table["animal"].to_pylist(), table["ebv"].to_pylist(), strict=True))
    return [values[animal] for animal in animals.to_pylist()]
