"""[external]: foreign proofs in the equations, against the dense twin and against joint evaluations."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import bigeval
from bigeval.mme import one_trait
from bigeval.mme.problem import Problem
from tests.clusters import workers_in_this_process
from tests.commands import told
from tests.dairy import dairy, values
from tests.scenarios import ANIMAL, GROUP, MATERNAL, PERMANENT, SEX, make_scenario, random_scenario
from tests.twin import Twin, by_key

EXACT = {"reliability": {"method": "exact"}}


def proofs_of(results, animals=None):
    table = results.animals.to_pandas()
    return table if animals is None else table[table["animal"].isin(animals)]


def made_up(scenario):
    rng, effects = (
        np.random.default_rng(0),
        [row for rows in scenario.matrix_rows().values() for row in rows if row[0].kind != "iid"],
    )
    rows = [
        (f"A{at}", term.kind, degree, trait, rng.normal(), rng.uniform(0.4, 0.95))
        for term, degree, trait in effects
        for at in rng.choice(len(scenario.pedigree), 9, replace=False)
    ]
    return pd.DataFrame(rows, columns=["animal", "term", "coefficient", "trait", "ebv", "reliability"])


def blended_with_twin(scenario, monkeypatch, client=None, **sections):
    """Return a run, and the dense solutions and error variances that its pseudo-records should give."""
    made, with_proofs = [], Problem.with_proofs
    monkeypatch.setattr(Problem, "with_proofs", lambda *given: made.append(with_proofs(*given)) or made[-1])
    results = bigeval.run(scenario.job(external={"file": made_up(scenario)}, **sections), client=client)
    twin, proofs, design = Twin(scenario), made[-1].proofs, made[-1].design
    effects, names = (
        [design.blocks[0].effects[at] for at in proofs.columns],
        results.animals["animal"].unique().to_pylist(),
    )
    rows = [
        twin.random_keys.index((each.term.kind, names[at], each.degree, list(scenario.traits)[each.trait]))
        for each, at in zip(effects, proofs.animals, strict=True)
    ]
    X, Z = np.vstack([twin.X, twin.group_shares[rows]]), np.vstack([twin.Z, np.eye(len(twin.random_keys))[rows]])
    residual = scenario.variances["residual"].diagonal()[[each.trait for each in effects]] / proofs.root_weights**2
    G, y = twin.G(scenario.variances), np.append(twin.y, proofs.values)
    inverse = np.linalg.inv(Z @ G @ Z.T + scipy.linalg.block_diag(twin.R(scenario.variances), np.diag(residual)))
    of_fixed = np.linalg.pinv(X.T @ inverse @ X, rcond=1e-11, hermitian=True)
    b = of_fixed @ X.T @ inverse @ y
    u, lost = G @ Z.T @ inverse @ (y - X @ b) + twin.group_shares @ b, twin.group_shares - G @ Z.T @ inverse @ X
    pev = (G - G @ Z.T @ inverse @ Z @ G + lost @ of_fixed @ lost.T).diagonal()
    kept = [at for at, key in enumerate(twin.random_keys) if key[0] in ("animal", "maternal")]
    return results, *({twin.random_keys[at]: each[at] for at in kept} for each in (u, pev))


def assert_close(found, expected, **tolerance):
    assert {key: found[key] for key in expected} == pytest.approx(expected, **tolerance)


@pytest.mark.parametrize("method", ["iterative", "direct"])
@pytest.mark.parametrize("seed", [seed for seed in range(16) if "genetic" in random_scenario(seed).variances])
def test_random_models(seed, method, monkeypatch):
    monkeypatch.setattr(one_trait, "SPECIALISE_FROM", 0 if seed == 1 else 10**9)
    results, u, pev = blended_with_twin(
        random_scenario(seed), monkeypatch, solver={"method": method, "tolerance": 1e-11}, **EXACT
    )
    assert_close(by_key(results), u, abs=1e-5)
    assert_close(by_key(results, "pev", "pev"), pev, rel=1e-4)


@pytest.mark.parametrize("method, error", [("approximate", 0.1), ("monte-carlo", 0.1), ("calibrated", 0.06)])
def test_every_kind_of_reliability_counts_the_proofs(method, error, monkeypatch):
    scenario = make_scenario({"y": [GROUP, ANIMAL, PERMANENT], "z": [ANIMAL, MATERNAL]}, 2, 120, 300)
    results, _, pev = blended_with_twin(scenario, monkeypatch, reliability={"method": method})
    found = by_key(results, "pev", "pev")
    assert np.mean([abs(found[key] / pev[key] - 1) for key in pev]) < error


@pytest.mark.parametrize("method", ["dense", "markers"])
def test_single_step_cut_among_workers(method, tmp_path, monkeypatch):
    scenario = make_scenario({"y": [GROUP, ANIMAL], "z": [SEX, ANIMAL]}, 3, 100, 200, group_by=["born"])
    scenario.with_genotypes(tmp_path, 12, 300, method=method)
    with workers_in_this_process(2) as client:
        results, u, _ = blended_with_twin(
            scenario, monkeypatch, client, compute={"partition": True}, solver={"tolerance": 1e-11}
        )
    assert results.summary["counts"]["shards"] == 2
    assert_close(by_key(results), u, abs=1e-5)


@pytest.fixture(scope="module")
def halves():
    population = dairy(herds=40, cows=6)
    is_home = population.records["herd"] <= 20
    home, abroad, joint = (
        bigeval.run(population.job(records=population.records[rows], **EXACT))
        for rows in (is_home, ~is_home, slice(None))
    )
    return population, population.records[is_home], home, abroad, joint


@pytest.mark.parametrize("includes_own", [False, True])
def test_one_half_blended_into_the_other_gives_the_joint_evaluation(halves, includes_own):
    (population, records, home, abroad, joint), sires = halves, halves[0].sires
    section = {"file": proofs_of(joint if includes_own else abroad, sires), "includes_own": includes_own}
    blended = bigeval.run(population.job(records=records, external=section, **EXACT))
    assert values(blended)[sires].corr(values(joint)[sires]) > 0.98 > values(home)[sires].corr(values(joint)[sires])
    assert abs(values(blended, "reliability") - values(joint, "reliability"))[sires].mean() < 0.02
    assert not told(blended, "external-doubtful")


@pytest.mark.parametrize(
    "more", [{}, {"base": {"pedigree_where": {"born": 2008}}}, {"pedigree": {"group_by": ["born"]}}]
)
def test_the_jobs_own_values_change_nothing(halves, more):
    population, records = halves[:2]
    own = bigeval.run(population.job(records=records, **EXACT, **more))
    again = bigeval.run(
        population.job(
            records=records, external={"file": proofs_of(own, population.sires), "includes_own": True}, **more
        )
    )
    np.testing.assert_allclose(values(again), values(own), atol=1e-4)


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_under_fixed_groups_the_proofs_set_the_level(halves, shift):
    """A third of the sires have all their daughters abroad, and the others all at home."""
    population, groups = halves[0], {"pedigree": {"group_by": ["born"]}}
    sires, joint = population.sires, bigeval.run(population.job(**groups, **EXACT))
    given = proofs_of(joint, sires).eval(f"ebv = ebv + {shift}").eval("reliability = reliability_within")
    records = population.records[~population.records["sire"].isin(sires[::3])]
    blended = bigeval.run(population.job(records=records, external={"file": given, "includes_own": True}, **groups))
    errors = (values(blended) - values(joint) - shift)[sires]
    assert abs(errors[sires[::3]].mean()) < 0.02 and abs(errors.mean()) < 0.02 and errors.std() < 0.03


def test_relatives_and_correlated_traits_count_once():
    """With records of other animals alone, the proofs and their reliabilities come back."""
    scenario = make_scenario({"y": [GROUP, ANIMAL], "z": [SEX, ANIMAL]}, 1, 200, 500)
    scenario.variances["genetic"] = np.array([[1.0, 0.8], [0.8, 1.0]])
    given, job = proofs_of(bigeval.run(scenario.job(**EXACT))), scenario.job(**EXACT)
    job["data"]["records"] = pd.DataFrame(
        {"id": ["new", "other"], "herd": "h", "year": "y", "sex": "s", "y": [1.0, 2.0], "z": [2.0, 1.0]}
    )
    found = proofs_of(bigeval.run(job | {"external": {"file": given}})).merge(given, on=["animal", "trait"])
    np.testing.assert_allclose(found["ebv_x"], found["ebv_y"], atol=1e-5)
    assert (
        abs(found["reliability_x"] - found["reliability_y"]).mean() < 0.04
    )  # errors that all share are not given back


@pytest.mark.filterwarnings("ignore:NOT CONVERGED. REML")
def test_some_analyses_go_by_the_own_data_alone(halves):
    population, records, _, abroad, _ = halves
    sections = {
        "deviations": {},
        "validation": {"by": "year", "after": 2008},
        "connectedness": {"group": "herd"},
        "reml": {"max_rounds": 1},
        "trends": {"by": "year"},
    }
    own, blended = (
        bigeval.run(population.job(records=records, **sections, **more))
        for more in ({}, {"external": {"file": proofs_of(abroad, population.sires)}})
    )
    for table in ("deviations", "connectedness_groups"):
        pd.testing.assert_frame_equal(own.table(table).to_pandas(), blended.table(table).to_pandas(), atol=1e-5)
    assert own.summary["validation"]["results"][0] == pytest.approx(
        blended.summary["validation"]["results"][0], abs=1e-5
    )
    assert own.summary["variances"] == blended.summary["variances"] and not values(own).equals(values(blended))


@pytest.mark.parametrize("edit", [lambda ebv: ebv + 0.5, lambda ebv: ebv * 2.2, lambda ebv: -ebv])
def test_another_base_unit_or_sign_is_doubted(halves, edit):
    population, records, _, abroad, _ = halves
    given = proofs_of(abroad, population.sires)
    assert told(
        bigeval.run(population.job(records=records, external={"file": given.assign(ebv=edit(given["ebv"]))})),
        "external-doubtful",
    )


@pytest.mark.parametrize(
    "rows, words",
    [
        ("a1,y,0.5,85", "line 2: the reliability is not from 0 to 1"),
        ("a1,y,0.5,", "the reliability is missing"),
        (",y,0.5,0.5", "the animal is missing"),
        ("a1,y,0.5,0.8\na1,Y,0.4,0.8", "line 3: 'a1' has this proof at"),
        ("a1,milk,0.5,0.8", "1 with the trait 'milk'"),
        ("b1,y,0.5,0.8", "lacks 1 of its 1 animal"),
    ],
)
def test_refusals(rows, words, tmp_path):
    (tmp_path / "proofs.csv").write_text(f"animal,trait,ebv,reliability\n{rows}\n")
    with pytest.raises(bigeval.InputError, match=words):
        bigeval.run(dairy(herds=2, years=3).job(external={"file": tmp_path / "proofs.csv"}))


def test_what_is_passed_over_is_counted(tmp_path):
    (tmp_path / "proofs.csv").write_text(
        "Animal;Trait;EBV;Reliability\na1;y;0,5;1\na2;y;;\na3;y;1;0\na4;fat;1;0,5\nb1;y;1;0,5\n"
    )
    results = bigeval.run(dairy(herds=2, years=3).job(external={"file": tmp_path / "proofs.csv"}))
    assert (
        "passed over 3 rows" in told(results, "external-left-out")[0]
        and results.summary["external"]["unknown_animals"] == 1
    )
    assert values(results)["a1"] == pytest.approx(0.5, abs=0.01)
