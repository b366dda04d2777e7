"""The status, the early warning and the advice, in industries whose truth is known."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import scipy.sparse

import bigeval
from bigeval.analyses.connectedness import request
from bigeval.analyses.connectedness.sets import find_sets
from bigeval.analyses.connectedness.ties import Ties
from bigeval.job.sections import Connectedness
from bigeval.simulate import Population, write_demo, write_population
from tests.industry import Industry, advice_of, label, mixed_industry, mixed_shares
from tests.twin_connectedness import no_report  # noqa: F401

PROBED = {"method": "probing"}


def groups_of(results):
    table = results.table("connectedness_groups")
    return {name: table[name].to_numpy(zero_copy_only=False) for name in table.column_names}


@pytest.fixture(scope="module")
def mixed():
    industry, practices = mixed_industry(150, 24)
    return industry, practices, bigeval.run(industry.job(method="exact") | {"solver": {"method": "direct"}})


def assert_statuses(found, practices):
    statuses = {practice: set(found["status"][practices == practice]) for practice in set(practices)}
    assert np.mean(found["status"][practices == "linked"] == "connected") > 0.95
    assert statuses["pair"] == statuses["region"] == {"unconnected"}
    for practice in ("closed", "lapsed", "bought pair", "bought and closed", "leaky region"):
        assert "connected" not in statuses[practice], practice
    assert (found["poorly_connected"] == (found["status"] != "connected")).all()
    assert len(set(found["cluster"][practices == "region"])) == 1
    assert len(set(found["cluster"][practices == "pair"])) == np.count_nonzero(practices == "pair") // 2
    assert ((found["cluster"] == 1) == (found["status"] != "unconnected")).all()


def test_each_practice_has_its_status(mixed):
    _, practices, results = mixed
    found = groups_of(results)
    assert_statuses(found, practices)
    for practice in ("region", "leaky region", "bought pair"):  # only their sets give them away
        assert np.median(found["bias_share"][practices == practice]) < 0.5
    assert found["set_bias_share"][practices == "region"] == pytest.approx(1, abs=1e-6)
    assert (found["at_risk"] == (found["status"] == "connected"))[practices == "stopped"].all()
    assert (found["last_link_year"][practices == "stopped"] == 2019).all()
    assert results.summary["connectedness"]["results"][0]["years"] == [2018, 2020]


def test_the_status_is_the_same_in_a_small_industry():
    industry, practices = mixed_industry(30)
    assert_statuses(groups_of(bigeval.run(industry.job())), practices)


def test_probing_gives_the_exact_status_and_honest_errors(mixed):
    industry, _, exact = mixed
    results = bigeval.run(industry.job(**PROBED) | {"solver": {"method": "iterative"}})
    found, true, result = groups_of(results), groups_of(exact), results.summary["connectedness"]["results"][0]
    assert (found["status"] == true["status"]).all() and (found["cluster"] == true["cluster"]).all()
    assert result["undecided"] == 0 and 8 <= result["solved"] < 50
    for name in ("bias_share", "se_reference"):
        errors, stated = found[name] - true[name], found[f"{name}_se"]
        assert np.linalg.norm(stated) / np.linalg.norm(errors) == pytest.approx(1, abs=0.3)
        assert abs(errors[stated == 0]).max() < 1e-3
    pairs = results.connectedness.join(exact.connectedness, ["group_a", "group_b"], join_type="inner", right_suffix="!")
    assert len(pairs) == len(results.connectedness) > 300
    for name in ("r", "pevd", "cr"):
        errors = abs(pairs[name].to_numpy() - pairs[f"{name}!"].to_numpy())
        assert np.mean(errors <= 2 * pairs[f"{name}_se"].to_numpy() + 1e-3) > 0.9
    assert np.mean(pairs.filter(pairs["linked"])["linked!"].to_numpy()) > 0.99


def test_a_limit_amid_the_groups_is_settled_or_said_to_be_open():
    industry = Industry(150, 16).breed_for(5, 0.3)
    true = groups_of(bigeval.run(industry.job(method="exact") | {"solver": {"method": "direct"}}))
    limits = {"max_bias_share": float(np.median(true["bias_share"])), "max_se": 9.0} | PROBED
    found = groups_of(bigeval.run(industry.job(**limits)))
    assert ((found["status"] == "connected") == (true["bias_share"] <= limits["max_bias_share"])).all()
    results = bigeval.run(industry.job(confirm=0, **limits))
    assert results.summary["connectedness"]["results"][0]["undecided"] and all(groups_of(results)["status"])
    assert any("near a limit rests on an estimate" in warning for warning in results.summary["warnings"])


def test_the_pairwise_rule_holds_under_probing():
    industry = Industry(48, 16, pools=np.arange(48) // 8).breed_for(4, 0.5)
    exact, probed = (groups_of(bigeval.run(industry.job(threshold=0.1, method=each))) for each in ("exact", "probing"))
    assert (exact["cluster"] == probed["cluster"]).all() and len(set(exact["cluster"])) == 6


@pytest.mark.parametrize(
    ("groups", "size", "keys", "method"),
    [
        (100, 10**8, {}, "exact"),
        (1000, 10**5, {}, "exact"),
        (1000, 10**6, {}, "probing"),
        (1300, 10**7, {"threshold": 0.05}, "exact"),
        (5000, 10**7, {"threshold": 0.05}, "monte-carlo"),
        (5000, 10**7, {"samples": 4500}, "exact"),
    ],
)
def test_auto_never_samples_where_exact_solves_are_fewer(groups, size, keys, method):
    assert request._cheapest(Connectedness(group="herd", **keys), groups, size) == method


def test_the_bias_seen_is_the_predicted_one():
    shifts = np.random.default_rng(0).normal(0, 4, 120)
    industry = Industry(120, 20, shifts=shifts).breed_for(6, np.resize([0, 0.1, 0.3, 0.6], 120))
    results = bigeval.run(industry.job(**PROBED))
    ebv = results.animals["ebv"].to_numpy()[np.argsort(pc.cast(results.animals["animal"], "int64"))]
    predicted = groups_of(results)["bias_share"] * shifts
    assert np.polyfit(predicted, industry.recent_means(industry.values - ebv), 1)[0] == pytest.approx(1, abs=0.1)


def test_following_the_advice_gives_the_promised_share():
    industry, (practices, shares) = Industry(40), mixed_shares(40)
    for year in shares:
        industry.breed(year)
    results = bigeval.run(industry.job())
    (advice, promised), before = advice_of(results), groups_of(results)
    assert set(advice) == set(np.flatnonzero((before["status"] != "connected") | before["at_risk"]))
    after = groups_of(bigeval.run(industry.breed(shares[-1], advice=advice).job()))["bias_share"]
    flocks = [flock for flock in advice if practices[flock] in ("closed", "lapsed", "stopped")]
    assert len(flocks) == 12 and after[flocks] == pytest.approx([promised[flock] for flock in flocks], abs=0.05)
    assert (after < before["bias_share"] - 0.2)[practices == "closed"].all()


@pytest.mark.parametrize("members", [2, 8])
def test_advice_to_an_isolated_set(members):
    industry = Industry(20 + members, pools=[0] * 20 + [1] * members).breed_for(8, 0.4)
    results = bigeval.run(industry.job())
    (advice, promised), for_set = advice_of(results), results.table("link_sires")["set_bias_share_after"].to_numpy()
    after = groups_of(bigeval.run(industry.breed(0.4, advice=advice).job()))
    assert list(advice) == list(range(20, 20 + members))
    assert all(industry.flock[sire % len(industry.flock)] < 20 for sire, _ in advice[20])
    assert after["bias_share"][20:] == pytest.approx(list(promised.values()), abs=0.05)
    assert after["set_bias_share"][20:] == pytest.approx(for_set[::3], abs=0.05)


def test_a_flock_that_stops_is_warned_before_it_loses_its_status(tmp_path):
    industry, states = Industry(14, 30).breed_for(6, 0.4), []
    for year in range(3):
        industry.breed([0.0] + [0.4] * 13)
        results = bigeval.run(industry.job(**{"earlier": str(tmp_path)} if year else {}), out=tmp_path)
        row = results.table("connectedness_groups").to_pylist()[0]
        states.append((row["status"], row["at_risk"], row.get("was_status")))
    assert states == [("connected", True, None), ("connected", True, "connected"), ("weak", False, "connected")]
    result = results.summary["connectedness"]["results"][0]
    assert (result["gained"], result["lost"]) == ([], [label(0)])
    assert any(f"lost the status connected: {label(0)}" in warning for warning in results.summary["warnings"])
    years = results.table("connectedness_years").filter(pc.field("group") == label(0))
    assert (years["link_share"].to_numpy() > 0).tolist() == [True] * 6 + [False] * 3


def with_groups(job, industry, own, kind):
    """The founders of the flocks in `own` get a parent group each, and all others one together."""
    flocks = industry.flock[np.arange(len(industry.values)) % len(industry.flock)]
    origin = np.where(np.isin(flocks, own), flocks, -1)
    job["data"]["pedigree"] = job["data"]["pedigree"].append_column("origin", pa.array(origin))
    return job | {"pedigree": {"group_by": ["origin"], "group_type": kind}}


@pytest.mark.parametrize("kind", ["fixed", "random"])
@pytest.mark.parametrize("method", ["exact", "probing"])
def test_a_parent_group_of_its_own_connects_no_flock(kind, method, monkeypatch):
    monkeypatch.setattr("bigeval.mme.reduced.SPECIALISE_FROM", 0)
    industry = Industry(40, 24).breed_for(6, [0.0, 0.0] + [0.6] * 38)
    results = bigeval.run(
        with_groups(industry.job(method=method), industry, [0], kind) | {"solver": {"method": "iterative"}}
    )
    found = groups_of(results)
    assert found["status"].tolist() == ["unconnected"] * 2 + ["connected"] * 38
    assert found["advice"][0] == ("parent-groups" if kind == "fixed" else "link-sires")
    assert any("no part of the reference set" in each for each in results.summary["warnings"]) == (kind == "fixed")


def test_the_main_set_is_that_of_the_reference():
    industry = Industry(16, 30, pools=[0] * 10 + [1] * 6).breed_for(7, 0.6)
    for reference, main in (([], range(10)), ([label(12), label(13), label(14)], range(10, 16))):
        found = groups_of(bigeval.run(industry.job(reference=reference)))
        assert np.flatnonzero(found["status"] != "unconnected").tolist() == list(main)
    found = groups_of(bigeval.run(industry.job(reference=[label(3)])))
    assert found["status"][3] == "connected" and np.isnan(found["bias_share"][3])


def test_flocks_that_buy_their_rams_from_one_stud_are_linked():
    """No ram has progeny in two flocks."""
    industry = Industry(8, 60)
    for year in range(8):
        sold = {flock: [(year * 480 + 4 + 2 * (4 * (flock - 1) + at), 10) for at in range(4)] for flock in range(1, 8)}
        industry.breed(0.0, advice=sold if year else None)
    found = groups_of(bigeval.run(industry.job()))
    assert found["status"].tolist() == ["weak"] + ["connected"] * 7 and not found["at_risk"].any()


def test_a_sire_model_needs_no_pedigree():
    job = Industry(12, 40).breed_for(4, [0.0] + [0.7] * 11).job()
    sires = job["data"].pop("pedigree")["sire"][12 * 40 :]
    job["data"]["records"] = job["data"]["records"].append_column("sire", sires)
    job |= {"traits": {"y": "flock:year + sire(sire)"}, "variances": {"sire": 0.25, "residual": 3.0}}
    results = bigeval.run(job)
    assert groups_of(results)["status"].tolist() == ["unconnected"] + ["connected"] * 11
    assert advice_of(results)[1][0] < 0.8


@pytest.mark.parametrize("seed", range(6))
def test_planted_sets_of_any_size_are_found(seed):
    """Groups share parents within their set, and each set has one stray tie."""
    rng, sizes = np.random.default_rng(seed), [900, 300, 40, 7, 3, 2, 2]
    labels, starts, links = np.repeat(np.arange(len(sizes)), sizes), np.cumsum([0, *sizes]), []
    for first, size in zip(starts, sizes, strict=False):
        links += [(first + rng.choice(size, min(size, 6), replace=False), 5.0) for _ in range(3 * size)]
        links.append(([first, rng.integers(900)], 2.0 * bool(first)))
    information = np.zeros((len(labels), len(links)))
    for at, (groups, amount) in enumerate(links):
        information[groups, at] = amount
    sets = find_sets(Ties.of_parents(scipy.sparse.csr_array(information), 10), np.ones(len(labels)))
    assert sorted(each.tolist() for each in sets) == [np.flatnonzero(labels == at).tolist() for at in range(1, 7)]


def test_the_simulated_industry_and_the_demo_show_each_status(tmp_path):
    expected = ["connected"] * 8 + ["weak"] + ["unconnected"] * 3
    results = bigeval.run(write_population(Population(9000, years=10, herds=25, industry=True), tmp_path / "many"))
    found = groups_of(results)
    assert found["status"].tolist() == [*expected, *expected, "connected"]
    practices = (tmp_path / "many" / "herd_practices.csv").read_text().split()[1:]
    assert [row.endswith("fading") for row in practices] == found["at_risk"].tolist()
    job = write_demo(tmp_path / "demo")
    text = job.read_text()
    job.write_text(text[: text.index("[reml]")] + text[text.index("[connectedness]") : text.index("[trends]")])
    assert groups_of(bigeval.run(job))["status"].tolist() == expected * 2


def test_holstein_herds(shared_data):
    """Their dams have no records, so link sires alone leave up to half of a difference."""
    folder = shared_data / "holstein-milk"
    job = {
        "data": {"records": folder / "milk.csv", "pedigree": folder / "pedigree.csv"},
        "pedigree": {"inbreeding": False},
        "traits": {"milk": 'herd + lact + cov(dim) + animal(id) + iid(id, name="pe")'},
        "variances": {"genetic": 4.5e6, "pe": 2.25e6, "residual": 8.25e6},
        "connectedness": {"group": "herd"},
    }
    found = groups_of(bigeval.run(job))
    bias, se = found["bias_share"], found["se_reference"]
    assert (np.median(bias), np.median(se)) == pytest.approx((0.34, 0.27), abs=0.02)
    assert ((bias > 0.5).sum(), (se > 0.6).sum()) == pytest.approx((5, 9), abs=1)
    assert "link-dams" in found["advice"][bias > 0.5]
