"""An earlier run's breeding values and evidence, in the order of this run's animals."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import effect_row, inherited_effects
from bigeval.data.store.labels import LabelCoder
from bigeval.data.tables.arrays import to_floats
from bigeval.job.factors import ANIMALS
from bigeval.results.evidence import EVIDENCE, Evidence, read_evidence
from bigeval.results.reader import CODED, NUMBER, TEXT, read_batches
from bigeval.results.summary_file import read_summary
from bigeval.summary import Summary

_KEYS = {"term": CODED, "coefficient": pa.int32(), "trait": CODED}
_COLUMNS = {"animal": TEXT, **_KEYS, **dict.fromkeys(("ebv", "pev", "mc_se"), NUMBER)}


class EarlierRun(NamedTuple):
    table: Path
    summary: Summary
    columns: list[int]  # the inherited effects that it has too
    has_errors: bool


class Earlier(NamedTuple):
    """Columns by animals, with NaN for a new animal."""

    ebv: np.ndarray
    pev: np.ndarray | None
    noise: np.ndarray  # of each column: the mean square error of a reliability
    places: np.ndarray  # of its own animals here, or -1


def open_earlier(study: Study, folder: Path) -> EarlierRun:
    summary = read_summary(folder)
    files = [folder / name for name in summary["files"] if name.partition(".")[0] == "animals"] if summary else []
    if not (summary and files):
        raise study.fault(
            "changes.earlier", f"{folder} holds no results of bigeval. Name an earlier --out folder.", "earlier-results"
        )
    with _reading(study, files[0]):
        first = next(read_batches(files[0], _COLUMNS, may_lack=True), None)
        columns = np.unique(_columns(study, first)).tolist() if first else []
    if not first or columns in ([], [-1]):
        raise study.fault(
            "changes.earlier",
            f"{folder} has no breeding values of these traits. Name a run of the same job.",
            "earlier-results",
        )
    if not summary["converged"]:
        study.found.warn("earlier-not-converged", f"[changes] earlier: the run in {folder} did NOT CONVERGE.")
    return EarlierRun(files[0], summary, [each for each in columns if each >= 0], first["pev"].null_count < len(first))


def read_earlier(study: Study, run: EarlierRun) -> Earlier:
    dataset, width = study.problem.dataset, len(run.columns)
    count = dataset.level_count(ANIMALS)
    coder, row_of = (
        LabelCoder.of(dataset.label_batches(ANIMALS), count),
        np.full(len(inherited_effects(study.design)) + 1, -1),
    )
    row_of[run.columns] = np.arange(width)
    ebv, pev = np.full((width, count), np.nan), np.full((width, count), np.nan, np.float32) if run.has_errors else None
    squares, places = np.zeros((2, width)), []
    with _reading(study, run.table):
        for batch in read_batches(run.table, _COLUMNS, may_lack=True):
            rows, animals = row_of[_columns(study, batch)], coder.encode(batch["animal"], insert=False)
            places.append(animals[rows == 0])
            kept = np.flatnonzero((rows >= 0) & (animals >= 0))
            ebv[rows[kept], animals[kept]] = to_floats(batch["ebv"])[kept]
            if pev is not None:
                pev[rows[kept], animals[kept]] = to_floats(batch["pev"])[kept]
                errors = np.nan_to_num(to_floats(batch["mc_se"])[kept])
                squares += [np.bincount(rows[kept], errors**2, width), np.bincount(rows[kept], minlength=width)]
    if np.isnan(ebv).all():
        raise study.fault(
            "changes.earlier", f"{run.table} has none of this run's animals. Use the same IDs.", "earlier-results"
        )
    return Earlier(ebv, pev, squares[0] / squares[1].clip(1), np.concatenate(places))


def earlier_evidence(study: Study, run: EarlierRun, animals: int) -> Evidence | None:
    if EVIDENCE not in run.summary["files"]:
        return None
    with _reading(study, path := run.table.with_name(EVIDENCE)):
        if len((evidence := read_evidence(path)).sire) != animals:
            raise pa.ArrowInvalid(f"it is not of the animals in {run.table.name}")
    return evidence


def _columns(study: Study, batch: pa.RecordBatch) -> np.ndarray:
    """Return each row's place among the inherited effects, or -1."""
    if any(batch[name].null_count for name in ("animal", *_KEYS)):
        raise pa.ArrowInvalid("a column is not as bigeval wrote it")
    columns, degrees = np.full(len(batch), -1), np.from_dlpack(batch["coefficient"])
    terms, traits = (batch[name].dictionary.to_pylist() for name in ("term", "trait"))
    term_codes, trait_codes = (np.from_dlpack(batch[name].indices) for name in ("term", "trait"))
    for column, effect in enumerate(inherited_effects(study.design)):
        if (row := effect_row(study.design, effect))["term"] in terms and row["trait"] in traits:
            is_same = (term_codes == terms.index(row["term"])) & (trait_codes == traits.index(row["trait"]))
            columns[is_same & (degrees == effect.degree)] = column
    return columns


@contextlib.contextmanager
def _reading(study: Study, path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, pa.ArrowException) as error:
        raise study.fault(
            "changes.earlier", f"cannot read {path}: {error}. Name other results.", "earlier-results"
        ) from None
