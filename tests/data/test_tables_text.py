import bz2
import csv
import gzip
import hashlib
import io
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bigeval.data.tables import ReadOptions, decoding, fingerprint, open_table, tidy
from bigeval.data.tables import table as table_module
from bigeval.errors import InputError
from tests.tables import read, rows_of, saved

CLEAN = "id,herd,y\n007,Müller,1.5\nA2,b,0\n3,b,NA\n"
ROWS = [("007", "Müller", 1.5), ("A2", "b", 0.0), ("3", "b", None)]
FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "blanks": "  id herd\t y\n 007   Müller 1.5 \n  A2 b 0\n   \n3 b .\n",
    "padded": ' ID , Herd ,Y\n007 , "Müller" , 1.5\n="A2",b\u00a0,0\n3,b, \n',
    "title": 'Lambs of 2024, by id and herd\n"Draft\n,,\n' + CLEAN,
    "empty rows": CLEAN.replace("A2", ",,\n\n , ,\nA2") + '"","",""\n',
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing in data": CLEAN.replace("\n", ",\n").replace("y,", "y"),
    "trailing in header": CLEAN.replace("y\n", "y,\n"),
    "repeated header": CLEAN.replace("A2", "\ufeffID,Herd,y\nA2"),
    "commented header": "# " + CLEAN.replace(",", " "),
    "r row names": '"id" "herd" "y"\n"1" "007" "Müller" 1.5\n"2" "A2" "b" 0\n"3" "3" "b" NA\n',
}


@pytest.mark.parametrize("block_bytes", [16, decoding.BLOCK_BYTES])
@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_read_alike(tmp_path, monkeypatch, form, block_bytes):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", block_bytes)
    assert read(saved(tmp_path, FORMS[form]), ["id", "herd"]) == ROWS


def test_notes_and_lines(tmp_path):
    table = open_table(saved(tmp_path, CLEAN), ReadOptions("records"), ["id"])
    rows_of(table, ["id"], ["y"])
    assert table.notes == []
    path = saved(tmp_path, 'Lambs\n\nid,remark\n1,"two\n\nlines"\n,\nid,remark\nNULL,x\n')
    table = open_table(path, ReadOptions("records"), ["id"])
    for _ in range(2):
        assert rows_of(table, ["id"]) == [("1",), ("NULL",)]
    assert table.locate([1, 0]) == ["data.csv line 9", "data.csv line 4"]
    for part in ("1 title line", "1 empty row", "1 repeated header", "several lines", "'NULL'"):
        assert sum(part in note.message for note in table.notes) == 1


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ("1,234|0,5", {}, [1.234, 0.5]),
        ("1.234|12.5", {}, [1.234, 12.5]),
        ("1,234|2,000.5", {}, [1234, 2000.5]),
        ("1.234|2.000,5", {}, [1234, 2000.5]),
        ("1,234", {"decimal": "."}, [1234]),
        ("1,234", {"decimal": ","}, [1.234]),
        ("1 234,5|−2|+3|1,5D2", {}, [1234.5, -2, 3, 150]),
        ("-999|-999,0|-9,99e2|0|nan", {"missing": ("-999",)}, [None, None, None, 0, None]),
    ],
)
def test_numbers(tmp_path, values, options, expected):
    path = saved(tmp_path, "id;y\n" + "".join(f"a;{value}\n" for value in values.split("|")))
    assert [y for _, y in read(path, **options)] == expected


