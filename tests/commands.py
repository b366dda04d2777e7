"""Small jobs on disk, and the command line run on them in this process or in one of its own."""

import contextlib
import json
import logging
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from click.testing import CliRunner

from bigeval.cli import main
from bigeval.simulate import Population, write_population

PEDIGREE = "id,sire,dam\na,0,0\nb,0,0\nc,0,0\nd,a,0\ne,c,b\nf,a,b\ng,d,e\nh,c,f\n"
RECORDS = "id,sex,parity,y\nd,M,1,4.5\ne,F,1,2.9\nf,F,2,3.9\ng,M,2,3.5\nh,M,1,5.0\n"
JOB = """\
[data]
records = "records.csv"
pedigree = "pedigree.csv"

[traits]
y = "sex + animal(id)"

[variances]
genetic = 20
residual = 40
"""
CUT = "\n[compute]\npartition = true\n"
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).resolve().parents[1])}


def write_job(folder, job=JOB, pedigree=PEDIGREE, records=RECORDS):
    folder.mkdir(exist_ok=True)
    for name, text in (("pedigree.csv", pedigree), ("records.csv", records), ("job.toml", job)):
        (folder / name).write_text(text)
    return folder / "job.toml"


def command(*words, status=0):
    """Run the command line in this process, check its exit status, and return all that it printed."""
    outcome = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
    assert status in (outcome.exit_code, None), outcome.output
    return outcome.output


def start_command(*words, prelude="", **options):
    """Start the command line as a process. `prelude` is Python that runs first, to set up a fault."""
    program = f"{prelude}\nfrom bigeval.cli import main\nmain()"
    options = {"stderr": subprocess.PIPE, "text": True, "env": ENVIRONMENT} | options
    return subprocess.Popen([sys.executable, "-c", program, *map(str, words)], **options)


def start_script(folder, text, environment):
    """Start a Python file. Its folder is on the path of every process that it starts."""
    (folder / "script.py").write_text(text)
    environment = ENVIRONMENT | environment | {"PYTHONPATH": os.pathsep.join([str(folder), ENVIRONMENT["PYTHONPATH"]])}
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen([sys.executable, folder / "script.py"], text=True, env=environment, **pipes)


def finish(process, status=0):
    """Wait for a started command, check its exit status, and return its messages."""
    try:
        _, messages = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == status, messages
    assert "Traceback" not in (messages or ""), messages
    return messages


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return outcome


def summary_of(results):
    return json.loads((results / "summary.json").read_text())


def breeding_values(results):
    return pq.read_table(results / "animals.parquet")["ebv"].to_numpy()


def assert_same_values(results, expected):
    np.testing.assert_allclose(breeding_values(results), expected, atol=1e-5)


def visible_files(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def herds(folder, more="", **population):
    """Write a simulated job that takes the iterative engine some twenty rounds."""
    job = write_population(Population(**{"animals": 1500} | population), folder)
    job.write_text(f'{job.read_text()}\n[solver]\nmethod = "iterative"\n{more}')
    return job


@contextlib.contextmanager
def on_message(start, action):
    """Do something, once, when a run in this process logs a message that starts so."""
    done = []

    class Trigger(logging.Handler):
        def emit(self, record):
            if not done and record.getMessage().startswith(start):
                done.append(True)
                action()

    logger, trigger = logging.getLogger("bigeval"), Trigger()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(trigger)
    try:
        yield
    finally:
        logger.removeHandler(trigger)
        logger.setLevel(level)
    assert done, f"nothing logged starts with '{start}'"


def upon(start, statement):
    """Return a prelude that runs a statement when the process logs a message that starts so."""
    return (
        "import os, signal, sys; from tests.commands import on_message\n"
        f"trigger = on_message({start!r}, lambda: {statement}); trigger.__enter__()\n"
        "import atexit; atexit.register(trigger.gen.close)\n"
    )


def told(results, code):
    """Return the messages of a run that have a code."""
    summary = summary_of(results) if isinstance(results, Path) else results.summary
    return [each["message"] for each in summary["findings"] if each["code"] == code]
