"""The keys of [index]."""

import os
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError
from pydantic_core import PydanticCustomError

from bigeval.job.section import Analysis, Texts


def _number_or_cv(value: Any) -> Any:
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < float("inf")
    if not (is_number or value == "cv"):
        raise PydanticCustomError("lambda", 'it should be "cv" or a number of at least 0')
    return value


def _list_or_file(value: Any) -> list[str] | str:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    try:
        return TypeAdapter(Texts).validate_python(value, strict=True)
    except ValidationError:
        raise PydanticCustomError("candidates", "it should be a list of IDs, or the name of a file of them") from None


Share = Annotated[float, Field(gt=0, lt=1)]


class Index(Analysis):
    lambda_: Annotated[float | Literal["cv"], BeforeValidator(_number_or_cv), Field(alias="lambda")] = "cv"
    alpha: Annotated[float, Field(ge=0, le=1)] = 1.0
    method: Literal["descent", "lars"] = "descent"
    traits: Annotated[Texts, Field(min_length=1)] | None = None
    candidates: Annotated[Any, BeforeValidator(_list_or_file)] = None
    steps: Annotated[int, Field(ge=2, le=1000)] = 100
    lambda_ratio: Share = 1e-4
    criterion: Literal["correlation", "mse"] = "correlation"
    folds: Annotated[int, Field(ge=2)] = 5
    validation: Annotated[int, Field(ge=3)] | None = None
    repeats: Annotated[int, Field(ge=1)] = 1
    partitions: Annotated[int, Field(ge=0)] = 0
    test_share: Share = 0.3
    seed: Annotated[int, Field(ge=0)] = 1
