"""From a results folder and a file of genotypes to a file of predictions."""

import logging
import operator
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from bigeval.data.genotypes import formats
from bigeval.data.genotypes.effects import MARKER_COLUMNS
from bigeval.data.genotypes.files import GenotypeInput
from bigeval.data.genotypes.prediction import marker_values
from bigeval.data.genotypes.table_form import Known
from bigeval.data.store.part import Part
from bigeval.data.store.store import Store
from bigeval.data.tables import ReadOptions
from bigeval.data.tables.arrays import from_numpy
from bigeval.data.tables.sources import refuse_replacing
from bigeval.errors import InputError, counted, some_of
from bigeval.findings import Findings
from bigeval.job.sections import Genomic
from bigeval.pipeline.relatives import Relatives, import_parents
from bigeval.results.reader import read_table
from bigeval.results.summary_file import read_summary
from bigeval.results.tables import numbers_or_empty, write_table
from bigeval.runtime.threads import Threads
from bigeval.summary import MeritSummary, Summary

log = logging.getLogger(__name__)


def write_predictions(
    results: Path, genotypes: Path, settings: Genomic, out: Path, pedigree: Path | None = None
) -> None:
    summary = read_summary(results)
    if summary is None:
        raise InputError(
            f"{results} holds no results of bigeval. Name the --out folder of a run with genotypes.",
            code="earlier-results",
        )
    targets = [out, *[out.with_stem(f"{out.stem}_merits")] * ("merits" in summary)]
    for target, names in zip(targets, ({"ebv", "call_rate"}, {"name", "value", "call_rate"}), strict=False):
        _check_target(target, names)
    inputs = [*formats.parts_of(genotypes), *(results / name for name in summary["files"]), *filter(None, [pedigree])]
    refuse_replacing(inputs, targets, "Give another --out")
    effects, counts, found = _marker_effects(results, summary["files"]), summary["counts"], Findings()
    if not summary["converged"]:
        found.warn(
            "earlier-not-converged", f"The run in {results} did NOT CONVERGE, so its marker effects are doubtful."
        )
    if (ploidy := counts.get("ploidy", 2)) > 2:
        settings = settings.model_copy(update={"ploidy": ploidy})
    known = Known(markers=lambda: effects["marker"].chunks)
    with tempfile.TemporaryDirectory(prefix=".bigeval-", dir=out.parent) as scratch:
        with Store(str(Path(scratch, "store"))).opened() as store:
            source = GenotypeInput(genotypes, ReadOptions("genotypes"), settings, store)
            raw = source.joined(Threads(), known, counts["genotype_coding"])
            parents = import_parents(pedigree, summary, store) if pedigree and "prediction" in summary else None
        if not raw.names_markers and len(raw.markers) != counts["markers_read"]:
            raise InputError(
                f"{raw.name} does not name its {counted(len(raw.markers), 'marker')}, and the evaluation's file "
                f"had {counts['markers_read']:,}. Give the same markers in the same order.",
                code="markers-do-not-match",
            )
        found.extend(raw.notes)
        sets, by_markers, call_rate = marker_values(effects, raw, found)
        values, reliabilities = _with_relatives(results, summary, parents, raw.animals, by_markers, found)
        count, rates = len(sets), {"call_rate": call_rate[:, None]}
        columns = {"ebv": values, **rates, "reliability": reliabilities[:, :count], "marker_value": by_markers}
        tables = [_long(raw.animals, sets, columns)]
        if merits := summary.get("merits"):
            columns = {"value": _merits(merits, sets, values), **rates, "reliability": reliabilities[:, count:]}
            tables.append(_long(raw.animals, pa.table({"name": [each["name"] for each in merits]}), columns))
        for target, table in zip(targets, tables, strict=True):
            write_table(Path(scratch, target.name), table.schema, table.to_batches())
            os.replace(Path(scratch, target.name), target)
    Findings(shown=True).publish(found)
    log.info("Predictions for %s are in %s.", counted(len(raw.animals), "animal"), " and ".join(map(str, targets)))


