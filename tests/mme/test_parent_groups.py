"""What parent groups can do wrong: near-dependence, a bad reference, unknown dams, and links between strangers."""

import numpy as np
import pandas as pd
import pytest

import bigeval
from tests.commands import told

VARIANCES = {"genetic": 1.0, "residual": 2.0}


def crossbreds(size, seed=0):
    """Return a pedigree whose founders come from two breeds, and records with each animal's share of the first."""
    rng, founders = np.random.default_rng(seed), size // 5
    share, parents = np.zeros(size), np.empty((size, 2), object)
    share[:founders] = rng.random(founders) < 0.5
    parents[:founders] = np.where(share[:founders], "gA", "gB")[:, None]
    for start in range(founders, size, founders):
        drawn = 2 * rng.integers(start // 2, size=(founders, 2)) + [0, 1]
        share[start : start + founders], parents[start : start + founders] = (
            share[drawn].mean(axis=1),
            drawn.astype(str),
        )
    pedigree = pd.DataFrame({"id": np.arange(size).astype(str), "sire": parents[:, 0], "dam": parents[:, 1]})
    pedigree = pedigree.map(lambda label: label if label.startswith("g") else f"a{label}")
    records = pd.DataFrame({"id": pedigree["id"], "herd": rng.integers(size // 50, size=size), "share": share})
    return pedigree, records.assign(y=20 + 2 * share + rng.normal(0, 1.7, size), age=rng.normal(size=size))


def evaluate(pedigree, records, model="herd + animal(id)", variances=VARIANCES, groups=(), **sections):
    job = {"data": {"records": records, "pedigree": pedigree}, "traits": {"y": model}, "variances": variances}
    return bigeval.run(job | {"pedigree": {"group_prefix": "g", **dict(groups)}} | sections)


def values(results, name="ebv", term="animal"):
    table = results.animals.to_pandas()
    return table[table["term"] == term].set_index("animal")[name].sort_index()


def group_effects(results, term):
    table = results.effects.to_pandas()
    return table[table["term"].str.contains(term) & table["level"].str.startswith("g")].set_index("level")["estimate"]


@pytest.mark.parametrize("size", [500, 20_000])
@pytest.mark.parametrize("method", ["iterative", "direct"])
def test_a_breed_share_that_was_rounded(size, method):
    pedigree, records = crossbreds(size)
    records["share"] = records["share"].round(3)
    results = evaluate(pedigree, records, "herd + cov(age) + cov(share) + animal(id)", solver={"method": method})
    (message,) = told(results, "groups-nearly-confounded")
    assert "gA, gB" in message and "cov(share)" in message and "age" not in message and "herd" not in message


@pytest.mark.parametrize("size", [500, 20_000])
@pytest.mark.parametrize(("noise", "codes"), [(0.0, {"groups-confounded"}), (0.3, set())])
def test_an_exact_share_is_confounded_and_a_loose_one_is_sound(size, noise, codes):
    pedigree, records = crossbreds(size)
    records["share"] += np.random.default_rng(1).normal(0, noise, size)
    results = evaluate(pedigree, records, "herd + cov(share) + animal(id)")
    assert {each["code"] for each in results.summary["findings"] if each["level"] == "warning"} == codes


def test_random_groups_need_no_warning():
    pedigree, records = crossbreds(500)
    records["share"] = records["share"].round(3)
    results = evaluate(pedigree, records, "herd + cov(share) + animal(id)", groups={"group_type": "random"})
    assert not results.summary["warnings"] and np.ptp(values(results)) < 6


def test_two_covariates_that_differ_by_rounding():
    pedigree, records = crossbreds(500)
    records["days"] = (records["age"] * 365).round(1)
    (message,) = told(
        evaluate(pedigree, records, "herd + cov(age) + cov(days) + animal(id)"), "effects-nearly-confounded"
    )
    assert "cov(age)" in message and "cov(days)" in message


@pytest.mark.parametrize("size", [500, 20_000])
def test_variances_in_another_unit_give_absurd_values(size):
    pedigree, records = crossbreds(size)
    assert not told(evaluate(pedigree, records), "breeding-values-absurd")
    assert "y (animal)" in told(evaluate(pedigree, records.assign(y=100 * records["y"])), "breeding-values-absurd")[0]


def with_an_idle_group(pedigree):
    idle = pd.DataFrame({"id": [f"x{at}" for at in range(len(pedigree))], "sire": "gIdle", "dam": "gIdle"})
    return pd.concat([pedigree, idle])


@pytest.mark.parametrize("method", ["iterative", "direct"])
def test_the_largest_group_is_no_reference_if_it_has_no_records(method):
    pedigree, records = crossbreds(500)
    sections = {"reliability": {"method": "exact"}} if method == "direct" else {}
    without, with_it = (evaluate(each, records, **sections) for each in (pedigree, with_an_idle_group(pedigree)))
    assert told(with_it, "reference-group") == told(without, "reference-group") != []
    for name in ("ebv", "reliability") if sections else ("ebv",):
        np.testing.assert_allclose(values(with_it, name)[values(without).index], values(without, name), atol=1e-6)


def test_a_chosen_reference_without_records():
    pedigree, records = crossbreds(500)
    results = evaluate(with_an_idle_group(pedigree), records, reference={"groups": "gIdle"})
    assert "gIdle" in told(results, "reference-group-uninformed")[0]


def test_a_chosen_reference_that_cannot_be_zero():
    pedigree, records = crossbreds(500)
    records.loc[:50, "id"] = None
    assert "No parent group is set to zero" in told(evaluate(pedigree, records), "reference-group")[0]
    assert (
        "[reference] groups" in told(evaluate(pedigree, records, reference={"groups": "gA"}), "key-without-effect")[0]
    )


@pytest.mark.parametrize("written", ["as zero", "as the group"])
@pytest.mark.parametrize("group_type", ["fixed", "random"])
def test_an_unknown_dam_is_a_phantom_of_her_group(written, group_type):
    """A phantom dam with no Mendelian variance has exactly her group's effects."""
    pedigree, records = crossbreds(500)
    records["dam"] = pedigree["dam"]
    records["y"] += 3 * (records["dam"] == "gA")
    model, variances = "herd + animal(id) + maternal(dam)", {"genetic": [[1, -0.2], [-0.2, 0.5]], "residual": 2.0}
    groups = {"group_type": group_type, "mendelian_variance": "own"}
    pedigree["own"] = np.where(pedigree["dam"].str.startswith("g"), 1.0, 0.5)
    phantoms = pd.DataFrame({"id": ["pgA", "pgB"], "sire": ["gA", "gB"], "dam": ["gA", "gB"], "own": 1e-6})
    named = records.replace({"dam": {"gA": "pgA", "gB": "pgB"}})
    expected = evaluate(pd.concat([pedigree, phantoms]), named, model, variances, groups, solver={"method": "direct"})
    if written == "as zero":
        records = records.replace({"dam": {"gA": "0", "gB": "0"}})
    results = evaluate(pedigree, records, model, variances, groups)
    assert "100 records" in told(results, "group-for-unknown-parent")[0]
    for term in ("animal", "maternal"):
        found = values(results, term=term)
        np.testing.assert_allclose(found, values(expected, term=term)[found.index], atol=2e-3)
    assert np.diff(group_effects(results, "maternal")[["gB", "gA"]])[0] > 0.3


def flocks(shared_sire):
    """Three flocks of 12 sires with 15 lambs each. The first two may use one sire."""
    rng, rows = np.random.default_rng(0), []
    for flock, sire, lamb in np.ndindex(3, 12, 15):
        owner = 0 if shared_sire and flock == 1 and sire < 4 else flock
        rows.append((f"l{flock}-{sire}-{lamb}", f"s{owner}-{sire}", "gDam", f"F{flock}", rng.normal()))
    records = pd.DataFrame(rows, columns=["id", "sire", "dam", "flock", "y"])
    sires = pd.DataFrame({"id": records["sire"].unique(), "sire": "gSire", "dam": "gDam"})
    return pd.concat([records[["id", "sire", "dam"]], sires]), records


@pytest.mark.parametrize("shared_sire", [False, True])
@pytest.mark.parametrize("section", [{"method": "exact"}, {"method": "monte-carlo"}])
def test_random_groups_link_no_strangers(shared_sire, section):
    connectedness = {"group": "flock"} | section
    results = evaluate(
        *flocks(shared_sire), "flock + animal(id)", groups={"group_type": "random"}, connectedness=connectedness
    )
    pairs = results.connectedness.to_pandas().set_index(["group_a", "group_b"])
    assert (pairs["r"] > 0.9).all()
    assert abs(pairs["r_within"]["F0", "F2"]) < 1e-6 + 3 * pairs["r_within_se"]["F0", "F2"]
    assert (pairs["r_within"]["F0", "F1"] > 0.1) == shared_sire
    assert len(set(results.table("connectedness_groups")["cluster"].to_pylist())) == (2 if shared_sire else 3)
