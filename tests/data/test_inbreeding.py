import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import matrix_power

from bigeval.data.ingest import inbreeding as module
from bigeval.data.ingest.inbreeding import inbreeding, mendelian_variance

# Settings that send a small pedigree down each of the paths that large ones take.
ROUTES = {
    "sires": {"_DEEP": 10**9},
    "threads": {"_DEEP": 10**9, "_LANES": 2, "_BATCHES_WORTH_SHARING": 2},
    "turns": {"_DEEP": 10**9, "_SMALLEST_BUDGET": 0, "_BYTES_PER_ANIMAL": 0},
    "window": {"_DEEP": 0},
    "window if it fits": {"_DEEP": 0, "_SMALLEST_BUDGET": 0},
}


def tabular(sire, dam, dam_share=0.5):
    matrix = np.zeros((len(sire) + 1, len(sire) + 1))  # the last row is the unknown parent's
    for animal, (s, d) in enumerate(zip(np.maximum(sire, -1), np.maximum(dam, -1), strict=True)):
        matrix[animal, :animal] = 0.5 * matrix[s, :animal] + dam_share * matrix[d, :animal]
        matrix[:animal, animal] = matrix[animal, :animal]
        matrix[animal, animal] = 1 + dam_share * matrix[s, d]
    return matrix[:-1, :-1]


@st.composite
def pedigrees(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = draw(st.sampled_from([0, 1, 2, 5, 30, 200, 600]))
    reach = draw(st.sampled_from([2, 10, 100, 600]))
    sire, dam = np.arange(size) - rng.integers(1, reach + 1, (2, size))
    sire -= sire % draw(st.sampled_from([1, 3, 20]))
    dam = np.where(rng.random(size) < draw(st.sampled_from([0, 0.1, 0.8])), sire, dam)
    for animal in np.flatnonzero(rng.random(size) < draw(st.sampled_from([0, 0.5]))):
        if animal:
            sire[animal], dam[animal] = sire[animal - 1], dam[animal - 1]
    for parent in (sire, dam):
        parent[rng.random(size) < draw(st.sampled_from([0, 0.05, 0.4]))] = -7
    return sire.astype(np.int32), dam.astype(np.int32)


def random_mating(generations, size, sires):
    rng = np.random.default_rng(1)
    previous = (np.arange(generations * size) // size - 1) * size
    sire = previous + rng.integers(0, sires, len(previous))
    dam = previous + rng.integers(size // 2, size, len(previous))
    return sire.astype(np.int32), dam.astype(np.int32)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dam_share", [0.5, 0.25])
@given(pedigree=pedigrees())
def test_agrees_with_the_tabular_method(route, dam_share, pedigree):
    expected = tabular(*pedigree, dam_share).diagonal() - 1
    with mock.patch.multiple(module, **ROUTES[route]):
        whole = inbreeding(*pedigree, dam_share=dam_share, threads=3)
        extended = inbreeding(*pedigree, expected[: len(expected) // 2], dam_share=dam_share)
    np.testing.assert_allclose(whole, expected, rtol=0, atol=1e-13)
    np.testing.assert_allclose(extended, expected, rtol=0, atol=1e-13)


@given(pedigree=pedigrees(), dam_share=st.sampled_from([0.5, 0.25]))
def test_mendelian_variances_factor_the_relationship_matrix(pedigree, dam_share):
    sire, dam = pedigree
    step = np.eye(len(sire))
    for parent, share in ((sire, 0.5), (dam, dam_share)):
        step[np.flatnonzero(parent >= 0), parent[parent >= 0]] -= share
    variances = mendelian_variance(sire, dam, inbreeding(sire, dam, dam_share=dam_share), dam_share)
    assert (variances >= 0).all()
    np.testing.assert_allclose(step @ tabular(sire, dam, dam_share) @ step.T, np.diag(variances), atol=1e-12)


def test_threads_do_not_change_a_bit():
    pedigree = random_mating(40, 1000, 200)
    alone = inbreeding(*pedigree)
    assert alone.max() > 0
    for threads in (2, 7):
        np.testing.assert_array_equal(inbreeding(*pedigree, threads=threads), alone)
    with mock.patch.multiple(module, **ROUTES["turns"]):
        np.testing.assert_array_equal(inbreeding(*pedigree), alone)


def test_a_wide_pedigree_agrees_with_sums_over_ancestors():
    sire, dam = random_mating(6, 10_000, 4000)
    coefficients = inbreeding(sire, dam, threads=2)
    born = np.flatnonzero(sire >= 0)
    places = (np.tile(born, 2), np.concatenate([sire[born], dam[born]]))
    parent_average = sparse.csr_array((np.full(2 * len(born), 0.5), places), shape=(len(sire), len(sire)))
    shares = sum(matrix_power(parent_average, steps) for steps in range(6))
    diagonal = shares.power(2) @ mendelian_variance(sire, dam, coefficients)
    np.testing.assert_allclose(coefficients, diagonal - 1, atol=1e-13)


def test_a_deep_chain_of_selfing():
    parent = np.arange(-1, 100_000, dtype=np.int32)
    np.testing.assert_allclose(inbreeding(parent, parent), 1 - 0.5 ** np.arange(len(parent)), atol=1e-15)


def test_a_deep_chain_of_full_sib_matings():
    sire = (np.arange(200_000, dtype=np.int32) // 2 - 1) * 2
    coefficients = inbreeding(sire, sire + 1)
    np.testing.assert_allclose(coefficients[:12:2], [0, 0, 0.25, 0.375, 0.5, 0.59375])
    assert coefficients[-1] == pytest.approx(1, abs=1e-12)


def test_a_deep_chain_of_outcrosses_with_the_founders_listed_first():
    depth = 100_000
    sire = np.concatenate([np.full(depth, -1), np.arange(depth - 1, 2 * depth - 2)]).astype(np.int32)
    dam = np.concatenate([np.full(depth, -1), np.arange(depth - 1)]).astype(np.int32)
    assert not inbreeding(sire, dam).any()


def test_a_maternal_line_longer_than_the_part_that_is_summed():
    sire, dam = np.zeros(300, np.int32), np.arange(-1, 299, dtype=np.int32)
    sire[:2], dam[:2] = -1, -1
    with mock.patch.multiple(module, **ROUTES["sires"]):
        np.testing.assert_allclose(inbreeding(sire, dam), tabular(sire, dam).diagonal() - 1, atol=1e-15)


@pytest.mark.parametrize("sires", [500, 25_000])
def test_memory_is_bounded_whatever_the_threads(sires):
    pedigree = random_mating(4, 50_000, sires)
    inbreeding(*random_mating(3, 10, 2))
    tracemalloc.start()
    with mock.patch.object(module, "_SMALLEST_BUDGET", 0):
        inbreeding(*pedigree, threads=16)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 50 * len(pedigree[0])


def test_a_parent_after_its_progeny_is_refused():
    with pytest.raises(ValueError, match="animal 1"):
        inbreeding(np.array([-1, 2, -1], np.int32), np.full(3, -1, np.int32))
