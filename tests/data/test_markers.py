import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.genotype_files import dense_z, markers_of, random_copies, z_of

CASES = [(2, 1, 0.0), (7, 5, 0.2), (64, 33, 0.0), (131, 700, 0.1), (8300, 37, 0.02), (8300, 70, 0.0)]


@pytest.mark.parametrize("scale", ["vanraden", "standardized"])
@pytest.mark.parametrize(("animals", "count", "missing"), CASES)
@pytest.mark.parametrize("in_registers", [False, True])
def test_products_equal_the_dense_ones(tmp_path, animals, count, missing, scale, in_registers, monkeypatch):
    monkeypatch.setattr("bigeval.data.genotypes.products._IN_REGISTERS", in_registers)
    copies = random_copies(animals, animals, count, missing)
    copies[:, 2:3], copies[:, 3:4] = 2, 1
    markers, z = markers_of(copies, tmp_path, scale, threads=2, memory=animals * 80), dense_z(copies, scale)
    random = np.random.default_rng(1)
    for columns in [(), (1,), (2,), (3,), (9,)]:
        effects, values = random.normal(size=(count, *columns)), random.normal(size=(animals, *columns))
        assert_allclose(markers.times(effects), z @ effects, atol=1e-12)
        assert_allclose(markers.transposed_times(values), z.T @ values, atol=1e-12)
    rows = random.integers(animals, size=5)
    some = np.arange(animals)[-150:]
    assert_allclose(markers.gram() if animals < 150 else markers.gram(some), z[some] @ z[some].T, atol=1e-13)
    assert_allclose(markers.gram(rows), z[rows] @ z[rows].T, atol=1e-13)
    assert_allclose(markers.diagonal(), (z * z).sum(axis=1), atol=1e-13)
    assert_allclose(markers.column_squares, (z * z).sum(axis=0), atol=1e-12)
    assert_allclose(z_of(markers)[rows], z[rows], atol=1e-14)
    assert_allclose(markers.frequency, np.nanmean(copies, axis=0) / 2)


def test_many_threads_take_no_more_memory_for_many_columns(tmp_path):
    copies = random_copies(4, 1500, 4100, 0.0)
    markers, z = markers_of(copies, tmp_path, threads=16, memory=1 << 30), dense_z(copies)
    effects = np.random.default_rng(3).normal(size=(4100, 203))
    assert_allclose(markers.times(effects), z @ effects, atol=1e-11)
    tracemalloc.start()
    try:
        product = markers.times(effects)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert markers.centred.chunk_count >= 15 and peak < 5 * product.nbytes


@pytest.mark.parametrize("columns", [1, 6])
def test_shards_add_up_and_threads_do_not_interfere(tmp_path, columns):
    copies = random_copies(3, 50, 1000, 0.05)
    markers, z = markers_of(copies, tmp_path, threads=2, memory=4000), dense_z(copies)
    values = np.random.default_rng(2).normal(size=(50, columns))

    with ThreadPoolExecutor(3) as pool:
        parts = list(pool.map(lambda _: markers.times(markers.transposed_times(values)), range(8)))
    assert markers.centred.chunk_count > 2
    assert 0 < markers.centred.resident_bytes <= 4000
    assert_allclose(sum(parts), 8 * z @ z.T @ values, atol=1e-11)
