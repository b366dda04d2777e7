"""The sections of a routine run: what is done to the records before the solve, and what is derived after it."""

import contextlib
import datetime
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field

from bigeval.errors import InputError
from bigeval.job.sections import Analysis, DateOrder, OpenShare, Positive, Section, Text, Texts, Weights, as_list
from bigeval.job.terms import parse_term, written

Test = Literal["I", "II", "III", "GEBV"]
TESTS: tuple[Test, ...] = get_args(Test)
Count = Annotated[int, Field(ge=1)]


class Merge(Section):
    term: str
    along: Annotated[Texts, Field(min_length=1)]
    min_records: Annotated[int, Field(ge=2)] = 3
    within: str | None = None
    date_order: DateOrder | None = None

    @property
    def herd(self) -> str:
        """The class within which levels are joined, or nothing if there is none."""
        if self.within is None:
            with contextlib.suppress(InputError):  # the model says what is wrong with the term
                along = set(map(str.casefold, self.along))
                return ":".join(written(each) for each in parse_term(self.term).columns if each.casefold() not in along)
        return self.within or ""

    def class_columns(self) -> dict[str, list[str]]:
        return {"along": [f"`{column}`" for column in self.along], "within": [self.herd] * bool(self.herd)}


class External(Analysis):
    file: Any
    includes_own: bool = False


class Deviations(Analysis):
    herd: str | None = None
    term: str | None = None
    drp_for: Literal["sires", "genotyped", "recorded"] = "sires"

    def class_columns(self) -> dict[str, list[str]]:
        return {"herd": [self.herd] if self.herd else []}


class Curves(Analysis):
    at: Annotated[Weights, Field(min_length=1, max_length=1000)]


class Changes(Analysis):
    earlier: str
    born: str | None = None
    date_order: DateOrder | None = None
    limit: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 3.5
    top: Annotated[int, Field(ge=1, le=100_000)] = 100


class Limits(Section):
    """Those of the trends are in genetic standard deviations."""

    trend_i: Positive = 0.02
    trend_ii: Positive = 0.01
    trend_iii: Positive = 0.02
    slope_below: Positive = 0.1
    slope_above: Positive = 1.2
    significance: OpenShare = 0.05
    progeny: Count = 10
    edc: Positive = 20.0


def _date_as_text(value: Any) -> Any:
    return f"{value:%Y-%m-%d}" if isinstance(value, datetime.date) else value


def _named_tests(value: Any) -> Any:
    if isinstance(value, bool) or value in ("all", ["all"]):
        return ["all"] if value else []
    numbered = dict(zip("123", TESTS, strict=False))
    return [numbered.get(str(each), str(each).upper()) for each in as_list(value)]


class Validation(Analysis):
    by: str
    after: Annotated[Text, BeforeValidator(_date_as_text)]
    date_order: DateOrder | None = None
    tests: Annotated[list[Literal[Test, "all"]], BeforeValidator(_named_tests)] = []
    first: dict[str, Texts] = {}
    born: str | None = None
    limits: Limits = Limits()

    def class_columns(self) -> dict[str, list[str]]:
        return {"by": [f"`{self.by}`"], "first": [f"`{column}`" for column in self.first]}
