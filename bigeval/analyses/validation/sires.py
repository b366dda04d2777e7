"""The sires of one trait, with their progeny counted by when they were first recorded."""

from dataclasses import dataclass

import numpy as np

from bigeval.analyses.deviations.subjects import Subject
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import TraitRecords, trait_records
from bigeval.analyses.validation.young import Split
from bigeval.mme.problem import Problem
from bigeval.mme.selection import Wanted
from bigeval.relationship.pedigree import Pedigree


@dataclass(frozen=True)
class Sires:
    subject: Subject
    at: int  # the trait's place in the subject
    rows: np.ndarray  # of the pedigree. The other arrays go with these
    progeny: np.ndarray
    early: np.ndarray  # the progeny with a record before the cut-off
    first: np.ndarray  # those with one of the first records
    first_year: np.ndarray
    lateness: np.ndarray  # t of test III: the years from the early progeny to the later ones, summed, over all progeny
    further_records: bool  # whether the trait has first records, and others too

    @property
    def trait(self) -> int:
        return self.subject.traits[self.at]

    def values(self, problem: Problem, x: np.ndarray) -> np.ndarray:
        """Return the breeding values."""
        return self.subject.scale * self.subject.values(problem.design.blocks[0], x, self.rows)[:, self.at]

    def genetic_sd(self, study: Study) -> float:
        variance = self.subject.variances(study)[0][self.at, self.at]
        return self.subject.scale * float(np.sqrt(variance * study.scales[self.subject.effect.term.matrix or ""]))

    def fill(self, weights: np.ndarray, row: np.ndarray, problem: Problem) -> None:
        """Write a linear function of those."""
        problem.design.blocks[0].of(row)[self.rows] = self.subject.scale * np.outer(
            weights, self.subject.loads[self.at]
        )


def sires_of(records: TraitRecords, subject: Subject, pedigree: Pedigree) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of each record's animal and of its sire, or -1."""
    animals = records.levels(subject.effect)
    rows = np.where(animals >= 0, pedigree.groups + animals, -1)
    sires = rows if subject.is_sire_model else pedigree.sire[rows]
    return rows, np.where((rows >= 0) & (sires >= pedigree.groups), sires, -1)


def count_progeny(
    study: Study, problem: Problem, subject: Subject, at: int, pedigree: Pedigree, split: Split, first: Wanted
) -> Sires:
    """`problem` is the study's, with any column that `first` needs."""
    factor, early_codes = split.early
    pieces, firsts, count = list[tuple[np.ndarray, ...]](), 0, 0
    for records in trait_records(problem, subject.traits[at]):
        (rows, sires), codes = sires_of(records, subject, pedigree), records.codes(factor)
        is_first = np.all(
            [np.isin(records.codes(each), own) for each, own in first] or [np.ones(len(rows), bool)], axis=0
        )
        firsts, count = firsts + int(is_first.sum()), count + len(rows)
        kept = (sires >= 0) & (codes >= 0)
        progeny = count + np.arange(len(rows)) if subject.is_sire_model else rows
        pieces.append(
            _by_progeny(
                *(each[kept] for each in (progeny, sires, split.years[codes], np.isin(codes, early_codes), is_first))
            )
        )
    _, sires, years, is_early, is_first = _by_progeny(*map(np.concatenate, zip(*pieces, strict=True)))
    del pieces
    places = np.zeros(pedigree.size, np.int32)
    places[sires] = 1
    rows = np.flatnonzero(places)
    places[rows] = np.arange(len(rows))
    sires, first_year = places[sires], np.full(len(rows), np.inf, np.float32)
    np.minimum.at(first_year, sires, years)
    progeny, early, with_first, of_early, of_all = (
        np.bincount(sires, each, len(rows)) for each in (None, is_early, is_first, years * is_early, years)
    )
    lateness = (of_all - progeny * of_early / early.clip(1)) / progeny
    return Sires(subject, at, rows, progeny, early, with_first, first_year.astype(float), lateness, 0 < firsts < count)


def _by_progeny(
    progeny: np.ndarray, sires: np.ndarray, years: np.ndarray, is_early: np.ndarray, is_first: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Keep one row for each, with its first year."""
    if (progeny[1:] < progeny[:-1]).any():
        order = np.argsort(progeny, kind="stable")
        progeny, sires, years, is_early, is_first = (
            each[order] for each in (progeny, sires, years, is_early, is_first)
        )
    if (is_new := progeny[1:] != progeny[:-1]).all():
        return progeny, sires, years, is_early, is_first
    starts = np.flatnonzero(np.append(True, is_new))
    flags = (np.logical_or.reduceat(each, starts) for each in (is_early, is_first))
    return progeny[starts], sires[starts], np.minimum.reduceat(years, starts), *flags
