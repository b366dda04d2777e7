import json

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import bigeval
from bigeval.cli import main, predict
from bigeval.data.genotypes import stored
from bigeval.data.genotypes.effects import MarkerEffects, marker_table
from bigeval.data.genotypes.markers import Markers
from bigeval.results.tables import write_table
from bigeval.runtime.threads import Threads
from bigeval.simulate import Population, write_population
from tests.breeds import Breeds
from tests.genotype_files import KEEP_ALL, dense_z, imported, random_copies, write_bed

COPIES = random_copies(8, 30, 90, 0.05)
EFFECTS = np.random.default_rng(0).normal(size=(90, 2))
CONSTANTS = [0.5, -2.0]


def results_of(source, folder, ending="parquet"):
    part = imported(source, folder, **KEEP_ALL)
    solutions = [MarkerEffects("animal", 0, f"y{k}", EFFECTS[:, k], CONSTANTS[k]) for k in range(2)]
    table = marker_table(Markers(part, "standardized", Threads(), 0), solutions)
    write_table(folder / f"markers.{ending}", table.schema, table.to_batches())
    summary = {"format": 1, "versions": {"bigeval": "0"}, "converged": True, "files": [f"markers.{ending}"]}
    (folder / "summary.json").write_text(json.dumps(summary | {"counts": part.facts["findings"]["counts"]}))


def run(folder, genotypes, out="new.parquet"):
    return CliRunner().invoke(predict, [str(folder), str(genotypes), "--out", str(folder / out)])


def values(folder):
    return pq.read_table(folder / "new.parquet")["ebv"].to_numpy().reshape(-1, 2)


