import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import bigeval
from bigeval.cli import main
from bigeval.report import charts
from bigeval.report.distribution import Distribution
from bigeval.report.write import write_report
from bigeval.simulate import write_demo
from tests.scenarios import ANIMAL, GROUP, PERMANENT, make_scenario

HOSTILE = "=<img src=x onerror=alert(1)></svg>$a$ & {{7*7}}"
QUIET_BROWSER = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
MEASURE = """<script>
const outside = (inner, outer) => inner.left < outer.left - 2 || inner.right > outer.right + 2;
const box = element => element.getBoundingClientRect();
document.title = "@" + JSON.stringify({
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    figures: [...document.querySelectorAll("svg")].filter(svg => box(svg).height > 100).length,
    clipped: [...document.querySelectorAll("svg text")]
        .filter(text => outside(box(text), box(text.closest("svg")))).map(text => text.textContent),
    loaded: performance.getEntriesByType("resource").map(entry => entry.name),
}) + "@";
</script>"""


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.source, self.tags, self.links, self.texts = (folder / "report.html").read_text("utf-8"), set(), [], []
        self.feed(self.source)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("href", "src")]

    def handle_data(self, data):
        if data.strip() and self.lasttag != "style":
            self.texts.append(data.strip())


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    return bigeval.run(write_demo(tmp_path_factory.mktemp("demo")))


def test_the_demo_shows_every_analysis_with_the_right_animals(demo):
    page = Page(demo.folder)
    shown = ["Converged.", "Reliabilities", "Genetic trend", "Heritability", "Links between groups", "Dispersion"]
    assert [
        title for title in [*shown, "Highest total merit", "Time and memory by stage"] if title not in page.texts
    ] == []
    assert page.text.index("What to look at") < page.text.index("Highest breeding values")
    rows = [row for row in demo.animals.to_pylist() if row["trait"] == "ywt"]
    best = [row["animal"] for row in sorted(rows, key=lambda row: -row["ebv"])[:10]]
    assert re.search(r" [^U]*".join(best), page.text)
    deviations = [float(each) for each in re.findall(r"standard deviation ([\d.]+),", page.text)]
    assert deviations[1] == pytest.approx(np.std([row["ebv"] for row in rows]), abs=0.05)
    assert '<figcaption class="caption"></figcaption>' not in page.source
    assert not re.search(r"\b(nan|inf|None)\b", re.sub(r"base64,[^\"]*", "", page.source))
    assert all(link.startswith(("#", "data:")) for link in page.links) and "script" not in page.tags


@pytest.mark.parametrize("width", [1200, 500])
def test_in_a_browser(demo, tmp_path, width):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("Chromium is not installed")
    source = Page(demo.folder).source
    copy = tmp_path / "page.html"
    copy.write_text(re.sub(r'<meta http-equiv="Content-Security[^>]*>', "", source) + MEASURE, "utf-8")
    flags = [*QUIET_BROWSER.split(), "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--user-data-dir={tmp_path / 'profile'}", f"--window-size={width},900", "--dump-dom"]
    dom = subprocess.run([browser, *flags, copy.as_uri()], capture_output=True, encoding="utf-8", timeout=300).stdout
    measured = json.loads(re.search(r"<title>@(.*?)@</title>", dom)[1])
    assert measured == {"overflow": 0, "figures": source.count("<svg"), "clipped": [], "loaded": []}


def test_a_failed_solve_and_repairs_come_first(tmp_path):
    scenario = make_scenario({"y": [GROUP, ANIMAL, PERMANENT]})
    scenario.records[0]["id"], scenario.records[1]["herd"] = "stranger", None
    with pytest.warns(RuntimeWarning):
        bigeval.run(scenario.job(solver={"max_iterations": 1, "method": "iterative"}), out=tmp_path)
    opening = Page(tmp_path).text.partition("Data 149 of 150")[0]
    for words in ("Not converged", "NOT CONVERGED", "1 animal in the records but not", "y: 1 record lacking"):
        assert words in opening
    assert "Highest" not in opening