def test_missing_codes_in_text(tmp_path):
    path = saved(tmp_path, "id,y\n99,1\n99.0,1\n099,1\n990,1\n0,1\n")
    assert [row[0] for row in read(path, missing=("99",))] == [None, None, "099", "990", "0"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("id,y\n1,2\n\n2,abc\n", {}, "data.csv line 4, column 'y': 'abc' is not a number"),
        ("id,y\n1,1e999\n", {}, "line 2, column 'y'.*infinite"),
        ("id;y\n1;1,234\n", {}, r"'1,234' could be.*\[format.records\] decimal"),
        ("id;y\n1;1.234\n", {}, "'1.234' could be"),
        ("id\ty\n1\t8.421\n2\t950\n", {}, "'8.421' could be"),
        ("id\ty\tz\n1\t8.421\t3,5\n", {}, "'8.421' could be"),
        ('id,y\n1,2.5\n2,"1,234"\n', {}, "line 3.*could be"),
        ("id;y\n1;2.5\n2;2,5\n", {}, "line 3.*decimal comma"),
        ("id;y\n1;2.5\n", {"decimal": ","}, "decimal point"),
        ("id,y,z\n1,2,\n2,12,5,\n3,4,\n4,4,\n", {}, "line 3 has 4 cells instead of 3"),
        ("id,y\n1,2,5\n2,3,5\n", {}, "line 2 has 3 cells instead of 2"),
        ("id y z\n1 2 3\n2 3\n", {}, "line 3 has 2 cells"),
        ('id,y\n"1,2\n2,3\n', {}, "line 2: the quotation mark"),
        ('id,y\n"1"x,2\n', {}, "line 2: the quotation mark"),
        ("id,y\n1,2\ny,id\n3,4\n", {}, "line 3 is a second header"),
        ("1,2\nid,y\n3,4\n", {}, "line 1 .* looks like data"),
        ("id,y\n1,2\n2,3\nTotal,5\n", {}, "line 4 .* summary"),
        ("id,y\n2.76001E+14,2\n", {}, "spreadsheet has rounded"),
        ("idd,y\n1,2\n", {}, "no column 'id'. Did you mean 'idd'"),
        ("ID,Id,y\n1,2,3\n", {}, "more than one column"),
        ("1,2\n3,4\n", {}, "no header, name its columns"),
        ("a,b\n3,4\n", {"columns": ("id", "y")}, "does not look like data"),
        ("1,2,3\n", {"columns": ("id", "y")}, "has 2 names"),
        ("", {}, "is empty"),
        ("id,y\n", {}, "no rows of data"),
        (gzip.compress(CLEAN.encode())[:-6], {}, "damaged or incomplete"),
        (CLEAN.encode("utf-16")[:-1], {}, "cut short"),
        (CLEAN.encode() + b"\xe9,b,1\n", {}, "line 5: .* encoding"),
        (b"id,y\n1,\x002\n", {}, "line 2 holds binary"),
        (CLEAN, {"sheet": "a"}, "does not apply"),
        (CLEAN, {"encoding": "zip"}, "not a known encoding"),
        (CLEAN, {"delimiter": "tab"}, "one character"),
    ],
)
def test_faults_are_named(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, content), **options)


def test_limits(tmp_path):
    with pytest.raises(InputError, match="longer than the limit"):
        read(saved(tmp_path, gzip.compress(b"x" * (7 << 20))))
    with pytest.raises(InputError, match="limit of 100,000 columns"):
        read(saved(tmp_path, "id,y" + ",z" * 100_000))


def test_options(tmp_path):
    assert read(saved(tmp_path, "1 2,5\n"), columns=("id", "y"), delimiter=" ") == [("1", 2.5)]
    assert read(saved(tmp_path, "1 2 0\n"), columns=("id", "y", "z")) == [("1", 2)]
    assert read(saved(tmp_path, "a,b\n1,2\n"), columns=("id", "y"), header=True) == [("1", 2)]
    assert read(saved(tmp_path, "7,8\nid,y\n1,2\n"), skip=1) == [("1", 2)]
    assert read(saved(tmp_path, "id,y\nŁoś,2\n".encode("cp1250")), encoding="cp1250") == [("Łoś", 2)]
    assert read(saved(tmp_path, "ID,id,y\n1,2,3\n")) == [("2", 3)]
    assert read(saved(tmp_path, "id\nDE 01\nDE 02\n"), numbers=()) == [("DE 01",), ("DE 02",)]


