"""`bigeval init` on the files that newcomers bring, and the log of a run."""

import contextlib
import logging
import tomllib

import numpy as np
import pandas as pd
import pytest

from bigeval import terminal
from bigeval.findings import log_progress, warning
from bigeval.simulate import Population, write_demo, write_population
from tests.commands import command, summary_of, write_job


def first_job(folder, *words):
    """Return the job that init writes, having run it."""
    with contextlib.chdir(folder):
        command("init", *words, "--out", "first.toml")
        command("run", "first.toml", "--out", "first")
    return tomllib.loads((folder / "first.toml").read_text("utf-8"))


def test_sheep_in_one_workbook(tmp_path):
    write_demo(tmp_path)
    lambs, pedigree = (pd.read_csv(tmp_path / name) for name in ("lambs.csv", "pedigree.csv"))
    lambs = lambs.assign(ywt=lambs["ywt"].fillna(-999), gain=lambs["ywt"] - lambs["wwt"], notes="")
    lambs.columns = ["Lamb Tag", "Dam", "Flock", "Year", "Sex", "Age (days)", "Weaning wt", "YWT", "gain", "notes"]
    with pd.ExcelWriter(tmp_path / "flock.xlsx") as book:
        lambs.to_excel(book, sheet_name="Lambs", index=False)
        pedigree.to_excel(book, sheet_name="Pedigree", index=False)
    job = first_job(tmp_path, "flock.xlsx", "flock.xlsx")
    model = "Flock:Year + Sex + cov(`Age (days)`) + animal(`Lamb Tag`)"
    assert job["traits"] == {"Weaning wt": model, "YWT": model} and job["data"]["missing"] == [-999]
    with contextlib.chdir(tmp_path):
        assert "first.toml exists" in command("init", "lambs.csv", "--out", "first.toml", status=2)


@pytest.mark.parametrize("name", ["lambs.xlsx", "lambs.csv"])
def test_a_title_words_among_weights_and_dates_for_years(tmp_path, name):
    write_demo(tmp_path)
    lambs = pd.read_csv(tmp_path / "lambs.csv").drop(columns=["ywt", "age"]).astype({"wwt": object})
    lambs["DOB"] = lambs.pop("year").astype(str) + "-03-14"

    def save():
        blank = [None] * lambs.shape[1]
        rows = pd.DataFrame([["Lamb weights", *blank[1:]], blank, list(lambs), *lambs.to_numpy().tolist()])
        (rows.to_csv if name.endswith("csv") else rows.to_excel)(tmp_path / name, index=False, header=False)

    lambs.loc[[3, 50], "wwt"] = "died", "n/a"
    save()
    job = first_job(tmp_path, name, "pedigree.csv")
    assert job["traits"] == {"wwt": "flock + sex + animal(id)"} and job["data"]["missing"] == ["died", "n/a"]
    assert "with the year of DOB" in (tmp_path / "first.toml").read_text("utf-8")

    lambs.loc[[3, 50], "wwt"] = "M", "about 25"  # as codes, these would blank a sex and hide a record
    save()
    with contextlib.chdir(tmp_path):
        assert "missing" not in command("init", name, "pedigree.csv", "--out", "second.toml")
        assert "'M'" in command("run", "second.toml", status=2)


def test_test_days_with_genotypes(tmp_path):
    write_population(Population(animals=500, years=4, herds=2, test_days=6, genotyped=100, markers=200), tmp_path)
    files = tomllib.loads((tmp_path / "job.toml").read_text())["data"]
    (model,) = first_job(tmp_path, files["records"], files["pedigree"], "--genotypes", files["genotypes"])[
        "traits"
    ].values()
    assert model.endswith('herd:test_day + legendre(dim, 3) + animal(id) + iid(id, name="pe")')
    assert summary_of(tmp_path / "first")["counts"]["genotyped_animals"] == 100


@pytest.mark.parametrize(
    ("columns", "words", "model"),
    [
        (["Tier", "Vater", "Mutter", "Betrieb", "Gewicht"], [], "Betrieb + animal(Tier)"),
        (["Tier", "Vater", "Betrieb", "Gewicht"], [], "Betrieb + sire(Vater)"),
        (["Betrieb", "Gewicht"], [], "Betrieb"),
        (["Vater", "Betrieb", "Gewicht", "Kalbung"], ["--trait", "kalbung"], "Betrieb + sire(Vater)"),
    ],
)
def test_one_file_with_decimal_commas(tmp_path, columns, words, model):
    rng = np.random.default_rng(0)
    sires, dams = rng.integers(1, 21, 400), rng.integers(21, 200, 400)
    weights = (40 + rng.normal(0, 2, 21)[sires] + rng.normal(0, 4, 400)).round(1)
    table = {"Tier": np.arange(200, 600), "Vater": sires, "Mutter": dams, "Betrieb": rng.integers(1, 31, 400)}
    table |= {"Gewicht": weights, "Kalbung": np.where(weights > 41, "schwer", "leicht")}
    pd.DataFrame(table)[columns].to_csv(tmp_path / "kälber.csv", sep=";", decimal=",", index=False)
    expected = {"Kalbung": {"model": model, "categories": ["leicht", "schwer"]}} if words else {"Gewicht": model}
    assert first_job(tmp_path, "kälber.csv", *words)["traits"] == expected


def test_the_log_is_calm_and_its_file_has_all(tmp_path):
    job = write_job(tmp_path, pedigree="id,sire,dam\nd,a,b\ne,a,b\n")
    calm = command("run", job).splitlines()
    warnings = summary_of(tmp_path / "results")["warnings"]
    assert warnings and all(line.startswith("Warning: ") for line in calm[-len(warnings) :])
    logged = (tmp_path / "results" / terminal.LOG_FILE).read_text()
    assert all(each in logged for each in summary_of(tmp_path / "results")["notes"] + warnings)
    assert "Matrix genetic" not in "".join(calm) and "Matrix genetic" in command("run", job, "--verbose")

    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / terminal.LOG_FILE).write_text("mine")
    assert "no log is written" in command("run", job, "--out", tmp_path / "mine")
    assert (tmp_path / "mine" / terminal.LOG_FILE).read_text() == "mine"


def test_a_long_run_tells_the_time_left_and_warns_early(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(terminal, "time", type("Clock", (), vars(terminal.time) | {"monotonic": lambda: clock[0]}))
    with terminal.showing_log():
        warning("code", "Look at this.").show(can_wait=True)
        for step in range(1, 3601):
            clock[0] += 1
            log_progress(f"Round {step}", step / 3600)
        logging.getLogger("bigeval.cli").info("Done.")
    lines = capsys.readouterr().err.splitlines()
    assert 20 < len(lines) < 50 and lines[0] == "Round 6, about 60 min left"
    assert lines[-1] == "Warning: Look at this. [code]" and lines[-1] in lines[:6]
