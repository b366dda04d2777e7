"""Large jobs with one record an animal iterate on the parents alone. No analysis may see the difference."""

import numpy as np
import pandas as pd
import pytest

import bigeval
from bigeval.mme import reduced
from tests.analyses.test_pairs import SECTIONS
from tests.scenarios import AGE, ANIMAL, GROUP, SEX, make_scenario

ITERATIVE = {"method": "iterative", "tolerance": 1e-11}
GROUPS = pytest.mark.parametrize("groups", [{}, {"group_by": ["born"]}], ids=["no groups", "groups"])


def job_of(groups, **sections):
    scenario = make_scenario({"y": [GROUP, SEX, AGE, ANIMAL]}, 0, 200, 400, **groups)
    scenario.records = list({row["id"]: row for row in scenario.records if row["id"]}.values())
    for record in scenario.records:
        record["year"] = record["year"] and record["year"].replace("y", "200")
    return scenario.job(solver=ITERATIVE, **sections)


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
def test_every_table_is_the_same(groups, monkeypatch):
    sections = {name: keys for name, keys in SECTIONS.items() if name not in ("association", "changes", "external")}
    sections["diagnostics"] = sections["diagnostics"] | {"means": ["sex", "herd"]}
    sections["connectedness"] = sections["connectedness"] | {"method": "exact"}
    sections["reliability"] = {"method": "monte-carlo", "samples": 16, "animals": ["A3", "A190"]}
    whole = bigeval.run(job_of(groups, **sections))
    monkeypatch.setattr(reduced, "SPECIALISE_FROM", 0)
    of_parents = bigeval.run(job_of(groups, **sections))
    assert of_parents.summary["iterations"] < whole.summary["iterations"]
    assert whole.table("means")["estimate"].null_count == 0
    for name in whole._names:
        tables = (each.table(name).to_pandas() for each in (of_parents, whole))
        pd.testing.assert_frame_equal(*tables, atol=1e-3, rtol=1e-3, obj=name)
