"""[deviations], against published examples and against loops over the records."""

import json

import numpy as np
import pandas as pd
import pytest

import bigeval
from bigeval.analyses.deregression import deregressed
from bigeval.relationship.pedigree import Pedigree
from tests.dairy import MODEL, VARIANCES, dairy, values
from tests.scenarios import ANIMAL, ANIMAL_CURVE, CURVE, GROUP, MATERNAL, PERMANENT, PERMANENT_CURVE, SEX, make_scenario
from tests.twin import Twin

TIGHT = {"solver": {"tolerance": 1e-12}}


def deviations_of(results):
    return results.table("deviations").to_pandas().set_index(["animal", "trait"]).sort_index()


def test_the_published_yield_deviations(shared_data):
    folder = shared_data / "mrode-yield-deviations"
    single, repeated, partition, two = json.loads((folder / "expected.json").read_text())["analyses"]

    def run(example, traits, **variances):
        data = {"records": folder / example["data"], "pedigree": folder / example["pedigree"]}
        job = {
            "data": data,
            "traits": traits,
            "variances": variances,
            "pedigree": {"inbreeding": False},
            "deviations": {},
        }
        return deviations_of(bigeval.run(job | TIGHT))

    found = run(single, {"wwg": "sex + animal(animal)"}, genetic=20, residual=40)
    assert found["dyd"]["3", "wwg"] == pytest.approx(single["dyd_sire_3"], abs=1.1e-3)
    assert found["yd"].dropna().tolist() == pytest.approx(
        single["own_result_not_published"]["yd_animals_4_to_8"], abs=1e-5
    )
    found = run(
        repeated, {"fat": 'hys + parity + animal(animal) + iid(animal, name="pe")'}, genetic=20, pe=12, residual=28
    )
    assert found["yd"][["4", "6", "8"]].tolist() == pytest.approx(repeated["yd_cows_4_6_8"], abs=1e-3)
    assert found["dyd"]["1", "fat"] == pytest.approx(repeated["dyd_sire_1"], abs=1e-3)
    found = run(
        partition,
        dict.fromkeys(("wwg", "pwg"), "sex + animal(animal)"),
        genetic=[[20, 18], [18, 40]],
        residual=[[40, 11], [11, 30]],
    )
    assert found["yd"]["8"][["wwg", "pwg"]].tolist() == pytest.approx(partition["calf_8"]["yd"], abs=1e-3)
    traits = {"fat1": "hys1 + animal(animal)", "fat2": "hys2 + animal(animal)"}
    found = run(two, traits, genetic=[[35, 28], [28, 30]], residual=[[65, 27], [27, 70]])
    assert found["dyd"]["1"].tolist() == pytest.approx(two["own_result_not_published"]["dyd_sire_1"], abs=1e-4)


def test_the_published_deregression(shared_data):
    """A pedigree has two parents, so each bull's grandsire and granddam's group stand behind a dam of his own."""
    example = json.loads((shared_data / "mrode-mace/expected.json").read_text())["analyses"][1]
    bulls = (
        pd.read_csv(shared_data / "mrode-mace/deregression.csv", dtype={"bull": str})
        .set_index("bull")
        .loc[list("5671234")]
    )
    groups = ["G1", "G2", "G3", "G4"]
    rows = [(group, None, None, 1.0) for group in groups]
    for bull, (sire, mgs, mgd, *_) in bulls.iterrows():
        rows += [
            (f"dam of {bull}", mgs, mgd, 1 - (mgs not in groups) / 4),
            (bull, sire, f"dam of {bull}", 0.75 - (sire not in groups) / 4),
        ]
    place, ratio = {row[0]: at for at, row in enumerate(rows)} | {None: -1}, 206.5 / 20.5
    sire, dam = (np.array([place[row[side]] for row in rows], np.int32) for side in (1, 2))
    precision = np.array([1 / (ratio if row[0] in groups else row[3]) for row in rows])
    proven = bulls.dropna()
    pedigree, places = (
        Pedigree(sire, dam, 0.5, precision, groups, np.ones(4), None),
        np.array([place[bull] for bull in proven.index]),
    )
    found, mean = deregressed(pedigree, places, proven["ebv"].to_numpy(), proven["edc"].to_numpy() / ratio)
    assert [*found, mean] == pytest.approx(
        [*example["own_result_not_published"]["drp"], example["own_result_not_published"]["mean"]], abs=1e-5
    )
    assert found == pytest.approx(example["drp_bulls_1_to_4"], abs=0.07)  # the book takes another mean


