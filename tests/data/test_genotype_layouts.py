"""Every layout gives the same G and the same predictions. Dosages count as they are."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bigeval
from bigeval.data.genotypes import spool, stored
from bigeval.data.genotypes.markers import Markers
from bigeval.data.tables import table as io_table
from bigeval.runtime.threads import Threads
from tests import scenarios as s
from tests.commands import command, told
from tests.genotype_files import KEEP_ALL, dense_z, imported, random_copies, write_bed, z_of
from tests.genotype_writers import OF_NUMBERS, WRITERS, by_animal, by_marker, labels, ped, save, vcf

COPIES = random_copies(3, 23, 37, 0.05)
DOSAGES = np.clip(COPIES + np.random.default_rng(0).normal(0, 0.2, COPIES.shape), 0, 2).round(3)
DOSAGES[:9], DOSAGES[:, :9] = COPIES[:9], COPIES[:, :9]  # so that the first lines are whole


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(spool, "TILE_CALLS", 200)
    monkeypatch.setattr(stored, "CHUNK_BYTES", 500)
    monkeypatch.setattr(io_table, "BATCH_ROWS", 100)


def markers_in(file, folder, scale="vanraden", threads=1, **keys):
    return Markers(imported(file, folder, **KEEP_ALL | keys), scale, Threads(threads), 1000)


def assert_holds(markers, copies):
    assert (markers.part.labels("animals").to_pylist(), markers.labels()["marker"].to_pylist()) == labels(copies)
    assert_allclose(markers.gram(), dense_z(copies) @ dense_z(copies).T, atol=1e-6)


def job_of(file, copies=COPIES, **genomic):
    y = np.nan_to_num(copies) @ np.random.default_rng(1).normal(0, 0.2, copies.shape[1])
    data = {"records": pd.DataFrame({"id": labels(copies)[0], "y": y}), "genotypes": file}
    return {"data": data, "traits": {"y": "animal(id)"}, "variances": {"genetic": 1, "residual": 1}, "genomic": genomic}


def predictions(results, file, *flags):
    printed = command("predict", results, file, "--out", results / "new.parquet", *flags)
    return pd.read_parquet(results / "new.parquet")["ebv"], printed


@pytest.mark.parametrize("name", WRITERS)
def test_each_format(name, tmp_path):
    assert_holds(markers_in(WRITERS[name](tmp_path, COPIES), tmp_path), COPIES)


@pytest.mark.parametrize("name", OF_NUMBERS)
def test_each_format_of_dosages(name, tmp_path):
    assert_holds(markers_in(OF_NUMBERS[name](tmp_path, DOSAGES), tmp_path), DOSAGES)


@settings(max_examples=15)
@given(st.integers(0, 99), st.sampled_from(["vanraden", "standardized"]), st.integers(1, 3), st.integers(1, 9))
def test_products_with_dosages(tmp_path_factory, seed, scale, threads, columns):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("dosages")
    dosages = rng.uniform(0, 2, (rng.integers(6, 40), rng.integers(5, 90))).round(2)
    dosages[3:][rng.random(dosages[3:].shape) < 0.1] = np.nan
    markers, z = markers_in(WRITERS["table"](folder, dosages), folder, scale, threads), dense_z(dosages, scale)
    a, v, some = rng.normal(size=(z.shape[1], columns)), rng.normal(size=(len(z), columns)), np.array([4, 1])
    for found, expected in (
        (markers.times(a), z @ a),
        (markers.transposed_times(v[:, 0]), z.T @ v[:, 0]),
        (markers.transposed_times(v), z.T @ v),
        (z_of(markers)[some], z[some]),
        (markers.gram(some), z[some] @ z[some].T),
        (markers.diagonal(), (z**2).sum(axis=1)),
    ):
        assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(("written", "keys"), [(DOSAGES - 1, {}), (DOSAGES / 2, {}), (DOSAGES / 2, {"coding": "0/1"})])
def test_dosages_in_other_codings(written, keys, tmp_path):
    assert_holds(markers_in(WRITERS["table"](tmp_path, written), tmp_path, **keys), DOSAGES)


@pytest.mark.parametrize("method", ["dense", "markers"])
@pytest.mark.parametrize("ploidy", [2, 4, 6])
def test_gblup_from_dosages_is_that_of_their_matrix(ploidy, method, tmp_path):
    dosages = DOSAGES if ploidy == 2 else np.random.default_rng(0).binomial(ploidy, 0.4, COPIES.shape).astype(float)
    p, ids = np.nanmean(dosages, axis=0) / ploidy, labels(dosages)[0]
    z = np.nan_to_num(dosages - ploidy * p) / np.sqrt(ploidy * p @ (1 - p))
    job = job_of(WRITERS["table"](tmp_path, dosages), ploidy=ploidy, method=method, blend=0, **KEEP_ALL)
    results, y = bigeval.run(job, out=tmp_path / "out"), job["data"]["records"]["y"].to_numpy()
    inverse = np.linalg.inv(z @ z.T + np.eye(len(z)))
    expected = z @ z.T @ inverse @ (y - inverse.sum(axis=0) @ y / inverse.sum())
    assert_allclose(results.animals.to_pandas().set_index("animal")["ebv"][ids], expected, atol=1e-5)
    assert_allclose(predictions(tmp_path / "out", job["data"]["genotypes"])[0], expected, atol=1e-5)


def test_polyploid_calls_in_a_vcf(tmp_path):
    file = vcf("GT", ("0/0/0/0", "0/1/0/1", "1|1|1|1", "./././."))(tmp_path, COPIES)
    with pytest.raises(bigeval.InputError, match="ploidy = 4"):
        markers_in(file, tmp_path)
    assert_allclose(z_of(markers_in(file, tmp_path, ploidy=4)), np.sqrt(2) * dense_z(COPIES), atol=1e-6)


def test_the_records_tell_which_way_round_a_table_is(tmp_path):
    turned = bigeval.run(job_of(by_marker("turned.txt", ["NA"], ["id"], lambda marker: [marker])(tmp_path, COPIES)))
    assert "a row as a marker" in told(turned, "file-layout")[0]
    assert_allclose(turned.animals["ebv"], bigeval.run(job_of(WRITERS["table"](tmp_path, COPIES))).animals["ebv"])


def test_the_records_tell_which_column_has_the_ids(tmp_path):
    file = by_animal("chip.csv", ["NA"], ["id", "tag"], lambda at, animal: [f"lab{at}", animal])(tmp_path, COPIES)
    assert "'tag'" in told(bigeval.run(job_of(file)), "file-layout")[0]


def test_a_column_that_may_be_no_marker(tmp_path):
    file = by_animal("chip.csv", ["NA"], ["id", "trt"], lambda at, animal: [animal, 1 + at % 2])(tmp_path, COPIES)
    assert "'trt'" in told(bigeval.run(job_of(file)), "column-doubtful")[0]


def test_sites_that_failed_and_third_alleles_are_left_out(tmp_path):
    file = WRITERS["vcf"](tmp_path, COPIES)
    file.write_text(file.read_text().replace("m36\tA\tG\t.\tPASS", "m36\tA\tG\t.\tq10;s50").replace("PASS", ".", 5))
    assert_holds(markers_in(file, tmp_path), COPIES[:, :-1])
    file = WRITERS["pairs"](tmp_path, COPIES)
    file.write_text(file.read_text()[:-4] + "t/t\n")
    assert_holds(markers_in(file, tmp_path), COPIES[:, :-1])


def test_files_that_count_different_alleles_are_joined(tmp_path):
    (tmp_path / "years").mkdir()
    lines = WRITERS["hapmap"](tmp_path, COPIES).read_text().splitlines()
    for year, columns in (("1", range(11, 14)), ("2", range(14, 34))):
        save(tmp_path / "years" / year, ([line.split("\t")[at] for at in (*range(11), *columns)] for line in lines))
    assert_holds(markers_in(tmp_path / "years", tmp_path), COPIES)


@pytest.mark.parametrize("first", ["bed", "raw", "hapmap"])
def test_predictions_do_not_depend_on_the_format(first, tmp_path):
    file, out = WRITERS[first](tmp_path, COPIES), tmp_path / "out"
    bigeval.run(job_of(file), out=out)
    expected = predictions(out, file)[0]
    other_allele = by_animal(
        "other.raw",
        ["NA"],
        ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"],
        lambda _, a: [0, a, 0, 0, 0, 0],
        " ",
        "_A",
    )
    for new in (
        *(WRITERS[name](tmp_path, COPIES) for name in ("raw", "traw", "ped", "vcf")),
        other_allele(tmp_path, 2 - COPIES),
    ):
        found, printed = predictions(out, new)
        assert_allclose(found, expected, atol=1e-9)
        assert "Warning" not in printed


@pytest.mark.parametrize(("animals", "markers"), [(20, 40), (1, 2000), (300, 2000)])
def test_a_table_that_counts_the_other_allele(animals, markers, tmp_path):
    copies, out = random_copies(5, 100 + animals, markers), tmp_path / "out"
    bigeval.run(job_of(WRITERS["table"](tmp_path, copies[:100]), copies[:100]), out=out)
    new, some = copies[100:], np.arange(markers) % 5 == 0
    for written, is_wrong in ((new, False), (2 - new, True), (np.where(some, 2 - new, new), animals > 100)):
        if is_wrong or written is new:
            assert ("[frequencies-mirrored]" in predictions(out, WRITERS["table"](tmp_path, written))[1]) == is_wrong


@pytest.mark.parametrize("is_x", [True, False])
def test_conflicts_on_one_numbered_chromosome_are_not_the_pedigrees(is_x, tmp_path):
    scenario = s.make_scenario({"y": [s.ANIMAL]}, animals=80).with_genotypes(tmp_path, 80, 400, conflicts="drop")
    ids, copies = list(scenario.genotypes)[:-1], np.array(list(scenario.genotypes.values()))[:-1]
    if is_x:
        males = np.array([int(animal[1:]) % 2 == 0 for animal in ids])
        copies[males, 360:] = 2.0 * (np.random.default_rng(0).random((males.sum(), 40)) < 0.5)
    else:
        copies[[ids.index("A70"), ids.index("A10")]] = copies[[ids.index("A10"), ids.index("A70")]]
    write_bed(tmp_path / "chip", copies, ids)
    save(tmp_path / "chip.bim", ([14 + at // 40, f"m{at}", 0, at + 1, "A", "G"] for at in range(400)))
    results = bigeval.run(scenario.job())
    assert (results.summary["counts"]["genotype_qc"]["parent_conflict"] == 0) == is_x
    assert ["chromosome 23," in each for each in told(results, "chromosome-sex-linked")] == [True] * is_x


def test_columns_in_any_order(tmp_path):
    table = pd.read_csv(WRITERS["table"](tmp_path, COPIES)).assign(Notes="retyped")
    table[[*table.columns[1:20], "id", *table.columns[20:]]].to_csv(tmp_path / "chip.csv", index=False)
    assert_holds(markers_in(tmp_path / "chip.csv", tmp_path), COPIES)


def test_parents_may_be_the_first_columns_of_animals(tmp_path):
    file = WRITERS["markers in rows"](tmp_path, COPIES)
    file.write_text(file.read_text().replace("a_0\ta_1\t", "Parent1\tParent2\t"))
    assert markers_in(file, tmp_path).part.labels("animals")[:2].to_pylist() == ["Parent1", "Parent2"]


def test_a_ped_file_with_zero_as_an_allele_is_refused(tmp_path):
    file = ped(["0 0", "0 1", "1 1", "9 9"])(tmp_path, random_copies(0, 30, 20))
    with pytest.raises(bigeval.InputError, match="--recode 12"):
        gblup(file, 30)


def gblup(file, animals, prefix="", **options):
    records = {"id": [f"{prefix}a_{row}" for row in range(animals)], "y": np.sin(np.arange(animals))}
    data = {"records": pd.DataFrame(records), "genotypes": file}
    job = {"data": data, "traits": {"y": "animal(id)"}, "variances": {"genetic": 1, "residual": 1}}
    return bigeval.run(job | {"genomic": {"min_marker_call_rate": 0.0, "min_animal_call_rate": 0.0}}, **options)


def test_other_records_renew_an_import_that_went_by_their_ids(tmp_path):
    file, store = vcf("GT", ["0/0", "0/1", "1/1", "./."])(tmp_path, random_copies(0, 30, 20)), tmp_path / "store"
    file.write_text(file.read_text().replace("\ta_", "\tF_a_"))
    for prefix in ("", "F_", "F_"):
        assert set(gblup(file, 30, prefix, store=store).animals["animal"].to_pylist()) == {
            f"{prefix}a_{row}" for row in range(30)
        }
    assert len(list(store.glob("genotypes-*"))) == 1


def test_other_records_keep_the_import_of_a_plink_file(tmp_path):
    file = write_bed(tmp_path / "chip", random_copies(0, 30, 20), [f"a_{row}" for row in range(30)])
    gblup(file, 30, store=tmp_path / "store")
    parts = list(tmp_path.glob("store/genotypes-*"))
    gblup(file, 29, store=tmp_path / "store")
    assert list(tmp_path.glob("store/genotypes-*")) == parts


def test_vcf_with_failed_calls_dropped_fields_and_plinks_sample_names(tmp_path):
    copies = random_copies(0, 30, 20)
    copies[::7, ::3] = np.nan
    expected = gblup(WRITERS["table"](tmp_path, copies), 30).animals["ebv"]
    file = vcf("GT:GQ:FT", ["/0/0", "|0|1:9:PASS", "1/1:9:.", "1/1:2:q10;dp"])(tmp_path, copies)
    file.write_text(file.read_text().replace("\ta_", "\tF_1_a_"))
    found = gblup(file, 30)
    np.testing.assert_allclose(found.animals["ebv"], expected, atol=1e-9)
    assert f"{np.isnan(copies).sum()} calls whose FT" in told(found, "sites-left-out")[0]
    file.write_text(file.read_text().replace("G\t.\tPASS", "G\t.\tPASSED", 1))
    assert "does not declare 'PASSED'" in " ".join(told(gblup(file, 30), "sites-left-out"))
