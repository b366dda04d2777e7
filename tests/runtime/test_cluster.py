"""Jobs on real Dask processes, which are killed, outdated or cut off from the store."""

import contextlib
import os
import sys
from functools import partial

import distributed
import numpy as np
import psutil
import pytest

import bigeval
from bigeval.data.ingest import records
from bigeval.inference import shards
from bigeval.runtime import cluster as cluster_module
from tests import cluster_tasks
from tests.commands import (
    CUT,
    JOB,
    assert_same_values,
    breeding_values,
    command,
    herds,
    on_message,
    start_script,
    summary_of,
    wait_until,
    write_job,
)
from tests.engines import opened_study
from tests.scenarios import ANIMAL, GROUP, MATERNAL, make_scenario


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    """A job whose store has eight chunks, with its breeding values from one process."""
    job = herds(tmp_path_factory.mktemp("herds"), CUT, traits=2, missing=0.3, records=2, animals=1000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(records, "CHUNK", 250)
        command("run", job)
        yield job, breeding_values(job.parent / "results")


@pytest.fixture
def cluster(running):
    running.top_up(1)
    return running


def test_each_worker_has_a_shard_and_frees_it(cluster, evaluated, tmp_path):
    cluster.top_up(2)
    job, expected = evaluated
    held = {}
    with on_message("Round 2:", lambda: held.update(cluster.client.run(cluster_tasks.held_on_worker))):
        command("run", job, "--scheduler", cluster.address, "--out", tmp_path)
    assert len(held) == 2 and all(held.values())
    assert_same_values(tmp_path, expected)
    assert summary_of(tmp_path)["iterations"] == summary_of(job.parent / "results")["iterations"]
    wait_until(lambda: not any(cluster.client.run(cluster_tasks.held_on_worker).values()))
    assert not cluster.client.run_on_scheduler(lambda: "bigeval" in sys.modules)


@pytest.mark.parametrize(
    ("partition", "words", "why"),
    [
        ("false", [], "partition is false"),
        ('"auto"', [], "it is predicted to take"),
        ('"auto"', ["--workers", 2], "threads have the same cores"),
    ],
)
def test_a_solve_that_is_not_cut(partition, words, why, cluster, evaluated, tmp_path):
    job = evaluated[0].with_name("left.toml")
    job.write_text(evaluated[0].read_text().replace("partition = true", f"partition = {partition}"))
    assert why in command("run", job, *words or ["--scheduler", cluster.address], "--out", tmp_path)
    assert summary_of(tmp_path)["counts"]["shards"] == 0
    assert_same_values(tmp_path, evaluated[1])


def test_a_client_of_the_caller_and_tables_in_memory(cluster, tmp_path):
    job = make_scenario({"y": [GROUP, ANIMAL, MATERNAL]}, group_by=["born"]).job(solver={"method": "direct"})
    results = bigeval.run(job, client=cluster.client)
    np.testing.assert_allclose(results.animals["ebv"], bigeval.run(job).animals["ebv"], atol=1e-8)
    assert cluster.client.status == "running"


def test_many_solves_and_a_worker_killed_among_them(cluster, evaluated, tmp_path):
    cluster.top_up(2)
    fuse = tmp_path / "fuse"
    fuse.touch()
    with opened_study(evaluated[0], client=cluster.client, partition=False) as study:
        on_workers = partial(study.runner.map, study.problem, cluster_tasks.scaled_solve, width=1)
        answers = list(on_workers([(factor, None) for factor in range(1, 7)]))
        assert len({process for _, process in answers}) == 2
        answers += on_workers([(factor, fuse) for factor in range(1, 7)])
    assert len(cluster.client.nthreads()) == 1
    with opened_study(evaluated[0], threads=1) as study:
        expected, _ = cluster_tasks.scaled_solve(study.equations(), (1, None))
    np.testing.assert_allclose([x for x, _ in answers], [expected] * 12, atol=1e-5)


def test_a_chunk_that_a_worker_finds_damaged(cluster, evaluated, tmp_path):
    job, expected = evaluated
    (chunk,) = job.parent.glob("bigeval-store/records-*/arrays.zarr/number0/c/6")
    with on_message("Equations:", lambda: chunk.write_bytes(bytes(chunk.stat().st_size))):
        printed = command("run", job, "--scheduler", cluster.address, "--out", tmp_path)
    assert "number0/c/6 is missing or damaged" in printed
    assert_same_values(tmp_path, expected)


def test_a_worker_with_another_version(cluster, evaluated, tmp_path):
    odd = min(cluster.client.nthreads())

    def change(version="0.0.0"):
        cluster.client.run(cluster_tasks.claim_version, version, workers=[odd])

    words = ("run", evaluated[0], "--scheduler", cluster.address, "--out", tmp_path)
    try:
        with on_message("Equations:", change):  # as if it had joined late
            late = command(*words, status=2)
        for printed in (late, command(*words, status=2)):
            assert f"The worker {odd} has bigeval 0.0.0, and this is bigeval {bigeval.__version__}" in printed
    finally:
        change(bigeval.__version__)


def test_a_worker_that_cannot_see_the_store(cluster, tmp_path):
    printed = command(
        "run", write_job(tmp_path, JOB + CUT), "--scheduler", cluster.address, "--store", "memory://s", status=2
    )
    assert "cannot read the store at memory://s/" in printed


@pytest.mark.slow
def test_a_store_on_s3(cluster, tmp_path, s3_bucket):
    settings, bucket = s3_bucket
    cluster.client.run(lambda: os.environ.update(settings))
    job, results = write_job(tmp_path, JOB + CUT), tmp_path / "results"
    command("run", job)
    expected = breeding_values(results)
    words = ("run", job, "--store", "s3://herds/store")
    assert "Importing records" in command(*words, "--scheduler", cluster.address)
    assert_same_values(results, expected)

    (chunk,) = bucket.glob("herds/store/records-*/arrays.zarr/number0/c/0")
    bucket.rm(chunk)
    printed = command(*words)
    assert "pedigree.csv is unchanged" in printed and "number0/c/0 is missing or damaged" in printed
    assert_same_values(results, expected)
    assert "not a bigeval store" in command("check", job, "--store", "s3://herds", status=2)
    assert "Cannot use s3://absent/store" in command("check", job, "--store", "s3://absent/store", status=2)


def test_a_killed_scheduler_leaves_a_checkpoint(cluster, evaluated, tmp_path, monkeypatch):
    """The last test on this cluster."""
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 2)
    monkeypatch.setattr(shards, "_WORK_PER_COPY", 0)
    job, expected = evaluated
    with on_message("Round 3:", cluster.scheduler.kill):
        printed = command("run", job, "--scheduler", cluster.address, "--out", tmp_path, status=1)
    assert "the connection to the scheduler is lost" in printed
    assert "Cannot join the scheduler" in command("check", job, "--scheduler", cluster.address, status=2)
    assert "checkpoint of round" in command("run", job, "--out", tmp_path)
    assert_same_values(tmp_path, expected)


