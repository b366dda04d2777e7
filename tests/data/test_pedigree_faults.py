"""What is wrong in a pedigree is named, counted or repaired."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import floyd_warshall

import bigeval
from tests.commands import JOB, PEDIGREE, RECORDS, write_job
from tests.twin import by_key

REPAIR = JOB + "[pedigree]\nrepair = true\n"


def run(folder, **files):
    return bigeval.run(write_job(folder, **files))


def refusal(folder, **files):
    with pytest.raises(bigeval.InputError) as raised:
        run(folder, **files)
    return str(raised.value)


def named_rows(message):
    return {(int(line), animal) for line, animal in re.findall(r"pedigree.csv line (\d+): '(\w+)' has", message)}


def assert_same(results, folder, pedigree=PEDIGREE):
    assert by_key(results) == pytest.approx(by_key(run(folder / "clean", pedigree=pedigree)), abs=1e-7)


def test_order_repeats_and_unlisted_founders_change_nothing(tmp_path):
    header, *rows = PEDIGREE.splitlines()
    results = run(tmp_path, pedigree="\n".join([header, *reversed(rows[3:]), rows[5]]))
    assert_same(results, tmp_path)
    counts = results.summary["counts"]
    assert (counts["unlisted_parents"], counts["pedigree_rows_merged"]) == (3, 1)
    assert any("3 parents with no row" in warning for warning in results.summary["warnings"])


def test_recorded_animal_outside_the_pedigree_is_a_founder(tmp_path):
    records = RECORDS + "z,F,1,6\n"
    results = run(tmp_path, records=records)
    assert by_key(results) == pytest.approx(by_key(run(tmp_path / "x", records=records, pedigree=PEDIGREE + "z,0,0")))
    assert results.summary["counts"]["unlisted_recorded_animals"] == 1
    assert "That is many" in results.summary["warnings"][0]


@pytest.mark.parametrize(
    ("old", "new", "heading", "rows", "repaired"),
    [
        ("a,0,0", "a,g,0", "3 animals on a loop", {(2, "a"), (5, "d"), (8, "g")}, {"d,a,0": "d,0,0", "g,d,": "g,0,"}),
        ("f,a,b", "f,f,b", "1 animal given as its own parent", {(7, "f")}, {"f,a,b": "f,0,b"}),
        ("h,c,f", "h,c,f\nf,c,b", "Conflicting rows for 1 animal", {(7, "f"), (10, "f")}, {"f,a,b": "f,0,b"}),
        ("d,a,0", "d,0,0\nd,a,0", "Conflicting rows for 1 animal", {(5, "d"), (6, "d")}, {}),
    ],
    ids=["loop", "own parent", "two sires", "a sire and none"],
)
def test_impossible_rows_stop_the_run_or_are_repaired(tmp_path, old, new, heading, rows, repaired):
    faulty = PEDIGREE.replace(old, new)
    message = refusal(tmp_path, pedigree=faulty)
    assert heading in message and "repair = true" in message
    assert named_rows(message) == rows

    results = run(tmp_path, pedigree=faulty, job=REPAIR)
    assert named_rows("".join(results.summary["warnings"])) == rows
    clean = PEDIGREE
    for before, after in repaired.items():
        clean = clean.replace(before, after)
    assert_same(results, tmp_path, clean)


@settings(max_examples=20)
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(0, 12)), min_size=8, max_size=8))
def test_just_the_animals_on_loops_are_named(tmp_path_factory, parents):
    names = [*"abcdefgh", *"00000"]
    links = np.zeros((13, 13))
    for animal, pair in enumerate(parents):
        links[animal, list(pair)] = 1
    steps = floyd_warshall(links) + 1
    own_ancestors = {(at + 2, names[at]) for at, pair in enumerate(parents) if np.isfinite(steps[pair, at]).any()}
    pedigree = "id,sire,dam\n" + "".join(f"{names[at]},{names[s]},{names[d]}\n" for at, (s, d) in enumerate(parents))
    results = run(tmp_path_factory.mktemp("loops"), pedigree=pedigree, job=REPAIR)
    assert results.converged
    assert named_rows("".join(results.summary["warnings"])) == own_ancestors


def test_selfing(tmp_path):
    selfed = PEDIGREE + "s1,a,a\ns2,s1,s1\n"
    assert "used as both sire and dam: a, s1" in run(tmp_path, pedigree=selfed).summary["warnings"][0]
    results = run(tmp_path, pedigree=selfed, job=JOB + "[pedigree]\nselfing = true\n")
    inbreeding = {row["animal"]: row["inbreeding"] for row in results.animals.to_pylist()}
    assert (results.summary["warnings"], inbreeding["s1"], inbreeding["s2"]) == ([], 0.5, 0.75)


@pytest.mark.parametrize(("listed", "written"), [("007", "7"), ("7", "007"), ("AB1", "ab1"), ("12", "12.0")])
def test_near_misses_are_pointed_out_and_kept_apart(tmp_path, listed, written):
    pedigree = f"{PEDIGREE}{listed},a,b\n"
    for files in (
        {"pedigree": pedigree, "records": f"{RECORDS}{written},F,1,6\n"},
        {"pedigree": f"{pedigree}i,{written},b\n"},
    ):
        results = run(tmp_path, **files)
        assert any(f"'{written}' and '{listed}'" in warning for warning in results.summary["warnings"])
        assert {listed, written} <= set(results.animals["animal"].to_pylist())


def test_rows_without_an_animal_are_counted(tmp_path):
    results = run(tmp_path, pedigree=PEDIGREE + "0,a,b\n,c,b\n")
    assert "pedigree.csv line 10, pedigree.csv line 11" in results.summary["warnings"][0]
    assert_same(results, tmp_path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [('groups = ["d"]', "line 5: 'd' has a parent"), ('group_prefix = "G"', "no parent matches")],
)
def test_groups_that_do_not_fit_the_file(tmp_path, keys, message):
    assert message in refusal(tmp_path, job=f"{JOB}[pedigree]\n{keys}\n")
