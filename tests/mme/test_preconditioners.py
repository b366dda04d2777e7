"""Coarse levels change the rounds, and not the answer."""

import tracemalloc

import numpy as np
import pytest

import bigeval
from bigeval.kernels import lanes
from bigeval.mme import one_trait
from bigeval.mme.preconditioners import contemporaries
from bigeval.mme.refinement import solve_in_lanes
from tests.commands import herds
from tests.engines import opened_study
from tests.inference.test_lanes import assert_solved, right_hand_sides
from tests.mme.test_against_dense import TIGHT, assert_matches_twin
from tests.scenarios import AGE, ANIMAL, ANIMAL_CURVE, CURVE, GROUP, MATERNAL, PERMANENT_CURVE, make_scenario


def test_contemporaries_save_rounds_in_a_test_day_model(tmp_path, monkeypatch):
    job, solutions = herds(tmp_path, animals=6000, test_days=10), []
    for fewest in (contemporaries._FEWEST_RECORDS, 99):
        monkeypatch.setattr(contemporaries, "_FEWEST_RECORDS", fewest)
        with opened_study(job) as study:
            equations = study.equations()
            solutions.append(equations.solve())
            b = right_hand_sides(equations, 3)
            assert_solved(equations, b, solve_in_lanes(equations, b, None, 1e-7, lanes.WIDE), 1e-7)
    assert solutions[0].iterations < 0.75 * solutions[1].iterations
    np.testing.assert_allclose(solutions[0].x, solutions[1].x, atol=1e-3)


def test_the_relationships_of_clusters_are_made_in_pieces(tmp_path, monkeypatch):
    with opened_study(herds(tmp_path, animals=20_000, records=4, groups=True)) as study:
        operator = study.equations()
        clusters, found, peaks = contemporaries._clusters(operator), [], []
        for smallest in (1 << 20, 100):
            monkeypatch.setattr(contemporaries, "_SMALLEST_PIECE", smallest)
            tracemalloc.start()
            found.append(contemporaries._relationships(operator.priors[0], *clusters)[0])
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    np.testing.assert_allclose(found[1].toarray(), found[0].toarray(), atol=1e-9)
    assert peaks[1] < 30 * 20_000 < peaks[0]


@pytest.mark.parametrize("options", [{}, {"group_by": ["born"]}, {"selfing": True}])
def test_many_records_an_animal(options):
    traits = {"a": [GROUP, CURVE, ANIMAL_CURVE, PERMANENT_CURVE], "b": [GROUP, ANIMAL]}
    scenario = make_scenario(traits, animals=40, records=400, **options)
    assert_matches_twin(scenario, bigeval.run(scenario.job(solver=TIGHT | {"method": "iterative"})))


def test_many_rows_of_which_one_an_animal_counts(monkeypatch):
    monkeypatch.setattr("bigeval.mme.reduced.SPECIALISE_FROM", 0)
    scenario = make_scenario({"y": [GROUP, ANIMAL]}, records=400)
    used = {row["id"]: row for row in scenario.records if row["id"]}
    scenario.records = [row if row is used.get(row["id"]) else row | {"y": None} for row in scenario.records]
    assert_matches_twin(scenario, bigeval.run(scenario.job(solver=TIGHT | {"method": "iterative"})))


@pytest.mark.parametrize("is_large", [False, True])
def test_the_information_on_groups_in_lanes_is_that_of_single_columns(is_large, tmp_path, monkeypatch):
    traits = {"a": [GROUP, AGE, ANIMAL, MATERNAL], "b": [GROUP, ANIMAL_CURVE]}
    job, found = make_scenario(traits, weighted=True, group_by=["born"], group_by_parent=True).job(), []
    for _ in range(2):
        with opened_study(job, tmp_path, threads=2) as study:
            found.append(study.equations().dependencies.groups)
        monkeypatch.setattr(one_trait, "_MANY_GROUPS", 0)
        monkeypatch.setattr(one_trait, "SPECIALISE_FROM", 0 if is_large else 10**9)
    for plain, in_lanes in zip(*found, strict=True):
        np.testing.assert_allclose(in_lanes.matrix, plain.matrix, atol=1e-10)
        np.testing.assert_allclose(in_lanes.unabsorbed, plain.unabsorbed)