# Every process of the run loads this. It refuses any other address before a socket can use it.
ONLY_LOOPBACK = """
import pathlib, socket, sys
def refuse(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        with open(pathlib.Path(__file__).with_name("addresses"), "a") as seen:
            print(arguments[1][0] or "any", file=seen)
        if arguments[1][0] != "127.0.0.1":
            raise PermissionError(arguments[1])
sys.addaudithook(refuse)
"""


def test_a_local_cluster_keeps_to_loopback_and_to_tls_and_dies_with_its_run(evaluated, tmp_path):
    job, _ = evaluated
    (tmp_path / "sitecustomize.py").write_text(ONLY_LOOPBACK)
    security, settings = distributed.Security.temporary(), {"REQUIRE_ENCRYPTION": "true"}
    (tmp_path / "both.pem").write_text(security.tls_ca_file + security.tls_client_key)
    for name in ("CA_FILE", "SCHEDULER__CERT", "WORKER__CERT", "CLIENT__CERT"):
        settings[f"TLS__{name}"] = str(tmp_path / "both.pem")
    # A user's script, with no guard against being run again by the workers.
    script = f"""
import os, sys, bigeval, distributed
from tests.commands import on_message
def look():
    (client,) = distributed.Client._instances
    print(client.scheduler.address, *client.nthreads(), flush=True)
    sys.stdin.readline()
with on_message("Round 1:", look):
    bigeval.run({str(job)!r}, workers=2, out={str(tmp_path / "results")!r})
"""
    process = start_script(tmp_path, script, {f"DASK_DISTRIBUTED__COMM__{key}": at for key, at in settings.items()})
    try:
        addresses = process.stdout.readline().split()
        assert len(addresses) == 3, process.stderr.read()
        assert all(address.startswith("tls://127.0.0.1:") for address in addresses)
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        assert {link.laddr.ip for member in family for link in member.net_connections()} == {"127.0.0.1"}
        assert set((tmp_path / "addresses").read_text().split()) == {"127.0.0.1"}
    finally:
        process.kill()
    process.wait()
    wait_until(lambda: not any(map(is_alive, family)))


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


def test_workers_flag(evaluated, tmp_path):
    job, expected = evaluated
    assert "cut among 2 workers" in command("run", job, "--workers", 2, "--out", tmp_path)
    assert_same_values(tmp_path, expected)
