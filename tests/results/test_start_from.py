"""Periodic runs start from earlier results, matched by label."""

import random

import pytest

from tests.commands import JOB, assert_same_values, breeding_values, command, herds, summary_of, write_job

START = 'start_from = "earlier"\n'
SHAPES = {
    "one trait": {},
    "repeated records and groups": {"traits": 2, "records": 2, "groups": True},
    "maternal": {"maternal": True},
}


def rewrite(file, change):
    header, *rows = file.read_text().splitlines()
    file.write_text("\n".join([header, *change(rows)]))


@pytest.mark.parametrize("table_format", ["parquet", "csv"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_same_data_in_another_order_need_no_more_rounds(tmp_path, shape, table_format):
    job = herds(tmp_path, "tolerance = 1e-10\n", **SHAPES[shape])
    command("run", job, "--out", tmp_path / "earlier", "--format", table_format)
    for name in ("pedigree.csv", "records.csv"):
        rewrite(tmp_path / name, lambda rows: random.Random(1).sample(rows, len(rows)))
    job.write_text(job.read_text().replace("tolerance = 1e-10\n", START))
    command("run", job)
    assert summary_of(tmp_path / "results")["iterations"] == 0


def test_new_animals_and_records_give_the_same_answer_sooner(tmp_path):
    last_month, job = herds(tmp_path / "last"), herds(tmp_path / "now")
    for name in ("pedigree.csv", "records.csv"):
        rewrite(tmp_path / "last" / name, lambda rows: rows[:-5])
    command("run", last_month, "--out", tmp_path / "now/earlier")
    command("run", job, "--out", tmp_path / "cold")
    job.write_text(job.read_text() + START)
    command("run", job, "--out", tmp_path / "now/earlier")  # the earlier results may be the ones replaced
    warm = summary_of(tmp_path / "now/earlier")
    assert warm["counts"]["started_from"] == 1495
    assert warm["iterations"] < summary_of(tmp_path / "cold")["iterations"]
    assert_same_values(tmp_path / "now/earlier", breeding_values(tmp_path / "cold"))


@pytest.mark.parametrize("table_format", ["parquet", "csv"])
def test_marker_effects_are_part_of_the_start(tmp_path, table_format):
    job = herds(tmp_path, traits=2, groups=True, genotyped=400, markers=300)
    job.write_text('[genomic]\nmethod = "markers"\n' + job.read_text())
    command("run", job, "--out", tmp_path / "earlier", "--format", table_format)
    job.write_text(job.read_text() + START)
    command("run", job)
    assert summary_of(tmp_path / "results")["iterations"] <= summary_of(tmp_path / "earlier")["iterations"] / 10


def test_sire_models_start_on_their_own_scale(tmp_path):
    text = JOB.replace("animal(id)", "sire(id)").replace("genetic", "sire") + '[solver]\nmethod = "iterative"\n'
    command("run", write_job(tmp_path, text), "--out", tmp_path / "earlier")
    command("run", write_job(tmp_path, text + START))
    assert summary_of(tmp_path / "results")["iterations"] == 0


def test_unrelated_or_damaged_results(tmp_path):
    job = herds(tmp_path, START)
    command("run", write_job(tmp_path / "other"), "--out", tmp_path / "earlier")
    assert "Warning: Starting values for 0 of 1,500" in command("run", job)
    (tmp_path / "earlier/animals.parquet").write_bytes(b"PAR1")
    assert "start_from: cannot read" in command("run", job, status=2)
