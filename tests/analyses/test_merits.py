"""Named merits: their values and scale, and their reliabilities against the dense definitions."""

import numpy as np
import pytest

import bigeval
from bigeval.errors import InputError
from tests.reliability_twin import Errors
from tests.scenarios import ANIMAL, ANIMAL_CURVE, CURVE, GROUP, MATERNAL, PERMANENT_CURVE, SEX, SIRE, make_scenario

TRAITS = {"a": [GROUP, ANIMAL, MATERNAL], "b": [SEX, ANIMAL], "milk": [SEX, CURVE, ANIMAL_CURVE, PERMANENT_CURVE]}
DAYS = np.arange(5, 306)


def legendre(days):
    return [np.sqrt(0.5) * np.size(days), np.sqrt(1.5) * np.sum((np.array(days) - 155) / 150)]


def of_milk(weights):
    return {("animal", degree, "milk"): weight for degree, weight in enumerate(weights)}


# Each merit as a job writes it, and its weights by term, coefficient and trait.
MERITS = {
    "profit": (
        {"a": 1.2, "maternal:a": 0.9, "b": -2, "milk": {"from": 5, "to": 100, "weight": 0.01}},
        {("animal", 0, "a"): 1.2, ("maternal", 0, "a"): 0.9, ("animal", 0, "b"): -2}
        | of_milk(0.01 * np.array(legendre(DAYS[:96]))),
    ),
    "yield": ({"milk": {"from": 5, "to": 305}}, of_milk(legendre(DAYS))),
    "peak": ({"milk": {"at": 60.5}}, of_milk(legendre(60.5))),
    "shape": ({"milk": [0, 1]}, of_milk([0, 1])),
}
SECTION = {name: {"weights": written} for name, (written, _) in MERITS.items()}


def keyed(weights, animal):
    return {(term, animal, degree, trait): weight for (term, degree, trait), weight in weights.items()}


def assert_exact(rows, errors, weights, factor=1.0):
    assert rows
    for row in rows:
        pev, within, variance = errors.of_function(keyed(weights, row["animal"]))
        assert row["pev"] == pytest.approx(pev * factor**2, rel=1e-8) and row["mc_se"] == 0
        assert row["reliability"] == pytest.approx(max(1 - pev / variance, 0), abs=1e-8)
        if "reliability_within" in row:
            assert row["reliability_within"] == pytest.approx(1 - within / variance, abs=1e-8)


def rows_of(results, name):
    return [row for row in results.table("merits").to_pylist() if row["name"] == name]


def test_values_are_weighted_sums_in_order():
    results = bigeval.run(make_scenario(TRAITS).job(merits=SECTION, base={"pedigree_where": {"born": 2001}}))
    ebv = {tuple(row.values())[:4]: row["ebv"] for row in results.animals.select([1, 0, 2, 3, 4]).to_pylist()}
    assert results.table("merits").column_names == ["name", "animal", "value", "rank"]
    for name, (_, weights) in MERITS.items():
        rows = rows_of(results, name)
        expected = [sum(ebv[key] * weight for key, weight in keyed(weights, row["animal"]).items()) for row in rows]
        np.testing.assert_allclose([row["value"] for row in rows], expected, atol=1e-9)
        assert [row["rank"] for row in rows] == [
            1 + sum(other["value"] > row["value"] for other in rows) for row in rows
        ]
        assert len(rows) == len({key[1] for key in ebv})


@pytest.mark.parametrize(
    "options", [{}, {"group_by": ["born"]}, {"group_by": ["born"], "group_type": "random", "group_variance": 0.5}]
)
def test_exact_reliabilities_equal_the_dense_definition(options):
    scenario = make_scenario(TRAITS, **options)
    errors, base = Errors(scenario), {"weights": {"a": 2, "milk": [1, -1]}}
    listed = {"samples": 0, "animals": ["A3", "A40"]}
    for section, solver in (({"method": "exact"}, {}), (listed, {"method": "iterative", "tolerance": 1e-11})):
        results = bigeval.run(scenario.job(merits=SECTION, base=base, reliability=section, solver=solver))
        assert ("reliability_within" in results.table("merits").column_names) == (len(options) == 1)
        for name, (_, weights) in MERITS.items():
            assert_exact([row for row in rows_of(results, name) if row["pev"] is not None], errors, weights)
        rows = [row for row in results.table("merit").to_pylist() if row["pev"] is not None]
        assert_exact(rows, errors, {("animal", 0, "a"): 2} | of_milk([1, -1]))
        assert len(rows) == (2 if solver else len(scenario.pedigree))


