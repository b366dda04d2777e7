"""public_surface.txt lists all that programs may rely on. A line may be added to it, but never changed or removed.

Result columns and summary keys are pinned by the stored results of test_format_1.py.
"""

import dataclasses
import inspect
from pathlib import Path

import click

import bigeval
from bigeval.analyses.index import matrix
from bigeval.analyses.reml.compare import RatioTest
from bigeval.cli import main
from bigeval.job.schema import Settings


def command_lines():
    for name, command in main.commands.items():
        yield f"command {name}"
        arguments = [each for each in command.params if isinstance(each, click.Argument)]
        yield from (f"command {name}: argument {at + 1} is {each.name}" for at, each in enumerate(arguments))
        for option in (each for each in command.params if isinstance(each, click.Option)):
            for flag in option.opts + option.secondary_opts:
                yield f"command {name}: {flag}"
                yield from (f"command {name}: {flag} {choice}" for choice in getattr(option.type, "choices", []))


def job_lines(node, definitions, path="job"):
    if "$ref" in node:
        yield from job_lines(definitions[node["$ref"].rsplit("/", 1)[1]], definitions, path)
    for option in node.get("anyOf", []):
        yield from job_lines(option, definitions, path)
    for choice in node.get("enum", [node["const"]] if "const" in node else []):
        yield f"{path} may be {choice!r}"
    if isinstance(named := node.get("additionalProperties"), dict):
        yield from job_lines(named, definitions, f"{path}.NAME")
    for key, inner in node.get("properties", {}).items():
        default = inner.get("default")
        yield f"{path}.{key}" + ("" if default is None or isinstance(default, dict) else f" = {default!r}")
        yield from job_lines(inner, definitions, f"{path}.{key}")


def function_lines(name, function):
    yield f"python {name}"
    for at, each in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if each.kind is each.KEYWORD_ONLY else f"argument {at + 1} is"
        yield f"python {name}: {place} {each.name}" + ("" if each.default is each.empty else f" = {each.default!r}")


def python_lines():
    for name in bigeval.__all__:
        value = getattr(bigeval, name)
        if inspect.isfunction(value) or value is bigeval.SparseIndex:
            yield from function_lines(name, value)
        else:
            yield f"python {name}"
        for member, inner in vars(value).items() if inspect.isclass(value) else []:
            if not member.startswith("_"):
                label = f"{name}.{member}"
                yield from function_lines(label, inner) if inspect.isfunction(inner) else [f"python {label}"]
    for kind in (matrix.Prediction, matrix.Path, matrix.Validation, matrix.Assessment):
        yield from (f"python returned {kind.__name__}.{field.name}" for field in dataclasses.fields(kind))
    yield from (f"python returned RatioTest.{name} at {at}" for at, name in enumerate(RatioTest._fields))


def surface():
    schema = Settings.model_json_schema()
    return {*command_lines(), *job_lines(schema, schema["$defs"]), *python_lines()}


def test_nothing_public_is_lost_or_added_unawares():
    pinned = set(Path(__file__).with_name("public_surface.txt").read_text().splitlines())
    assert not pinned - surface(), "released names must keep working"
    assert not surface() - pinned, "add these lines to public_surface.txt, if they are to be kept for good"