@pytest.mark.parametrize("table_format", ["parquet", "csv"])
def test_users_text_stays_text(tmp_path, table_format):
    scenario = make_scenario({"y": [GROUP, ANIMAL, PERMANENT]}, missing=0)
    rows = [row | {"year": "200" + row["year"][1]} for row in scenario.records if row["id"]]
    records = [
        {"id": HOSTILE + row["id"], "herd": HOSTILE + row["herd"], HOSTILE: row["year"], "y": row["y"]} for row in rows
    ]
    pedigree = [
        dict(zip(("id", "sire", "dam"), (a and HOSTILE + a for a in row), strict=False)) for row in scenario.pedigree
    ]
    pq.write_table(pa.Table.from_pylist(records), tmp_path / "records.parquet")
    pq.write_table(pa.Table.from_pylist(pedigree), tmp_path / "pedigree.parquet")
    (tmp_path / "job.toml").write_text(f"""
        data = {{ records = "records.parquet", pedigree = "pedigree.parquet" }}
        traits."{HOSTILE}" = {{ column = "y", model = "herd + animal(id)" }}
        variances = {{ genetic = 1, residual = 1 }}
        trends.by = "{HOSTILE}"
        base.weights."{HOSTILE}" = 2
        connectedness.group = "herd"
    """)
    done = CliRunner().invoke(main, ["run", str(tmp_path / "job.toml"), "--format", table_format])
    assert done.exit_code == 0, done.output
    page = Page(tmp_path / "results")
    assert "img" not in page.tags and page.source.count("<svg") == page.source.count("</svg>")
    assert page.texts.count(HOSTILE) > 4
    assert sum(bool(re.fullmatch(re.escape(HOSTILE) + r"A\d+", text)) for text in page.texts) == 10 + 10
    for file in (tmp_path / "results").glob("*.csv"):
        assert not re.search(r'(^|,)"?=<', file.read_text(), re.MULTILINE), file.name


def test_the_page_does_not_grow_with_the_animals(tmp_path):
    summary = bigeval.run(make_scenario({"y": [GROUP, ANIMAL]}).job(), out=tmp_path).summary
    small, count, rng = len(Page(tmp_path).source), 500_000, np.random.default_rng(0)
    ebv = rng.normal(size=count) + np.linspace(0, 5, count)
    table = pq.read_table(tmp_path / "animals.parquet").take(np.zeros(count, int))
    table = table.set_column(0, "animal", pa.array(np.arange(count)).cast(pa.string())).set_column(4, "ebv", [ebv])
    pq.write_table(table, tmp_path / "animals.parquet", row_group_size=70_000)
    write_report(tmp_path, summary)
    page = Page(tmp_path)
    assert len(page.source) < small + 10_000
    assert re.search(r" \S+ \d+ ".join(map(str, np.argsort(-ebv)[:10])), page.text)


@given(st.lists(st.lists(st.floats(-(2.0**66), 2.0**66, width=32), min_size=1, max_size=20), min_size=1, max_size=5))
def test_a_distribution_from_batches_is_that_of_the_whole(batches):
    distribution, values = Distribution(), np.concatenate(batches)
    for batch in batches:
        distribution.add(np.array(batch))
    scale = abs(values).max()
    assert (distribution.mean, distribution.sd) == pytest.approx(
        (values.mean(), values.std()), abs=1e-9 * scale + 1e-30
    )
    assert len(distribution.counts) < 80 and distribution.counts.sum() == len(values)
    if np.ptp(values):
        assert distribution.counts.tolist() == np.histogram(values, distribution.edges)[0].tolist()
    assert "nan" not in charts.histogram("", distribution.edges, distribution.counts, ("", "")).svg


@given(
    st.lists(st.tuples(*[st.none() | st.floats(-1e30, 1e30) | st.just(np.inf)] * 3), max_size=6), st.sampled_from("xy ")
)
@pytest.mark.filterwarnings("error")
def test_any_points_can_be_drawn(points, log):
    line = charts.Line("a", *np.array(points, float).reshape(-1, 3).T)
    assert not re.search("nan|inf", charts.line_chart("", [line], ("", ""), log=log).svg)
