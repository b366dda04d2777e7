import numpy as np
import pyarrow as pa
import pytest
import scipy.linalg

import bigeval
from bigeval.errors import InputError
from tests.scenarios import AGE, ANIMAL, ANIMAL_CURVE, GROUP, MATERNAL, PERMANENT, SEX, SIRE, Term, make_scenario
from tests.twin import Twin

YEAR, HERD = Term("fixed", ("year",)), Term("fixed", ("herd",))
GROUPS = {"group_by": ["born"]}


def dated(traits, **options):
    scenario = make_scenario(traits, **options)
    for row in scenario.records:
        row["year"] = str(2000 + int(row["year"][1]))
    return scenario


def column(results, name, trait="y"):
    return np.array([row[name] for row in results.table("trends").to_pylist() if row["trait"] == trait], float)


class Dense:
    """Solutions t = (b, u with the groups' shares), and the covariance of their errors."""

    def __init__(self, scenario):
        self.twin = twin = Twin(scenario)
        self.keys = twin.fixed_keys + twin.random_keys
        solutions = twin.solve()[0]
        self.x = np.array([solutions[key] for key in self.keys])
        W, p = np.hstack([twin.X * twin.kept, twin.Z]), twin.X.shape[1]
        prior = scipy.linalg.block_diag(np.zeros((p, p)), np.linalg.inv(twin.G(scenario.variances)))
        C = W.T @ np.linalg.solve(twin.R(scenario.variances), W) + prior
        T = np.eye(len(C))
        T[p:, :p] = twin.group_shares
        self.errors = T @ np.linalg.pinv(C, rcond=1e-11, hermitian=True) @ T.T
        self.W = np.hstack([twin.X, twin.Z]) * [not key[0].startswith("groups") for key in self.keys]
        self.rows = [scenario.records[at] | {"trait": trait} for at, trait in twin.observations]

    def averaging(self, trait):
        years = sorted({row["year"] for row in self.rows})
        flags = np.array([[row["year"] == year and row["trait"] == trait for row in self.rows] for year in years])
        return flags / flags.sum(axis=1, keepdims=True)

    def yearly(self, trait, *terms):
        return self.averaging(trait) @ self.W * [key[0] in terms for key in self.keys]

    def over_animals(self, animals, term="animal", trait="y"):
        return np.array([key[0] == term and key[1] in animals and key[3] == trait for key in self.keys]) / len(animals)

    def se(self, K):
        return np.sqrt(np.einsum("ij,jk,ik->i", K, self.errors, K).clip(0))


def culled_herd(rng, cows, repeatability, delta):
    ability = rng.normal(0, np.sqrt(repeatability), cows)
    first, second = 50 + ability + rng.normal(0, np.sqrt(1 - repeatability), (2, cows)) + [[0], [delta]]
    kept = np.flatnonzero(first > np.median(first))
    records = {"cow": np.r_[np.arange(cows), kept] + 1, "year": np.repeat([2020, 2021], [cows, len(kept)])}
    job = {
        "data": {"records": pa.table(records | {"y": np.r_[first, second[kept]]})},
        "traits": {"y": "year + iid(cow)"},
        "variances": {"cow": repeatability, "residual": 1 - repeatability},
        "trends": {"by": "year"},
    }
    return job, first.mean(), first[kept].mean(), second[kept].mean()


def test_culling_biases_least_squares_but_not_the_mixed_model():
    """Henderson et al. (1959), with the equation numbers of Sorensen's notes (2013)."""
    cows, rho, delta = 40_000, 0.4, 0.5
    job, all_first, kept_first, second = culled_herd(np.random.default_rng(1), cows, rho, delta)
    results = bigeval.run(job)
    names = ("least_squares_within", "least_squares", "year_effect")
    within, plain, mixed = (column(results, name)[1] for name in names)

    assert within == pytest.approx(second - kept_first, abs=1e-9)
    assert plain == pytest.approx(second - all_first, abs=1e-9)
    assert mixed == pytest.approx(second - all_first - rho * (kept_first - all_first), abs=1e-7)  # 21
    assert column(results, "environmental")[0] == pytest.approx(all_first, abs=1e-7)  # 20
    superiority, chance = np.sqrt(2 / np.pi), 3.5 * np.sqrt(1.3 / (cows / 2))
    assert within == pytest.approx(delta - (1 - rho) * superiority, abs=chance)  # 15
    assert plain == pytest.approx(delta + rho * superiority, abs=chance)  # 16
    assert mixed == pytest.approx(delta, abs=chance)  # 23


@pytest.mark.parametrize(
    ("traits", "options"),
    [
        ({"y": [GROUP, SEX, AGE, ANIMAL, MATERNAL, PERMANENT], "z": [HERD, YEAR, ANIMAL]}, {"weighted": True}),
        ({"y": [HERD, YEAR, ANIMAL, PERMANENT]}, GROUPS),
        ({"y": [YEAR, SEX, SIRE]}, {}),
        ({"y": [GROUP, ANIMAL_CURVE]}, {}),
    ],
)
def test_means_and_errors_against_the_dense_twin(traits, options):
    scenario = dated(traits, **options)
    job = scenario.job(trends={"by": "year"}, reliability={"samples": 8}, solver={"method": "iterative"})
    results, dense = bigeval.run(job), Dense(scenario)
    for trait, terms in traits.items():
        of_year = dense.yearly(trait, GROUP.text, YEAR.text)
        functions = {
            "genetic": dense.yearly(trait, "animal") + 2 * dense.yearly(trait, "sire"),
            "environmental": dense.yearly(trait, *(term.text for term in terms if term.kind == "fixed")),
            "year_effect": of_year - of_year[0],
        }
        if MATERNAL in terms:
            functions["maternal"] = dense.yearly(trait, "maternal")
        for name, K in functions.items():
            assert column(results, name, trait) == pytest.approx(K @ dense.x, abs=1e-6), name
            assert column(results, f"{name}_se", trait) == pytest.approx(dense.se(K), abs=1e-6), name
        assert column(results, "phenotypic", trait) == pytest.approx(dense.averaging(trait) @ dense.twin.y)