def _with_relatives(
    results: Path, summary: Summary, pedigree: Part | None, ids: pa.Array, by_markers: np.ndarray, found: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Return the breeding values, and the reliabilities of the effects and then of the merits."""
    merits = summary.get("merits", [])
    if "prediction" not in summary:
        found.warn(
            "prediction-markers-only",
            f"{results} is of an earlier release, so the predictions are the markers' part alone, with no use of a "
            "pedigree. Run its job again to add the parts of the parents and the groups.",
        )
        return by_markers, np.full((len(ids), by_markers.shape[1] + len(merits)), np.nan)
    effects, relatives = summary["prediction"]["effects"], Relatives(results, summary, pedigree)
    base, variances, of_markers = np.array(
        [(each["base"], each["variance"], each["reliability"]) for each in effects]
    ).T
    parts, reached = relatives.of(ids)
    if summary["prediction"]["pedigree"] is not None:
        _report_relatives(ids, reached, found)
    if not relatives.has_reliabilities:
        found.note(
            "prediction", "The predictions have no reliability, since the evaluation's job has no [reliability]."
        )
    values, gains = parts.joined(by_markers + base, of_markers)
    gains /= [each["within"] for each in effects]
    shares = _weights(merits, effects) ** 2 * variances[:, None]
    gains = np.hstack([gains, gains @ (shares / shares.sum(axis=0))])
    return values - base, np.minimum(parts.reliabilities + gains, 1.0)


def _report_relatives(ids: pa.Array, reached: np.ndarray, found: Findings) -> None:
    found.note(
        "prediction",
        f"Of {counted(len(ids), 'animal')}, {np.sum(reached < 0):,} are in the evaluation, and "
        f"{np.sum(reached == 2):,} "
        "are reached through both parents or their groups.",
    )
    if len(lacking := np.flatnonzero((reached == 0) | (reached == 1))):
        examples = some_of(ids.take(from_numpy(lacking[:5])).to_pylist(), len(lacking))
        found.warn(
            "prediction-without-parents",
            f"The evaluation has neither the animal nor both its parents for {counted(len(lacking), 'animal')}: "
            f"{examples}. "
            "Such a parent counts as zero, with no polygenic or group part. Give their rows of the pedigree with "
            "--pedigree.",
        )


def _weights(merits: list[MeritSummary], effects: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """Return them by effect and merit."""
    key = operator.itemgetter("term", "coefficient", "trait")
    given = [{key(row): row["weight"] for row in merit["weights"]} for merit in merits]
    return np.array([[own.get(key(effect), 0.0) for own in given] for effect in effects])


def _merits(merits: list[MeritSummary], sets: pa.Table, values: np.ndarray) -> np.ndarray:
    shifts, factors = np.array([(each["shift"], each["factor"]) for each in merits]).T
    return shifts + factors * (values @ _weights(merits, sets.to_pylist()))


def _long(ids: pa.Array, keys: pa.Table, columns: dict[str, np.ndarray]) -> pa.Table:
    """Return a row for each animal and each row of `keys`."""
    shape = len(ids), len(keys)
    animal, key = (from_numpy(index.ravel()) for index in np.indices(shape))
    numbers = {name: numbers_or_empty(np.broadcast_to(values, shape).flatten()) for name, values in columns.items()}
    return pa.table(
        {"animal": ids.take(animal), **{name: keys[name].take(key) for name in keys.column_names}, **numbers}
    )


def _marker_effects(results: Path, files: list[str]) -> pa.Table:
    name = next((name for name in files if name in ("markers.parquet", "markers.csv")), None)
    if name is None:
        raise InputError(f"{results} has no marker effects. Run its job with [data] genotypes.", code="earlier-results")
    try:
        table = read_table(results / name, {field.name: field.type for field in MARKER_COLUMNS})
    except (OSError, KeyError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {results / name}: {error}. Run its job again.", code="earlier-results") from None
    if not len(table):
        raise InputError(f"{results / name} is empty. Run its job again.", code="earlier-results")
    return table


def _check_target(out: Path, columns: set[str]) -> None:
    """Earlier predictions are replaced, but never another file."""
    if out.suffix not in (".parquet", ".csv") or not out.parent.is_dir():
        raise InputError(f"--out {out} must be a .parquet or .csv file in a folder that exists.", code="cannot-write")
    if not out.exists():
        return
    try:
        names = (pyarrow.csv.open_csv(out).schema if out.suffix == ".csv" else pq.read_schema(out)).names
    except (OSError, pa.ArrowException):
        names = []
    if not columns <= set(names):
        raise InputError(
            f"{out} exists and does not hold predictions. Move it, or give another --out.", code="would-replace-file"
        )
