"""Many solves in lanes: as right as single ones, independent of their neighbours, and vectorised."""

import re
from dataclasses import replace

import numba
import numpy as np
import pytest

from bigeval.analyses.reml import monte_carlo
from bigeval.inference.draws import draw
from bigeval.inference.log_determinant import log_determinant_samples
from bigeval.inference.solve_many import Solve
from bigeval.kernels import lanes, pedigree
from bigeval.mme import absorption, reduced
from bigeval.mme.layout import Layout, unpacked
from bigeval.mme.refinement import solve_in_lanes, solve_lanes
from tests.commands import herds
from tests.engines import opened_study
from tests.scenarios import random_scenario


def right_hand_sides(equations, count=19):
    """Of very different scales, and some sparse or zero."""
    rng = np.random.default_rng(0)
    b = rng.normal(size=(count, equations.size)) / np.where(equations.scale > 0, equations.scale, np.inf)
    b[1::3, : -equations.size // 4] = 0.0
    return b * np.resize([1, 1e40, 0, 1e-40, 1], count)[:, None]


def assert_solved(equations, b, found, tolerance):
    x, r = found.x.copy(), np.empty(b.shape)
    assert found.converged and not found.x[:, equations.dropped()].any()
    assert (equations.residual_norms(list(b), list(x), list(r)) <= 1.05 * tolerance * equations.norms(list(b))).all()
    assert (abs(x - found.x) <= 30 * tolerance * abs(x).max(axis=1, keepdims=True)).all()


@pytest.mark.parametrize("seed", range(24))
def test_random_models(seed, tmp_path, monkeypatch):
    if seed % 3 == 0:
        monkeypatch.setattr(absorption, "_ALWAYS_ABSORBED", 0)
        monkeypatch.setattr(absorption, "_PER_EQUATION", 0)
    with opened_study(random_scenario(seed).job(solver={"method": "iterative"}), tmp_path) as study:
        equations, tolerance = study.equations(), [1e-3, 1e-7, 1e-11, 1e-5][seed % 4]
        b = right_hand_sides(equations)
        assert_solved(equations, b, solve_in_lanes(equations, b, None, tolerance, lanes.WIDE), tolerance)


@pytest.mark.parametrize("model", [{}, {"traits": 2, "missing": 0.3, "maternal": True}], ids=["reduced", "maternal"])
def test_a_solution_does_not_depend_on_the_other_lanes_or_on_threads(model, tmp_path, monkeypatch):
    monkeypatch.setattr(reduced, "SPECIALISE_FROM", 0)
    monkeypatch.setattr("bigeval.runtime.threads._SMALLEST_PIECE", 8)
    job, found = herds(tmp_path, groups=True, **model), []
    for threads, dtype, order in ((1, lanes.WIDE, 1), (3, lanes.NARROW, -1)):
        with opened_study(job, threads=threads) as study:
            b = right_hand_sides(study.equations())[::order].copy()
            solution = solve_in_lanes(study.equations(), b, None, 1e-4, dtype)
            assert_solved(study.equations(), b, solution, 1e-4)
            found.append(solution.x[::order])
    assert (abs(found[0] - found[1]) <= 1e-6 * abs(found[0]).max(axis=1, keepdims=True)).all()


@pytest.mark.parametrize("model", [{}, {"traits": 2, "missing": 0.3, "maternal": True}], ids=["single", "maternal"])
def test_lanes_and_plain_vectors_take_turns_on_one_set_of_threads(model, tmp_path, monkeypatch):
    """As in a job whose memory holds one task at a time, so that the task finds the other threads free."""
    monkeypatch.setattr("bigeval.runtime.threads._SMALLEST_PIECE", 8)
    monkeypatch.setattr("bigeval.data.ingest.records.CHUNK", 64)
    job, found = herds(tmp_path, groups=True, **model), []
    for threads in (1, 3):
        with opened_study(job, threads=threads) as study:
            kinds = lanes.NARROW, lanes.PLAIN, lanes.WIDE, lanes.PLAIN
            found.append([log_determinant_samples(study.equations(), 1, range(1), kind)[0][0] for kind in kinds])
    np.testing.assert_allclose(found, found[0][1], rtol=1e-6)
    np.testing.assert_allclose(found[1][1::2], found[0][1], rtol=1e-9)


def test_a_start_saves_rounds(tmp_path):
    with opened_study(herds(tmp_path, groups=True)) as study:
        equations = study.equations()
        b = right_hand_sides(equations)
        cold = solve_in_lanes(equations, b, None, 1e-4, lanes.WIDE)
        warm = solve_in_lanes(equations, b, 1.001 * cold.x, 1e-4, lanes.WIDE)
        assert_solved(equations, b, warm, 1e-4)
    assert warm.products < cold.products / 2


@pytest.mark.parametrize("genetic", [[[30, 29.99999], [29.99999, 30]], [[3e-45, 0], [0, 30]]], ids=["singular", "tiny"])
def test_double_precision_takes_over_where_single_fails(genetic, tmp_path):
    with opened_study(herds(tmp_path, traits=2)) as study:
        variances = study.problem.variances | {"genetic": np.array(genetic, float)}
        equations = study.runner.equations(replace(study.problem, variances=variances))
        b = np.array([equations.right_hand_side()] * 2)
        found, expected = solve_in_lanes(equations, b, None, 1e-7, lanes.WIDE), equations.solve(b, tolerance=1e-7)
    assert found.converged == expected.converged
    np.testing.assert_allclose(found.x, expected.x, atol=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_draws_and_traces_made_in_lanes_are_those_made_one_by_one(seed, tmp_path):
    with opened_study(random_scenario(seed).job(solver={"method": "iterative"}), tmp_path) as study:
        equations, samples = study.equations(), range(3, 22)
        for packed, rows in zip(draw(equations, 1, samples, lanes.WIDE), draw(equations, 1, samples), strict=True):
            np.testing.assert_allclose(unpacked(packed, 19), rows, atol=1e-5 * abs(rows).max())
        jacobian = {name: np.ones((1, *matrix.shape)) for name, matrix in equations.variances.items()}
        found, expected = (
            monte_carlo._traces(1, jacobian, equations, Layout(19, dtype), Solve(equations, tolerance, 16), samples)
            for dtype, tolerance in ((lanes.WIDE, 2e-5), (lanes.PLAIN, 1e-10))
        )
    np.testing.assert_allclose(found, expected, atol=1e-3 * abs(expected).max())


def test_vectors_in_lanes_fall_back_on_double_precision(tmp_path):
    with opened_study(herds(tmp_path, traits=2)) as study:
        variances = study.problem.variances | {"genetic": np.array([[30, 29.999], [29.999, 30]])}
        equations = study.runner.equations(replace(study.problem, variances=variances))
        b = np.array([equations.right_hand_side()] * 2) * [[1], [-2]]
        packed = Layout(2, lanes.WIDE).pack(b)
        assert not equations.solve(packed, tolerance=2e-5).converged
        found, expected = solve_lanes(equations, packed, None, 2e-5), equations.solve(b, tolerance=1e-9).x
    assert found.converged
    np.testing.assert_allclose(unpacked(found.x, 2), expected, atol=2e-2 * abs(expected).max())


@pytest.mark.parametrize(("unit", "has_lanes"), [(1.0, True), (1e-14, False), (1e14, False)])
def test_tasks_have_lanes_only_at_a_scale_that_single_precision_holds(unit, has_lanes, tmp_path):
    with opened_study(herds(tmp_path)) as study:
        variances = {name: unit * matrix for name, matrix in study.problem.variances.items()}
        equations = study.runner.equations(replace(study.problem, variances=variances))
        assert (Solve(equations, 1e-3, 16).layout(8).dtype == lanes.WIDE) == has_lanes
        assert Solve(equations, 1e-7, 16).layout(8).dtype == lanes.PLAIN


def test_the_generated_code_has_only_vector_arithmetic_on_lanes():
    """A cached kernel cannot be inspected, so its source is compiled anew."""
    fresh = numba.jit(**pedigree.sweep_down.targetoptions)(pedigree.sweep_down.py_func)
    links = np.full(2, -1, np.int32), np.full(2, -1, np.int32), 0.5, np.ones(2)
    fresh(links, np.ones(2, np.float32), lanes.zeros(2, lanes.WIDE), 0, 2)
    operands = re.findall(r"= f(?:add|mul)[a-z ]* (<\d+ x \w+>|float|double) ", fresh.inspect_llvm(fresh.signatures[0]))
    assert set(operands) == {"<16 x float>"}
