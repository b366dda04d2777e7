"""The keys of [reml]. docs/reml.md and docs/penalized-reml.md explain them."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator
from pydantic_core import PydanticCustomError

from bigeval.job.section import Analysis, Positive, Texts

LARGEST_PSI = 1e9


def _is_number(value: Any, lowest: float, highest: float) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and lowest <= value <= highest


def _refusal(expected: str) -> PydanticCustomError:
    return PydanticCustomError("choice", "Input should be {expected}", {"expected": expected})


def _em_rounds(value: Any) -> int | str:
    if value == "all" or (isinstance(value, int) and _is_number(value, 0, math.inf)):
        return value
    raise _refusal('a whole number of rounds, or "all"')


def _penalty(value: Any) -> float | str | None:
    if value in ("log", "original", None) or _is_number(value, 0, 2):
        return value
    raise _refusal('"log", "original", or a Box-Cox power from 0 to 2')


def _psi(value: Any) -> list[float] | str:
    if value in ("cv", "mild"):
        return value
    values = list(value) if isinstance(value, list | tuple) else [value]
    if values and all(_is_number(each, 0, LARGEST_PSI) for each in values):
        return [float(each) for each in values]
    raise _refusal(f'"cv", "mild", or one or more numbers from 0 to {LARGEST_PSI:g}')


class Reml(Analysis):
    method: Literal["auto", "exact", "monte-carlo"] = "auto"
    samples: Annotated[int, Field(ge=4, le=1_000_000)] = 200
    seed: Annotated[int, Field(ge=0)] = 0
    tolerance: Positive = 1e-5
    max_rounds: Annotated[int, Field(ge=0)] | None = None
    em_rounds: Annotated[int | Literal["all"], PlainValidator(_em_rounds)] = 0
    diagonal: Texts = []
    hold: dict[str, Any] = {}
    functions: dict[str, str] = {}
    where: dict[str, Texts] = {}

    penalty: Annotated[float | Literal["log", "original"] | None, PlainValidator(_penalty)] = None
    psi: Annotated[list[float] | Literal["cv", "mild"], PlainValidator(_psi)] = "cv"
    target: Literal["arithmetic", "geometric", "harmonic"] | None = None
    exponent: Annotated[float, Field(ge=1, le=4)] = 2.0
    folds: Annotated[int, Field(ge=2)] = 10
    splits: Annotated[int, Field(ge=2)] | None = None
    mild_limit: Positive = 3.84

    def class_columns(self) -> dict[str, list[str]]:
        return {"where": list(self.where)}
