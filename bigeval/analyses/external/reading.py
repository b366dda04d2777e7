"""The file of foreign proofs, checked and matched to the animals and their genetic effects."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import inherited_effects, own_effect
from bigeval.data import tables
from bigeval.data.ingest.sources import read_options
from bigeval.data.store.labels import LabelCoder
from bigeval.data.tables.arrays import is_present
from bigeval.data.tables.header import fold
from bigeval.errors import InputError, counted, did_you_mean, some_of
from bigeval.findings import MANY, Findings
from bigeval.job.factors import ANIMALS
from bigeval.mme.design import Design

_TEXT, _NUMBERS, _OPTIONAL = ["animal", "trait"], ["ebv", "reliability"], ["term", "coefficient"]
_HIGHEST = 0.9999  # a reliability that was rounded to 1


class Given(NamedTuple):
    animals: np.ndarray
    columns: np.ndarray  # among the inherited effects
    ebv: np.ndarray
    reliability: np.ndarray
    unknown: int  # animals that the evaluation lacks


def read_proofs(study: Study, found: Findings) -> Given:
    table, text = _open(study)
    ids, pieces, passed_over = LabelCoder(), list[tuple[np.ndarray, ...]](), Counter[str]()
    for batch in table.batches(text, _NUMBERS):
        rows, (ebv, reliability) = batch.first_row + np.arange(batch.size), (batch.numbers[name] for name in _NUMBERS)
        has_value = ~np.isnan(ebv)
        for name in text:
            _refuse(table, rows[has_value & ~is_present(batch.text[name])], f"the {name} is missing. Give one.")
        _refuse(
            table, rows[has_value & np.isnan(reliability)], "the reliability is missing. Give one, or remove the row."
        )
        problem = "the reliability is not from 0 to 1. Divide percentages by 100."
        _refuse(table, rows[(reliability < 0) | (reliability > 1)], problem)
        _refuse(table, rows[abs(ebv) > 1e30], "the ebv is too large. Correct it.")
        columns = _columns(study.design, table, batch, has_value, passed_over)
        passed_over["no ebv"] += int(np.count_nonzero(~has_value))
        passed_over["a reliability of 0"] += int(np.count_nonzero((columns >= 0) & (reliability == 0)))
        kept = (columns >= 0) & (reliability > 0)
        pieces.append(
            tuple(each[kept] for each in (rows, ids.encode(batch.text["animal"], kept), columns, ebv, reliability))
        )
    found.extend(table.notes)
    reasons = some_of([f"{count:,} with {why}" for why, count in (+passed_over).items()])
    if not len(ids):
        problem = (
            f"{table.name} has no proof to use{f' (rows: {reasons})' * bool(reasons)}. Check that it is the right file."
        )
        raise InputError(problem, code="external-file")
    if reasons:
        found.warn("external-left-out", f"{table.name}: passed over {counted(passed_over.total(), 'row')}: {reasons}.")
    rows, codes, columns, ebv, reliability = map(np.concatenate, zip(*pieces, strict=True))
    order = np.lexsort((columns, codes))
    for at in np.flatnonzero((np.diff(codes[order]) == 0) & (np.diff(columns[order]) == 0))[:1]:
        problem = (
            f"'{ids.names(codes[order[at : at + 1]])[0]}' has this proof at {table.locate([rows[order[at]]])[0]} too."
        )
        _refuse(table, rows[order[at + 1 :]], f"{problem} Keep one row.")
    animals = _matched(study, table, ids, found)
    known = animals[codes] >= 0
    own = animals[codes], columns, ebv, reliability.clip(max=_HIGHEST)
    return Given(*(each[known] for each in own), int(np.count_nonzero(animals < 0)))  # type: ignore[call-arg]


def _open(study: Study) -> tuple[tables.Table, list[str]]:
    job = study.job
    assert job.settings.external
    source = job.table_at(("external", "file"), job.settings.external.file)
    options, text = read_options(job, "external", job.settings.format.external), list(_TEXT)
    table = tables.open_table(source, options, [*text, *_NUMBERS], ["animal"])
    text += [name for name in _OPTIONAL if name in map(fold, table.layout.names)]
    return tables.open_table(source, options, [*text, *_NUMBERS], ["animal"]), text


def _refuse(table: tables.Table, rows: np.ndarray, problem: str) -> None:
    if len(rows):
        raise InputError(f"{table.locate([int(rows[0])])[0]}: {problem}", code="external-file")


def _columns(
    design: Design, table: tables.Table, batch: tables.Batch, wanted: np.ndarray, passed_over: Counter[str]
) -> np.ndarray:
    """Return each row's place among the inherited effects, or -1."""
    keys, columns = np.zeros(batch.size, np.int64), np.full(batch.size, -1, np.int32)
    names = [name for name in ("trait", *_OPTIONAL) if name in batch.text]
    for name in names:
        coded: pa.DictionaryArray = pc.dictionary_encode(batch.text[name], null_encoding="encode")
        keys[:] = keys * len(coded.dictionary) + np.from_dlpack(coded.indices)
    traits = [trait.name for trait in design.model.traits]
    for key in np.unique(keys[wanted]):
        rows = np.flatnonzero(wanted & (keys == key))
        row = {name: batch.text[name][int(rows[0])].as_py() for name in names}
        trait = next((at for at, name in enumerate(traits) if name == row["trait"]), None)
        trait = (
            next((at for at, name in enumerate(traits) if fold(name) == fold(row["trait"])), None)
            if trait is None
            else trait
        )
        if trait is None or not (own := own_effect(design, trait)):
            passed_over[f"the trait '{row['trait']}', which has no breeding values here"] += len(rows)
            continue
        effects = {at: each for at, each in enumerate(inherited_effects(design)) if each.trait == trait}
        terms, term = [each.term.name for each in effects.values()], row.get("term", own.term.name)
        if term not in terms:
            problem = f"{traits[trait]} has no term '{term}'.{did_you_mean(term, terms)} Correct it, or remove the row."
            _refuse(table, batch.first_row + rows, problem)
        degrees = {str(each.degree): at for at, each in effects.items() if each.term.name == term}
        degree = row.get("coefficient", next(iter(degrees)) if len(degrees) == 1 else "").removesuffix(".0")
        if degree not in degrees:
            problem = (
                f"a proof of {traits[trait]} is of one coefficient. In a column 'coefficient', "
                f"give {' or '.join(degrees)}."
            )
            _refuse(table, batch.first_row + rows, problem)
        columns[rows] = degrees[degree]
    return columns


def _matched(study: Study, table: tables.Table, ids: LabelCoder, found: Findings) -> np.ndarray:
    """Return the animal of each of the file's IDs, or -1."""
    animals, first = np.full(len(ids), -1, np.int32), 0
    for labels in study.problem.dataset.label_batches(ANIMALS):
        codes = ids.encode(labels, insert=False)
        animals[codes[codes >= 0]] = first + np.flatnonzero(codes >= 0)
        first += len(labels)
    if len(unknown := np.flatnonzero(animals < 0).astype(np.int32)):
        message = (
            f"{table.name}: the evaluation lacks {len(unknown):,} of its {counted(len(ids), 'animal')}: "
            f"{some_of(ids.names(unknown[:5]), len(unknown))}. To use their proofs, "
            "give them the same IDs in the pedigree."
        )
        if len(unknown) == len(ids):
            raise InputError(message, code="ids-do-not-match")
        found.tell("external-left-out", message, loudly=len(unknown) > MANY * len(ids))
    return animals
