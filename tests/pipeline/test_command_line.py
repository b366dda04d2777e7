"""The main job as a user meets it: exit statuses, messages, formats and the store."""

import csv
import os
import subprocess

import numpy as np
import pyarrow.parquet as pq
import pytest
import zarr

import bigeval
from tests.commands import (
    ENVIRONMENT,
    JOB,
    PEDIGREE,
    RECORDS,
    assert_same_values,
    breeding_values,
    command,
    finish,
    start_command,
    summary_of,
    visible_files,
    write_job,
)

ITERATIVE = JOB + '[solver]\nmethod = "iterative"\n'


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[variances]", "[varainces]", ["line 8", "Did you mean 'variances'"]),
        ("pedigree =", "pedigre =", ["line 3", "Did you mean 'pedigree'"]),
        ('"records.csv"', "records.csv", ["not valid TOML", "line 2", "quotes"]),
        ('"records.csv"', '"C:\\data\\records.csv"', ["not valid TOML", "single quotes"]),
        ('"records.csv"', '"record.csv"', ["record.csv"]),
        ('records = "records.csv"\n', "", ["[data] records", "required"]),
        ('pedigree = "pedigree.csv"\n', "", ["needs a pedigree"]),
        ("sex +", "sexx +", ["records.csv", "sexx", "Did you mean 'sex'"]),
        ("sex +", "sex + +", ["line 6", "a term is empty"]),
        ("sex +", "sex + sex +", ["line 6", "repeats"]),
        ("sex +", "cov(sex) +", ["records.csv line 2", "'M'"]),
        ("animal(id)", "animl(id)", ["line 6", "Did you mean 'animal'"]),
        ("animal(id)", "animal(id", ["line 6", "brackets"]),
        ("genetic = 20", "genetics = 20", ["line 9", "Did you mean 'genetic'"]),
        ("genetic = 20", "genetic = -1", ["line 9", "positive"]),
        ("genetic = 20", 'genetic = "20"', ["line 9", "one number"]),
        ("genetic = 20", "genetic = [[20, 1], [1, 20]]", ["line 9", "one number"]),
        ("residual = 40\n", "", ["[variances] residual", "missing"]),
        ("residual = 40", "residual = 40\n[solver]\ntolerance = 0", ["line 12", "greater than 0"]),
        ("residual = 40", 'residual = 40\n[solver]\nmethod = "pcg"', ["line 12", "'iterative'"]),
        ("residual = 40", 'residual = 40\n[solver]\nstart_from = "x"', ["start_from", "holds no results"]),
        ("residual = 40", 'residual = 40\n[weights]\nyy = "parity"', ["line 12", "Did you mean 'y'"]),
        ("residual = 40", 'residual = 40\n[reference]\nsex = "X"', ["[reference] sex", "'X'"]),
        ("residual = 40", 'residual = 40\n[pedigree]\ngroup_type = "random"', ["line 12", "no effect"]),
        ("residual = 40", "residual = 40\n[compute]\nmemory = 2", ["line 12", "2GB"]),
    ],
)
def test_faults_in_the_job_file(tmp_path, old, new, words):
    job = write_job(tmp_path, JOB.replace(old, new))
    for name in ("check", "run"):
        message = command(name, job, status=2).split("Error: ")[1]
        assert all(word in message for word in words), message


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--memory lots", "--memory: cannot read 'lots'"),
        ("--memory 100MB", "Run it with --memory"),
        ("--threads 0", "--threads 0 is not allowed"),
        ("--workers 3 --threads 2", "3 workers need more"),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "give only one"),
        ("--store nowhere://store", "Cannot open the store"),
        ("--format xls", "'xls' is not one of"),
    ],
)
def test_faults_in_the_flags(tmp_path, flags, words):
    assert words in command("run", write_job(tmp_path), *flags.split(), status=2)


def test_bad_input_leaves_earlier_results_whole(tmp_path):
    command("run", write_job(tmp_path))
    before = visible_files(tmp_path / "results")
    assert {"animals.parquet", "effects.parquet", "summary.json"} <= before.keys()
    for fault, words in (
        ({"records": RECORDS.replace("3.9", "3.9kg")}, ["records.csv line 4", "'3.9kg'"]),
        ({"records": RECORDS + "a,M\n"}, ["records.csv line 7"]),
        ({"records": ""}, ["records.csv"]),
        ({"pedigree": PEDIGREE + "a,h,0\n"}, ["pedigree.csv line 10"]),
    ):
        message = command("run", write_job(tmp_path, **fault), status=2)
        assert all(word in message for word in words), message
        assert visible_files(tmp_path / "results") == before


def test_no_convergence_is_status_3_with_marked_results(tmp_path):
    job = write_job(tmp_path, ITERATIVE + "max_iterations = 1\n")
    assert "NOT CONVERGED" in command("run", job, "--quiet", status=3)
    assert summary_of(tmp_path / "results")["converged"] is False
    assert len(breeding_values(tmp_path / "results")) == 8
    with pytest.warns(RuntimeWarning, match="NOT CONVERGED"):
        assert not bigeval.run(job).converged


def test_check_counts_and_solves_nothing(tmp_path):
    printed = command("check", write_job(tmp_path))
    assert all(words in printed for words in ("8 animals", "5 records", "Equations: 10", "Memory needed", "animal:y"))
    assert not (tmp_path / "results").exists()


