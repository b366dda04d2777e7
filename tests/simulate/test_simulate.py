import os
import tomllib
from unittest import mock

import filelock
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import cg

from bigeval.data.ingest.inbreeding import inbreeding, mendelian_variance
from bigeval.errors import InputError
from bigeval.simulate import Population, general, tables, write_demo, write_population


class Simulated:
    """A simulation read back from its files, with animals as row numbers of the pedigree."""

    def __init__(self, job):
        self.job = tomllib.loads(job.read_text())
        self.variances = {name: np.atleast_2d(matrix) for name, matrix in self.job["variances"].items()}
        self.pedigree, self.records = (
            pd.read_csv(job.with_name(self.job["data"][key]), dtype={"sire": str, "dam": str})
            for key in ("pedigree", "records")
        )
        ids = pd.Index(self.pedigree["id"])
        self.sire, self.dam = (ids.get_indexer(self.pedigree[parent]) for parent in ("sire", "dam"))
        self.animal = ids.get_indexer(self.records["id"])
        self.year = self.pedigree["birth_year"].to_numpy()
        self.true = pd.read_parquet(job.with_name("true_values.parquet"))
        wide = self.true.pivot(index="animal", columns=["term", "trait"], values="true_value")
        self.genetic = wide.loc[ids].to_numpy()
        self.inbreeding = inbreeding(self.sire, self.dam)
        self.mendelian = mendelian_variance(self.sire, self.dam, self.inbreeding)

    def of_animals(self, column):
        return self.records.groupby(self.animal)[column].first().to_numpy()

    def less_parent_average(self):
        """Return I - P."""
        step = sparse.eye_array(len(self.sire))
        for parent in (self.sire, self.dam):
            known = np.flatnonzero(parent >= 0)
            step = step - sparse.coo_array((np.full(len(known), 0.5), (known, parent[known])), step.shape)
        return step.tocsr()

    def environment(self, herd="herd"):
        """Return the records less their true genetic values and fitted fixed effects."""
        traits = list(self.job["traits"])
        rest = self.records[traits] - self.genetic[self.animal, : len(traits)]
        if self.genetic.shape[1] > len(traits):
            dam = self.dam[self.animal]
            rest[traits[0]] -= np.where(dam >= 0, self.genetic[dam, -1], 0)
        for factor in (["sex"], [herd, "year"]):
            rest -= rest.groupby([self.records[column] for column in factor]).transform("mean")
        return rest


@pytest.fixture
def simulate(tmp_path):
    return lambda animals, **options: Simulated(write_population(Population(animals, **options), tmp_path))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def assert_covariance(found, expected, tolerance):
    spread = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(found / spread, expected / spread, atol=tolerance)


@given(
    spare=st.sampled_from([0, 1, 20, 333]),
    years=st.integers(2, 8),
    herds=st.integers(1, 4),
    options=st.fixed_dictionaries(
        {
            **dict.fromkeys(["selection", "overlapping", "maternal", "groups"], st.booleans()),
            **dict.fromkeys(["traits", "records", "seed"], st.integers(1, 3)),
            "sire_sharing": st.sampled_from([0, 0.5, 1]),
            "heritability": st.sampled_from([0.001, 0.3, 0.999]),
        }
    ),
)
def test_any_population_is_consistent(tmp_path_factory, spare, years, herds, options):
    population = Population(2 * years * herds + spare, years=years, herds=herds, **options)
    with mock.patch.object(tables, "_BLOCK_ROWS", 16):
        data = Simulated(write_population(population, tmp_path_factory.mktemp("population")))
    assert len(data.pedigree) == data.pedigree["id"].nunique() == population.animals
    assert (np.bincount(data.animal) == population.records).all()
    assert data.records["herd"].nunique() == herds
    assert len(set(data.year)) == years
    assert data.genetic.shape == (population.animals, population.traits + population.maternal)
    assert np.isfinite(data.genetic).all() and data.records.notna().all(axis=None)
    assert all(np.linalg.eigvalsh(matrix)[0] > 0 for matrix in data.variances.values())
    for column, parent, sex in (("sire", data.sire, "M"), ("dam", data.dam, "F")):
        known = parent >= 0
        assert (known == (data.pedigree[column] != "0")).all()
        assert (data.of_animals("sex")[parent[known]] == sex).all()
        ages = set((data.year - data.year[parent])[known])
        assert ages <= ({1, 2, 3, 4, 5} if population.overlapping else {1})
    herd = data.of_animals("herd")
    assert (herd[data.dam] == herd)[data.dam >= 0].all()
    if population.maternal:
        assert (data.of_animals("dam") == data.pedigree["dam"]).all()


