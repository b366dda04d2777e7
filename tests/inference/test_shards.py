"""Equations that are cut by animal give what the whole gives, in as many rounds."""

from dataclasses import replace

import numpy as np
import pytest

import bigeval
from bigeval.analyses.study import Study
from bigeval.data.ingest import records
from bigeval.data.store.part import Part
from bigeval.inference import transfer
from bigeval.inference.cut import Links, pays, predicted_seconds
from bigeval.inference.runner import Runner
from bigeval.inference.workers import Workers
from bigeval.mme import absorption, reduced
from bigeval.runtime import team, threads
from bigeval.runtime.cluster import WorkerFacts
from tests import commands, scenarios
from tests.clusters import workers_in_this_process
from tests.commands import herds
from tests.engines import opened_study
from tests.mme.test_against_dense import TIGHT, assert_matches_twin
from tests.scenarios import AGE, ANIMAL, GROUP, MATERNAL, PERMANENT, SEX, Term, make_scenario, random_scenario
from tests.twin import by_key

CUT = {"partition": True}


@pytest.fixture(scope="module")
def client():
    with workers_in_this_process(3, threads=2) as three:
        yield three


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(records, "CHUNK", 64)
    monkeypatch.setattr(transfer, "PIECE_BYTES", 2000)
    monkeypatch.setattr(team, "_WORTH_DEALING", 100)
    monkeypatch.setattr(threads, "_SMALLEST_PIECE", 16)


def cut_and_whole(job, client):
    cut, whole = bigeval.run(job | {"compute": CUT}, client=client), bigeval.run(job)
    assert cut.summary["counts"]["shards"] == 3
    assert cut.summary["iterations"] == pytest.approx(whole.summary["iterations"], rel=0.1, abs=1)
    assert cut.summary["warnings"] == whole.summary["warnings"]
    return cut, whole


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_random_models(seed, client):
    scenario = random_scenario(seed)
    assert_matches_twin(scenario, cut_and_whole(scenario.job(solver=TIGHT), client)[0])


@pytest.mark.parametrize("seed", [0, 4, 5, 7])
def test_the_reduced_animal_model(seed, client, monkeypatch):
    monkeypatch.setattr(reduced, "SPECIALISE_FROM", 0)
    scenario = make_scenario({"y": [GROUP, SEX, AGE, ANIMAL]}, seed, 150, 200, **scenarios.PEDIGREE_OPTIONS[seed])
    scenario.with_single_records(keep_unknown=True)
    assert_matches_twin(scenario, cut_and_whole(scenario.job(solver=TIGHT), client)[0])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["markers", "dense"])
@pytest.mark.parametrize("groups", ["fixed", "metafounder"])
def test_single_step(method, groups, client, tmp_path):
    scenario = make_scenario({"y": [GROUP, ANIMAL, MATERNAL], "z": [SEX, ANIMAL]}, 3, 150, 300, group_by=["born"])
    scenario.with_genotypes(tmp_path, animals=12, markers=900, method=method)
    if groups == "metafounder":
        scenario.with_metafounders(tmp_path)
    cut, whole = cut_and_whole(scenario.job(solver={"tolerance": 1e-11}), client)
    assert_matches_twin(scenario, cut)
    assert by_key(cut) == pytest.approx(by_key(whole), abs=1e-6)
    for table, first in (("markers", "effect"), ("prediction_parts", "open")):
        found, expected = (
            each.table(table).to_pandas().loc[:, first:].select_dtypes("number") for each in (cut, whole)
        )
        np.testing.assert_allclose(found, expected, atol=1e-4)


def _sires_and_their_ancestors(folder):
    """Count those that herds have in common, however they are dealt out."""
    pedigree = Part.open(str(next(folder.glob("bigeval-store/pedigree-*"))))
    sire, dam = (pedigree.read_array(role).tolist() for role in ("sire", "dam"))
    found = set(sire)
    for animal in reversed(range(len(dam))):
        found |= {dam[animal]} if animal in found else set()
    return sum(animal >= 0 for animal in found)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2, 8])
@pytest.mark.parametrize("shape", [{"traits": 2, "maternal": True, "missing": 0.3}, {"test_days": 8}])
def test_herds_stay_together_and_the_rounds_do_not_grow(workers, shape, tmp_path, monkeypatch):
    monkeypatch.undo()
    job = herds(tmp_path, commands.CUT, animals=12_000, herds=64, groups=True, **shape)
    whole = bigeval.run(job)
    with workers_in_this_process(workers) as client:
        cut = bigeval.run(job, client=client)
    assert cut.summary["iterations"] == pytest.approx(whole.summary["iterations"], abs=1)
    np.testing.assert_allclose(cut.animals["ebv"], whole.animals["ebv"], atol=1e-4)
    part = Part.open(str(next(tmp_path.glob("bigeval-store/partition-*"))))
    shared, *own = part.facts["sizes"]["animals"]
    assert shared <= 1.2 * _sires_and_their_ancestors(tmp_path) and max(own) < 1.25 * np.mean(own)
    assert np.mean(part.read_array("fixed") < 0) < 0.2


