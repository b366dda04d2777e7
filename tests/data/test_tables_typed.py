import datetime
from decimal import Decimal

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

from bigeval.data.tables import ReadOptions, fingerprint, open_table, workbook_scan
from bigeval.errors import InputError
from tests.tables import pedigree, read, rows_of, saved

DAY = datetime.date(2020, 3, 14)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pa.array([123, None]), ["123", None]),
        (pa.array([276000891974272.0, float("nan"), 1.5, -999.0]), ["276000891974272", None, "1.5", None]),
        (pa.array([" 007", "NA", None]).dictionary_encode(), ["007", None, None]),
        (pa.array(["007", ""], pa.string_view()), ["007", None]),
        (pa.array([Decimal("120.00"), Decimal("1.50"), Decimal("0.00")]), ["120", "1.5", "0"]),
        (pa.array([DAY]), ["2020-03-14"]),
        (pa.array([datetime.datetime(2020, 3, 14)]), ["2020-03-14"]),
        (pa.array([True, False]), ["true", "false"]),
        (pa.nulls(2), [None, None]),
    ],
)
def test_typed_labels(tmp_path, column, expected):
    table = pa.table({"id": column})
    parquet.write_table(table, tmp_path / "a.parquet")
    for source in (table, tmp_path / "a.parquet", pl.from_arrow(table), table.to_pandas()):
        assert [row[0] for row in read(source, numbers=(), missing=("-999",))] == expected


def test_typed_numbers():
    table = pa.table({"a": pa.array([0.1, -99.9], pa.float32()), "b": [1, None], "c": ["2,5", "-99,90"]})
    assert read(table, (), "abc", missing=("-99.9",)) == [(0.1, 1, 2.5), (None, None, None)]
    assert read(table.slice(1), "c", "a") == [("-99,90", -99.9)]


def test_pandas_index_and_mixed_columns():
    frame = pd.DataFrame({"id": [1.0, "A2", None], "y": [1.234, "2,5", 3]}).set_index("id")
    assert read(frame) == [("1", 1.234), ("A2", 2.5), (None, 3)]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (pa.table({"id": [1.0, 1e17], "y": [1, 2]}), {}, "records table row 2, column 'id'.*too large"),
        (pa.table({"id": pa.array([2e7], pa.float32()), "y": [1]}), {}, "too large"),
        (pa.table({"id": [1], "y": [float("inf")]}), {}, "infinite"),
        (pa.table({"id": [1], "y": [DAY]}), {}, "needs numbers"),
        (pa.table({"id": [[1]], "y": [1]}), {}, "has the type list"),
        (pa.table({"id": [1], "y": [1]}), {"delimiter": ","}, "does not apply"),
        (pa.table({"id": [1], "y": [1]}), {"decimal": ","}, "does not apply"),
        ([1, 2], {}, "cannot be read as a table"),
    ],
)
def test_typed_faults(source, options, message):
    with pytest.raises(InputError, match=message):
        read(source, **options)


@pytest.mark.parametrize("make", [pa.table, pd.DataFrame, pl.DataFrame])
def test_fingerprint_follows_content(make):
    contents = [{"id": ["a", "b"]}, {"id": ["a", "c"]}, {"di": ["a", "b"]}, {"id": ["ab", ""]}]
    prints = [fingerprint(make(content)) for content in contents]
    assert len(set(prints)) == len(prints)
    assert prints == [fingerprint(make(content)) for content in contents]


def test_parquet_rows_and_damage(tmp_path):
    path = tmp_path / "a.parquet"
    parquet.write_table(pa.table({"id": [1, 2], "y": [1, 2]}), path)
    assert open_table(path, ReadOptions("records"), ["id"]).locate([1]) == ["a.parquet row 2"]
    with pytest.raises(InputError, match="damaged"):
        read(saved(tmp_path, path.read_bytes()[:-20], "b.parquet"))


def workbook(folder, merge=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_workbook_with_title_and_margins(tmp_path):
    rows = [["Lambs"], ["ID ", "y"], [276000891974272, 1.234], [], ["007", "2,5"], [DAY, None]]
    path = workbook(tmp_path, about=[["Weights"]], lambs=[[], [], *([None, *row] for row in rows)], spare=[])
    table = open_table(path, ReadOptions("records"), ["id", "y"])
    assert rows_of(table, ["id"], ["y"]) == [("276000891974272", 1.234), ("007", 2.5), ("2020-03-14", None)]
    assert table.locate([0, 1]) == ["book.xlsx row 5", "book.xlsx row 7"]


def test_workbook_sheets(tmp_path):
    path = workbook(tmp_path, a=[["id", "y"], [1, 2]], b=[["id", "y"], [3, 4]])
    assert read(path, sheet="B") == [("3", 4)]
    with pytest.raises(InputError, match="several sheets"):
        read(path)
    with pytest.raises(InputError, match="no sheet 'c'"):
        read(path, sheet="c")
    path = workbook(tmp_path, a=[["id", "herd", "y"], [1, 2, 3]], b=[["id", "sire", "dam"], [1, 0, 0]])
    assert pedigree(path) == [("1", "0", "0")]
    assert read(path) == [("1", 3)]


def test_merged_cells_are_filled(tmp_path):
    path = workbook(tmp_path, merge="A2:A3", a=[["id", "y"], ["a", 1], [None, 2], [None, 3]])
    assert read(path) == [("a", 1), ("a", 2), (None, 3)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1, "#DIV/0!"], "row 4, column 'y': '#DIV/0!' is not a number"),
        ([1, "=1+1"], "row 4, column 'y': the formula has no stored result"),
        ([1234567890123450, 1], "too large"),
        ([1, DAY], "'2020-03-14' is not a number"),
    ],
)
def test_workbook_cell_faults(tmp_path, row, message):
    with pytest.raises(InputError, match=message):
        read(workbook(tmp_path, a=[[], [None, "id", "y"], [None, 1, 2], [None, *row]]))


def test_workbook_damage_and_limits(tmp_path, monkeypatch):
    path = workbook(tmp_path, a=[["id", "y"], [1, 2]])
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        read(saved(tmp_path, path.read_bytes()[:-200], "cut.xlsx"))
    book = openpyxl.load_workbook(path)
    book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(InputError, match="stray cells"):
        read(path)
    monkeypatch.setattr(workbook_scan, "MAX_EXPANDED_BYTES", 1000)
    with pytest.raises(InputError, match="expands"):
        read(path)
