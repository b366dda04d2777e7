"""The Cholesky factors against dense NumPy, on awkward matrices."""

import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

from bigeval.solvers.cholesky import analyse, factor_dense, numeric, plan, symbolic


def incidence(levels, width=None):
    shape = (len(levels), width or levels.max() + 1)
    return sparse.csr_array((np.ones(len(levels)), (np.arange(len(levels)), levels)), shape=shape)


def normal_equations(rng, *blocks):
    design = sparse.hstack([sparse.csr_array(block) for block in blocks])
    return design.T @ sparse.diags_array(rng.uniform(0.5, 2.0, design.shape[0])) @ design


def cross_classified(rng):
    classes = [incidence(rng.integers(levels, size=1500), levels + 3) for levels in (450, 200, 5)]
    return normal_equations(rng, np.ones((1500, 1)), *classes, rng.normal(size=(1500, 2)))


def nested(rng):
    group = rng.integers(400, size=3000)
    pen = group // 20 * 6 + rng.integers(6, size=3000)
    return normal_equations(rng, incidence(group // 20), incidence(group), incidence(pen), np.ones((3000, 1)))


def wide_border(rng):
    group = rng.integers(500, size=2000)
    covariates = rng.normal(size=(2000, 150)) * (rng.random((2000, 150)) < 0.5)
    return normal_equations(rng, incidence(group), covariates, covariates[:, :3], incidence(group)[:, :40])


def animal_model(rng, animals=900, traits=1):
    cohort = animals // 6
    young = np.arange(cohort, animals)
    previous = (young // cohort - 1) * cohort
    parents = [previous + rng.integers(*ends, size=len(young)) for ends in ((0, cohort // 8), (cohort // 2, cohort))]
    mendelian = incidence(young, animals) - 0.5 * sum(incidence(parent, animals) for parent in parents)
    inverse = 2.0 * mendelian.T @ mendelian + sparse.diags_array(1.0 * (np.arange(animals) < cohort))
    fixed = [incidence(rng.integers(levels, size=animals)) for levels in (animals // 15, 2)]
    data = normal_equations(rng, *fixed, sparse.eye_array(animals))
    prior = sparse.block_diag([sparse.csr_array((data.shape[0] - animals,) * 2), inverse])
    return sparse.kron(data, np.eye(traits) + 0.3, "csr") + sparse.kron(prior, 2 * np.eye(traits) - 0.4, "csr")


def three_traits(rng):
    return animal_model(rng, 420, traits=3)


def disconnected(rng):
    repeated = [rng.normal(size=(320, size))[:, np.arange(size) * 9 // 10] for size in (300, 290)]
    first, second = (normal_equations(rng, design) for design in repeated)
    return sparse.block_diag([first, sparse.csr_array((5, 5)), animal_model(rng, 300), second])


def grid(rng):
    path = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(9, 10))
    line = path.T @ path
    return sparse.kronsum(sparse.kronsum(line, line), line)


def diagonal(rng):
    return sparse.diags_array(rng.integers(3, size=500) * 1.5)


def empty(rng):
    return sparse.csr_array((450, 450))


def full(rng):
    return normal_equations(rng, rng.normal(size=(500, 410)))


MATRICES = [
    cross_classified,
    nested,
    wide_border,
    animal_model,
    three_traits,
    disconnected,
    grid,
    diagonal,
    empty,
    full,
]


def lower_of(matrix):
    return sparse.csc_array(sparse.tril(matrix))


def factor_of(matrix):
    lower = lower_of(matrix)
    return analyse(lower).factor(lower)


def check(factor, matrix, rng):
    """The kept equations are as many as the rank, and are solved as NumPy solves them."""
    kept = ~factor.dependent
    assert kept.sum() == np.linalg.matrix_rank(matrix, hermitian=True)
    reduced = matrix[np.ix_(kept, kept)]
    rhs = rng.normal(size=(3, len(matrix)))
    expected = np.zeros_like(rhs)
    expected[:, kept] = np.linalg.solve(reduced, rhs[:, kept].T).T
    before = rhs.copy()
    accuracy = {"rtol": 0, "atol": 1e-8 * np.abs(expected).max()}
    np.testing.assert_allclose(factor.solve(rhs), expected, **accuracy)
    np.testing.assert_allclose(factor.solve(np.asfortranarray(rhs)), expected, **accuracy)
    np.testing.assert_allclose(factor.solve(rhs[1]), expected[1], **accuracy)
    np.testing.assert_allclose(factor.solve(np.tile(rhs, (8, 1))), np.tile(expected, (8, 1)), **accuracy)
    assert not factor.solve(rhs)[:, ~kept].any()
    assert np.array_equal(rhs, before)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(reduced)[1], abs=1e-7)

    inverse = np.zeros_like(matrix)
    inverse[np.ix_(kept, kept)] = np.linalg.inv(reduced)
    selected, (rows, columns) = factor.selected_inverse(), np.nonzero(matrix)
    accuracy = {"rtol": 0, "atol": 1e-8 * np.abs(inverse).max()}
    np.testing.assert_allclose(selected.diagonal(), inverse.diagonal(), **accuracy)
    np.testing.assert_allclose(selected.at(rows, columns), inverse[rows, columns], **accuracy)
    assert not selected.diagonal()[~kept].any()
    assert not selected.at(np.flatnonzero(~kept)[:, None], np.arange(len(matrix))).any()
    np.testing.assert_allclose(factor.solve(rhs), expected, rtol=0, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("build", MATRICES)
def test_sparse_factor_matches_numpy(build):
    rng = np.random.default_rng(1)
    matrix = build(rng)
    factor = factor_of(matrix)
    assert factor.columns is not None
    check(factor, matrix.toarray(), rng)


def test_dependent_pivots_are_met_in_columns_fronts_and_core(monkeypatch):
    fronts = []
    original = numeric._Elimination.eliminate_front

    def record(self, first, last, rows):
        fronts.extend(range(first, last))
        original(self, first, last, rows)

    monkeypatch.setattr(numeric._Elimination, "eliminate_front", record)
    factor = factor_of(disconnected(np.random.default_rng(1)))
    dropped = factor.dependent[factor.order]
    assert dropped[: fronts[0]].any() and dropped[fronts].any() and dropped[-len(factor.core) :].any()


def test_random_patterns_have_exact_counts_and_solutions(monkeypatch):
    monkeypatch.setattr(plan, "LARGEST_DENSE", 0)
    rng = np.random.default_rng(2)
    for _ in range(150):
        size = rng.integers(1, 90)
        links = np.tril(rng.random((size, size)) < rng.uniform(0, 0.5) ** 2, -1) * -rng.uniform(1, 2, (size, size))
        matrix = links + links.T
        matrix += np.diag(0.5 - matrix.sum(axis=0))
        lower = lower_of(matrix)
        planned = analyse(lower)
        factor = planned.factor(lower)
        check(factor, matrix, rng)
        # With no positive entry off the diagonal, nothing cancels.
        counts = np.count_nonzero(np.linalg.cholesky(matrix[np.ix_(factor.order, factor.order)]), axis=0)
        assert (planned.nonzeros, planned.flops) == (counts.sum(), (counts**2).sum())


@pytest.mark.parametrize("build", [cross_classified, wide_border, three_traits, disconnected])
def test_scaling_changes_nothing(build):
    rng = np.random.default_rng(3)
    matrix = build(rng)
    scale = 10.0 ** rng.uniform(-12, 12, matrix.shape[0])
    scaled = sparse.diags_array(scale) @ matrix @ sparse.diags_array(scale)
    rhs = rng.normal(size=len(scale))
    for factorise in (factor_of, lambda matrix: factor_dense(matrix.toarray())):
        plain, factor = factorise(matrix), factorise(scaled)
        assert np.array_equal(factor.dependent, plain.dependent)
        expected = plain.solve(rhs)
        np.testing.assert_allclose(factor.solve(rhs * scale) * scale, expected, atol=1e-8 * abs(expected).max())
        shift = 2 * np.log(scale[~plain.dependent]).sum()
        assert factor.log_determinant == pytest.approx(plain.log_determinant + shift, abs=1e-6)


@pytest.mark.parametrize("build", [cross_classified, three_traits, grid, lambda rng: animal_model(rng, 12000)])
def test_fill_is_close_to_that_of_suitesparse_amd(build, monkeypatch):
    cvxopt, amd = pytest.importorskip("cvxopt"), pytest.importorskip("cvxopt.amd")
    lower = lower_of(build(np.random.default_rng(9)))
    ours = analyse(lower).nonzeros
    entries = lower.tocoo()
    order = amd.order(cvxopt.spmatrix(1.0, entries.row.tolist(), entries.col.tolist(), lower.shape))
    monkeypatch.setattr(symbolic, "_fill_reducing_order", lambda *_: np.array(list(order), dtype=np.uint32))
    assert ours <= 1.1 * analyse(lower).nonzeros


def test_compacting_the_quotient_graph_leaves_the_order_unchanged(monkeypatch):
    original = symbolic.minimum_degree

    def with_ample_room(starts, neighbours, weight, order, lists, *scratch):
        ample = np.zeros(100 * len(lists), dtype=lists.dtype)
        original(starts, neighbours, weight, order, ample, *scratch)
        assert ample[len(lists) :].any(), "the usual room would not have run out"

    rng = np.random.default_rng(10)
    matrix = normal_equations(rng, *(incidence(rng.integers(3000, size=12000)) for _ in range(2)))
    compacted = analyse(lower_of(matrix))._structure.order
    monkeypatch.setattr(symbolic, "minimum_degree", with_ample_room)
    assert np.array_equal(analyse(lower_of(matrix))._structure.order, compacted)


def test_a_plan_serves_new_values_and_counts_explicit_zeros():
    rng = np.random.default_rng(4)
    matrix = animal_model(rng)
    lower = lower_of(matrix)
    zeros = lower.copy()
    zeros.data[:] = 0.0
    planned = analyse(zeros)
    first = planned.factor(lower)
    assert planned.factor(zeros).dependent.all()
    check(planned.factor(lower * 3.0), 3.0 * matrix.toarray(), rng)
    check(first, matrix.toarray(), rng)


def test_unsorted_and_repeated_entries_are_summed():
    rng = np.random.default_rng(5)
    matrix = nested(rng)
    lower = lower_of(matrix)
    columns = np.repeat(np.arange(lower.shape[0]), np.diff(lower.indptr))
    shuffled = np.lexsort((rng.random(2 * lower.nnz), np.tile(columns, 2))) % lower.nnz
    untidy = sparse.csc_array((lower.data[shuffled] / 2, lower.indices[shuffled], 2 * lower.indptr), lower.shape)
    check(analyse(untidy).factor(untidy), matrix.toarray(), rng)
    assert untidy.nnz == 2 * lower.nnz


def test_rounding_does_not_build_up_over_many_groups():
    records = np.arange(600_000)
    design = sparse.hstack([incidence(records // 3), incidence(records % 3)])
    lower = lower_of(design.T @ design)
    assert analyse(lower).factor(lower, tolerance=1e-13).dependent.sum() == 1


def test_dense_factor_drops_the_last_of_each_dependent_set():
    rng = np.random.default_rng(6)
    design = rng.normal(size=(1200, 900))
    dependent = [0, 47, 48, 49, 383, 384, 600, 899]
    for column in dependent:
        design[:, column] = design[:, :column] @ rng.normal(size=column) / 30
    matrix = design.T @ design
    before = matrix.copy()
    factor = factor_dense(matrix)
    assert np.flatnonzero(factor.dependent).tolist() == dependent
    assert np.array_equal(matrix, before)
    check(factor, matrix, rng)


def test_scale_replaces_the_diagonal_in_the_test():
    matrix = np.diag([1e-12, 1e-12, 1.0])
    assert not factor_dense(matrix).dependent.any()
    assert factor_dense(matrix, scale=np.array([1.0, 1e-12, 0.0])).dependent.tolist() == [True, False, True]


def test_no_equations_and_one():
    nothing = factor_of(sparse.csc_array((0, 0)))
    assert nothing.solve(np.zeros(0)).shape == (0,) and nothing.solve(np.zeros((2, 0))).shape == (2, 0)
    assert nothing.log_determinant == 0.0
    assert nothing.selected_inverse().diagonal().shape == (0,)
    assert factor_of(np.array([[4.0]])).solve(np.array([[2.0], [4.0]])).tolist() == [[0.5], [1.0]]
    assert factor_of(np.array([[0.0]])).solve(np.array([2.0])).tolist() == [0.0]


def test_small_matrices_keep_their_order_and_do_not_load_numba():
    script = """
import sys, numpy as np, scipy.sparse, bigeval.solvers.cholesky
lower = scipy.sparse.csc_array(np.tri(400))
factor = bigeval.solvers.cholesky.analyse(lower).factor(lower)
assert factor.solve(np.ones(400)).tolist() == [1] + [0] * 399
assert factor.selected_inverse().at([0, 1], 0).tolist() == [1, 0]
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_threads_share_a_factor():
    rng = np.random.default_rng(7)
    factor = factor_of(animal_model(rng))
    rhs = rng.normal(size=(64, len(factor.dependent)))
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(factor.solve, rhs)), [factor.solve(row) for row in rhs])


@pytest.mark.parametrize("build", [wide_border, diagonal, lambda rng: animal_model(rng, 6000)])
def test_predicted_memory_covers_the_peak(build):
    lower = lower_of(build(np.random.default_rng(8)))
    planned = analyse(lower)
    planned.factor(lower)
    tracemalloc.start()
    factor = planned.factor(lower)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert factor.nbytes <= peak <= planned.bytes_needed <= 1.2 * peak + 2**18
    factor.selected_inverse()
    tracemalloc.start()
    factor.selected_inverse()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= planned.inverse_bytes <= 1.2 * peak + 2**19


def test_the_inverse_agrees_with_solves_across_padded_fronts():
    matrix = sparse.csr_array(animal_model(np.random.default_rng(13), 6000, traits=2))
    factor = factor_of(matrix)
    selected = factor.selected_inverse()
    # Each kept row of C, times the same column of its inverse, is 1.
    entries = matrix.tocoo()
    products = np.bincount(entries.row, entries.data * selected.at(entries.row, entries.col))
    np.testing.assert_allclose(products, ~factor.dependent, atol=1e-8)
    chosen = factor.order[::97]
    solved = factor.solve(sparse.eye_array(matrix.shape[0], format="csr")[chosen].toarray())
    np.testing.assert_allclose(selected.diagonal()[chosen], solved[np.arange(len(chosen)), chosen], atol=1e-9)


def test_the_inverse_is_right_or_refused_for_every_element():
    matrix = animal_model(np.random.default_rng(11), 420) + sparse.eye_array(450)
    selected, inverse = factor_of(matrix).selected_inverse(), np.linalg.inv(matrix.toarray())
    refused = 0
    for row, column in np.random.default_rng(12).integers(450, size=(2000, 2)):
        try:
            assert selected.at(row, column) == pytest.approx(inverse[row, column], abs=1e-12)
        except LookupError:
            refused += 1
    assert 0 < refused < 2000
    assert selected.at([], []).shape == (0,)
    for outside in (-1, 450, 0.5):
        with pytest.raises(IndexError):
            selected.at([outside], [0])


@pytest.mark.parametrize("size", [3, 500])
def test_bad_input_is_refused(size):
    lower = lower_of(sparse.eye_array(size) + 0.1 * sparse.eye_array(size, k=-1))
    planned = analyse(lower)
    with pytest.raises(ValueError, match="above the diagonal"):
        analyse(lower.T)
    with pytest.raises(ValueError, match="square"):
        analyse(lower[:, :2])
    with pytest.raises(ValueError, match="pattern"):
        planned.factor(lower_of(sparse.eye_array(size)))
    with pytest.raises(ValueError, match="NaN"):
        planned.factor(lower * np.nan)
    with pytest.raises(ValueError, match="right-hand side"):
        planned.factor(lower).solve(np.ones((size, 2)))
