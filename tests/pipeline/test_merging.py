"""[merge] joins small contemporary groups, and the job is then that of the joined labels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bigeval
from bigeval.pipeline.merging import joined_levels
from tests.commands import told
from tests.dairy import MODEL, dairy, values

SEASONS = MODEL.replace("herd:year", "herd:year:season")


@pytest.fixture(scope="module")
def population():
    found = dairy(herds=8, cows=2, years=8, bulls=3)
    records, rng = found.records, np.random.default_rng(0)
    records["season"] = rng.integers(1, 5, len(records))
    records["hys"] = records["herd"] * 100_000 + records["year"] * 10 + records["season"]
    records["calved"] = [
        f"15/{3 * season}/{year}" for season, year in zip(records["season"], records["year"], strict=True)
    ]
    return found


@given(
    st.lists(st.tuples(st.integers(-1, 3), st.integers(0, 30), st.integers(0, 7)), min_size=1, max_size=60),
    st.integers(2, 6),
)
def test_sets_are_large_enough_and_no_larger(levels, least):
    herds, times, sizes = np.array(levels).T
    into = joined_levels(herds, times.astype(float), sizes, least)
    assert (into[into] == into).all() and (herds[into] == herds).all() and (sizes[into] >= sizes).all()
    for head in np.unique(into[(herds >= 0) & (sizes > 0)]):
        members, herd = into == head, (herds == herds[head]) & (sizes > 0)
        assert sizes[members].sum() >= min(least, sizes[herd].sum()) and np.count_nonzero(sizes[members] >= least) <= 1
        assert not (herd & ~members & (times > times[members].min()) & (times < times[members].max())).any()


def test_a_small_level_takes_the_nearer_neighbour_and_singles_make_small_sets():
    assert joined_levels(np.zeros(3, int), np.array([0.0, 4, 5]), np.array([9, 1, 9]), 3).tolist() == [0, 2, 2]
    assert np.bincount(joined_levels(np.zeros(1000, int), np.arange(1000.0), np.ones(1000, int), 3)).max() <= 7


@pytest.mark.filterwarnings("ignore:NOT CONVERGED. REML")
@pytest.mark.parametrize(
    "model, section",
    [
        (SEASONS, {"term": "herd:year:season", "along": ["year", "season"]}),
        (SEASONS, {"term": "season:herd:year", "along": "season"}),
        (MODEL.replace("herd:year", "hys"), {"term": "hys", "along": "calved", "within": "herd"}),
    ],
)
def test_the_job_is_that_of_the_joined_labels(population, model, section):
    reml = {"reml": {"where": {"herd": [1, 2, 3, 4, 5]}, "max_rounds": 1}}
    merged, records = bigeval.run(population.job(model, merge=section | {"min_records": 4}, **reml)), population.records
    listed = merged.table("merged_levels").to_pandas().set_index("level")
    labels = records[model.split()[0].split(":")].astype(str).agg(":".join, axis=1)
    joined = records.assign(group=labels.map(listed["into"]).fillna(labels))
    np.testing.assert_allclose(
        values(merged),
        values(bigeval.run(population.job(MODEL.replace("herd:year", "group"), joined, **reml))),
        atol=1e-5,
    )
    groups, summary = joined.groupby("group"), merged.summary["merge"]
    assert (groups["herd"].nunique() == 1).all() and listed["records"].equals(labels.value_counts()[listed.index])
    assert summary["joined"] == len(listed) > 20 and summary["too_small"] == (groups.size() < 4).sum()
    assert bool(summary["too_small"]) == (section["along"] == "season") == bool(told(merged, "merge-incomplete"))


@pytest.mark.parametrize(
    "section, more, words",
    [
        ({"term": "herd:yaer"}, {}, "no model has the class"),
        ({"term": "parity", "within": "herd"}, {}, "has records in two"),
        ({"along": "calved"}, {}, "no column of time"),
        ({"along": "id", "within": "herd"}, {}, "is not of whole numbers"),
        ({"term": "parity", "along": "parity"}, {"base": {"where": {"parity": 1}}}, "chooses or dates"),
    ],
)
def test_refusals(population, section, more, words):
    with pytest.raises(bigeval.InputError, match=words):
        bigeval.run(population.job(merge={"term": "herd:year", "along": "year"} | section, **more))
