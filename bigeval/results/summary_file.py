"""Reads the summary.json of an earlier run, which is checked as any other input is."""

import json
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field, ValidationError

from bigeval.data.store.part import refuse_newer
from bigeval.errors import InputError
from bigeval.findings import Finding
from bigeval.summary import Summary

FORMAT = 1
SUMMARY = "summary.json"


class _Shift(BaseModel):
    term: str
    coefficient: int
    trait: str
    mean: Annotated[float, Field(allow_inf_nan=False)]


class _Base(BaseModel):
    effects: list[_Shift]


class _Reml(BaseModel):
    converged: bool
    rounds: int
    parameters: list[Any]


class _Trait(BaseModel):
    mean: float
    lowest: float
    highest: float


class _Counts(BaseModel):
    traits: dict[str, _Trait] = {}


class _ReadLater(BaseModel):
    """The keys that later runs rely on."""

    converged: bool
    files: list[str]
    variances: dict[str, list[list[float]]] = {}
    variance_labels: dict[str, list[str]] = {}
    counts: _Counts
    findings: list[Finding] = []
    relationship_scales: dict[str, Annotated[float, Field(gt=0)]] = {}
    base: _Base | None = None
    reml: _Reml | None = None


def read_summary(folder: Path) -> Summary | None:
    """Return the summary of a results folder, or None if it has none of bigeval's."""
    try:
        text = (folder / SUMMARY).read_bytes()
        summary = json.loads(text)
        version, _ = int(summary["format"]), summary["versions"]["bigeval"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    refuse_newer(version, f"The results folder {folder}", FORMAT)
    try:
        _ReadLater.model_validate_json(text, strict=True)
    except ValidationError as invalid:
        key = ".".join(map(str, invalid.errors()[0]["loc"]))
        raise InputError(
            f"{folder / SUMMARY} is damaged: '{key}' is not as bigeval wrote it. Run its job again, into a new folder.",
            code="earlier-results",
        ) from None
    return summary
