"""The keys of [reliability]."""

from typing import Annotated, Literal

from pydantic import Field

from bigeval.job.section import Analysis, Texts


class Reliability(Analysis):
    method: Literal["auto", "exact", "monte-carlo"] = "auto"
    samples: Annotated[int, Field(ge=0)] | None = None
    seed: Annotated[int, Field(ge=0)] = 1
    target_se: Annotated[float, Field(ge=0.0005, lt=1)] | None = None
    animals: Texts = []
    covariance: Texts = []