def test_least_squares_against_the_dense_twin():
    scenario = dated({"y": [HERD, YEAR, SEX, AGE, ANIMAL, PERMANENT]}, weighted=True)
    for row in scenario.records:
        row["sex"] = row["id"] and "mf"[int(row["id"][1:]) % 2]  # absorbed with the animal
    results, dense = bigeval.run(scenario.job(trends={"by": "year"})), Dense(scenario)
    root, of_year = np.sqrt([row["weight"] for row in dense.rows]), dense.yearly("y", "year")
    fixed = ["herd", "year", "sex", AGE.text]
    for name, terms in (("least_squares", fixed), ("least_squares_within", [*fixed, "animal"])):
        fit = np.linalg.lstsq(root[:, None] * dense.W * [key[0] in terms for key in dense.keys], root * dense.twin.y)
        assert column(results, name) == pytest.approx((of_year - of_year[0]) @ fit[0], abs=1e-8)


def test_confounded_year_effects_are_empty():
    scenario = dated({"y": [YEAR, Term("fixed", (), "cov", "age", 1), ANIMAL, PERMANENT]})
    scenario.records = [row for row in scenario.records if row["id"]]
    for row in scenario.records:
        row["age"] = float(int(row["year"]) - 1990 - int(row["id"][1:]) % 4)  # age = year - birth
    results = bigeval.run(scenario.job(trends={"by": "year"}))
    assert np.isfinite(column(results, "least_squares")).all()
    assert np.isnan(column(results, "least_squares_within")[1:]).all()

    for row in scenario.records:
        row["age"] = float(row["year"])
    results = bigeval.run(scenario.job(trends={"by": "year"}))
    assert np.isnan([column(results, name)[1:] for name in ("year_effect", "least_squares")]).all()


@pytest.mark.parametrize("options", [{}, GROUPS])
def test_by_birth_year_against_a_base(options):
    scenario = dated({"y": [GROUP, ANIMAL]}, **options)
    job = scenario.job(trends={"born": "born"}, base={"pedigree_where": {"born": 2001}}, reliability={})
    results, dense = bigeval.run(job), Dense(scenario)
    cohorts = [{row[0] for row in scenario.pedigree if row[3] == year} for year in ("2000", "2001", "2002")]
    K = np.array([dense.over_animals(cohort) - dense.over_animals(cohorts[1]) for cohort in cohorts])
    assert column(results, "born").tolist() == [20, 20, 20]
    assert column(results, "genetic") == pytest.approx(K @ dense.x, abs=1e-6)
    assert column(results, "genetic_se") == pytest.approx(dense.se(K), abs=1e-6)
    assert column(results, "inbreeding") == pytest.approx(dense.twin.inbreeding.reshape(3, 20).mean(axis=1))
    means = [np.mean([row["y"] for row in dense.rows if row["id"] in cohort]) for cohort in cohorts]
    assert column(results, "phenotypic") == pytest.approx(means)
    slope = results.summary["trends"]["traits"]["y"]["slopes"]["genetic"]
    assert slope == pytest.approx(np.polyfit(range(3), K @ dense.x, 1)[0], abs=1e-6)


def test_single_step_by_markers(tmp_path):
    scenario = dated({"y": [GROUP, ANIMAL]}).with_genotypes(tmp_path, method="markers")
    results = bigeval.run(scenario.job(trends={"by": "year"}, reliability={"samples": 8}))
    dense = Dense(scenario)
    K = dense.yearly("y", "animal")
    assert column(results, "genetic") == pytest.approx(K @ dense.x, abs=1e-5)
    assert column(results, "genetic_se") == pytest.approx(dense.se(K), abs=1e-5)


def test_a_date_column_finds_the_contemporary_group_and_counts_the_undated():
    scenario = dated({"y": [GROUP, SEX, ANIMAL]})
    for at, row in enumerate(scenario.records):
        row["Date of test"] = f"{1 + at % 28}/{1 + at % 12}/{row['year']}"
    by_year, by_date = (bigeval.run(scenario.job(trends={"by": by})) for by in ("year", "Date of test"))
    assert by_date.table("trends") == by_year.table("trends")
    assert by_date.summary["trends"]["traits"]["y"]["year_terms"] == ["herd:year"]

    for row in scenario.records[:50]:
        row["Date of test"] = None
    results = bigeval.run(scenario.job(trends={"by": "Date of test"}))
    left_out = results.summary["counts"]["records_used"] - int(column(results, "records").sum())
    assert left_out > 40
    assert any(f"leave out {left_out} records" in warning for warning in results.summary["warnings"])


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({}, "name a year or date"),
        ({"by": "day"}, "1 to 500"),
        ({"by": "herd"}, "neither a year nor a date"),
        ({"born": "birth"}, "birth"),
    ],
)
def test_refusals(section, message):
    scenario = dated({"y": [GROUP, ANIMAL]}, records=501)
    scenario.records = [row | {"day": at} for at, row in enumerate(scenario.records)]
    with pytest.raises(InputError, match=message):
        bigeval.run(scenario.job(trends=section))