def test_mendelian_sampling_allows_for_inbreeding(simulate):
    data = simulate(30_000, traits=3, maternal=True, herds=100, sire_sharing=0, overlapping=False)
    assert data.inbreeding.mean() > 0.3
    samples = data.less_parent_average() @ data.genetic / np.sqrt(data.mendelian)[:, None]
    assert_covariance(samples.T @ samples / len(samples), data.variances["genetic"], 0.03)
    assert data.variances["genetic"][0, 1] > 0


def test_the_environment_has_the_variances_of_the_job(simulate):
    data = simulate(30_000, traits=2, maternal=True, records=3, missing=0.25, herds=3, heritability=0.4)
    assert data.records["y1"].notna().all()
    assert data.records["y2"].isna().mean() == pytest.approx(0.25, abs=0.01)
    genetic, permanent, residual = (data.variances[name] for name in ("genetic", "pe", "residual"))
    assert genetic[1, 1] / (genetic[1, 1] + permanent[1, 1] + residual[1, 1]) == pytest.approx(0.4)
    by_repeat = data.environment().set_index([data.animal, data.records["year"] - data.year[data.animal]])
    found = by_repeat.unstack().cov().to_numpy()
    assert_covariance(found, np.kron(permanent, np.ones((3, 3))) + np.kron(residual, np.eye(3)), 0.035)


def test_selection_raises_every_trait_and_chance_does_not(simulate):
    for selection, low, high in ((True, [1.5, 0.5], np.inf), (False, -0.6, 0.6)):
        data = simulate(100_000, traits=2, selection=selection)
        gain = data.genetic[data.year == data.year.max()].mean(axis=0) / np.sqrt(30)
        assert (low < gain).all() and (gain < high).all()


def test_blup_is_unbiased_under_selection(simulate):
    data = simulate(30_000)
    records = len(data.records)
    levels = [data.records.groupby(factor).ngroup() for factor in (["herd", "year"], ["sex"])]
    design = sparse.hstack(
        [sparse.coo_array((np.ones(records), (range(records), level))) for level in [*levels, data.animal]]
    ).tocsr()
    step = data.less_parent_average()
    ratio = (data.variances["residual"] / data.variances["genetic"]).item()
    fixed = design.shape[1] - len(data.sire)
    prior = sparse.block_diag(
        [sparse.coo_array((fixed, fixed)), step.T @ sparse.diags_array(ratio / data.mendelian) @ step]
    )
    matrix = (design.T @ design + prior).tocsr()
    solution, status = cg(matrix, design.T @ data.records["y1"], rtol=1e-9, M=sparse.diags_array(1 / matrix.diagonal()))
    assert status == 0
    assert np.polyfit(solution[fixed:], data.genetic[:, 0], 1)[0] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(("share", "tolerance"), [(0, 0), (0.3, 0.03), (1, 0.05)])
def test_sire_sharing(simulate, share, tolerance):
    data = simulate(30_000, sire_sharing=share)
    herd = data.of_animals("herd")
    assert (herd[data.sire] != herd)[data.sire >= 0].mean() == pytest.approx(share, abs=tolerance)


def test_widely_used_sires_run_in_families(simulate):
    data = simulate(60_000)
    progeny = np.bincount(data.sire[data.sire >= 0], minlength=len(data.sire))
    assert (progeny > 0).mean() < 0.04
    wide = progeny > 100
    assert progeny[wide].mean() > 200
    assert wide[data.sire[wide & (data.sire >= 0)]].mean() > 0.75
    assert len(data.records) / data.records.groupby(["herd", "year"]).ngroups == pytest.approx(50, rel=0.02)


def test_unknown_parents_follow_the_group_model(simulate):
    data = simulate(60_000, groups=True)
    assert data.job["pedigree"] == {"group_by": ["birth_year"]}
    unknown = ((data.sire < 0).astype(float) + (data.dam < 0)) / 2
    assert 0.05 < unknown[data.year > data.year.min()].mean() < 0.1
    rest = (data.less_parent_average() @ data.genetic)[:, 0]
    year = data.year - data.year.min()
    groups = np.bincount(year, rest * unknown) / np.bincount(year, unknown**2)
    assert groups[-1] > groups[0] + 5
    samples = (rest - groups[year] * unknown) / np.sqrt(data.mendelian)
    assert (samples[(unknown > 0) & (year > 0)] ** 2).mean() == pytest.approx(30, rel=0.06)


