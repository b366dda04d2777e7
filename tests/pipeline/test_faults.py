"""Killed runs, damaged stores, full disks and folders that belong to others."""

import errno
import itertools
import json
import os
import shutil
import signal
import subprocess

import pytest

from bigeval.analyses.study import Study
from bigeval.data.store.part import DamagedPart, Part
from bigeval.inference import checkpoint
from tests.commands import (
    JOB,
    RECORDS,
    assert_same_values,
    breeding_values,
    command,
    finish,
    herds,
    on_message,
    start_command,
    summary_of,
    upon,
    visible_files,
    write_job,
)

EVERY_ROUND = "from bigeval.inference.checkpoint import Checkpoint; Checkpoint.is_due = lambda *_: True\n"


def killed_at_rename_or_sync(function, text):
    """Return a prelude that kills the process after os.replace or os.fsync on a file whose path holds `text`."""
    return f"""
import os, psutil
real = os.{function}
def dying(*arguments):
    real(*arguments)
    if any({text!r} in str(path) for path in (*arguments, *psutil.Process().open_files())):
        os.kill(os.getpid(), 9)
os.{function} = dying
"""


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    job = herds(tmp_path_factory.mktemp("undisturbed"))
    command("run", job)
    return job.parent / "results"


def interrupt(job):
    """Stop a run as Ctrl-C would, and return its checkpoint."""
    with on_message("Round 12:", lambda: signal.default_int_handler(signal.SIGINT, None)):
        assert "Saved a checkpoint." in command("run", job, status=1)
    (saved,) = (job.parent / "results/.bigeval/checkpoints").glob("solve-*")
    return saved


def test_killed_in_the_import(tmp_path, undisturbed):
    job = herds(tmp_path)
    finish(start_command("run", job, prelude=killed_at_rename_or_sync("fsync", "/number0/")), -signal.SIGKILL)
    (unfinished,) = tmp_path.glob("bigeval-store/records-*")
    assert not visible_files(tmp_path / "results")
    printed = command("run", job)
    assert "pedigree.csv is unchanged" in printed and "Importing records.csv" in printed
    assert not unfinished.exists()
    assert_same_values(tmp_path / "results", breeding_values(undisturbed))


@pytest.mark.parametrize(
    ("prelude", "status", "saved_round"),
    [
        (EVERY_ROUND + upon("Round 12:", "os.kill(os.getpid(), signal.SIGKILL)"), -signal.SIGKILL, 11),
        (upon("Round 12:", "os.kill(os.getpid(), signal.SIGTERM)"), 1, 12),
    ],
    ids=["SIGKILL", "SIGTERM"],
)
def test_stopped_in_the_solve(tmp_path, undisturbed, prelude, status, saved_round):
    job, results = herds(tmp_path), tmp_path / "results"
    finish(start_command("run", job, prelude=prelude), status)
    assert not visible_files(results)
    command("run", job)
    summary = summary_of(results)
    assert summary["counts"]["resumed_at_round"] == saved_round
    assert summary["iterations"] - saved_round < summary_of(undisturbed)["iterations"]
    assert_same_values(results, breeding_values(undisturbed))
    assert not (results / ".bigeval/checkpoints").exists()


def test_killed_while_writing(tmp_path, undisturbed):
    job, results = herds(tmp_path), tmp_path / "results"
    command("run", write_job(tmp_path / "other"), "--out", results)
    earlier = visible_files(results)
    prelude = EVERY_ROUND + killed_at_rename_or_sync("fsync", "effects.parquet")
    finish(start_command("run", job, prelude=prelude), -signal.SIGKILL)
    assert visible_files(results) == earlier

    # Killed while the whole files are moved in: there is no summary to vouch for them, and no earlier table.
    prelude = killed_at_rename_or_sync("replace", "animals.parquet")
    messages = finish(start_command("run", job, prelude=prelude), -signal.SIGKILL)
    assert f"checkpoint of round {summary_of(undisturbed)['iterations']}" in messages
    left = visible_files(results)
    assert "summary.json" not in left and not left.items() & earlier.items()
    (tmp_path / "records.csv").unlink()
    command("run", job, status=2)  # even a run that fails finishes the move
    assert summary_of(results)["converged"]
    assert_same_values(results, breeding_values(undisturbed))


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("job.toml", "genetic = 30", "genetic = 31"),
        ("job.toml", " + sex", ""),
        ("job.toml", "[solver]", "[pedigree]\ninbreeding = false\n[solver]"),
        ("records.csv", ",M,", ",F,"),
        ("pedigree.csv", ",0,0,", ",0,new,"),
    ],
)
def test_a_checkpoint_from_other_inputs_is_not_used(tmp_path, file, old, new):
    job = herds(tmp_path)
    interrupt(job)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new, 1))
    assert "A checkpoint from other inputs is not used" in command("run", job)
    assert "resumed_at_round" not in summary_of(tmp_path / "results")["counts"]


def test_a_damaged_checkpoint_is_not_used(tmp_path, undisturbed):
    job = herds(tmp_path)
    flip_a_bit(interrupt(job) / "arrays.zarr/x/c/0")
    assert "is damaged, and is not used" in command("run", job)
    assert summary_of(tmp_path / "results")["iterations"] == summary_of(undisturbed)["iterations"]


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


