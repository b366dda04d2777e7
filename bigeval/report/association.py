"""The tests of the markers: a Manhattan plot, a quantile plot and the strongest markers."""

import numpy as np
import pyarrow as pa

from bigeval.report import charts
from bigeval.report.charts import BLUE, GREEN, GREY
from bigeval.report.page import Figure, Section, Table, effect_name, first_of, label, number, with_error
from bigeval.report.run import Run
from bigeval.results.reader import COUNT, NUMBER, TEXT
from bigeval.summary import AssociationRow

_MOST_EFFECTS, _STRONGEST, _MOST_NAMES = 8, 10, 15
_COLUMNS = {"marker": TEXT, "chromosome": TEXT, "coefficient": COUNT} | dict.fromkeys(
    ("position", "effect", "se", "p_value"), NUMBER
)
_CELLS = 400, 150  # across and up: of the points in one, only one is drawn


def association_section(run: Run) -> Section | None:
    if not (summary := run.summary.get("association")):
        return None
    lead = "Whether each marker has an effect beyond what the genetic term as a whole accounts for."
    section = Section(
        "Markers", lead + first_of(_MOST_EFFECTS, len(summary["effects"]), "effects", run.file("markers"))
    )
    for each in summary["effects"][:_MOST_EFFECTS]:
        batches = run.batches("markers", _COLUMNS, term=each["term"], trait=each["trait"])
        table = pa.Table.from_batches(batches, pa.schema(_COLUMNS)).to_pydict()
        columns = {
            name: np.array(values, float if _COLUMNS[name] != TEXT else object) for name, values in table.items()
        }
        tested = (columns["coefficient"] == each["coefficient"]) & ~np.isnan(columns["p_value"])
        if tested.any():
            columns = {name: values[tested] for name, values in columns.items()}
            heights = -np.log10(columns["p_value"].clip(1e-300))
            name = effect_name(each["term"], each["trait"], each["coefficient"] or None)
            section.blocks.extend(
                [name, _manhattan(columns, heights, each), _quantiles(heights, each), _strongest(columns)]
            )
    return section


def _manhattan(columns: dict[str, np.ndarray], heights: np.ndarray, row: AssociationRow) -> Figure:
    given = [name or "" for name in columns["chromosome"]]
    names = {name: at for at, name in enumerate(sorted(set(given), key=lambda name: (len(name), name)))}
    codes, across = np.array([names[name] for name in given]), np.empty(len(heights))
    across[np.lexsort((columns["position"], codes))] = np.arange(len(heights))
    shown, sizes = _thinned(across, heights), np.bincount(codes)
    clouds = [
        charts.Line("", across[shown & (codes % 2 == at)], heights[shown & (codes % 2 == at)], colour=colour)
        for at, colour in enumerate((GREEN, BLUE))
    ]
    ticks = list(zip(sizes.cumsum() - sizes / 2, (label(name, 6) for name in names), strict=True))
    caption = (
        f"The line is Bonferroni's limit of 5% for {row['tested']:,} tests. Markers above it: {row['significant']:,}."
    )
    axes = "Chromosome" if any(names) else "Markers, in their order", "−log10 p"
    ticks = ticks[:: -(-len(ticks) // _MOST_NAMES)]
    limit = np.array([[[end, -np.log10(row["limit"])] for end in (0, len(heights))]])
    return charts.scatter("Manhattan plot", clouds, axes, caption, limit, ticks=ticks, fine=True)


def _quantiles(heights: np.ndarray, row: AssociationRow) -> Figure:
    expected, seen = -np.log10((np.arange(len(heights)) + 0.5) / len(heights)), -np.sort(-heights)
    shown, diagonal = _thinned(expected, seen), np.array([[[0.0, 0.0], [expected[0]] * 2]])
    caption = (
        "With no marker of large effect, the points follow the line. The inflation is "
        f"{number(row['inflation'], 1.0)}. "
        "Far from 1, it points to wrong variances or to structure that the model lacks."
    )
    clouds = [charts.Line("", expected[shown], seen[shown], colour=GREY)]
    return charts.scatter("Quantile plot", clouds, ("Expected −log10 p", "−log10 p"), caption, diagonal, fine=True)


def _strongest(columns: dict[str, np.ndarray]) -> Table:
    rows = [
        [
            label(columns["marker"][at]),
            label(columns["chromosome"][at] or ""),
            f"{columns['position'][at]:,.10g}",
            with_error(columns["effect"][at], columns["se"][at], columns["se"][at]),
            f"{columns['p_value'][at]:.1e}",
        ]
        for at in np.argsort(columns["p_value"], kind="stable")[:_STRONGEST]
    ]
    header = ["Marker", "Chromosome", "Position", "Effect of a copy", "p"]
    return Table("The strongest markers", header, rows, 2, wide=True)


def _thinned(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    across, up = (
        np.round(values / max(values.max(), 1e-9) * cells) for values, cells in zip((x, y), _CELLS, strict=True)
    )
    shown = np.zeros(len(x), bool)
    shown[np.unique(across // 2 * (_CELLS[1] + 1) + up // 2, return_index=True)[1]] = True
    return shown
