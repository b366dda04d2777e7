"""Random parameter files against the equations that BLUPF90's rules give."""

import numpy as np
import pytest

import bigeval
from tests.blupf90_files import random_analysis, read_solutions, run

TYPES = ["diagonal", "add_animal", "add_sire", "add_an_upg", "add_an_upginb", "user_file", "user_file_i"]
SHAPES = ["single", "maternal", "regression", "shared"]
CASES = [(seed, *case) for seed, case in enumerate((kind, shape) for kind in TYPES for shape in SHAPES)]


@pytest.mark.parametrize(("seed", "kind", "shape"), CASES)
def test_solutions_solve_blupf90s_equations(tmp_path, seed, kind, shape):
    analysis = random_analysis(seed, kind, shape)
    analysis.save(tmp_path, "solv_method FSPAK", "residual")
    run(tmp_path, "par")
    solutions = read_solutions(tmp_path / "solutions")
    assert list(solutions) == analysis.keys()
    x, (lhs, rhs) = np.array(list(solutions.values())), analysis.equations()
    np.testing.assert_allclose(lhs @ x, rhs, atol=1e-5)

    observed = analysis.data[:, : analysis.traits]
    fitted = np.array([analysis.incidence(record) @ x for record in analysis.data]) * (observed != 0)
    written = np.loadtxt(tmp_path / "yhat_residual")
    np.testing.assert_allclose(written, np.hstack([fitted, observed - fitted]), atol=1e-6)


@pytest.mark.parametrize(("seed", "kind", "shape"), CASES[::3])
def test_standard_errors_are_those_of_the_inverse(tmp_path, seed, kind, shape):
    analysis = random_analysis(100 + seed, kind, shape)
    analysis.save(tmp_path, "sol se")
    run(tmp_path, "par")
    errors = np.array(list(read_solutions(tmp_path / "solutions", 4).values()))
    lhs, _ = analysis.equations()
    inverse = np.linalg.pinv(lhs, 1e-11, hermitian=True)
    estimable = np.isclose((inverse @ lhs).diagonal(), 1) | (lhs.diagonal() == 0)
    np.testing.assert_allclose(errors[estimable], np.sqrt(abs(inverse.diagonal()))[estimable], atol=1e-6)


@pytest.mark.parametrize("kind", ["add_animal", "add_sire", "add_an_upginb"])
def test_a_converted_job_gives_the_same_breeding_values(tmp_path, kind):
    analysis = random_analysis(7, kind, "maternal")
    analysis.save(tmp_path)
    assert run(tmp_path, "par", "--to-toml").stdout == (tmp_path / "par.toml").read_text()
    assert not (tmp_path / "solutions").exists()
    rows = bigeval.run(tmp_path / "par.toml").animals.to_pylist()
    run(tmp_path, "par")
    solutions = read_solutions(tmp_path / "solutions")
    effects = dict(zip(["animal", "maternal"], analysis.groups[0][0], strict=True))
    assert {row["term"] for row in rows} == effects.keys()
    for row in rows:
        key = int(row["trait"].removeprefix("trait")), effects[row["term"]], int(row["animal"])
        assert row["ebv"] == pytest.approx(solutions[key], abs=1e-8)
    assert "par.toml exists" in run(tmp_path, "par", "--to-toml", status=2).stderr
