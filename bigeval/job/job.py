"""Reads a job from a TOML file or a dict, and says where in it a fault lies."""

import codecs
import os
import re
import tomllib
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from bigeval.errors import InputError, did_you_mean
from bigeval.job.schema import Settings

_LARGEST_FILE = 10**7
_LONGEST_PROBLEM = 1500
_KEY = r"""(?:"[^"]*"|'[^']*'|[\w-]+)"""
_DOTTED_KEY = rf"{_KEY}(?:\s*\.\s*{_KEY})*"


@dataclass(frozen=True)
class Origin:
    """Where a job came from. A dict has no path, and its files are relative to the current folder."""

    path: Path | None = None
    text: str = ""

    def resolve(self, path: str | os.PathLike[str]) -> Path:
        if "\0" in os.fspath(path):
            raise InputError(
                f"{self.path or 'The job'}: the path {path!r} has a null character. Type it again.", code="job-file"
            )
        return (self.path.parent if self.path else Path()) / os.path.expanduser(path)

    def fault(self, keys: Sequence[str], problem: str, code: str = "job-key") -> InputError:
        """Return an error that points at a key, such as ("solver", "tolerance")."""
        line = self._line_of(tuple(keys))
        place = (str(self.path) if self.path else "The job") + (f" line {line}" if line else "")
        key = f"[{'.'.join(keys[:-1])}] {keys[-1]}" if len(keys) > 1 else f"[{keys[0]}]"
        if len(problem) > _LONGEST_PROBLEM:
            problem = f"{problem[:300]} … {problem[-300:]}"
        return InputError(f"{place}, {key}: {problem}", code=code)

    def _line_of(self, keys: tuple[str, ...]) -> int | None:
        """Find the line that sets most of the dotted key."""
        best_line, best_depth = None, 0
        table: tuple[str, ...] = ()
        for number, line in enumerate(self.text.split("\n"), start=1):
            if header := re.match(rf"\s*\[\s*({_DOTTED_KEY})\s*\]", line):
                table = here = _split_key(header[1])
            elif assignment := re.match(rf"\s*({_DOTTED_KEY})\s*=", line):
                here = table + _split_key(assignment[1])
            else:
                continue
            depth = min(len(here), len(keys))
            if here[:depth] == keys[:depth] and depth > best_depth:
                best_line, best_depth = number, depth
        return best_line


@dataclass(frozen=True)
class Job:
    settings: Settings
    origin: Origin

    def refuse_idle(self, section: str, *rules: tuple[str, object, str]) -> None:
        """Each rule has some keys, whether they have an effect, and if not, why."""
        for keys, applies, why in rules:
            for key in keys.split():
                if key in getattr(self.settings, section).model_fields_set and not applies:
                    raise self.origin.fault((section, key), f"this has no effect {why}. Change that, or remove this.")

    def table_at(self, keys: Sequence[str], given: Any) -> Any:
        if isinstance(given, str | os.PathLike) and os.fspath(given):
            return self.origin.resolve(given)
        if given is None or isinstance(given, str | int | float | list | dict):
            raise self.origin.fault(keys, "give one file, folder or glob, in quotes.")
        return given


def load_job(job: str | os.PathLike[str] | Mapping[str, Any], origin: Origin | None = None) -> Job:
    """`origin` is for a dict that was translated from something else."""
    if isinstance(job, Mapping):
        origin, content = origin or Origin(), dict(job)
    else:
        origin = Origin(Path(job), _read_text(Path(job)))
        content = _parse_toml(origin)
    try:
        return Job(Settings.model_validate(content), origin)
    except ValidationError as invalid:
        # A misspelt key explains the missing one, so it comes first.
        errors = sorted(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError("\n".join(str(_explain(error, origin)) for error in errors[:10]), code="job-key") from None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the job file {path}: {error.strerror}. Check the path.", code="job-file"
        ) from None
    if len(raw) > _LARGEST_FILE:
        raise InputError(
            f"{path} is over {_LARGEST_FILE // 10**6} MB, too large for a job file. Check the path.", code="job-file"
        )
    try:
        utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return re.sub(r"\r\n?", "\n", raw.decode("utf-16" if utf16 else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} line {line}: the job file is not UTF-8 text. Save it as UTF-8.", code="job-file"
        ) from None


def _parse_toml(origin: Origin) -> dict[str, Any]:
    try:
        return tomllib.loads(origin.text)
    except RecursionError:
        place = _first_line_with(origin, r"[\[{]{20}")
        raise InputError(f"{place}: brackets are nested too deeply. A matrix needs two.", code="job-file") from None
    except ValueError as error:
        if not isinstance(error, tomllib.TOMLDecodeError):
            place = _first_line_with(origin, r"\d{100}")
            raise InputError(f"{place}: a number has too many digits. Correct it.", code="job-file") from None
        at = re.search(r"at line (\d+)", str(error))
        line = "".join(origin.text.split("\n")[int(at[1]) - 1 : int(at[1])]).strip(" \t") if at else ""
        remedy = "Put text in straight quotes, close every bracket, and give each key once."
        if "\\" in line:
            remedy = "Write paths with / or put them in 'single quotes'."
        if "\u00a0" in line:
            remedy = "The line has a no-break space (U+00A0), as pasted text often does. Type its blanks again."
        shown = f"\n    {line[:200]}" if line else ""
        raise InputError(f"{origin.path} is not valid TOML: {error}. {remedy}{shown}", code="job-file") from None


def _first_line_with(origin: Origin, pattern: str) -> str:
    lines = enumerate(origin.text.split("\n"), start=1)
    return next((f"{origin.path} line {at}" for at, line in lines if re.search(pattern, line)), str(origin.path))


def _split_key(dotted: str) -> tuple[str, ...]:
    return tuple(part.strip("\"'") for part in re.findall(_KEY, dotted))


def _explain(error: Mapping[str, Any], origin: Origin) -> InputError:
    keys = tuple(key for key in error["loc"] if isinstance(key, str)) or ("job",)
    if error["type"] == "extra_forbidden":
        known = _keys_under(keys[:-1])
        return origin.fault(keys, f"unknown key.{did_you_mean(keys[-1], known)} Known: {', '.join(known)}.")
    if error["type"] == "missing":
        return origin.fault(keys, "this is required. Add it.")
    expected = error["msg"].replace("Input should", "it should")
    if error["type"] in ("model_type", "dict_type"):
        expected = "it should be a table of keys"
    return origin.fault(keys, f"{error['input']!r:.80} is not allowed; {expected[0].lower()}{expected[1:]}.")


def _keys_under(keys: Sequence[str]) -> list[str]:
    kind: Any = Settings
    for key in keys:
        kind = _fields(kind)[key] if _is_section(kind) else typing.get_args(kind)[-1]
        kind = typing.get_args(kind)[0] if typing.get_origin(kind) is typing.Annotated else kind
        # An optional section, or a list of them, stands for the section.
        if typing.get_origin(kind) is not dict:
            kind = next(filter(_is_section, typing.get_args(kind)), kind)
    return list(_fields(kind))


def _is_section(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, BaseModel)


def _fields(section: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in section.model_fields.items()}
