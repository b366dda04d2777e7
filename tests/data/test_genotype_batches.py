"""A store imports each file of genotypes once."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bigeval
from bigeval.data import tables
from bigeval.data.genotypes import formats, stored
from bigeval.data.genotypes.markers import Markers
from bigeval.data.ingest import sources
from bigeval.runtime.threads import Threads
from tests.commands import told
from tests.genotype_files import dense_z, imported, random_copies, write_bed, z_of
from tests.scenarios import ANIMAL, GROUP, make_scenario
from tests.twin import by_key


@settings(max_examples=12, deadline=None)
@given(st.integers(0, 999), st.integers(1, 4), st.booleans())
def test_joined_files_equal_one_file(tmp_path_factory, seed, files, side_by_side):
    folder, rng = tmp_path_factory.mktemp("batches"), np.random.default_rng(seed)
    copies = random_copies(seed, 70, 150, 0.03)
    copies[rng.choice(70, 6), :90], copies[:50, rng.choice(150, 9)], copies[:, rng.choice(150, 9)] = np.nan, np.nan, 2
    ids, names = np.array([f"a{at}" for at in range(70)]), np.array([f"m{at}" for at in range(150)])
    for at, some in enumerate(np.array_split(np.arange(copies.shape[side_by_side]), files)):
        rows, columns = (slice(None), some) if side_by_side else (some, slice(None))
        own = copies[rows, columns]
        swapped = (rng.random(own.shape[1]) < 0.3) & (at > 0 and not side_by_side)
        alleles = np.where(swapped, "G A", "A G").tolist()
        write_bed(folder / f"part{at}", np.where(swapped, 2 - own, own), ids[rows], names[columns].tolist(), alleles)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored, "CHUNK_BYTES", 300)
        part, whole = imported(folder / "part*", folder), imported(write_bed(folder / "whole", copies), folder)
    assert stored.quality_table(part).equals(stored.quality_table(whole))
    rows, columns = np.isin(ids, part.labels("animals").to_pylist()), np.isin(names, part.labels("marker").to_pylist())
    assert not rows.all() and not columns.all()
    markers, z = Markers(part, "vanraden", Threads(2), 1000), dense_z(copies[rows][:, columns])
    some, values = rng.integers(len(z), size=9), rng.normal(size=(len(z), 3))
    assert_allclose(z_of(markers), z, atol=1e-13)
    assert_allclose(markers.transposed_times(values), z.T @ values, atol=1e-12)
    assert_allclose(markers.unpacked(slice(7, 101), some), z[some, 7:101].T, atol=1e-13)
    assert_allclose(markers.diagonal(), (z * z).sum(axis=1), atol=1e-13)


@pytest.fixture
def monthly(tmp_path):
    """Return a scenario whose genotypes are in two files, and a function that runs it in one store."""
    scenario = make_scenario({"y": [GROUP, ANIMAL]}).with_genotypes(tmp_path, method="markers")
    expected = by_key(bigeval.run(scenario.job()))
    ids, copies = list(scenario.genotypes), np.array(list(scenario.genotypes.values()))
    (tmp_path / "calls").mkdir()
    scenario.genotype_file = str(tmp_path / "calls")

    def run(month=None):
        if month is not None:
            rows = (slice(15), slice(15, None))[month]
            write_bed(tmp_path / "calls" / f"month{month}", copies[rows], ids[rows])
        return bigeval.run(scenario.job(), store=tmp_path / "store")

    return scenario, run, expected


def test_a_new_month_reads_only_its_own_file(monthly, tmp_path, monkeypatch):
    scenario, run, expected = monthly
    monkeypatch.setattr(sources, "_SETTLED", -1)
    scenario.pedigree.append(("unborn", None, None, "2002"))
    run(0)
    scenario.pedigree.pop()
    touched, opened, fingerprint = set(), formats.opened, tables.fingerprint
    monkeypatch.setattr(formats, "opened", lambda file, *rest: touched.add(file.stem) or opened(file, *rest))
    monkeypatch.setattr(
        tables, "fingerprint", lambda file: touched.add(getattr(file, "stem", None)) or fingerprint(file)
    )
    assert by_key(run(1)) == pytest.approx(expected, abs=1e-6)
    assert touched - {None} == {"month1"}
    assert [len(list((tmp_path / "store").glob(f"{kind}-*"))) for kind in ("calls", "genotypes")] == [2, 1]


def test_an_earlier_file_that_changes_or_goes_is_noticed(monthly, tmp_path, monkeypatch):
    _, run, expected = monthly
    monkeypatch.setattr(sources, "_SETTLED", -1)
    run(0), run(1)
    bed = tmp_path / "calls" / "month0.bed"
    content, before = bytearray(bed.read_bytes()), bed.stat()
    content[3] ^= 0xFF
    bed.write_bytes(content)
    os.utime(bed, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert by_key(run()) != pytest.approx(expected, abs=1e-6)
    for file in bed.parent.glob("month0.*"):
        file.unlink()
    assert run().summary["counts"]["genotyped_animals"] == 10
    assert len(list((tmp_path / "store").glob("calls-*"))) == 1


def test_damaged_calls_are_imported_again(monthly, tmp_path):
    _, run, expected = monthly
    run(0), run(1)
    next((tmp_path / "store").glob("calls-*/arrays.zarr/calls/c/0")).write_bytes(b"lost")
    results = run()
    assert told(results, "store-damaged") and by_key(results) == pytest.approx(expected, abs=1e-6)


def test_tables_share_one_coding(tmp_path):
    (tmp_path / "first.csv").write_text("id,m1,m2\na,0,1\nb,1,0\n")
    (tmp_path / "later.csv").write_text("id,m1,m2\nc,2,1\nd,1,0\n")
    markers = Markers(imported(tmp_path / "*.csv", tmp_path), "vanraden", Threads(), 0)
    assert_allclose(z_of(markers), dense_z(np.array([[0, 1], [1, 0], [2, 1], [1, 0.0]])))
    (tmp_path / "other.csv").write_text("id,m1,m2\ne,-1,1\nf,1,0\n")
    with pytest.raises(bigeval.InputError, match="fit no one coding"):
        imported(tmp_path / "*.csv", tmp_path)