@pytest.mark.parametrize(
    "options", [{}, {"selfing": True}, {"group_by": ["born"], "group_type": "random", "group_variance": 2}]
)
@pytest.mark.parametrize("term, column", [("animal", "id"), ("maternal", "dam")])
def test_several_traits_against_the_twin(options, term, column):
    scenario = make_scenario(
        {"y": [GROUP, ANIMAL, MATERNAL, PERMANENT], "z": [SEX, ANIMAL, MATERNAL]}, 4, weighted=True, **options
    )
    found = deviations_of(bigeval.run(scenario.job(deviations={"herd": "herd", "term": term}, **TIGHT)))
    twin = Twin(scenario)
    estimates, precision = twin.solve()[0], np.linalg.inv(twin.R(scenario.variances))
    residuals = twin.y - np.hstack([twin.X, twin.Z]) @ [estimates[key] for key in (*twin.fixed_keys, *twin.random_keys)]
    G = scenario.variances["genetic"][(slice(2, 4) if term == "maternal" else slice(2),) * 2]
    sums, herds = {}, {}
    for at, (animal, sire, dam, born) in enumerate(scenario.pedigree):
        Z = np.array(
            [
                [scenario.records[row][column] == animal and trait == each for each in "yz"]
                for row, trait in twin.observations
            ],
            float,
        )

        def ebv(name, born=born):
            return np.array(
                [
                    estimates.get((term, name, 0, each), estimates.get((f"groups({term})", born, 0, each), 0.0))
                    for each in "yz"
                ]
            )

        N = Z.T @ precision @ Z
        yd = ebv(animal) + np.linalg.pinv(N) @ Z.T @ precision @ residuals
        d = 1 / (1 - sum((1 + twin.inbreeding[twin.animals.index(each)]) / 4 for each in (sire, dam) if each))
        weight = d * np.linalg.solve(N + d * np.linalg.inv(G), N)
        for trait in np.flatnonzero(Z.any(axis=0)):
            assert found.loc[animal, "yz"[trait]][["yd", "records"]].tolist() == pytest.approx(
                [yd[trait], Z[:, trait].sum()], abs=1e-6
            )
            for parent in {sire, dam} - {None}:
                herds.setdefault((parent, "yz"[trait]), set()).update(
                    (at, scenario.records[twin.observations[row][0]]["herd"]) for row in np.flatnonzero(Z[:, trait])
                )
        for parent, mate in ((sire, dam), (dam, sire)):
            sums[parent] = sums.get(parent, 0) + np.linalg.solve(
                G, np.column_stack([weight, weight @ (2 * yd - ebv(mate))])
            )
    for (parent, trait), pairs in herds.items():
        dyd = (np.linalg.pinv(sums[parent][:, :2], rcond=1e-10) @ sums[parent][:, 2])["yz".index(trait)]
        assert found.loc[parent, trait][["dyd", "progeny", "herds"]].tolist() == pytest.approx(
            [dyd, *(len(set(each)) for each in zip(*pairs, strict=True))], abs=1e-6
        )
    assert found["dyd"].count() == len(herds)


@pytest.fixture(scope="module")
def population():
    return dairy(herds=10, cows=6, years=8, bulls=5)


def test_effective_daughter_contributions(population):
    records = population.records.assign(w=np.random.default_rng(0).uniform(0.5, 1.5, len(population.records)))
    found = deviations_of(bigeval.run(population.job(records=records, deviations={}, weights={"y": "w"}))).droplevel(
        "trait"
    )
    m = (
        (records["w"] * (1 - records["w"] / records.groupby(["herd", "year"])["w"].transform("sum")))
        .groupby(records["id"])
        .sum()
    )
    h2, r = VARIANCES["genetic"], VARIANCES["genetic"] + VARIANCES["pe"]
    cows = population.pedigree.set_index("id").assign(R=m * h2 / (1 + (m - 1) * r)).dropna()
    edc = (
        ((4 - h2) / h2 * cows["R"] / (4 - cows["R"] * (1 + cows["dam"].map(cows["R"]).fillna(0))))
        .groupby(cows["sire"])
        .sum()
        .drop("0")
    )
    np.testing.assert_allclose(found["edc"][edc.index], edc, rtol=1e-5)
    np.testing.assert_allclose(found["yd_weight"][m.index], records.groupby("id")["w"].sum())
    assert found["herds"].isna().all()


