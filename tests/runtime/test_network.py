"""Runs that span several hosts, which share no memory, no scratch folder and no loopback interface."""

import os
import re
import sys
from pathlib import Path

import pytest
import yaml

from tests import network
from tests.clusters import IDLE_QUIETLY, LOOPBACK
from tests.commands import CUT, ENVIRONMENT, assert_same_values, breeding_values, command, herds, summary_of, wait_until
from tests.test_deploy import DEPLOY, commands_in

pytestmark = pytest.mark.skipif(not network.is_possible(), reason="needs user namespaces, /dev/net/tun and iproute2")
ON_HOSTS = ENVIRONMENT | IDLE_QUIETLY | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def evaluated(folder, **population):
    job = herds(folder, CUT, traits=2, groups=True, **population)
    command("run", job, "--out", folder / "whole", "--store", folder / "own")
    return job, breeding_values(folder / "whole")


def wait_for_workers(hosts, count):
    wait_until(lambda: hosts.log("scheduler").count("Starting worker compute stream") == count)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["compose.yaml", "kubernetes.yaml"])
def test_the_commands_of_a_manifest(name, tmp_path):
    """Only the paths of the volumes differ."""
    job, expected = evaluated(tmp_path / "data")
    text = re.sub(r"\$\{BIGEVAL_INTERFACE.*?\}", "eth0", (DEPLOY / name).read_text())
    text = re.sub(r"(?<=[= ])/(data|shared)/", rf"{tmp_path}/\1/", text)
    commands = {words[1]: words for words in commands_in(list(yaml.safe_load_all(text)))}
    with network.Network(tmp_path) as hosts:
        hosts.start("scheduler", commands["scheduler"], ON_HOSTS, port=8786)
        for worker in "ab":
            hosts.start(worker, commands["worker"], ON_HOSTS)
        wait_for_workers(hosts, 2)
        assert hosts.start("run", commands["run"], ON_HOSTS, cwd=job.parent).wait(600) == 0, hosts.log("run")
    assert summary_of(job.parent / "results")["counts"]["shards"] == 2 and hosts.carried["a", "b"]
    assert_same_values(job.parent / "results", expected)


@pytest.mark.slow
def test_a_store_on_s3_with_slow_links_and_a_partition(tmp_path):
    """The workers see neither the inputs nor the results. Two of them lose each other in the middle of the solve."""
    pytest.importorskip("moto.server")
    job, expected = evaluated(tmp_path / "data", genotyped=200, markers=400)
    settings = ON_HOSTS | dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], "testing")
    settings |= {
        "AWS_ENDPOINT_URL": "http://127.0.0.1:9000",
        "AWS_DEFAULT_REGION": "us-east-1",
        "no_proxy": "127.0.0.1",
    }
    settings |= {"AWS_EC2_METADATA_DISABLED": "true", "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s"}
    with network.Network(tmp_path, delay=0.002) as hosts:
        hosts.start("s3", [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", 9000], settings, port=9000)
        hosts.start("scheduler", ["dask", "scheduler", "--port", 8786, *LOOPBACK], settings, port=8786)
        for worker in "abc":
            words = ["dask", "worker", "tcp://scheduler:8786", "--no-nanny", "--nthreads", 1, "--death-timeout", 300]
            hosts.start(worker, [*words, *LOOPBACK], settings, hidden=[job.parent])
        wait_for_workers(hosts, 3)
        wait_until(lambda: "Running on" in hosts.log("s3"))
        bucket = [sys.executable, "-c", "import s3fs; s3fs.S3FileSystem().mkdir('herds')"]
        assert hosts.start("bucket", bucket, settings).wait(120) == 0, hosts.log("bucket")
        hosts.is_cut = lambda one, other: {one, other} == {"a", "b"} and hosts.carried["a", "b"] > 400_000
        words = ["bigeval", "run", job, "--scheduler", "tcp://scheduler:8786", "--store", "s3://herds/store"]
        assert hosts.start("run", words, settings).wait(900) == 0, hosts.log("run")
    assert "cannot see genotypes.bed" in hosts.log("run") and "cannot be reached by another" in hosts.log("run")
    assert all(hosts.carried["s3", worker] for worker in "abc")
    assert_same_values(job.parent / "results", expected)
