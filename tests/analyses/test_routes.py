"""Large jobs take routes of their own through the equations. No analysis may see the difference."""

import numpy as np
import pandas as pd
import pytest

import bigeval
from bigeval.mme import reduced
from tests.analyses import test_pairs
from tests.analyses.test_combinations import MODELS
from tests.clusters import workers_in_this_process
from tests.scenarios import AGE, ANIMAL, GROUP, SEX, make_scenario

ITERATIVE = {"method": "iterative", "tolerance": 1e-11}
GROUPS = pytest.mark.parametrize("groups", [{}, {"group_by": ["born"]}], ids=["no groups", "groups"])


def job_of(groups):
    scenario = make_scenario({"y": [GROUP, SEX, AGE, ANIMAL]}, 0, 200, 400, **groups)
    scenario.with_single_records()
    for record in scenario.records:
        record["year"] = record["year"] and record["year"].replace("y", "200")
    return scenario.job(solver=ITERATIVE)


def with_analyses(job, refused=()):
    left_out = {"changes", *test_pairs.CHANGE_THE_EQUATIONS, *refused}
    left_out |= set() if "genotypes" in job["data"] else {"association"}
    sections = test_pairs.SECTIONS | {"solver": ITERATIVE, "reliability": {"method": "monte-carlo", "samples": 8}}
    sections["diagnostics"] = sections["diagnostics"] | {"means": ["herd"]}
    sections["connectedness"] = sections["connectedness"] | {"method": "exact"}
    return job | {name: keys for name, keys in sections.items() if name not in left_out}


def assert_same_tables(one, other):
    """Samples are solved only to some three digits."""
    assert one._names == other._names and one.summary["warnings"] == other.summary["warnings"]
    for name in one._names:
        tables = (each.table(name).to_pandas() for each in (one, other))
        pd.testing.assert_frame_equal(*tables, atol=1e-3, rtol=1e-3, obj=name)


@GROUPS
def test_the_opened_equations_are_those_of_all_animals(groups, monkeypatch):
    found = []
    for smallest in (np.inf, 0):
        monkeypatch.setattr(reduced, "SPECIALISE_FROM", smallest)
        with bigeval.open_equations(job_of(groups)) as equations:
            found.append(np.vstack([equations.operator @ np.eye(len(equations.rhs)), equations.rhs]))
            np.testing.assert_allclose(equations.operator @ equations.solve(equations.rhs), equations.rhs, atol=1e-6)
    np.testing.assert_allclose(*found, atol=1e-9)


@pytest.mark.slow
@GROUPS
def test_the_reduced_animal_model_gives_the_same_tables(groups, monkeypatch):
    job = with_analyses(job_of(groups))
    whole = bigeval.run(job)
    monkeypatch.setattr(reduced, "SPECIALISE_FROM", 0)
    of_parents = bigeval.run(job)
    assert of_parents.summary["iterations"] < whole.summary["iterations"]
    assert whole.table("means")["estimate"].null_count == 0
    assert_same_tables(of_parents, whole)


@pytest.mark.slow
@pytest.mark.parametrize("model", [*MODELS, *test_pairs.OTHERS])
def test_solves_that_are_cut_among_workers_give_the_same_tables(model, tmp_path):
    job = with_analyses(test_pairs.job_of(model, tmp_path)[0], test_pairs.REFUSED.get(model, ()))
    if model == "random regression":
        job["merits"] = {"m": {"weights": {"y": {"from": 5, "to": 305}}}}
    with workers_in_this_process(2) as client:
        cut = bigeval.run(job | {"compute": {"partition": True}}, client=client)
    assert cut.summary["counts"]["shards"] == 2
    assert_same_tables(cut, bigeval.run(job))
