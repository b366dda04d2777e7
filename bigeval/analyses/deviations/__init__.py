"""[deviations]: yield deviations, those of the progeny with their counts, and de-regressed proofs.

subjects.py says whose the records are, and sums.py adds them up. `_deregress` below gives the proofs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bigeval.analyses.coded_columns import highest, name_animals
from bigeval.analyses.deregression import deregressed
from bigeval.analyses.deviations.subjects import Subject, subjects_of
from bigeval.analyses.deviations.sums import (
    OwnSums,
    ProgenySums,
    batches,
    count_herds,
    count_parents,
    declare_sums,
    of_parents,
)
from bigeval.analyses.study import Study
from bigeval.data.tables.arrays import from_numpy, string_array
from bigeval.errors import counted
from bigeval.inference.needs import Needs
from bigeval.job.factors import ANIMALS
from bigeval.job.routine import Deviations
from bigeval.relationship.pedigree import Pedigree
from bigeval.results.reader import COUNT, NUMBER, TEXT
from bigeval.results.result import Result, Spool, Table
from bigeval.results.tables import numbers_or_empty
from bigeval.runtime.memory import release_freed_memory
from bigeval.runtime.memory_plan import Array
from bigeval.summary import DeviationsRow, DeviationsSummary, KnownParent, finite

_COLUMNS = pa.schema(
    {
        "animal": TEXT,
        "trait": TEXT,
        "records": COUNT,
        "yd": NUMBER,
        "yd_weight": NUMBER,
        "progeny": COUNT,
        "herds": COUNT,
    }
    | dict.fromkeys(("dyd", "edc", "drp", "drp_weight"), NUMBER)
)
_SHOWN, _ROWS_AT_ONCE = 10, 1 << 17
_LEAST_PRECISION = 1e-3  # times the genetic variance. A proof with less would be all noise


class _Proofs(NamedTuple):
    """Of one trait."""

    rows: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    mean: float


def check(study: Study) -> list[Subject]:
    settings = study.job.settings.deviations
    assert settings
    if settings.drp_for == "genotyped" and not study.problem.dataset.genotypes:
        raise study.fault("deviations.drp_for", 'the job has no genotypes. Take "sires" or "recorded".')
    subjects = subjects_of(study, "deviations", settings.term)
    if study.problem.dataset.genotypes:
        study.found.note(
            "deviations",
            "The de-regressed proofs are those of genomic breeding values, "
            "with weights from records and progeny alone. "
            "For conventional proofs, run the job without genotypes.",
        )
    return subjects


def declare(study: Study, request: list[Subject]) -> Needs:
    """The de-regression works on the proofs' ancestors. Those of the sires are seldom half of the parents."""
    assert study.job.settings.deviations
    is_of_sires = study.job.settings.deviations.drp_for == "sires"
    rows = count_parents(study) // 2 if is_of_sires else study.animal_block.rows
    proofs = Array("de-regression", (rows, 16 + 6 * len(request[0].traits)))
    batch = Array("batches of a file", (min(_ROWS_AT_ONCE, study.design.size), len(_COLUMNS)))
    return Needs(alone=[*declare_sums(study, request), proofs], writing=[batch * 16])


def run(study: Study, request: list[Subject]) -> Result:
    settings, model = study.job.settings.deviations, study.design.model
    assert settings
    study.runner.release()
    pedigree, spool, described = (
        study.problem.load_pedigree(),
        Spool(_COLUMNS, study.runner.scratch),
        dict[str, DeviationsRow](),
    )
    assert pedigree
    for subject in request:
        herds = (
            count_herds(study, subject, pedigree, model.factor(model.class_columns(settings.herd)))
            if settings.herd
            else None
        )
        own = OwnSums(study, subject)
        release_freed_memory()
        chosen = _chosen(study, settings, subject, pedigree, own)
        sums = ProgenySums(study, subject, pedigree, own, chosen.max(axis=0))
        release_freed_memory()
        proofs = _deregress(study, subject, pedigree, own, sums, chosen)
        release_freed_memory()
        for columns in _rows(study, subject, own, sums, herds, proofs):
            spool.write(columns)
        for at, (trait, its) in enumerate(zip(subject.traits, proofs, strict=True)):
            with_yd = int(np.count_nonzero(own.records[at]))
            described[model.traits[trait].name] = row = DeviationsRow(
                best_known=_best_known(study, subject, at, own, sums, its),
                with_yd=with_yd,
                with_dyd=with_yd if subject.is_sire_model else int(np.count_nonzero(sums.progeny[at])),
                with_drp=len(its.rows),
                drp_mean=finite(subject.scale * (its.mean - _base(study, subject)[at])),
            )
            study.found.note(
                "deviations",
                f"{model.traits[trait].name}: yield deviations of {counted(with_yd, 'animal')}, "
                "those of the progeny of "
                f"{row['with_dyd']:,}, and de-regressed proofs of {len(its.rows):,}.",
            )
    name = request[0].effect.term.name
    for other in (each.name for each in model.traits if each.name not in described):
        study.found.note("deviations", f"{other} has no term '{name}', and so no deviations.")
    summary = DeviationsSummary(term=name, drp_for=settings.drp_for, traits=described)
    return Result({"deviations": summary}, {"deviations": Table(_COLUMNS, spool.read())})


