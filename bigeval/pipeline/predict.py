"""From a results folder and a file of genotypes to a file of predictions."""

import logging
import os
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from bigeval.data.genotypes import formats
from bigeval.data.genotypes.effects import MARKER_COLUMNS
from bigeval.data.genotypes.prediction import predicted
from bigeval.data.genotypes.table_form import Known
from bigeval.data.tables import ReadOptions
from bigeval.data.tables.sources import refuse_replacing
from bigeval.errors import InputError, counted
from bigeval.findings import Findings
from bigeval.job.sections import Genomic
from bigeval.results.reader import read_table
from bigeval.results.summary_file import read_summary
from bigeval.results.tables import write_table

log = logging.getLogger(__name__)


def write_predictions(results: Path, genotypes: Path, settings: Genomic, out: Path) -> None:
    summary = read_summary(results)
    if summary is None:
        raise InputError(
            f"{results} holds no results of bigeval. Name the --out folder of a run with genotypes.",
            code="earlier-results",
        )
    _check_target(out)
    refuse_replacing(
        [*formats.parts_of(genotypes), *(results / name for name in summary["files"])], [out], "Give another --out"
    )
    effects, counts, found = _marker_effects(results, summary["files"]), summary["counts"], Findings()
    if not summary["converged"]:
        found.warn(
            "earlier-not-converged", f"The run in {results} did NOT CONVERGE, so its marker effects are doubtful."
        )
    if (ploidy := counts.get("ploidy", 2)) > 2:
        settings = settings.model_copy(update={"ploidy": ploidy})
    known = Known(markers=lambda: effects["marker"].chunks)
    with tempfile.TemporaryDirectory(prefix=".bigeval-", dir=out.parent) as scratch:
        with formats.opened(
            genotypes, ReadOptions("genotypes"), settings, Path(scratch), counts["genotype_coding"], known
        ) as raw:
            if not raw.names_markers and len(raw.markers) != counts["markers_read"]:
                raise InputError(
                    f"{raw.name} does not name its {counted(len(raw.markers), 'marker')}, and the evaluation's file "
                    f"had {counts['markers_read']:,}. Give the same markers in the same order.",
                    code="markers-do-not-match",
                )
            found.extend(raw.notes)
            table = predicted(effects, raw, found)
        write_table(Path(scratch, out.name), table.schema, table.to_batches())
        os.replace(Path(scratch, out.name), out)
    Findings(shown=True).publish(found)
    log.info("Predictions for %s are in %s.", counted(len(raw.animals), "animal"), out)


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


def _check_target(out: Path) -> None:
    """Earlier predictions are replaced, but never another file."""
    if out.suffix not in (".parquet", ".csv") or not out.parent.is_dir():
        raise InputError(f"--out {out} must be a .parquet or .csv file in a folder that exists.", code="cannot-write")
    if not out.exists():
        return
    try:
        names = (pyarrow.csv.open_csv(out).schema if out.suffix == ".csv" else pq.read_schema(out)).names
    except (OSError, pa.ArrowException):
        names = []
    if names[-2:] != ["ebv", "call_rate"]:
        raise InputError(
            f"{out} exists and does not hold predictions. Move it, or give another --out.", code="would-replace-file"
        )
