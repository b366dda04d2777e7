"""[changes], with a year's new data and with planted faults."""

import json

import numpy as np
import pandas as pd
import pytest

import bigeval
from tests.commands import command, herds, told
from tests.dairy import dairy, values

EXACT = {"reliability": {"method": "exact"}}


@pytest.fixture(scope="module")
def last_year(tmp_path_factory):
    population, folder = dairy(herds=30, cows=8), tmp_path_factory.mktemp("runs") / "earlier"
    job = population.job(
        records=population.records.query("year < 2011"),
        parents=population.pedigree.query("born < 2011")[::-1],
        **EXACT,
    )
    return population, folder, bigeval.run(job, out=folder)


def test_new_data_move_animals_as_far_as_their_gain_allows(last_year):
    population, folder, earlier = last_year
    results = bigeval.run(
        population.job(changes={"earlier": str(folder), "limit": 0, "born": "born", "top": 50}, **EXACT)
    )
    table, (effect,) = results.table("changes").to_pandas().set_index("animal"), results.summary["changes"]["effects"]
    old, new = values(earlier), values(results)[values(earlier).index]
    pd.testing.assert_frame_equal(
        table.loc[old.index, ["ebv", "earlier_ebv"]], pd.DataFrame({"ebv": new, "earlier_ebv": old})
    )
    assert set(table.query("reason == 'new records'").index) == set(
        population.records.query("year == 2011 and parity > 1")["id"]
    )
    assert set(table["reason"]) == {"new records", "new progeny", "relatives"}
    assert table.query("reason == 'new records'")["standardized"].std() == pytest.approx(1, abs=0.1)
    assert (abs(table["standardized"]) > 3.5).mean() < 0.002 and not told(results, "changes-widespread")
    assert effect["new_in_top"]["all"] == len(set(values(results).nlargest(50).index) - set(old.nlargest(50).index))
    rows = population.pedigree.query("born == 2009 and herd < 0")["id"].loc[lambda ids: ids.isin(population.sires)]
    row = results.table("change_statistics").to_pandas().query("kind == 'sires' and year == 2009").iloc[0]
    expected = [len(rows), new[rows].corr(old[rows]), np.polyfit(old[rows], new[rows], 1)[0], (new - old)[rows].mean()]
    assert row[["animals", "correlation", "slope", "shift"]].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("sections", [EXACT, {"reliability": {"method": "approximate"}}, {}])
def test_planted_swaps_and_record_errors_are_found(last_year, sections):
    population, folder, _ = last_year
    pedigree, records = population.pedigree.copy(), population.records.copy()
    swapped = pedigree.query("born == 2008 and herd >= 0").sample(20, random_state=0).index
    pedigree.loc[swapped, "sire"] = pedigree.loc[swapped[::-1], "sire"].to_numpy()
    edited, wrong = (
        records.query(rows).sample(8, random_state=0).index for rows in ("year == 2003", "year == 2011 and parity == 2")
    )
    records.loc[edited.union(wrong), "y"] += 7
    results = bigeval.run(
        population.job(records=records, parents=pedigree, changes={"earlier": str(folder)}, **sections)
    )
    table = results.table("changes").to_pandas().set_index("animal")
    assert set(table.query("reason == 'changed parent'").index) == set(
        pedigree["id"][pedigree["sire"] != population.pedigree["sire"]]
    )
    assert set(table.query("reason == 'changed records' and beyond_limit").index) == set(records.loc[edited, "id"])
    assert set(table.query("reason == 'new records'").index) >= set(records.loc[wrong, "id"]) and len(
        table
    ) < 0.05 * len(pedigree)
    assert results.summary["changes"]["effects"][0]["by_reliability"] == bool(sections)


def test_another_base_is_a_shift_and_moves_no_animal(last_year):
    population, folder, _ = last_year
    job = population.job(
        records=population.records.query("year < 2011"), base={"pedigree_where": {"born": 2009}}, **EXACT
    )
    results = bigeval.run(job | {"changes": {"earlier": str(folder)}})
    assert not len(results.table("changes"))
    assert results.summary["changes"]["effects"][0]["kinds"]["all"]["shift"] == pytest.approx(
        -results.summary["base"]["effects"][0]["mean"], abs=1e-6
    )


def test_another_unit_is_a_warning(last_year):
    population, folder, _ = last_year
    job = population.job(records=population.records.eval("y = 2 * y"), changes={"earlier": str(folder)}, **EXACT)
    assert told(bigeval.run(job), "changes-widespread")


@pytest.mark.slow
def test_new_genotypes_in_the_folder_that_is_replaced(tmp_path):
    job = herds(
        tmp_path, "[reliability]\nsamples = 8\n", traits=2, maternal=True, groups=True, genotyped=200, markers=400
    )
    text = job.read_text()
    job.write_text("".join(line for line in text.splitlines(True) if not line.startswith("genotypes")))
    command("run", job, "--format", "csv")
    job.write_text(f'{text}[changes]\nearlier = "results"\nlimit = 0\nborn = "birth_year"\n')
    table = bigeval.run(job).table("changes").to_pandas()
    assert table.query("reason == 'new genotype'").groupby(["term", "trait"]).size().tolist() == [200] * 3
    assert "Largest changes" in (tmp_path / "results/report.html").read_text()


def test_results_without_evidence_and_damaged_ones(tmp_path):
    population, summary = dairy(herds=3, years=4), tmp_path / "summary.json"
    bigeval.run(population.job(), out=tmp_path)
    job = population.job(changes={"earlier": str(tmp_path), "limit": 0})
    (tmp_path / "evidence.arrow").write_bytes(b"broken")
    with pytest.raises(bigeval.InputError, match="cannot read"):
        bigeval.run(job)
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"files": ["animals.parquet"]}))
    assert set(bigeval.run(job).table("changes")["reason"].to_pylist()) == {"unknown"}
    with pytest.raises(bigeval.InputError, match="holds no results"):
        bigeval.run(population.job(changes={"earlier": str(tmp_path / "other")}))