def test_the_scale_is_set_by_the_base_and_moves_no_reliability():
    scenario = make_scenario({"a": [GROUP, SIRE], "b": [SEX, SIRE]})
    chosen, merit = [f"A{at}" for at in range(0, 30, 2)], {"weights": {"a": 1, "b": 3}, "mean": 100, "sd": 10}
    results = bigeval.run(scenario.job(merits={"index": merit}, base={"animals": chosen}, reliability={}))
    rows = rows_of(results, "index")
    values = [row["value"] for row in rows if row["animal"] in chosen]
    assert (np.mean(values), np.std(values)) == pytest.approx((100, 10))
    (summary,) = results.summary["merits"]
    assert_exact(rows, Errors(scenario), {("sire", 0, "a"): 1, ("sire", 0, "b"): 3}, summary["factor"])
    of_all = bigeval.run(scenario.job(merits={"index": merit})).table("merits")["value"]
    assert (np.mean(of_all.to_numpy()), np.std(of_all.to_numpy())) == pytest.approx((100, 10))


@pytest.mark.parametrize("method", ["monte-carlo", "calibrated", "approximate"])
def test_a_merit_of_one_trait_has_that_traits_reliability(method):
    scenario = make_scenario({"a": [GROUP, ANIMAL, MATERNAL], "b": [SEX, ANIMAL]}, group_by=["born"])
    section = {"method": method} | ({} if method == "approximate" else {"samples": 20})
    results = bigeval.run(scenario.job(merits={"m": {"weights": {"b": -3}}}, reliability=section))
    animals = results.animals.to_pandas().query("trait == 'b'").set_index("animal")
    merits = results.table("merits").to_pandas().set_index("animal").loc[animals.index]
    for name, factor in (("pev", 9), ("reliability", 1), ("reliability_within", 1), ("mc_se", 1)):
        np.testing.assert_allclose(merits[name], factor * animals[name], rtol=1e-3, atol=1e-5)


def test_the_report_shows_each_merit_with_its_reliability(tmp_path):
    merits = SECTION | {"<index>": {"weights": {"a": 1}, "mean": 100, "sd": 10}}
    results = bigeval.run(make_scenario(TRAITS).job(merits=merits, reliability={}), out=tmp_path)
    page, best = (tmp_path / "report.html").read_text("utf-8"), rows_of(results, "<index>")[0]
    assert all(f"Highest {name}" in page for name in SECTION)
    assert f"{best['reliability']:.2f}"[:3] in page.partition("Highest &lt;index&gt;")[2].partition("</table>")[0]


def test_days_beyond_the_records_are_warned_of():
    def codes(last):
        job = make_scenario(TRAITS).job(merits={"m": {"weights": {"milk": {"from": 5, "to": last}}}})
        return {finding["code"] for finding in bigeval.run(job).summary["findings"]}

    assert "merit-beyond-records" in codes(400) - codes(305)


@pytest.mark.parametrize(
    ("merit", "message"),
    [
        ({"weights": {}}, "weights"),
        ({"weights": {"a": 0}}, "all weights are 0"),
        ({"weights": {"mlik": 1}}, "milk"),
        ({"weights": {"a": "1"}}, "number"),
        ({"weights": {"milk": 1}}, "table of days"),
        ({"weights": {"a": {"at": 3}}}, "random regression"),
        ({"weights": {"milk": {"from": 5}}}, "from and to"),
        ({"weights": {"milk": {"from": 9, "to": 5}}}, "in that order"),
        ({"weights": {"milk": {"at": 9, "to": 50}}}, "either at"),
        ({"weights": {"milk": {"at": 9, "wieght": 2}}}, "wieght"),
        ({"weights": {"a": 1, "animal:a": 2}}, "has a weight already"),
        ({"weights": {"a": 1}, "sd": 0}, "sd"),
        ({"weights": {"a": 1}, "sd": 10}, "set no scale"),
    ],
)
def test_bad_merits_are_refused(merit, message):
    with pytest.raises(InputError, match=message):
        bigeval.run(make_scenario(TRAITS).job(merits={"m": merit}, base={"animals": ["A3"]}))
