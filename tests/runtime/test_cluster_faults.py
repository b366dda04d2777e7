"""Workers that are lost, paused, silent, slow or added change no answer, and stall no run."""

import contextlib
import signal

import dask
import distributed
import numpy as np
import pytest

import bigeval
from bigeval.data.tables import decoding
from bigeval.inference import shards
from bigeval.runtime import cluster as cluster_module
from bigeval.runtime import crew
from tests import cluster_tasks
from tests.clusters import workers_in_this_process
from tests.commands import (
    CUT,
    assert_same_values,
    breeding_values,
    command,
    herds,
    on_message,
    start_command,
    summary_of,
    upon,
    wait_until,
)
from tests.engines import opened_study


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    job = herds(tmp_path_factory.mktemp("herds"), CUT, traits=2, missing=0.3, groups=True, genotyped=100, markers=300)
    assert "partition has no effect without workers" in command("run", job)
    return job, breeding_values(job.parent / "results")


@pytest.fixture
def cluster(running):
    running.top_up(2)
    return running


@pytest.fixture
def run(cluster, evaluated, tmp_path):
    def checked():
        places = ["--out", tmp_path / "results", "--store", tmp_path / "store"]
        printed = command("run", evaluated[0], "--scheduler", cluster.address, *places)
        assert_same_values(tmp_path / "results", evaluated[1])
        return printed

    return checked


@contextlib.contextmanager
def upset(cluster, how):
    """Yield a function that does something to one worker, which is undone afterwards."""
    address = min(cluster.client.nthreads())
    process = cluster.process_of(address)

    def switch(on=True):
        if how == "silent":
            process.send_signal(signal.SIGSTOP if on else signal.SIGCONT)
        else:
            cluster.client.run(
                {"paused": cluster_tasks.pause, "slow": cluster_tasks.slow_down}[how], on, workers=[address]
            )

    try:
        yield switch
    finally:
        switch(False)
        wait_until(lambda: len(cluster_module.Cluster(cluster.client).workers()) == len(cluster.client.nthreads()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "stage", ["Importing pedigree", "Importing genotypes", "The equations are cut", "Round 3:", "Writing the results"]
)
def test_a_worker_killed(stage, cluster, run, monkeypatch):
    """It dies a moment later, when the stage's tasks are under way."""
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 2000)
    with on_message(stage, lambda: cluster.kill_a_worker(after=0.02)):
        printed = run()
    wait_until(lambda: len(cluster.client.nthreads()) == 1)
    assert stage != "Round 3:" or "[worker-lost]" in printed


def test_a_paused_worker_goes_on_with_its_shard(cluster, run):
    with upset(cluster, "paused") as pause, on_message("Round 2:", pause):
        assert "[worker-lost]" not in run()


def test_a_paused_worker_gets_no_shard(cluster, run):
    with upset(cluster, "paused") as pause:
        pause()
        wait_until(lambda: len(cluster_module.Cluster(cluster.client).workers()) == 1)
        assert "cut among 1 worker," in run()


@pytest.mark.slow
def test_a_silent_worker(cluster, run):
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "6s"})
    with impatient, upset(cluster, "silent") as stop, on_message("Round 2:", stop):
        assert "[worker-lost]" in run()


def test_a_slow_worker(cluster, run, monkeypatch):
    monkeypatch.setattr(crew, "_SLOW_SECONDS", 1.0)
    with upset(cluster, "slow") as slow_down, on_message("Round 1:", slow_down):
        assert "is much slower than the others" in run()


@pytest.mark.slow
@pytest.mark.parametrize("how", ["paused", "silent", "slow"])
def test_tasks_leave_a_worker_that_holds_them_up(how, cluster, monkeypatch):
    monkeypatch.setattr(cluster_module, "_LATE_SECONDS", 1.0)
    monkeypatch.setattr(cluster_module, "_LOOK_SECONDS", 0.3)
    with dask.config.set({"distributed.comm.timeouts.connect": "3s"}), upset(cluster, how) as switch:
        squares = cluster_module.Cluster(cluster.client).map(cluster_tasks.slow_square, (), range(30))
        found = [next(squares) for _ in range(3)]
        switch()
        assert found + list(squares) == [at**2 for at in range(30)]


def test_a_worker_that_joins_is_used_by_the_next_solve(cluster, run, monkeypatch):
    monkeypatch.setattr(shards, "_LOOK_SECONDS", 0.0)
    with on_message("Round 2:", lambda: cluster.top_up(3)):
        assert "cut among 2 workers" in run()
    assert list(cluster.client.run(cluster_tasks.has_served).values()) == [True] * 3
    cluster.kill_a_worker()


def test_the_shards_of_a_killed_run_are_freed(cluster, evaluated, tmp_path):
    words = ["run", evaluated[0], "--scheduler", cluster.address, "--out", tmp_path]
    process = start_command(*words, prelude=upon("Round 2:", "os.kill(os.getpid(), 9)"))
    assert process.wait(600) == -9
    process.stderr.close()
    wait_until(lambda: not any(cluster.client.run(cluster_tasks.held_on_worker).values()))


def test_orders_go_through_the_scheduler_where_they_must(cluster, evaluated):
    with distributed.Client(cluster.address, set_as_default=False, direct_to_workers=False) as client:
        results = bigeval.run(evaluated[0], client=client)
    assert results.summary["counts"]["shards"] == len(cluster.client.nthreads())
    np.testing.assert_allclose(results.animals["ebv"], evaluated[1], atol=1e-5)


def test_an_adaptive_cluster_grows_until_the_job_fits(tmp_path, monkeypatch):
    job = herds(tmp_path, CUT, animals=20_000, traits=2)
    command("run", job)
    monkeypatch.setattr("bigeval.inference.cut.most_bytes", lambda usable: usable)
    with workers_in_this_process(2) as client:
        with opened_study(job, client=client) as study:
            half = study.runner.placing.cut(study.problem).needed
        monkeypatch.setattr(cluster_module, "usable_bytes", lambda limit: 1)
        with pytest.raises(bigeval.InputError, match="More workers would not help"):
            bigeval.run(job, client=client)

    with workers_in_this_process(0) as client:
        monkeypatch.setattr(cluster_module, "usable_bytes", lambda limit: half)
        client.cluster.adapt(minimum=0, maximum=3, interval="100ms", wait_count=20)
        results = bigeval.run(job, client=client, out=tmp_path / "cut")
    assert results.summary["counts"]["shards"] >= 2
    assert_same_values(tmp_path / "cut", breeding_values(tmp_path / "results"))
    assert summary_of(tmp_path / "cut")["iterations"] == summary_of(tmp_path / "results")["iterations"]