def test_the_seed_decides_every_byte(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        write_population(Population(500, seed=seed), tmp_path / name)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert contents(tmp_path / "a")["records.csv"] != contents(tmp_path / "c")["records.csv"]


def test_more_records_leave_the_animals_as_they_were(simulate):
    one, many = simulate(500), simulate(500, records=10)
    assert one.pedigree.equals(many.pedigree) and one.true.equals(many.true)


def test_the_demo(tmp_path):
    data = Simulated(write_demo(tmp_path))
    lambs = data.records
    assert list(data.job)[:3] == ["data", "traits", "variances"]
    assert list(lambs) == ["id", "dam", "flock", "year", "sex", "age", "wwt", "ywt"]
    assert (len(lambs), lambs["flock"].nunique(), lambs["year"].nunique()) == (3000, 12, 10)
    assert lambs["wwt"].between(10, 55).all() and lambs["ywt"].dropna().between(20, 90).all()
    assert 0.2 < lambs["ywt"].isna().mean() < 0.4
    lambs["wwt"] -= 0.22 * lambs["age"]
    expected = data.variances["residual"] + np.diag([data.variances["dam"].item(), 0])
    assert_covariance(data.environment("flock").cov().to_numpy(), expected, 0.12)


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"animals": 20}, "--animals"),
        ({"animals": 1e6}, "--animals"),
        ({"animals": 2**31}, "--animals"),
        ({"herds": 100}, "--herds"),
        ({"herds": 0}, "--herds"),
        ({"traits": 0}, "--traits"),
        ({"heritability": 30}, "--heritability"),
        ({"heritability": float("nan")}, "--heritability"),
        ({"sire_sharing": -0.1}, "--sire-sharing"),
        ({"missing": 0.2}, "--traits"),
        ({"missing": 1, "traits": 2}, "--missing"),
        ({"years": 1, "maternal": True}, "--years"),
        ({"selection": "no"}, "--selection"),
        ({"seed": -1}, "--seed"),
    ],
)
def test_a_bad_option_is_named(options, flag):
    with pytest.raises(InputError, match=flag):
        Population(**{"animals": 1000, **options})


def test_own_files_are_replaced(tmp_path):
    write_demo(tmp_path)
    first = contents(tmp_path)
    write_population(Population(50, years=1), tmp_path)
    write_demo(tmp_path)
    assert contents(tmp_path).items() >= first.items()


@pytest.mark.parametrize("simulated_before", [False, True])
def test_the_users_file_is_never_replaced(tmp_path, simulated_before):
    if simulated_before:
        write_demo(tmp_path)
    (tmp_path / "pedigree.csv").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"pedigree\.csv.*--out"):
        write_demo(tmp_path)
    assert contents(tmp_path) == before


def test_a_file_edited_during_the_simulation_is_kept(tmp_path):
    def edit(*_):
        (tmp_path / "job.toml").write_text("mine")
        return ""

    with mock.patch.object(general, "_job", edit), pytest.raises(InputError, match=r"job\.toml"):
        write_population(Population(50), tmp_path)
    assert contents(tmp_path) == {"job.toml": b"mine"}


def test_a_failure_leaves_the_earlier_files(tmp_path):
    write_population(Population(50), tmp_path)
    before = contents(tmp_path)
    with mock.patch.object(general, "_job", side_effect=OSError), pytest.raises(OSError):
        write_population(Population(60), tmp_path)
    assert contents(tmp_path) == before
    assert not list(tmp_path.rglob("partial"))


def test_a_mixed_set_has_no_job_and_can_be_simulated_again(tmp_path):
    def replace_until_the_records(source, target, replace=os.replace):
        if target.name == "records.csv":
            raise KeyboardInterrupt
        replace(source, target)

    job = write_population(Population(50), tmp_path)
    with mock.patch("os.replace", replace_until_the_records), pytest.raises(KeyboardInterrupt):
        write_population(Population(60), tmp_path)
    assert not job.exists()
    assert len(Simulated(write_population(Population(70), tmp_path)).pedigree) == 70


def test_a_folder_that_cannot_be_used(tmp_path):
    job = write_demo(tmp_path)
    with pytest.raises(InputError, match="--out"):
        write_demo(job)
    with filelock.FileLock(tmp_path / ".bigeval-simulated/lock"), pytest.raises(InputError, match="Another"):
        write_demo(tmp_path)
