"""Every format gives the same calls, and a faulty file is refused with its place."""

import gzip
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bigeval.data.genotypes import formats, spool, stored
from bigeval.data.genotypes.files import GenotypeInput
from bigeval.data.genotypes.markers import Markers
from bigeval.data.genotypes.packing import unpack
from bigeval.data.genotypes.table_form import Known
from bigeval.data.store.store import Store
from bigeval.data.tables import ReadOptions, Table
from bigeval.errors import InputError
from bigeval.job.sections import Genomic
from bigeval.runtime.threads import Threads
from tests.genotype_files import KEEP_ALL, dense_z, imported, random_copies, write_bed, z_of
from tests.genotype_writers import WRITERS

COPIES = random_copies(5, 23, 41, 0.1)
IDS = [f"{row + 1:03}" for row in range(len(COPIES))]
NAMES = [f"m{column}" for column in range(COPIES.shape[1])]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(spool, "TILE_CALLS", 400)
    monkeypatch.setattr(stored, "CHUNK_BYTES", 100)


def read(source, folder, options=None, **keys):
    with Store(str(folder / "imports")).opened() as store:
        given = GenotypeInput(source, ReadOptions("genotypes", **(options or {})), Genomic(**keys), store)
        calls = given.joined(Threads(2), Known())
    ((_, chunk), *rest) = calls.batches[0].chunks_with(np.ones(len(calls.markers), bool), "calls")
    words = np.vstack([chunk.genotypes, *(each.genotypes for _, each in rest)])
    codes = unpack(np.ascontiguousarray(words.T).view(np.uint8), len(calls.markers))
    return calls, np.where(codes == 3, np.nan, codes)


