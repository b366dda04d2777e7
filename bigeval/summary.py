"""The keys of summary.json, as types. The manual says what each means. A key may be absent where it does not apply."""

from typing import Any, TypedDict

Matrices = dict[str, list[list[float]]]  # by name
Errors = dict[str, list[list[float | None]]]
Row = dict[str, Any]  # a line of a table that only the report and the user read


class BaseSummary(TypedDict):
    animals: int | None
    effects: list[Row]


class ReliabilitySummary(TypedDict, total=False):
    method: str
    samples: int
    seed: int
    rms_mc_se: float
    iterations: int


class ConnectednessSummary(TypedDict):
    group: str
    method: str
    samples: int | None
    threshold: float
    reference: list[str]
    all_pairs: bool
    results: list[Row]


class TrendsSummary(TypedDict):
    by: str | None
    born: str | None
    standard_errors: bool
    traits: dict[str, Row]


class IndexSummary(TypedDict):
    alpha: float
    criterion: str | None
    partitions: int
    traits: dict[str, Row]


class ValidationSummary(TypedDict):
    by: str
    after: str
    records_removed: int
    results: list[Row]


class RemlSummary(TypedDict, total=False):
    method: str
    converged: bool
    rounds: int
    degrees_of_freedom: int
    estimated: int
    aic: float
    data_key: str
    parameters: list[Row]
    inverse_ai: list[list[float]]
    history: list[Row]
    boundary: list[str]
    boundary_rows: dict[str, list[str]]
    confounded: list[list[str]]
    ratios: list[Row]
    functions: list[Row]
    samples: int
    variance_mc_se: Errors
    minus_2_log_l_mc_se: float
    minus_2_log_l_samples: list[float]
    penalty: Row


class FindingsSummary(TypedDict, total=False):
    findings: list[dict[str, str]]
    warnings: list[str]
    notes: list[str]
    counts: dict[str, Any]


class Summary(FindingsSummary, total=False):
    format: int
    job: str | None
    run: str
    converged: bool
    iterations: int
    residual: float | None
    residual_history: list[float | None]
    tolerance: float
    method: str
    models: dict[str, str]
    variances: Matrices
    variance_se: Errors | None
    variance_labels: dict[str, list[str]]
    relationship_scales: dict[str, float]
    minus_2_log_l: float | None
    psi: float | None
    seconds: dict[str, float]
    peak_memory: dict[str, int]
    checksums: dict[str, str]
    versions: dict[str, str]
    files: list[str]
    reml: RemlSummary
    base: BaseSummary
    reliability: ReliabilitySummary
    connectedness: ConnectednessSummary
    trends: TrendsSummary
    index: IndexSummary
    validation: ValidationSummary
