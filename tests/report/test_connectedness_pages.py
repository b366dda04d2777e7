"""The report's part on connectedness, and the page of each group."""

import re
import zipfile

import pyarrow as pa
import pyarrow.compute as pc
import pytest

import bigeval
from bigeval.report import connectedness, link_maps
from tests.industry import Industry
from tests.report.test_report import HOSTILE, Page


def text_of(html):
    return " ".join(re.sub(r"<style>.*?</style>|<[^>]*>", " ", html, flags=re.DOTALL).split())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Flock 0 is closed, and flock 1 has no record of z. Two flocks have names that no file could have."""
    job = Industry(12, 30).breed_for(7, [0.0] + [0.5] * 11).job(pages=True, compare=["flock:year"])
    records = job["data"]["records"]
    names = [
        {"F00010": HOSTILE, "F00011": "../" + HOSTILE[1:]}.get(each, each) for each in records["flock"].to_pylist()
    ]
    second = pc.if_else(pc.equal(records["flock"], "F00001"), None, pa.array(records["y"].to_numpy()[::-1]))
    job["data"]["records"] = records.drop(["flock"]).append_column("flock", [names]).append_column("z", second)
    job["traits"]["z"] = job["traits"]["y"]
    job["variances"] = {"genetic": [[1, 0.3], [0.3, 1]], "residual": [[2, 0.2], [0.2, 2]]}
    return bigeval.run(job, out=tmp_path_factory.mktemp("pages")).folder


def test_the_report_opens_with_the_answer(folder):
    page = Page(folder)
    assert page.text.index("Connected groups of flock: 11 of 12 for y, 10 of 11 for z.") < page.text.index(
        "What to look"
    )
    assert "F00000 unconnected unconnected F00001 connected not recorded" in page.text
    assert "F00000 unconnected Use link sires – 1.00" in page.text  # it has no closest group
    titles = ["Map of the groups", "Links over the years", "Variances", "Covariances", "Covariance ratios"]
    assert [title for title in titles if title not in page.texts] == [] and "img" not in page.tags


def test_each_group_has_a_page(folder):
    with zipfile.ZipFile(folder / "group_pages.zip") as archive:
        pages = {name: archive.read(name).decode() for name in archive.namelist()}
    assert len(pages) == 12 and all(re.fullmatch(r"group-[\w.~-]+\.html", name) for name in pages)
    assert not any("<img" in page or len(page) > 20_000 for page in pages.values())
    closed, linked = (text_of(pages[f"group-F0000{flock}.html"]) for flock in (0, 1))
    assert "would miss 100%" in closed and "Closest partners none" in closed and "Your links over the years" in closed
    assert re.search(r"Link sire Progeny \d+ \d+ .* your bias share would be about 0\.[678]", closed)
    assert "y connected z not recorded" in linked and "Advice" not in linked


def test_closed_flocks_are_mapped_but_get_no_blank_heat_map(tmp_path):
    bigeval.run(Industry(5, 10).breed_for(3, 0.0).job(), out=tmp_path)
    page = Page(tmp_path)
    assert "Map of the groups" in page.texts and "Links between groups" not in page.texts
    assert page.source.partition("Map of the groups")[2].partition("</svg>")[0].count("h0") == 5


def test_of_many_groups_the_least_connected_are_listed(tmp_path, monkeypatch):
    monkeypatch.setattr(connectedness, "_MOST_GROUPS", 3)
    for name in ("_MOST_CELLS", "_MOST_NAMES", "_MOST_LINES", "_MOST_DOTS"):
        monkeypatch.setattr(link_maps, name, 4)
    bigeval.run(Industry(8, 30).breed_for(6, [0.5] * 7 + [0.0]).job(), out=tmp_path)
    text = Page(tmp_path).text
    assert "Records F00007 unconnected" in text and "Each group's status" not in text and "One group in 2" in text
