"""The keys of [genomic]. docs/genotype-files.md explains those of the import."""

from typing import Annotated, Literal

from pydantic import Field

from bigeval.job.section import Section, Texts

Share = Annotated[float, Field(ge=0, le=1)]


class Genomic(Section):
    scale: Literal["vanraden", "standardized"] = "vanraden"
    blend: Annotated[float, Field(ge=0, lt=1)] = 0.05
    weight: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None  # of Z Z'; left out, 1 - blend
    tune: bool | Literal["identity", "mean", "fst"] = True
    tau: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 1.0
    omega: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 1.0
    method: Literal["auto", "dense", "markers"] = "auto"

    coding: Literal["auto", "0/1/2", "-1/0/1", "0/1"] = "auto"
    dosage_tolerance: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    missing: Texts = []
    cross_reference: str | None = None
    ploidy: Annotated[int, Field(ge=2, le=32)] = 2
    id_column: str | None = None
    markers_in_rows: bool | None = None
    vcf_field: Literal["GT", "DS"] | None = None

    min_maf: Annotated[float, Field(ge=0, le=0.5)] = 0.01
    min_marker_call_rate: Share = 0.8
    min_animal_call_rate: Share = 0.8
    conflicts: Literal["warn", "drop"] = "warn"
    max_conflict_rate: Share = 0.01
    duplicates: Literal["warn", "drop"] = "warn"
