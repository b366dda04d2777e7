import pyarrow as pa
import pytest

from bigeval.data.tables import ReadOptions, open_pedigree
from bigeval.errors import InputError
from bigeval.job.column_names import names_an_animal
from tests.tables import pedigree, rows_of, saved

BODY = "3,1,2\n1,0,0\n2,0,0\n"
ROWS = [("3", "1", "2"), ("1", "0", "0"), ("2", "0", "0")]


@pytest.mark.parametrize(
    "content",
    [
        BODY,
        BODY.replace(",", "  "),
        "Pedigree of the flock, 2024\n" + BODY,
        "# exported on 2024-01-01\n" + BODY.replace(",", " "),
        "Flock book,,\n" + BODY,
        "id,sire,dam\n" + BODY,
        "Every animal with sire and dam\ntag,father,mother\n" + BODY,
        "a,b,c\n" + BODY,
        "V1,V2,V3\n" + BODY,
        "Mother,Animal ID,sire_id\n2,3,1\n0,1,0\n0,2,0\n",
        "tag,Mère,Père\n3,2,1\n1,0,0\n2,0,0\n",
        ",id,sire,dam,offspring\n0,3,1,2,0\n1,1,0,0,1\n2,2,0,0,1\n",
    ],
)
def test_columns_are_found(tmp_path, content):
    assert pedigree(saved(tmp_path, content)) == ROWS


@pytest.mark.parametrize("first", ["Bella,0,0", "Bella,Max,Daisy", "#12,0,0", "X9,,", "A7,B3,C8"])
def test_first_animal_is_kept(tmp_path, first):
    rows = pedigree(saved(tmp_path, f"{first}\nMax,0,0\nDaisy,0,0\n"))
    assert [row[0] for row in rows] == [first.split(",")[0], "Max", "Daisy"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Bella,Rex,Lady\nMax,0,0\n", "could be a header"),
        ("0,1,2\n" + BODY, "could be a header"),
        ("id,1,2\n" + BODY, "could be a header"),
        ("Our flock book\na b c\n" + BODY.replace(",", " "), "could be a header"),
        ("4,1\n" + BODY, "line 1 has 2 cells"),
        ("id,sex,sire\n" + BODY, r"which column holds the dam.*\[pedigree\] dam"),
        ("id,sire,mgs\n" + BODY, "sire-mgs"),
        ("sire,his_sire,dam\n" + BODY, "which column holds the animal"),
        ("id,animal,sire,dam\n1,1,0,0\n", "could be in 'id' or 'animal'"),
        ("1,0\n2,1\n", "needs three"),
        ("4,0,0\nid,sire,dam\n" + BODY, "looks like data"),
        ("1 0 0 2,5 3,5\n2 0 0 1,5 4,5\n", "commas or by blanks"),
    ],
)
def test_doubt_is_an_error(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        pedigree(saved(tmp_path, content))


def test_keys_settle_doubt(tmp_path):
    assert pedigree(saved(tmp_path, "0,1,2\n" + BODY), header=True) == ROWS
    assert len(pedigree(saved(tmp_path, "Bella,Rex,Lady\nMax,0,0\n"), header=False)) == 2
    assert pedigree(saved(tmp_path, "id,sire,mgs\n" + BODY), third="mgs") == ROWS
    assert pedigree(saved(tmp_path, "2,1,3\n"), columns=("dam", "sire", "id")) == ROWS[:1]
    assert pedigree(saved(tmp_path, "p,q,r\n2,1,3\n"), animal="R", sire="q", dam="p") == ROWS[:1]


def test_files_of_one_pedigree_must_agree(tmp_path):
    saved(tmp_path, "id,dam,sire\n" + BODY, "1.csv")
    saved(tmp_path, BODY, "2.csv")
    with pytest.raises(InputError, match="same header"):
        pedigree(tmp_path)


def test_an_animal_in_the_column_names():
    with pytest.raises(InputError, match="first animal"):
        pedigree(pa.table({"1": [2], "0": [0], "0.1": [0]}))


def test_names_an_animal():
    assert all(map(names_an_animal, ["ID", "Indiv", "sire_id", "DId", " Mum ", "Par1", "Vater", "calf_id"]))
    assert not any(map(names_an_animal, ["line", "name", "herd_id", "damage", "mat", "no_progeny", ""]))


@pytest.mark.parametrize(
    ("file", "names", "size"),
    [
        ("gryphon/pedigree.csv", ("id", "father", "mother"), 1309),
        ("hinterwald-pedigree/pedigree.csv.gz", ("Indiv", "Sire", "Dam"), 10863),
        ("masuda-simulated/simped.txt", ("animal", "sire", "dam"), 4641),
    ],
)
def test_published_pedigrees(shared_data, file, names, size):
    table, found = open_pedigree(shared_data / file, ReadOptions("pedigree"), animal=None, sire=None, dam=None)
    assert found == names
    assert len(rows_of(table, names)) == size
