"""[connectedness] as its user meets it: faults, warnings, an earlier run and an interrupted one."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bigeval
from bigeval.results import tables
from tests.analyses.test_connectedness_sampled import populations
from tests.scenarios import ANIMAL, GROUP, SEX, Term, make_scenario
from tests.twin_connectedness import no_report  # noqa: F401


@pytest.mark.parametrize(
    ("keys", "sections", "message"),
    [
        ({"group": "cov(age)"}, {}, "is not a class"),
        ({"group": "hred"}, {}, "Did you mean 'herd'"),
        ({"method": "exact", "samples": 50}, {}, "samples: this has no effect"),
        ({"method": "probing", "samples": 50}, {}, "samples: this has no effect"),
        ({"method": "probing", "links": "all"}, {}, "only the strongest links"),
        ({"recent": 2}, {}, "recent: this has no effect without by"),
        ({"by": "sex"}, {}, "the column 'sex'"),
        ({"by": "yaer"}, {}, "yaer"),
        ({"max_bias_share": 0.95}, {}, "max_bias_share"),
        ({"compare": ["herd + parity"]}, {}, "parity is no fixed term"),
        ({"compare": ["herd +"]}, {}, "a term is empty"),
        ({"links": 0}, {}, 'whole number from 1, or "all"'),
        ({"terms": "maternal"}, {}, "no chosen trait has a genetic term 'maternal'"),
        ({"traits": "yy"}, {}, "there is no trait 'yy'"),
        ({"reference": ["a-0", "a-9"]}, {}, "no record has herd = 'a-9'"),
        ({"earlier": "nowhere"}, {}, "holds no results with"),
        ({}, {"reference": {"herd": "a-0"}}, "carries the mean"),
        ({}, {"traits": {"y": "herd"}, "variances": {"residual": 1.0}}, "needs a genetic term"),
    ],
)
def test_faults(keys, sections, message):
    with pytest.raises(bigeval.InputError, match=message):
        bigeval.run(populations(1, 3, 4, 2, **keys) | sections)


def test_one_group_is_refused():
    with pytest.raises(bigeval.InputError, match="fewer than two levels of herd"):
        bigeval.run(populations(1, 1, 8, 2))


def test_traits_that_have_no_connectedness_are_named():
    scenario = make_scenario({"a": [SEX, ANIMAL], "b": [SEX, ANIMAL], "c": [GROUP, Term("iid", ("litter",))]})
    for row in scenario.records:
        row["b"] = row["b"] if row["herd"] == "h1" else None
    summary = bigeval.run(scenario.job(connectedness={"group": "herd", "seed": 3})).summary
    assert [result["trait"] for result in summary["connectedness"]["results"]] == ["a"]
    said = " ".join(summary["notes"] + summary["warnings"])
    for words in ("No connectedness for c", "b: no connectedness", "VED and CR are left empty", "seed: not used"):
        assert words in said


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_unconverged_solves_mark_the_run():
    results = bigeval.run(populations(1, 6, 8, 2) | {"solver": {"method": "iterative", "max_iterations": 1}})
    assert not results.converged
    assert any(re.match(r"NOT CONVERGED: \d+ solves for \[conn", warning) for warning in results.summary["warnings"])


@pytest.mark.parametrize("table_format", ["parquet", "csv"])
def test_change_since_an_earlier_run(table_format, tmp_path):
    """Then two populations were apart. Now a herd has gone, two have come, and one shares a sire with both."""
    job = populations(2, 3, 8, 2, threshold=0.01)
    rows = [row | {"herd": "=" + row["herd"]} for row in job["data"]["records"].to_pylist()]

    def with_rows(rows, **keys):
        table = pa.Table.from_pylist(rows)
        data = {"records": table, "pedigree": table.select(["id", "sire", "dam"])}
        return job | {"data": data, "connectedness": job["connectedness"] | keys}

    before = bigeval.run(with_rows(rows), out=tmp_path)
    then = before.table("connectedness_groups")
    if table_format == "csv":
        tables.write_table(tmp_path / "connectedness_groups.csv", then.schema, then.to_batches())
        summary = tmp_path / "summary.json"
        summary.write_text(summary.read_text().replace("connectedness_groups.parquet", "connectedness_groups.csv"))
        (tmp_path / "connectedness_groups.parquet").unlink()
    rows = [row for row in rows if row["herd"] != "=a-0" and row["id"] != "a-1-0"]
    rows += [row | {"id": f"{herd}{row['id']}", "herd": herd} for row in rows for herd in ("new", "newer")]
    after = bigeval.run(with_rows(rows, earlier=str(tmp_path)), out=tmp_path)

    change = {"new": 2, "gone": 1, "newly_poorly_connected": 0, "no_longer_poorly_connected": 3}
    assert after.summary["connectedness"]["results"][0]["change"] == change
    earlier = {row["group"]: row for row in then.to_pylist()}
    for row in after.table("connectedness_groups").to_pylist():
        old = earlier.get(row["group"])
        assert row["was_poorly_connected"] == (old and old["poorly_connected"])
        for name in ("records", "mean_r", "r_reference", "pevd_reference"):
            assert row[f"{name}_change"] == (old and pytest.approx(row[name] - old[name]))
    with pytest.raises(bigeval.InputError, match="that run's groups are 'herd'"):
        bigeval.run(with_rows(rows, earlier=str(tmp_path), group="sex"))


@pytest.mark.parametrize("keys", [{"links": 2}, {"method": "monte-carlo", "samples": 10, "confirm": 0}])
def test_an_interrupted_run_resumes(keys, tmp_path, monkeypatch):
    job, steps = populations(1, 10, 9, 6, uneven=True, **keys), []
    whole = bigeval.run(job).connectedness

    def interrupt(message, _):
        steps.extend([message] * ("class" not in message))
        if len(steps) == 4 and steps[-1] is message:
            raise KeyboardInterrupt

    monkeypatch.setattr("bigeval.inference.solve_many.log_progress", interrupt)
    monkeypatch.setattr("bigeval.inference.solve_many._WIDEST", 1)
    with pytest.raises(KeyboardInterrupt):
        bigeval.run(job, out=tmp_path)
    resumed = bigeval.run(job, out=tmp_path).connectedness
    assert len(steps) == 10 and resumed["group_b"] == whole["group_b"]
    np.testing.assert_allclose(resumed["pevd"], whole["pevd"], rtol=1e-6)


def test_all_pairs_of_too_many_groups_are_refused_before_they_are_held():
    records = pd.DataFrame(
        {"sire": np.arange(8000) % 50 + 1, "herd": np.arange(8000) // 2, "y": np.sin(np.arange(8000))}
    )
    job = {"data": {"records": records}, "traits": {"y": "herd + sire(sire)"}, "variances": {"sire": 1, "residual": 9}}
    with pytest.raises(bigeval.InputError, match=r"connectedness: .*links between groups 1\.\d+GB"):
        bigeval.run(job | {"connectedness": {"group": "herd", "links": "all"}}, memory="1GB")
