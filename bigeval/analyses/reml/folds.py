"""Splits the records for cross-validation, and cuts out the subset that [reml] where asks for."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigeval.analyses.study import Study
from bigeval.data.ingest.subset import pruned_subset
from bigeval.errors import InputError, counted
from bigeval.job.factors import Factor
from bigeval.job.sections import Reml
from bigeval.mme.chunks import kept_records
from bigeval.mme.design import NONE
from bigeval.mme.problem import Problem
from bigeval.mme.selection import ChunkColumns, Wanted, matching_codes
from bigeval.mme.statistics import Statistics


class Fold(NamedTuple):
    training: Problem
    validation: Problem


def conditions(study: Study, section: Reml) -> Wanted:
    dataset, model = study.problem.dataset, study.design.model
    wanted = []
    for text, values in section.where.items():
        factor = model.factor(model.class_columns(text))
        if not values:
            raise study.fault("reml.where", f"the list for {text} is empty. Name the levels to keep.")
        wanted.append((factor, matching_codes(dataset, factor, values, "The records", "[reml] where")))
    return wanted


@contextlib.contextmanager
def subset_of(study: Study, only: Wanted) -> Iterator[tuple[Problem, Statistics]]:
    """Yield the problem of some records, on a pedigree of just their ancestors where that changes nothing."""
    dataset = study.problem.dataset
    if not only:
        yield study.problem, study.statistics
    elif not (dataset.pedigree and study.problem.has_only_pedigree):
        yield study.subset(only)
    else:
        with pruned_subset(dataset, only, study.store) as smaller:
            yield study.subset([], smaller)


@contextlib.contextmanager
def open_folds(study: Study, section: Reml) -> Iterator[tuple[list[Fold], str]]:
    """Yield the folds of the study's problem, and words for what was dealt out."""
    factor, units, sizes, what = _units(study, section.folds)
    only = study.design.wanted[0][len(study.design.model.traits[0].where) :]
    present = np.flatnonzero(sizes)
    if section.splits:
        rng = np.random.default_rng(section.seed)
        chosen = [rng.permutation(present)[:: section.folds] for _ in range(section.splits)]
    else:
        by_size = present[np.argsort(-sizes[present], kind="stable")]
        chosen = [by_size[at :: section.folds] for at in range(section.folds)]
    with contextlib.ExitStack() as stack:
        folds = []
        for each in chosen:
            held_out = np.isin(units, each)
            sides = [[*only, (factor, (np.flatnonzero(flags) - 1).astype(np.int32))] for flags in (~held_out, held_out)]
            try:
                folds.append(Fold(study.subset(sides[0])[0], stack.enter_context(subset_of(study, sides[1]))[0]))
            except InputError as error:
                problem = f'a fold of {what} cannot be fitted. Use fewer folds, or psi = "mild" without them. {error}'
                raise study.fault("reml.folds", problem) from None
        yield folds, f"{len(present):,} {what}"


def _units(study: Study, folds: int) -> tuple[Factor, np.ndarray, np.ndarray, str]:
    """Return a factor, the unit of each of its codes from -1 on, and each unit's records.

    The units are the contemporary groups of the trait with most records or, where those are too few, sire families.
    """
    problem, design = study.problem, study.design
    carrier = design.carrier(int(np.argmax([trait.records for trait in study.statistics.traits])))
    if carrier.slot != NONE:
        factor = design.slots[carrier.slot]
        sizes = _records_by_code(problem, factor)
        if np.count_nonzero(sizes) >= folds:
            return factor, np.arange(len(sizes)), sizes, f"levels of {carrier.term.text}"
    genetic = design.blocks[0].effects[0]
    factor, pedigree = design.slots[genetic.slot], problem.load_pedigree()
    units = np.arange(genetic.levels + 1)
    if pedigree and genetic.term.kind == "animal":
        sires = pedigree.sire[pedigree.groups :] - pedigree.groups
        units[1 : 1 + len(sires)][sires >= 0] = 1 + sires[sires >= 0]
    sizes = np.bincount(units, _records_by_code(problem, factor))
    if (families := int(np.count_nonzero(sizes))) < folds:
        problem_text = f"the records have too few groups, and {counted(families, 'sire')}. Use fewer folds."
        raise study.fault("reml.folds", problem_text)
    return factor, units, sizes, "sire families"


def _records_by_code(problem: Problem, factor: Factor) -> np.ndarray:
    counts = np.zeros(problem.dataset.level_count(factor.level_set) + 1, np.int64)
    for chunk in range(problem.dataset.chunk_count):
        columns = ChunkColumns(problem.dataset, problem.design.model, chunk)
        np.add.at(counts, columns.codes(factor)[kept_records(columns, problem.design)] + 1, 1)
    return counts