def cut_short(file):
    file.write_bytes(file.read_bytes()[:-4])


@pytest.mark.parametrize("damage", [flip_a_bit, cut_short, os.unlink])
def test_no_damaged_file_of_the_store_changes_the_results(tmp_path, damage):
    job, store = write_job(tmp_path), tmp_path / "bigeval-store"
    command("run", job)
    expected = visible_files(tmp_path / "results")
    shutil.copytree(store, tmp_path / "sound")
    # bigeval itself reads neither Zarr's metadata nor, unless it has a line to name, the row numbers.
    files = [file for file in store.glob("*/**/*") if file.is_file() and file.name != "zarr.json"]
    assert len(files) > 10
    for file in (file for file in files if "row" not in file.parts and file.name != "levels0.parquet"):
        shutil.rmtree(store)
        shutil.copytree(tmp_path / "sound", store)
        damage(file)
        printed = command("run", job)
        assert "Importing" in printed and ("damaged" in printed or file.name == "manifest.json"), file
        for table in ("animals.parquet", "effects.parquet"):
            assert (tmp_path / "results" / table).read_bytes() == expected[table], file


def test_a_missing_chunk_is_never_read_as_zeros(tmp_path):
    command("check", write_job(tmp_path))
    (part,) = tmp_path.glob("bigeval-store/records-*")
    (part / "arrays.zarr/number0/c/0").unlink()
    with pytest.raises(DamagedPart, match="number0/c/0 is missing or damaged"):
        Part.open(str(part)).read_array("number0")


def test_a_disk_that_fills_at_any_file(tmp_path, monkeypatch):
    job, results, store = write_job(tmp_path), tmp_path / "results", tmp_path / "bigeval-store"
    command("run", job)
    earlier = visible_files(results)
    write_job(tmp_path, records=RECORDS.replace("4.5", "5.5"))
    for room in itertools.count():
        shutil.rmtree(store)
        written = itertools.count()

        def sync(_, written=written, room=room):
            if next(written) >= room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        monkeypatch.setattr(os, "fsync", sync)
        printed = command("run", job, status=None)
        if "Converged" in printed:
            break
        assert "No space left" in printed and str(tmp_path) in printed.split("Error:")[1]
        assert visible_files(results) == earlier and not (results / ".bigeval/staging").exists()
        assert all((part / "manifest.json").exists() for part in store.glob("*/"))
    assert room > 20 and visible_files(results) != earlier


def test_a_run_goes_on_without_a_checkpoint_that_it_cannot_save(tmp_path, undisturbed, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda *_: True)
    job = herds(tmp_path)
    with on_message("Round 1:", (tmp_path / "results/.bigeval/checkpoints").touch):
        assert command("run", job).count("Cannot save a checkpoint") == 1
    assert_same_values(tmp_path / "results", breeding_values(undisturbed))


def test_two_runs_on_one_folder_take_turns(tmp_path, undisturbed):
    job, results = herds(tmp_path), tmp_path / "results"
    second = []

    def start_another():
        second.append(start_command("run", job, "--format", "csv", stderr=subprocess.PIPE))
        assert "Another run is using" in second[0].stderr.readline()

    with on_message("Importing records", start_another):
        command("run", job)
    finish(second[0])
    assert visible_files(results).keys() == {*summary_of(results)["files"], "summary.json"}
    assert (results / "animals.csv").exists() and len(list(tmp_path.glob("bigeval-store/*/"))) == 2


def test_files_of_others_are_left_alone(tmp_path):
    job = write_job(tmp_path)
    theirs = visible_files(tmp_path)
    assert "not a bigeval store" in command("run", job, "--store", tmp_path, status=2)
    for _ in range(2):
        command("run", job, "--out", tmp_path)
    assert theirs.items() < visible_files(tmp_path).items()

    for name in ("summary.json", "animals.csv"):
        folder = tmp_path / name.replace(".", "-")
        folder.mkdir()
        (folder / name).write_text("{}")
        assert f"{name} is not part of bigeval's" in command("run", job, "--out", folder, status=2)
        assert visible_files(folder) == {name: b"{}"}
    assert "Give another --out" in command("run", job, "--out", job, status=2)
    assert "Give another --store" in command("run", job, "--store", job / "store", status=2)
    assert job.read_text() == JOB


@pytest.mark.parametrize(
    "pattern", ["bigeval-store/*.json", "bigeval-store/rec*/manifest.json", "results/summary.json"]
)
def test_a_newer_format_is_refused_by_name(tmp_path, pattern):
    job = write_job(tmp_path)
    command("run", job)
    (file,) = tmp_path.glob(pattern)
    newer = json.dumps(json.loads(file.read_text()) | {"format": 99})
    file.write_text(newer)
    assert f"{file.parent} has format 99" in command("run", job, status=2)
    assert file.read_text() == newer


def test_a_checkpoint_of_the_first_release_is_a_start(tmp_path, undisturbed, monkeypatch):
    job = herds(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Study, "key", lambda *_: "0" * 64)
        interrupt(job)
    assert "checkpoint of round 12" in command("run", job)
    assert_same_values(tmp_path / "results", breeding_values(undisturbed))
