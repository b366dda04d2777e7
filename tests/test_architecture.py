"""Imports point one way."""

import ast
import re
from pathlib import Path

import bigeval

PACKAGE = Path(bigeval.__file__).parent
DOCUMENTED = re.findall(r"^\| `(\w+)` \|", (PACKAGE.parent / "docs" / "architecture.md").read_text("utf-8"), re.M)
LAYERS = [
    "version",
    "errors",
    "summary",
    "findings",
    "terminal",
    "commands",
    *DOCUMENTED,
    "api",
    "cli",
    "__init__",
    "__main__",
]


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_one_way():
    against = {
        (file.relative_to(PACKAGE).as_posix(), names[1])
        for file in PACKAGE.rglob("*.py")
        for names in imports_of(file)
        if names[0] == "bigeval"
        and len(names) > 1
        and LAYERS.index(names[1]) > LAYERS.index(file.relative_to(PACKAGE).parts[0].removesuffix(".py"))
    }
    assert not against


def test_every_package_says_what_it_is_for():
    assert all(ast.get_docstring(ast.parse(file.read_text("utf-8"))) for file in PACKAGE.rglob("__init__.py"))


def test_no_choice_can_follow_the_memory_in_use():
    readers = {file.name for file in PACKAGE.rglob("*.py") if "memory_info" in file.read_text("utf-8")}
    assert readers == {"stages.py"}
