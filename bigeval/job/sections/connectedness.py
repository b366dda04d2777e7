"""The keys of [connectedness]."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field
from pydantic_core import PydanticCustomError

from bigeval.job.section import Analysis, Texts


def _count_or_all(value: Any) -> Any:
    if value is None or value == "all" or (type(value) is int and value >= 1):
        return value
    raise PydanticCustomError("links", 'Input should be a whole number from 1, or "all"')


class Connectedness(Analysis):
    group: str
    terms: Texts = []
    traits: Texts = []
    threshold: Annotated[float, Field(ge=0.001, lt=1)] = 0.05
    reference: Texts = []
    links: Annotated[Any, AfterValidator(_count_or_all)] = None
    earlier: str | None = None
    method: Literal["auto", "exact", "monte-carlo"] = "auto"
    samples: Annotated[int, Field(ge=10)] = 400
    seed: Annotated[int, Field(ge=0)] = 1
    confirm: Annotated[int, Field(ge=0)] = 1000

    def class_columns(self) -> dict[str, list[str]]:
        return {"group": [self.group]}