def _chosen(study: Study, settings: Deviations, subject: Subject, pedigree: Pedigree, own: OwnSums) -> np.ndarray:
    """Flag those who are to have a proof, traits by rows."""
    chosen = own.records > 0
    if settings.drp_for == "genotyped":
        chosen[:] = False
        chosen[:, pedigree.groups + study.problem.genotyped().codes] = True
    elif settings.drp_for == "sires" and not subject.is_sire_model:
        for flags in chosen:
            sires = pedigree.sire[flags]
            flags[:] = False
            flags[sires[sires >= pedigree.groups]] = True
    return chosen


def _deregress(
    study: Study, subject: Subject, pedigree: Pedigree, own: OwnSums, sums: ProgenySums, chosen: np.ndarray
) -> list[_Proofs]:
    """A record counts once: for its own animal if that has a proof, and else for its parents."""
    rows, proofs = np.flatnonzero(chosen.any(axis=0)), []
    reliabilities = np.concatenate(
        [own.joint_reliabilities(rows[some]) for some in batches(0, len(rows))] or [np.empty((0, len(chosen)))]
    )
    ratios = reliabilities / (1 - reliabilities) + of_parents(sums.passed_up, rows)
    for at, values in enumerate(subject.values(study.animal_block, study.x, rows).T):
        kept = chosen[at, rows] & (ratios[:, at] > _LEAST_PRECISION)
        found, mean = (
            deregressed(pedigree, rows[kept], values[kept], ratios[kept, at]) if kept.any() else (np.empty(0), np.nan)
        )
        proofs.append(_Proofs(rows[kept], found, ratios[kept, at] * own.residual[at] / own.genetic[at, at], mean))
    return proofs


def _base(study: Study, subject: Subject) -> np.ndarray:
    return subject.loads[:, : len(study.base.means)] @ study.base.means if study.base else np.zeros(len(subject.traits))


def _best_known(
    study: Study, subject: Subject, at: int, own: OwnSums, sums: ProgenySums, proofs: _Proofs
) -> list[KnownParent]:
    progeny = (own.records if subject.is_sire_model else sums.progeny)[at]
    rows = np.array([row for row in highest(progeny, _SHOWN) if progeny[row]], np.int64)
    dyd, edc = (each[:, at] for each in sums.deviations_and_edc(rows))
    places = np.searchsorted(proofs.rows, rows)
    drp = np.where(np.append(proofs.rows, -1)[places] == rows, np.append(proofs.values, np.nan)[places], np.nan)
    values = np.column_stack([subject.values(study.animal_block, study.x, rows)[:, at], dyd, drp])
    values, names = (
        subject.scale * (values - _base(study, subject)[at]),
        name_animals(study, rows - study.animal_block.groups),
    )
    return [
        KnownParent(
            animal=name, progeny=int(progeny[row]), edc=float(weight), ebv=its[0], dyd=its[1], drp=finite(its[2])
        )
        for name, row, weight, its in zip(names, rows, edc, values.tolist(), strict=True)
    ]


def _rows(
    study: Study, subject: Subject, own: OwnSums, sums: ProgenySums, herds: np.ndarray | None, proofs: list[_Proofs]
) -> Iterator[list[pa.Array]]:
    names = string_array([study.design.model.traits[trait].name for trait in subject.traits])
    first, base = study.animal_block.groups, _base(study, subject)
    for labels in study.problem.dataset.label_slices(ANIMALS, max(1, _ROWS_AT_ONCE // len(names))):
        rows, first = np.arange(first, first + len(labels)), first + len(labels)
        records = own.records[:, rows].T
        progeny = records if subject.is_sire_model else of_parents(sums.progeny, rows)
        yd, (dyd, edc) = np.where(records, own.deviations(rows), np.nan), sums.deviations_and_edc(rows)
        drp, weights = np.full((2, *yd.shape), np.nan)
        for at, its in enumerate(proofs):
            some = slice(*np.searchsorted(its.rows, [first - len(rows), first]))
            places = its.rows[some] - (first - len(rows))
            drp[places, at], weights[places, at] = its.values[some], its.weights[some]
        kept = (records > 0) | (progeny > 0) | ~np.isnan(drp)
        animals, traits = np.nonzero(kept)
        yd, dyd, drp = (numbers_or_empty((subject.scale * (each - base))[kept]) for each in (yd, dyd, drp))
        yield [
            labels.take(from_numpy(animals)),
            names.take(from_numpy(traits)),
            from_numpy(records[kept].astype(np.int64)),
            yd,
            from_numpy(own.weights[:, rows].T[kept]),
            from_numpy(progeny[kept].astype(np.int64)),
            pa.nulls(len(animals), COUNT)
            if herds is None
            else from_numpy(of_parents(herds, rows)[kept].astype(np.int64)),
            dyd,
            numbers_or_empty(edc[kept]),
            drp,
            numbers_or_empty(weights[kept]),
        ]
