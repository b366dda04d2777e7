"""Every kind of model and relationship with every further section: it works and leaves the breeding values those of
the dense twin, or it is refused as docs/limits.md lists. test_combinations.py has REML, reliabilities and clusters."""

import numpy as np
import pandas as pd
import pytest

import bigeval
from tests.analyses.test_combinations import MODELS, PLAIN, SEVERAL, scenario_of
from tests.mme.test_against_dense import assert_matches_twin
from tests.scenarios import GROUP, SIRE, make_scenario
from tests.twin import tabular_relationships

SECTIONS = {
    "reliability": {"method": "calibrated"},
    "connectedness": {"group": "herd"},
    "diagnostics": {"residuals": True, "wald": True, "means": ["herd:year"]},
    "trends": {"by": "year"},
    "merits": {"m": {"weights": {"y": 2.0}}},
    "validation": {"by": "year", "after": 2000},
    "deviations": {},
    "index": {"lambda": 0.1, "steps": 3, "candidates": ["A3", "A40"]},
    "association": {"samples": 10},
    "changes": {},
    "external": {},
    "merge": {"term": "herd:year", "along": "year", "min_records": 2},
    "residual": {"adjust_by": "herd"},
}
CHANGE_THE_EQUATIONS = ("external", "merge", "residual")
OTHERS = ["sire", "metafounders", "given matrix", "reduced rank", "residual classes", "threshold"]
REFUSED = {
    "given matrix": {"reliability": "given matrix", "deviations": "pedigree", "external": "pedigree"},
    "threshold": dict.fromkeys(["validation", "deviations", "index", "external", "residual"], "threshold trait"),
}


def job_of(model, folder):
    """Return the job, and its scenario if the twin has such a model."""
    traits = {"sire": {"y": [GROUP, SIRE]}, "reduced rank": SEVERAL}.get(model, PLAIN)
    scenario = scenario_of(model, folder) if model in MODELS else make_scenario(traits)
    for record in scenario.records:
        record["year"] = record["year"] and record["year"].replace("y", "200")
    if model == "metafounders":
        scenario.with_metafounders(folder)
        scenario.with_genotypes(folder, method="markers")
    if model == "reduced rank":
        scenario.variances["genetic"] = np.outer([1.0, 0.5], [1.0, 0.5])
    job = scenario.job()
    if model == "given matrix":
        ids = [row[0] for row in scenario.pedigree]
        pd.DataFrame(tabular_relationships(scenario.pedigree)[0], ids, ids).to_csv(folder / "a.csv")
        job["relationships"] = {"genetic": {"file": folder / "a.csv"}}
        del job["pedigree"], job["data"]["pedigree"]
    if model == "residual classes":
        job["residual"] = {"classes": "sex"}
    if model == "threshold":
        records = job["data"]["records"].to_pandas()
        job["data"]["records"] = records.assign(y=pd.qcut(records["y"], 3, labels=False))
        job["traits"]["y"] = {"model": job["traits"]["y"], "categories": [0, 1, 2]}
        job["variances"]["residual"] = 1.0
    return job, None if model in ("threshold", "given matrix") else scenario


def values(results):
    return {tuple(row.values())[:4]: row["ebv"] for row in results.animals.to_pylist()}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("model", [*MODELS, *OTHERS])
def test_each_pair_works_or_is_refused(model, tmp_path):
    job, scenario = job_of(model, tmp_path)
    job["solver"] = {"tolerance": 1e-11}
    alone, refused = bigeval.run(job, out=tmp_path / "alone"), dict(REFUSED.get(model, {}))
    best = alone.animals.to_pandas().query("animal == 'A6'").assign(reliability=0.95)
    best["ebv"] += 3
    sections = SECTIONS | {"changes": {"earlier": str(tmp_path / "alone")}, "external": {"file": best}}
    sections["residual"] = job.get("residual", {}) | sections["residual"]
    if model == "random regression":
        sections["merits"] = {"m": {"weights": {"y": {"from": 5, "to": 305}}}}
    refused |= {} if "genotypes" in job["data"] else {"association": "no genotypes"}
    for name, cause in refused.items():
        with pytest.raises(bigeval.InputError, match=cause):
            bigeval.run(job | {name: sections.pop(name)})

    asked = bigeval.run(job | {name: keys for name, keys in sections.items() if name not in CHANGE_THE_EQUATIONS})
    assert values(asked) == pytest.approx(values(alone), abs=1e-7)
    assert all(row["beyond_limit"] == 0 for row in asked.summary["changes"]["effects"])
    if scenario:
        assert_matches_twin(scenario, asked)

    everything = bigeval.run(job | sections)
    assert everything.summary.keys() >= sections.keys() - {"residual"}
    if "external" in sections:
        key = tuple(best.iloc[0, :4])
        assert values(everything)[key] > values(alone)[key] + 1
