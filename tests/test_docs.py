"""Runs the fenced blocks of the README and of each page under docs/.

A page runs from top to bottom in a folder of its own, which starts with the demo's input files.

    sh, python        is run, and must succeed
    text output       lines that the block before must have printed, whatever the spacing
    toml              a fragment of a job: it must parse, and its keys and values must be valid
    ... file=NAME     is written to that file
    ... skip          is left alone, as is any other language
"""

import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import jsonschema
import pytest
from pydantic import ValidationError

from bigeval.job.json_schema import json_schema
from bigeval.job.schema import Settings
from bigeval.simulate import write_demo
from tests import reference

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^( *)```([^\n]*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    return write_demo(tmp_path_factory.mktemp("demo")).parent


def execute(language, code, folder):
    # The shell's `bigeval` and `python` are those under test, whatever is on the path.
    functions = 'python() { "$PYTHON" "$@"; }; bigeval() { python -m bigeval "$@"; }\n'
    command = ["bash", "-ec", functions + code] if language == "sh" else [sys.executable, "-c", code]
    environment = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8", timeout=900)
    assert done.returncode == 0, f"{code}\n{done.stderr}"
    return done.stdout + done.stderr


def without_required(node):
    if isinstance(node, dict):
        return {key: without_required(value) for key, value in node.items() if key != "required"}
    return list(map(without_required, node)) if isinstance(node, list) else node


def faults_of_fragment(code):
    """An editor must find no fault where bigeval finds none."""
    jsonschema.validate(json.loads(json.dumps(tomllib.loads(code), default=str)), without_required(json_schema()))
    try:
        Settings.model_validate(tomllib.loads(code))
    except ValidationError as invalid:
        return [(error["loc"], error["msg"]) for error in invalid.errors() if error["type"] != "missing"]
    return []


@pytest.mark.slow
@each_page
def test_examples(page, demo, tmp_path):
    folder, printed = shutil.copytree(demo, tmp_path / "page"), ""
    for _, info, indented in FENCED.findall(page.read_text("utf-8")):
        (language, *words), code = info.split() or [""], textwrap.dedent(indented)
        if files := [word.removeprefix("file=") for word in words if word.startswith("file=")]:
            (folder / files[0]).write_text(code, "utf-8")
            assert language != "toml" or not faults_of_fragment(code), code
        elif "skip" in words:
            continue
        elif "output" in words:
            for line in code.splitlines():
                assert " ".join(line.split()) in " ".join(printed.split()), printed
        elif language in ("sh", "python"):
            printed = execute(language, code, folder)
        elif language == "toml":
            assert not faults_of_fragment(code), code


@each_page
def test_links_lead_somewhere(page):
    def anchors(file):
        headings = re.findall(r"^#+ (.*)", FENCED.sub("", file.read_text("utf-8")), re.MULTILINE)
        return {"", *(re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings)}

    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", FENCED.sub("", page.read_text("utf-8"))):
        file = page.parent / (target or page.name)
        assert file.exists() and (not anchor or anchor in anchors(file)), (target, anchor)


def test_the_reference_is_that_of_the_code():
    assert reference.PAGE.read_text("utf-8") == reference.reference(), "run: python -m tests.reference"


def test_the_schema_finds_what_bigeval_refuses():
    job = {"data": {"records": "lambs.csv"}, "traits": {"wwt": "sex"}}
    validator = jsonschema.Draft202012Validator(json_schema())
    validator.check_schema(json_schema())
    assert validator.is_valid(job) and not validator.is_valid({"data": job["data"]})
    for fault in (
        {"reml": {"metod": "exact"}},
        {"solver": {"method": "fast"}},
        {"genomic": {"blend": 2}},
        {"trait": {}},
    ):
        assert not validator.is_valid(job | fault), fault