def test_classes_that_are_iterated_on(client, monkeypatch):
    for name in ("_ALWAYS_ABSORBED", "_PER_EQUATION"):
        monkeypatch.setattr(absorption, name, 0)
    terms = [GROUP, Term("fixed", ("litter",)), Term("fixed", ("herd",)), ANIMAL]
    scenario = make_scenario({"y": terms, "z": terms}, group_by=["born"])
    assert_matches_twin(scenario, cut_and_whole(scenario.job(solver=TIGHT), client)[0])


def test_a_column_that_is_fixed_for_one_trait_and_random_for_another(client):
    scenario = make_scenario({"y": [Term("fixed", ("litter",)), ANIMAL], "z": [SEX, Term("iid", ("litter",))]})
    assert_matches_twin(scenario, cut_and_whole(scenario.job(solver=TIGHT), client)[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:NOT CONVERGED. REML")
def test_analyses_give_what_they_give_in_one_process(client):
    scenario = make_scenario({"y": [GROUP, SEX, ANIMAL, PERMANENT]}, group_by=["born"])
    sections = {"reliability": {"samples": 16, "animals": ["A40"]}, "connectedness": {"group": "herd:year"}}
    sections |= {"reml": {"method": "monte-carlo", "samples": 8, "max_rounds": 1}, "solver": {"method": "iterative"}}
    cut, whole = cut_and_whole(scenario.job(**sections), client)
    assert cut.summary["minus_2_log_l"] == pytest.approx(whole.summary["minus_2_log_l"], abs=1e-2)
    np.testing.assert_allclose(cut.summary["variances"]["genetic"], whole.summary["variances"]["genetic"], rtol=1e-3)
    np.testing.assert_allclose(cut.animals["pev"], whole.animals["pev"], rtol=2e-3)
    np.testing.assert_allclose(cut.connectedness["pevd"], whole.connectedness["pevd"], rtol=2e-3)


@pytest.mark.slow
def test_samples_are_cut_where_no_worker_holds_the_whole(tmp_path, monkeypatch):
    monkeypatch.undo()
    job = herds(tmp_path, "[reliability]\nsamples = 4\n", animals=20_000)
    whole, mapped = bigeval.run(job, out=tmp_path / "whole"), []
    monkeypatch.setattr("bigeval.pipeline.placement.pays", lambda *_: True)
    monkeypatch.setattr(Workers, "map", lambda *_: mapped.append(True))
    monkeypatch.setattr(Runner, "_workers_hold", lambda *_: False)
    with workers_in_this_process(2) as client:
        cut = bigeval.run(job, client=client)
    assert cut.summary["counts"]["shards"] == 2 and not mapped
    np.testing.assert_allclose(cut.animals["reliability"], whole.animals["reliability"], atol=1e-3)


@pytest.mark.parametrize("genotyped", [0, 150])
def test_a_warm_start_and_a_base(genotyped, client, tmp_path):
    more = "[base]\nwhere = { year = 2020 }\n" + '[genomic]\nmethod = "markers"\n' * bool(genotyped)
    job = herds(tmp_path, more, traits=2, groups=True, **{"genotyped": genotyped, "markers": 300} if genotyped else {})
    first = bigeval.run(job, out=tmp_path / "first")
    job.write_text(job.read_text().replace("[solver]", '[solver]\nstart_from = "first"') + commands.CUT)
    again = bigeval.run(job, client=client)
    assert again.summary["iterations"] <= 2 < first.summary["iterations"]
    np.testing.assert_allclose(again.animals["ebv"], first.animals["ebv"], atol=1e-4)


def test_the_run_itself_holds_no_vector_of_all_animals(client, tmp_path, monkeypatch):
    job = herds(tmp_path, "[base]\nwhere = { year = 2020 }\n" + commands.CUT, traits=2, genotyped=100, markers=300)
    monkeypatch.setattr(Runner, "loaded", None)
    monkeypatch.setattr(Study, "x", None)
    assert bigeval.run(job, client=client).converged


def test_the_prediction_follows_the_machines_and_their_links(tmp_path):
    with opened_study(herds(tmp_path, traits=4)) as study:
        levels = {"animals": 100_000_000}
        small, large = study.problem, replace(study.problem, design=study.design.resized(levels))
    nodes = {str(at): WorkerFacts(8, 0, f"node {at}") for at in range(16)}
    assert pays(*predicted_seconds(large, 8, nodes))
    assert not pays(*predicted_seconds(small, 8, nodes))
    assert not pays(*predicted_seconds(large, 8, dict(list(nodes.items())[:1])))
    assert not pays(*predicted_seconds(large, 8, nodes, links=Links(1e-3, 1e-7)))
