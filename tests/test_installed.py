import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.mark.slow
def test_the_demo_runs_from_a_read_only_install_of_the_wheel(tmp_path):
    site, work = tmp_path / "site", tmp_path / "work"
    work.mkdir()
    call(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    # Permissions do not bind root, so the files are also compared afterwards.
    before = stamps(site)
    options = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(site), "BIGEVAL_CACHE": str(tmp_path / "cache")}}
    call("chmod", "-R", "a-w", site)
    try:
        assert call(sys.executable, "-c", "import bigeval; print(bigeval.__file__)", **options).startswith(str(site))
        call(sys.executable, site / "bin" / "bigeval", "demo", **options)
    finally:
        call("chmod", "-R", "u+w", site)

    assert stamps(site) == before
    results = work / "bigeval-demo" / "results"
    assert json.loads((results / "summary.json").read_text())["converged"]
    assert "Highest breeding values" in (results / "report.html").read_text("utf-8")