@pytest.mark.parametrize("drp_for", ["sires", "recorded"])
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"base": {"pedigree_where": {"born": 2004}}},
        {"pedigree": {"group_by": ["born"]}},
        {"pedigree": {"kind": "sire-mgs", "dam": "dam"}},
    ],
)
def test_proofs_solved_again_return_the_breeding_values(population, drp_for, more):
    first = bigeval.run(population.job(deviations={"drp_for": drp_for}, **TIGHT, **more))
    proofs = first.table("deviations").to_pandas().dropna(subset="drp").rename(columns={"animal": "id", "drp": "y"})
    variances = {key: VARIANCES[key] for key in ("genetic", "residual")}
    job = population.job("animal(id)", proofs, variances=variances, weights={"y": "drp_weight"}, **TIGHT)
    again = bigeval.run(job | {"pedigree": more.get("pedigree", {})})
    mean = again.effects.to_pylist()[0]["estimate"]
    np.testing.assert_allclose(values(again)[proofs["id"]] + mean, values(first)[proofs["id"]], atol=1e-6)
    assert len(proofs) > 30 and (
        "pedigree" in more or mean == pytest.approx(first.summary["deviations"]["traits"]["y"]["drp_mean"], abs=1e-9)
    )


def test_a_proofs_weight_is_that_of_its_error():
    population = dairy(herds=60, bulls=60)
    proofs = (
        bigeval.run(population.job(deviations={}))
        .table("deviations")
        .to_pandas()
        .dropna(subset="drp")
        .set_index("animal")
    )
    errors = (proofs["drp"] - population.pedigree.set_index("id")["true"]).dropna()
    assert (errors * np.sqrt(proofs["drp_weight"] / VARIANCES["residual"])).std() == pytest.approx(1, abs=0.12)


def test_a_sire_model_gives_what_an_animal_model_without_dams_does(population):
    records, pedigree = population.records.query("parity == 1 and sire != '0'"), population.pedigree.assign(dam="0")
    jobs = {"animal(id)": {"genetic": 0.4, "residual": 0.6}, "sire(sire)": {"sire": 0.1, "residual": 0.9}}
    by_animal, by_sire = (
        deviations_of(
            bigeval.run(
                population.job(
                    f"herd + {term}", records, pedigree, variances=variances, deviations={"herd": "herd"}, **TIGHT
                )
            )
        )
        for term, variances in jobs.items()
    )
    pd.testing.assert_frame_equal(
        by_sire[["progeny", "herds", "dyd"]], by_animal.loc[by_sire.index, ["progeny", "herds", "dyd"]], atol=1e-6
    )
    np.testing.assert_allclose(
        by_sire[["edc", "drp"]], by_animal.loc[by_sire.index, ["edc", "drp"]], rtol=0.01, atol=0.01
    )


def test_a_random_regression_is_taken_at_the_mean_of_its_curve():
    scenario = make_scenario({"y": [GROUP, CURVE, ANIMAL_CURVE, PERMANENT_CURVE]}, 2)
    twin, found = Twin(scenario), deviations_of(bigeval.run(scenario.job(deviations={}, **TIGHT)))["yd"].dropna()
    estimates = twin.solve()[0]
    residuals = pd.Series(
        twin.y - np.hstack([twin.X, twin.Z]) @ [estimates[key] for key in (*twin.fixed_keys, *twin.random_keys)]
    )
    means = residuals.groupby(pd.Series([scenario.records[at]["id"] for at, _ in twin.observations])).mean()
    np.testing.assert_allclose(
        found, [estimates["animal", name, 0, "y"] * 0.5**0.5 + mean for name, mean in means.items()], atol=1e-6
    )


@pytest.mark.parametrize(
    "section, words", [({"term": "maternal"}, "no model has this"), ({"drp_for": "genotyped"}, "no genotypes")]
)
def test_refusals(population, section, words):
    with pytest.raises(bigeval.InputError, match=words):
        bigeval.run(population.job(MODEL, deviations=section))