def test_an_unchanged_input_is_imported_once(tmp_path):
    def imported(**files):
        printed = command("run", write_job(tmp_path, **files))
        return [name for name in ("pedigree", "records") if f"Importing {name}.csv" in printed]

    assert imported() == ["pedigree", "records"]
    first = breeding_values(tmp_path / "results")
    assert imported() == []
    assert_same_values(tmp_path / "results", first)
    assert imported(job=JOB.replace("= 20", "= 10")) == []
    assert imported(job=JOB.replace("sex", "parity")) == ["records"]
    assert imported(records=RECORDS.replace("4.5", "4.6")) == ["records"]
    assert abs(breeding_values(tmp_path / "results") - first).max() > 1e-3
    assert imported(pedigree=PEDIGREE.replace("d,a,0", "d,c,0")) == ["pedigree", "records"]
    assert len(list((tmp_path / "bigeval-store").glob("*/manifest.json"))) == 2


def test_the_store_opens_with_plain_zarr_and_parquet(tmp_path):
    command("check", write_job(tmp_path))
    (pedigree,), (records,) = (tmp_path.glob(f"bigeval-store/{kind}-*") for kind in ("pedigree", "records"))
    names = [*pq.read_table(pedigree / "animals.parquet")["label"].to_pylist(), "0"]
    links = zarr.open_group(pedigree / "arrays.zarr", mode="r")
    rows = zip(names, links["sire"][:], links["dam"][:], strict=False)
    assert {f"{animal},{names[sire]},{names[dam]}" for animal, sire, dam in rows} == set(PEDIGREE.split()[1:])
    columns = zarr.open_group(records / "arrays.zarr", mode="r")
    observed = {names[code]: value for code, value in zip(columns["factor0"][:], columns["number0"][:], strict=True)}
    assert observed == {"d": 4.5, "e": 2.9, "f": 3.9, "g": 3.5, "h": 5.0}
    assert not [file for file in tmp_path.rglob("*") if file.suffix in (".pkl", ".pickle", ".npy")]


def test_where_cuts_traits_from_one_column(tmp_path):
    matrices = "[variances]\ngenetic = [[20, 9], [9, 30]]\nresidual = [[40, 0], [0, 50]]\n"
    head = JOB.split("[traits]")[0]
    cut = "".join(f'[traits.y{n}]\ncolumn = "y"\nwhere = {{ parity = {n} }}\nmodel = "animal(id)"\n' for n in (1, 2))
    command("run", write_job(tmp_path / "cut", head + cut + matrices, records=RECORDS + "a,M,3,99\n"))
    wide = "id,y1,y2\nd,4.5,\ne,2.9,\nf,,3.9\ng,,3.5\nh,5.0,\n"
    traits = '[traits]\ny1 = "animal(id)"\ny2 = "animal(id)"\n'
    command("run", write_job(tmp_path / "wide", head + traits + matrices, records=wide))
    assert_same_values(tmp_path / "cut/results", breeding_values(tmp_path / "wide/results"))
    absent = write_job(tmp_path / "cut", head + cut.replace("= 2", "= 7") + matrices)
    assert "no record has parity = '7'" in command("run", absent, status=2)


def test_csv_tables_replace_the_parquet_ones(tmp_path):
    job, results = write_job(tmp_path, pedigree=PEDIGREE + "007,a,b\n=1+1,a,b\n"), tmp_path / "results"
    assert command("run", job, "--quiet") == ""
    animals = pq.read_table(results / "animals.parquet")
    command("run", job, "--format", "csv")
    assert not list(results.glob("*.parquet")) and (results / "effects.csv").exists()
    with open(results / "animals.csv") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == animals.column_names
    assert [row["animal"] for row in rows] == [name.replace("=", "'=") for name in animals["animal"].to_pylist()]
    np.testing.assert_allclose([float(row["ebv"]) for row in rows], animals["ebv"], rtol=1e-12)


def test_a_small_job_imports_neither_pandas_nor_dask(tmp_path):
    listing = "import atexit, sys; atexit.register(lambda: print('modules:', *sys.modules, file=sys.stderr))"

    def modules(*words):
        return set(finish(start_command(*words, prelude=listing)).split("modules:")[1].split())

    command("run", write_job(tmp_path, ITERATIVE), "--out", tmp_path / "earlier")
    loaded = modules("run", write_job(tmp_path, ITERATIVE + 'start_from = "earlier"\n', PEDIGREE + "i,g,h\n"))
    assert "numba" in loaded and not loaded & {"pandas", "dask", "distributed"}
    assert not modules("--help") & {"numpy", "pyarrow", "pydantic"}


def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(tmp_path):
    job = write_job(tmp_path, ITERATIVE)
    printed = command("run", job)
    assert "Round 1: residual" in printed and "\x1b" not in printed

    screen, terminal = pytest.importorskip("pty").openpty()
    process = start_command("run", job, stderr=terminal, stdin=subprocess.DEVNULL, env=ENVIRONMENT | {"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as reader, pytest.raises(OSError):  # the end of a terminal's output
        while more := reader.read(4096):
            shown += more
    finish(process)
    assert "━" in shown.decode() and b"residual" in shown
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l"), "the cursor is left hidden"