def text_file(path, rows, between="", header=""):
    lines = (f"n{row} " + between.join(f"{call:g}" for call in calls) + "\n" for row, calls in enumerate(rows))
    path.write_text(header + "".join(lines))
    return path


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_markers_are_matched_by_name_and_allele(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(stored, "CHUNK_BYTES", 100)
    alleles = ["A G"] * 89 + ["- T"]
    results_of(write_bed(tmp_path / "old", COPIES, alleles=alleles), tmp_path, ending)
    copies, names = COPIES[:11].copy(), [f"m{marker}" for marker in range(90)]
    copies[:, :20], alleles[:20] = 2 - copies[:, :20], ["g a"] * 20
    alleles[20], alleles[21], names[22] = "T C", "A C", "stranger"
    order = np.random.default_rng(1).permutation(90)
    new = write_bed(tmp_path / "new", copies[:, order], None, [names[k] for k in order], [alleles[k] for k in order])
    outcome = run(tmp_path, new)
    z = dense_z(COPIES, "standardized")[:11]
    z[:, 20:23] = 0
    assert_allclose(values(tmp_path), z @ EFFECTS + CONSTANTS, atol=1e-12)
    assert "87 of the evaluation's 90" in outcome.output
    assert "far from" not in outcome.output
    assert run(tmp_path, new, "new.csv").exit_code == run(tmp_path, new, "new.csv").exit_code == 0
    rates = pyarrow.csv.read_csv(tmp_path / "new.csv")["call_rate"].to_numpy()[::2]
    assert_allclose(rates, np.isfinite(np.delete(copies, [20, 21, 22], axis=1)).sum(axis=1) / 90)


def test_an_unclear_coding_is_that_of_the_evaluation(tmp_path):
    copies = np.nan_to_num(COPIES, nan=1)
    copies[0] = np.maximum(copies[0], 1)
    header = " ".join(["id", *(f"m{marker}" for marker in range(90))]) + "\n"
    results_of(text_file(tmp_path / "old.txt", copies - 1, " ", header), tmp_path)
    run(tmp_path, text_file(tmp_path / "new.txt", copies[:1] - 1, " ", header))
    assert_allclose(values(tmp_path), dense_z(copies, "standardized")[:1] @ EFFECTS + CONSTANTS, atol=1e-12)


def test_refusals(tmp_path):
    calls = np.nan_to_num(COPIES, nan=5)
    results_of(text_file(tmp_path / "old.txt", calls), tmp_path)
    for genotypes, out, complaint in [
        (text_file(tmp_path / "short.txt", calls[:, 1:]), "new.csv", "same markers in the same order"),
        (write_bed(tmp_path / "other", COPIES), "new.csv", "has 0 of the evaluation's 90"),
        (tmp_path / "old.txt", "markers.parquet", "does not hold predictions"),
    ]:
        outcome = run(tmp_path, genotypes, out)
        assert (outcome.exit_code, complaint in outcome.output) == (2, True)
    assert not (tmp_path / "new.csv").exists()


def test_predictions_equal_the_breeding_values_of_unblended_gblup(tmp_path):
    job = write_population(Population(animals=60, plants=True, traits=2, markers=200, missing=0.3), tmp_path)
    job.write_text(job.read_text() + "blend = 0.0\n")
    assert CliRunner().invoke(main, ["run", str(job), "--out", str(tmp_path / "run"), "--threads", "1"]).exit_code == 0
    run(tmp_path / "run", tmp_path / "genotypes.bed")
    order = [("animal", "ascending"), ("trait", "ascending")]
    new, old = (pq.read_table(tmp_path / "run" / f"{name}.parquet").sort_by(order) for name in ("new", "animals"))
    assert_allclose(new["ebv"], old["ebv"], atol=1e-5)


@pytest.fixture(scope="module", params=["dense", "markers", "metafounders"])
def months(request, tmp_path_factory):
    """Return a folder with the run before the calves were born, and the results of the run with their genotypes."""
    folder = tmp_path_factory.mktemp("months")
    breeds = Breeds(folder, markers=1000, genotyped=4)
    animals, copies = breeds.animals.set_index("id", drop=False), breeds.copies
    is_calf = animals["generation"] == 4
    keys = {"group_type": "metafounder", "gamma": breeds.gamma[:2, :2]} if request.param == "metafounders" else {}
    job = breeds.job(animals[~is_calf], **keys) | {
        "base": {"where": {"generation": 2}},
        "reliability": {} if request.param == "markers" else {"method": "exact"},
        "merits": {"profit": {"weights": {"y": 3}, "mean": 100}},
    }
    job["genomic"] |= {"blend": 0.2, "method": "markers" if request.param == "markers" else "dense"}
    calves = is_calf[copies.index] & (np.arange(len(copies)) % 4 == 0)
    old = ~is_calf[copies.index] & (copies.index.isin(animals["sire"]) | (np.arange(len(copies)) % 4 > 0))
    for name, chosen in {"old": old, "calves": calves, "all": old | calves}.items():
        write_bed(folder / name, copies[chosen].to_numpy(), copies.index[chosen].tolist())
    animals[is_calf][["id", "sire", "dam"]].to_csv(folder / "calves.csv", index=False)
    pedigree = job["data"]["pedigree"][~is_calf.to_numpy()]
    bigeval.run(
        job | {"data": job["data"] | {"genotypes": folder / "old.bed", "pedigree": pedigree}}, out=folder / "run"
    )
    return folder, bigeval.run(job | {"data": job["data"] | {"genotypes": folder / "all.bed"}})


def predicted(folder, genotypes, *flags):
    outcome = CliRunner().invoke(
        predict, [str(folder / "run"), str(folder / genotypes), "--out", str(folder / "new.parquet"), *flags]
    )
    return pq.read_table(folder / "new.parquet").to_pandas(), outcome.output


@pytest.mark.slow
def test_calves_get_what_the_next_run_gives_them(months):
    folder, later = months
    table, said = predicted(folder, "calves.bed", "--pedigree", str(folder / "calves.csv"))
    both = table.merge(later.animals.to_pandas(), on="animal", suffixes=("", "_next"))
    assert len(both) == 75 and "prediction-without-parents" not in said
    assert np.corrcoef(both["ebv"], both["ebv_next"])[0, 1] > 0.995
    assert np.polyfit(both["ebv"], both["ebv_next"], 1)[0] == pytest.approx(1, abs=0.02)
    assert (both["ebv"] - both["ebv_next"]).mean() == pytest.approx(0, abs=0.02)
    assert (both["reliability"] - both["reliability_next"]).mean() == pytest.approx(0, abs=0.05)
    merits = pq.read_table(folder / "new_merits.parquet").to_pandas()
    assert_allclose(merits["value"], 100 + 3 * table["ebv"])
    assert_allclose(merits["reliability"], table["reliability"], atol=0.02)


@pytest.mark.slow
def test_animals_of_the_run_get_their_own_values(months):
    table, _ = predicted(months[0], "old.bed")
    both = table.merge(pq.read_table(months[0] / "run" / "animals.parquet").to_pandas(), on="animal")
    for column in ("ebv", "reliability"):
        assert_allclose(both[f"{column}_x"], both[f"{column}_y"], atol=1e-5)


@pytest.mark.slow
def test_calves_without_parents_are_reported(months):
    assert "neither the animal nor both its parents for 75 animals" in predicted(months[0], "calves.bed")[1]


def test_predictions_never_replace_an_input(tmp_path):
    results_of(write_bed(tmp_path / "chip", COPIES), tmp_path, "csv")
    assert run(tmp_path, tmp_path / "chip.bed", "new.csv").exit_code == 0
    for name in ("new.csv", "markers.csv"):
        before = (tmp_path / name).read_bytes()
        assert run(tmp_path, tmp_path / "new.csv", name).exit_code == 2
        assert (tmp_path / name).read_bytes() == before
