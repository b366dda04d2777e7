"""Past a limit, the command refuses clearly. One process tries every case, under caps on memory and CPU time."""

import gzip
import json
import subprocess
import sys
import zipfile

import openpyxl
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")

CAPPED = """
import json, resource, sys
from click.testing import CliRunner
from bigeval.cli import main

resource.setrlimit(resource.RLIMIT_DATA, (1500 << 20, 1500 << 20))
resource.setrlimit(resource.RLIMIT_CPU, (90, 90))
for job in sys.argv[1:]:
    result = CliRunner().invoke(main, ["check", job, "--threads", "1"])
    print(json.dumps([result.exit_code, result.stderr]), flush=True)
"""
RECORDS = "id,x,y\n1,1,2.5\n2,2,3.5\n3,4,3.0\n"
MEGABYTE = 1 << 20


def job(traits='y = "1"', more="", records="records.csv"):
    return f'[data]\nrecords = "{records}"\n[variances]\nresidual = 1\n[traits]\n{traits}\n{more}\n'


def formula(text):
    return job(more=f'[reml]\nfunctions = {{ f = "{text}" }}')


def long_line(folder):
    (folder / "records.csv").write_text(RECORDS + "4,1," + "9" * (5 * MEGABYTE) + "\n")
    return job()


def compressed_line_without_end(folder):
    (folder / "records.csv").write_bytes(gzip.compress(RECORDS.encode()) + gzip.compress(b"9" * MEGABYTE) * 4000)
    return job()


def many_columns(folder):
    (folder / "records.csv").write_text("y," + "c," * 200_000 + "d\n" + "1," * 200_001 + "1\n")
    return job()


def workbook(folder, stray=None):
    book = openpyxl.Workbook()
    for row in (["id", "y"], [1, 2.5], [2, 3.5]):
        book.active.append(row)
    if stray:
        book.active[stray] = 1
    book.save(folder / "records.xlsx")
    return job(records="records.xlsx")


def expanding_workbook(folder):
    text = workbook(folder)
    with (
        zipfile.ZipFile(folder / "records.xlsx", "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/media/blank.bin", "w") as member,
    ):
        for _ in range(1025):
            member.write(bytes(MEGABYTE))
    return text


CASES = {
    "line length": (long_line, "limit of 4 MB"),
    "compressed line": (compressed_line_without_end, "limit of 4 MB"),
    "columns": (many_columns, "limit of 100,000 columns"),
    "traits": (lambda _: job("\n".join(f'y{at} = "1"' for at in range(5000))), "more than 60 traits"),
    "terms": (lambda _: job('y = "' + " + ".join(f"c{at}" for at in range(5000)) + '"'), "200 terms"),
    "job file": (lambda _: job(more="#" * (11 * MEGABYTE)), "10 MB"),
    "degree": (lambda _: job('y = "cov(x, 1000000000)"'), "from 1 to 12"),
    "legendre degree": (lambda _: job('y = "legendre(x, 13)"'), "from 0 to 12"),
    "nested terms": (lambda _: job(f'y = "{"cov(" * 20_000}x{")" * 20_000}"'), "is not a column name"),
    "nested lists": (lambda _: job(more=f"[weights]\ny = {'[' * 20_000}{']' * 20_000}"), "nested too deeply"),
    "nested formula": (lambda _: formula("(" * 500 + "1" + ")" * 500), "limit"),
    "chained formula": (lambda _: formula("-" * 1500 + "1"), "limit"),
    "long formula": (lambda _: formula("1+" * 500_000 + "1"), "limit"),
    "workbook expansion": (expanding_workbook, "limit of 1,024 MB"),
    "workbook extent": (lambda folder: workbook(folder, "XFD1048576"), "limit of 50,000,000 cells"),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    jobs = []
    for build, _ in CASES.values():
        folder = tmp_path_factory.mktemp("limit")
        (folder / "records.csv").write_text(RECORDS)
        jobs.append(folder / "job.toml")
        jobs[-1].write_text(build(folder))
    done = subprocess.run([sys.executable, "-c", CAPPED, *jobs], capture_output=True, text=True)
    return dict(zip(CASES, map(json.loads, done.stdout.splitlines()), strict=False))


@pytest.mark.parametrize("case", CASES)
def test_refusal(outcomes, case):
    assert case in outcomes, "the process met a cap before it came to the end of this case"
    status, message = outcomes[case]
    assert status == 2, message[:1000]
    assert CASES[case][1] in message
    assert len(message) < 2000
