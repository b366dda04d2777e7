"""The keys of [base]."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from bigeval.job.section import Analysis, Texts
from bigeval.job.sections.trends import DateOrder


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Weights = Annotated[list[Annotated[float, Field(allow_inf_nan=False)]], BeforeValidator(_listed)]


class Base(Analysis):
    where: dict[str, Texts] = {}
    pedigree_where: dict[str, Texts] = {}
    animals: Texts | None = None
    date_order: DateOrder | None = None
    weights: dict[str, Weights] = {}

    @property
    def has_group(self) -> bool:
        return bool(self.where or self.pedigree_where) or self.animals is not None

    def class_columns(self) -> dict[str, list[str]]:
        return {"where": [f"`{column}`" for column in self.where]}
