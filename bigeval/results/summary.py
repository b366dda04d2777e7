"""summary.json: how the run went, and from what."""

import datetime
import json
import platform
import secrets
from pathlib import Path

import numba
import numpy as np
import pyarrow as pa
import scipy

from bigeval.data.store.files import durable_file
from bigeval.findings import Findings
from bigeval.mme.equations import Solution
from bigeval.mme.problem import Problem
from bigeval.relationship.pedigree import read_gamma
from bigeval.results.result import Result
from bigeval.results.summary_file import FORMAT, SUMMARY
from bigeval.runtime.stages import Stages
from bigeval.summary import Summary, finite
from bigeval.version import __version__


def describe_solution(solution: Solution, method: str) -> Summary:
    return {
        "iterations": solution.iterations,
        "residual": finite(solution.residual),
        "method": method,
        "residual_history": list(map(finite, solution.history)),
    }


def build_summary(problem: Problem, result: Result, found: Findings, stages: Stages, files: list[str]) -> Summary:
    dataset = problem.dataset
    inputs = {"records": dataset.records, "pedigree": dataset.pedigree, "genotypes": dataset.genotypes}
    inputs |= {f"relationships.{name}": part for name, part in dataset.matrices.items()}
    libraries = {module.__name__: module.__version__ for module in (np, scipy, numba, pa)}
    return {
        "format": FORMAT,
        "converged": result.converged,
        "tolerance": problem.solver.tolerance,
        "models": {
            trait.name: " + ".join(term.text for term in trait.terms) or "1" for trait in problem.design.model.traits
        },
        "variances": {name: matrix.tolist() for name, matrix in problem.variances.items()},
        "variance_se": None,
        "variance_labels": problem.design.variance_labels,
        "minus_2_log_l": None,
        "psi": None,
        **_describe_gamma(problem),
        **found.as_json(),
        **describe_stages(stages),
        **result.summary,
        "checksums": {role: part.facts["sha256"] for role, part in inputs.items() if part},
        "versions": {"bigeval": __version__, "python": platform.python_version(), **libraries},
        "files": files,
        "run": f"{datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%SZ}-{secrets.token_hex(4)}",
    }


def _describe_gamma(problem: Problem) -> Summary:
    """In the order of [pedigree] groups, as far as that lists them."""
    if not (part := problem.dataset.metafounders):
        return {}
    listed, used = problem.pedigree_settings.groups, problem.design.group_labels
    labels, gamma = read_gamma(part, list(dict.fromkeys([*(label for label in listed if label in used), *used])))
    return {"gamma": gamma.tolist(), "gamma_labels": labels}


def describe_stages(stages: Stages) -> Summary:
    seconds = {stage: round(seconds, 3) for stage, seconds in stages.seconds.items()}
    return {"seconds": seconds, "peak_memory": stages.peak_bytes}


def write_summary(folder: Path, summary: Summary) -> None:
    with durable_file(str(folder / SUMMARY)) as file:
        file.write(json.dumps(summary, indent=1, allow_nan=False).encode())
