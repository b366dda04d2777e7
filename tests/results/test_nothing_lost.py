"""No command harms an input or another run's import, and faults around a run end in one message."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import threading

import pytest

from tests import blupf90_files
from tests.commands import (
    ENVIRONMENT,
    JOB,
    RECORDS,
    assert_same_values,
    breeding_values,
    command,
    finish,
    herds,
    on_message,
    start_command,
    visible_files,
    write_job,
)


@pytest.mark.parametrize("through_a_link", [False, True])
@pytest.mark.parametrize("name", ["results/animals.csv", "results/effects.csv", "results/.bigeval/staging/records.csv"])
def test_an_input_among_the_earlier_results(name, through_a_link, tmp_path):
    job = write_job(tmp_path)
    command("run", job, "--format", "csv")
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(RECORDS)
    if through_a_link:
        (tmp_path / "link.csv").symlink_to(tmp_path / name)
    job.write_text(JOB.replace("records.csv", "link.csv" if through_a_link else name))
    before = visible_files(tmp_path / "results")
    assert "[would-replace-input]" in command("run", job, status=2)
    assert (tmp_path / name).read_text() == RECORDS and visible_files(tmp_path / "results") == before
    command("run", job, "--out", tmp_path / "elsewhere")


def test_an_input_inside_a_part_of_the_store(tmp_path):
    job = write_job(tmp_path)
    command("run", job)
    (part,) = tmp_path.glob("bigeval-store/records-*")
    (part / "mine.csv").write_text(RECORDS + "c,M,1,4.0\n")
    job.write_text(JOB.replace("records.csv", str(part / "mine.csv")))
    assert "[would-replace-input]" in command("run", job, status=2)
    assert (part / "mine.csv").exists()


def test_blupf90_data_with_the_name_of_an_output(tmp_path):
    parameters = (
        "DATAFILE\nsolutions\nNUMBER_OF_TRAITS\n1\nNUMBER_OF_EFFECTS\n1\nOBSERVATION(S)\n2\nWEIGHT(S)\n\n"
        "EFFECTS:\n1 2 cross\nRANDOM_RESIDUAL VALUES\n1\n"
    )
    blupf90_files.write(tmp_path, par=parameters, solutions="1 3.1\n2 4.2\n")
    assert "[would-replace-input]" in blupf90_files.run(tmp_path, "par", status=2).output
    assert (tmp_path / "solutions").read_text() == "1 3.1\n2 4.2\n"


def test_a_check_of_newer_data_leaves_a_running_job_its_import(tmp_path):
    job = herds(tmp_path / "old", "[reliability]\nsamples = 10\n")
    command("run", job, "--out", tmp_path / "undisturbed", "--store", tmp_path / "other")
    newer = herds(tmp_path / "new", seed=2)

    def replace_and_check():
        for name in ("records.csv", "pedigree.csv"):
            shutil.copyfile(newer.parent / name, job.parent / name)
        finish(start_command("check", job))
        assert len(list(job.parent.glob("bigeval-store/records-*"))) == 2

    with on_message("Round 2:", replace_and_check):
        assert "imported again" not in command("run", job)
    assert_same_values(job.parent / "results", breeding_values(tmp_path / "undisturbed"))
    (job.parent / "records.csv").write_text((newer.parent / "records.csv").read_text() + "\n")
    command("check", job)
    assert len(list(job.parent.glob("bigeval-store/records-*"))) == 1


KERNEL = """
from bigeval.kernels.vectors import squared_norm
import numpy as np
assert squared_norm(np.arange(4.0), np.ones(4)) == 14
"""
FULL = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))
"""


def use_a_kernel(cache, prelude=""):
    environment = ENVIRONMENT | {"BIGEVAL_CACHE": str(cache)}
    return finish(
        start_command("--version", prelude=f"{prelude}\n{KERNEL}", env=environment, stdout=subprocess.DEVNULL)
    )


def test_a_damaged_kernel_cache_is_rebuilt(tmp_path):
    use_a_kernel(tmp_path)
    (file,) = tmp_path.rglob("*.nbc")
    whole = file.read_bytes()
    middle = len(whole) // 2
    for damaged in (b"", whole[:middle], whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]):
        file.write_bytes(damaged)
        assert use_a_kernel(tmp_path).count("[kernel-cache]") == 1
    assert use_a_kernel(tmp_path) == ""


def test_a_full_kernel_cache_is_bypassed(tmp_path):
    assert use_a_kernel(tmp_path, FULL).count("[kernel-cache]") == 1
    assert not [file for file in tmp_path.rglob("*") if file.is_file()]


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["Importing records", "Solving with", "Reliability"])
def test_ctrl_c_with_workers(moment, tmp_path):
    """A terminal signals every process of the job."""
    job = herds(tmp_path)
    job.write_text(job.read_text() + "[reliability]\nsamples = 20000\n")
    in_front = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"  # a shell's & would ignore it
    process, lines = start_command("run", job, "--workers", 2, prelude=in_front, start_new_session=True), []
    while not (lines and lines[-1].startswith(moment)):
        lines.append(process.stderr.readline())
        assert lines[-1], lines
    os.killpg(process.pid, signal.SIGINT)
    messages = finish(process, 1)
    assert messages.endswith("Stopped. Run the same command to go on.\n") and "distributed" not in messages


class Relay:
    """Passes connections on to a port of this machine, until it is told to fall silent or to hang up."""

    def __init__(self, port):
        self._listener, self._target, self.fault = socket.create_server(("127.0.0.1", 0)), port, None
        self.url, self._open = f"http://127.0.0.1:{self._listener.getsockname()[1]}", []
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        for each in (self._listener, *self._open):
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._target))
                self._open += ends
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self._pass_on, args=pair, daemon=True).start()

    def _pass_on(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if self.fault == "hangs up":
                    self.close()
                if not self.fault:
                    sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["falls silent", "hangs up"])
@pytest.mark.parametrize("moment", ["Importing records", "Solving with"])
def test_a_store_that_stops_answering(fault, moment, s3_bucket, tmp_path):
    job, direct = herds(tmp_path), s3_bucket[0]["AWS_ENDPOINT_URL"]
    with contextlib.closing(Relay(int(direct.rpartition(":")[2]))) as relay:
        prelude = "from bigeval.data.store import files; files.DEADLINE = 3\n"
        environment = ENVIRONMENT | s3_bucket[0] | {"AWS_ENDPOINT_URL": relay.url}
        process = start_command("run", job, "--store", "s3://herds/store", prelude=prelude, env=environment)
        while not (line := process.stderr.readline()).startswith(moment):
            assert line
        relay.fault = fault
        messages = finish(process, 1)
    assert messages.count("Error") == 1 and messages.endswith("[store-lost]\n")
    command("run", job, "--store", "s3://herds/store")