def test_folders_and_globs(tmp_path):
    folder = tmp_path / "herd [1]"
    folder.mkdir()
    saved(folder, "Y;id\n2,5;b\n", "2.csv")
    first = saved(folder, "id,y\na,1.5\n", "1.csv")
    saved(folder, "junk", ".hidden")
    assert read(folder) == read(folder / "*.csv") == [("a", 1.5), ("b", 2.5)]
    assert open_table(folder, ReadOptions("records"), ["id"]).locate([1]) == ["2.csv line 2"]
    assert fingerprint(first) == hashlib.sha256(first.read_bytes()).hexdigest()
    before = fingerprint(folder)
    saved(folder, "id,z\nc,1\n", "3.csv")
    assert fingerprint(folder) != before
    with pytest.raises(InputError, match=r"3\.csv has no column 'y'"):
        read(folder)
    with pytest.raises(InputError, match="does not exist"):
        fingerprint(folder / "4.csv")


def test_batches_are_even(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 300)
    monkeypatch.setattr(table_module, "BATCH_ROWS", 100)
    path = saved(tmp_path, "id,y\n" + "".join(f"{i},{i}\n" for i in range(250)))
    table = open_table(path, ReadOptions("records"), ["id"])
    assert [batch.size for batch in table.batches(["id"], [])] == [100, 100, 50]
    assert rows_of(table, ["id"], ["id"]) == [(str(i), i) for i in range(250)]
    assert table.locate([249]) == ["data.csv line 251"]


@pytest.mark.parametrize("form", ["clean", "crlf", "semicolons", "blanks", "r row names", "trailing in data"])
def test_tidy_files_take_the_fast_path(tmp_path, monkeypatch, form):
    monkeypatch.delattr("bigeval.data.tables.delimited.DelimitedFile._parse_untidy")
    assert read(saved(tmp_path, FORMS[form]), ["id", "herd"]) == ROWS


@given(
    rows=st.lists(
        st.tuples(st.text('a0é ,;"\n', max_size=6), st.floats(allow_nan=False, allow_infinity=False)),
        min_size=1,
        max_size=20,
    ),
    delimiter=st.sampled_from(",;\t "),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    block_bytes=st.integers(8, 200),
    fast=st.booleans(),
)
def test_round_trip(tmp_path_factory, rows, delimiter, encoding, block_bytes, fast):
    rows = [(f"x{label}x", y) for label, y in rows]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("id", "y"), *rows])
    path = saved(tmp_path_factory.mktemp("io"), text.getvalue().encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "BLOCK_BYTES", block_bytes)
        if not fast:
            patch.setattr(tidy.TidyParser, "parse", lambda *_: None)
        assert read(path, decimal=".") == rows


@given(body=st.text('12a.,; "\t\n', max_size=30), delimiter=st.sampled_from(",;\t "))
def test_both_paths_agree_on_anything(tmp_path_factory, body, delimiter):
    path = saved(tmp_path_factory.mktemp("io"), f"id{delimiter}y\n{body}")

    def outcome():
        try:
            return read(path, ["id", "y"], [])
        except InputError as error:
            return str(error)

    expected = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tidy.TidyParser, "parse", lambda *_: None)
        assert outcome() == expected


def test_pandas_is_not_imported(tmp_path):
    script = (
        "import sys; from bigeval.data.tables import *;"
        "list(open_table(sys.argv[1], ReadOptions('records'), ['id']).batches(['id', 'herd'], ['y']));"
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, saved(tmp_path, FORMS["padded"])], check=True)


def test_accents_match_however_they_are_stored(tmp_path):
    path = saved(tmp_path, "id,y\nA\u030asa,1\nNA,2\n\u00c5sa,3\n\u1100\u1161,4\n\u0416,5\n")
    assert [label for (label,) in read(path, numbers=())] == ["\u00c5sa", None, "\u00c5sa", "\uac00", "\u0416"]