def saved(folder, text, name="markers.txt"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def table_text(values=COPIES, ids=IDS, between=",", absent="NA", header=("id", *NAMES), spell="{:g}", end=""):
    rows = [
        [label, *(absent if np.isnan(value) else spell.format(value) for value in row)]
        for label, row in zip(ids, values, strict=True)
    ]
    return "".join(between.join(row) + end + "\n" for row in [header] * bool(header) + rows)


def vcf_text():
    calls = {0: "0/0:9", 1: "1|0:3", 2: "1/1"}
    lines = ["##fileformat=VCFv4.2", "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *IDS])]
    for name, column in zip(NAMES, COPIES.T, strict=True):
        fixed = f"1 5 {name} G A . PASS . GT:DP".split()
        lines.append("\t".join([*fixed, *(calls.get(value, "./.") for value in column)]))
    return "\n".join([*lines, "\t".join(["1\t9\tthree\tG\tA,T\t.\t.\t.\tGT", *["0/2"] * len(IDS)])]) + "\n"


TEXTS = {
    "csv": table_text(),
    "empty cells": table_text(absent=""),
    "points": table_text(absent=".", between="\t"),
    "centred": table_text(COPIES - 1, between="  "),
    "decimal commas": table_text(between=";", spell="{:.1f}").replace(".", ","),
    "trailing delimiters": table_text(end=","),
    "numpy": table_text(between=" ", absent="nan", spell="{:.3e}", header=("#", "id", *NAMES)),
    "R row names": table_text(ids=[f'"{label}"' for label in IDS], between=" ", header=[f'"{n}"' for n in NAMES]),
    "R row numbers": table_text(ids=[f'"{int(label)}","{label}"' for label in IDS], header=('""', "id", *NAMES)),
    "plink raw": table_text(
        ids=[f"F {label} 0 0 1 -9" for label in IDS], between=" ", header=("FID IID PAT MAT SEX PHENOTYPE", *NAMES)
    ),
    "title and UTF-16": ("Chip of May\n\n" + table_text() + ",,\n").replace("\n", "\r\n").encode("utf-16"),
    "two exports": table_text(COPIES[:9], IDS[:9]) + table_text(COPIES[9:], IDS[9:]),
    "vcf": gzip.compress(vcf_text().encode()),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_with_names(tmp_path, form):
    calls, copies = read(saved(tmp_path, TEXTS[form]), tmp_path)
    assert_array_equal(copies, COPIES)
    assert (calls.animals.to_pylist(), calls.markers["marker"].to_pylist()) == (IDS, NAMES)


@pytest.mark.parametrize(
    "text", [table_text(header=()), table_text(ids=[f" {label}  " for label in IDS], between="", absent="5", header=())]
)
def test_text_without_names(tmp_path, text):
    calls, copies = read(saved(tmp_path, text), tmp_path)
    assert_array_equal(copies, COPIES)
    assert (calls.animals.to_pylist(), calls.names_markers) == (IDS, False)


def test_typed_tables(tmp_path):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(COPIES, IDS, NAMES)
    frame.to_parquet(tmp_path / "index.parquet")
    frame.rename_axis("line").to_parquet(tmp_path / "named.parquet")
    frame.rename_axis("line").to_excel(tmp_path / "book.xlsx")
    columns = {name: pa.array(values - 1, pa.int8(), from_pandas=True) for name, values in frame.items()}
    table = pa.table({"id": IDS, **columns})
    pq.write_table(table, tmp_path / "plain.parquet", row_group_size=5)
    for source in [table, frame.rename_axis("line"), *tmp_path.iterdir()]:
        calls, copies = read(source, tmp_path)
        assert_array_equal(copies, COPIES)
        assert (calls.animals.to_pylist(), calls.markers["marker"].to_pylist()) == (IDS, NAMES)
    with pytest.raises(InputError, match="holds calls"):
        read(frame, tmp_path)


def test_bed_as_another_reader_has_it(tmp_path, shared_data):
    bed = shared_data / "msu-pigs" / "genotypes.bed"
    expected = pytest.importorskip("bed_reader").open_bed(bed).read(np.s_[:, :500])
    with formats.opened(bed.with_suffix(""), ReadOptions("genotypes"), Genomic(), tmp_path) as calls:
        assert_array_equal(unpack(calls.read(0, 500), len(expected)).T, np.nan_to_num(expected, nan=3))


def test_several_files_join_by_animals_or_by_markers(tmp_path):
    for index, (rows, columns) in enumerate([(slice(9), slice(20)), (slice(9, None), slice(20, None))]):
        saved(tmp_path, table_text(COPIES[rows], IDS[rows]), f"year{index}.csv")
        write_bed(tmp_path / f"chr{index}", COPIES[:, columns], IDS, NAMES[columns])
    for pattern in ("year*", "chr*"):
        part = imported(tmp_path / pattern, tmp_path, **KEEP_ALL)
        assert_allclose(z_of(Markers(part, "vanraden", Threads(), 0)), dense_z(COPIES), atol=1e-14)
    write_bed(tmp_path / "chr2", COPIES[:5, :3], IDS[:5], ["x", "y", "z"])
    with pytest.raises(InputError, match="neither the same markers"):
        read(tmp_path / "chr*", tmp_path)


@pytest.mark.parametrize(
    ("cells", "keys", "expected"),
    [
        ("0,1,1,0", {}, [0, 2, 2, 0]),
        ("0,1,1,0", {"coding": "0/1/2"}, [0, 1, 1, 0]),
        ("0,1,1,0", {"coding": "-1/0/1"}, [1, 2, 2, 1]),
        ("0,0.5,1,NA", {"coding": "0/1"}, [0, 1, 2, np.nan]),
        ("0,-1,2,9", {"missing": [-1, 9]}, [0, np.nan, 2, np.nan]),
        ("0.1,0.6,1.95,1", {"dosage_tolerance": 0.1}, [0, np.nan, 2, 1]),
        ("0.1,0.6,1.95,1", {"dosage_tolerance": 0.5}, [0, 1, 2, 1]),
    ],
)
def test_codings(tmp_path, cells, keys, expected):
    calls, copies = read(saved(tmp_path, f"id,a,b,c,d\nx,{cells}\n"), tmp_path, **keys)
    assert_array_equal(copies[0], expected)
    assert any(each.code == "dosages-rounded" for each in calls.notes) == ("0.6" in cells)


def test_a_missing_code_of_the_records_does_not_hide_calls(tmp_path):
    _, copies = read(saved(tmp_path, "id,a,b,c\nx,0,2,-999\n"), tmp_path, {"missing": ("0", "-999")})
    assert_array_equal(copies[0], [0, 2, np.nan])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("id,a,b\nx,0,1\ny,2,9\n", "line 3, marker 'b': 9 is not a call"),
        ("id,a,b\nx,0,1\ny,2,inf\n", "line 3, marker 'b': 'inf' is not a number"),
        ("id,a,b\nx,AA,AB\ny,BB,1\n", "line 3, marker 'b': '1' is no call of one or two alleles"),
        ("id,a,b\nx,-1,1\ny,2,0\n", "fit no one coding"),
        ("id,a,b\nx,0,1\nz,1,1\ny,2\nw,1,1\nv,1,1\n", "line 4 has 2 cells instead of 3"),
        ("id,a,b\nx,0,1\nx,2,1\n", "line 3: animal 'x' already has a genotype, at markers.txt line 2"),
        ("id,a,b\nx,0,1\n,2,1\n", "line 3: the ID is missing"),
        ("id,a,b\n", "no rows of data"),
        ("", "is empty"),
        ("x 0125\ny 012\n", "line 2 has 3 characters"),
        ("x 0125\ny 01A2\n", "line 2, marker 3: 'A' is no call"),
        ("x 0125\ny 0132\n", "line 2, marker 3: 3 is not a call"),
        (vcf_text().replace("1/1", "1/1/0", 1), "line 3, sample '002'"),
        (vcf_text()[:500], "line 5 has"),
    ],
    ids=range(14),
)
def test_faulty_text(tmp_path, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(saved(tmp_path, text), tmp_path)


@pytest.mark.parametrize(
    ("suffix", "damage", "complaint"),
    [
        (".bed", lambda data: data[:-1], "is truncated"),
        (".bed", lambda data: data + b"\0", "is too long"),
        (".bed", lambda data: b"chr" + data[3:], "does not start as"),
        (".bed", lambda data: data[:2] + b"\0" + data[3:], "old layout"),
        (".fam", lambda data: data.split(b"\n", 1)[1], "more animals than the 22"),
        (".bim", lambda data: data[:-3], "line 41 has 5 fields"),
    ],
)
def test_faulty_plink_files(tmp_path, suffix, damage, complaint):
    bed = write_bed(tmp_path / "chip", COPIES)
    bed.with_suffix(suffix).write_bytes(damage(bed.with_suffix(suffix).read_bytes()))
    with pytest.raises(InputError, match=complaint):
        read(bed, tmp_path)


def test_a_key_without_effect_is_refused(tmp_path):
    with pytest.raises(InputError, match="coding` does not apply"):
        read(write_bed(tmp_path / "chip", COPIES), tmp_path, coding="0/1")


def test_dosages_and_cross_references(tmp_path):
    snp = saved(tmp_path, "x 0.501.002.00\ny 0.001.020.00\n")
    calls, copies = read(snp, tmp_path, cross_reference=str(saved(tmp_path, "7 x\n3 y\n", "xref")))
    assert_array_equal(copies, [[np.nan, 1, 2], [0, 1, 0]])
    assert calls.animals.to_pylist() == ["7", "3"]
    for text, complaint in [("3 y\n7 x\n", "xref line 1 .* markers.txt line 1"), ("7 x\n", "has 1 line")]:
        with pytest.raises(InputError, match=complaint):
            read(snp, tmp_path, cross_reference=str(saved(tmp_path, text, "xref")))


def test_a_final_report_is_not_read_again_for_each_animal(tmp_path):
    path = WRITERS["report"](tmp_path, random_copies(0, 30, 20))
    with mock.patch.object(Table, "locate", autospec=True, side_effect=Table.locate) as locate:
        assert imported(path, tmp_path).facts["animals"] == 30
    assert locate.call_count == 1
