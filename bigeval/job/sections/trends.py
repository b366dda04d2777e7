"""The keys of [trends]."""

from typing import Literal

from bigeval.job.section import Analysis

DateOrder = Literal["dmy", "mdy", "ymd"]


class Trends(Analysis):
    by: str | None = None
    born: str | None = None
    date_order: DateOrder | None = None

    def class_columns(self) -> dict[str, list[str]]:
        return {"by": [f"`{self.by}`"]} if self.by else {}
