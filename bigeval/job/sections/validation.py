"""The keys of [validation]."""

import datetime
from typing import Annotated, Any

from pydantic import BeforeValidator

from bigeval.job.section import Analysis, Text
from bigeval.job.sections.trends import DateOrder


def _date_as_text(value: Any) -> Any:
    return f"{value:%Y-%m-%d}" if isinstance(value, datetime.date) else value


class Validation(Analysis):
    by: str
    after: Annotated[Text, BeforeValidator(_date_as_text)]
    date_order: DateOrder | None = None

    def class_columns(self) -> dict[str, list[str]]:
        return {"by": [f"`{self.by}`"]}
