"""Reliabilities with no solve, from Gaussian messages over the pedigree, in the spirit of Tier and Meyer (2004).

contemporaries.py and information.py read the records, and sweeps.py passes the messages. genomic.py and markers.py add
the genotypes, and parent_groups.py the groups.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from bigeval.analyses.reliability.accuracy import Accuracy, base_variance
from bigeval.analyses.reliability.approximation.contemporaries import declare_held
from bigeval.analyses.reliability.approximation.genomic import Genotypes
from bigeval.analyses.reliability.approximation.information import Information
from bigeval.analyses.reliability.approximation.loops import Loops
from bigeval.analyses.reliability.approximation.markers import declare_markers
from bigeval.analyses.reliability.approximation.sweeps import NO_CUT, Sweeps, function_variances
from bigeval.analyses.reliability.groups import animal_pedigree
from bigeval.analyses.reliability.quantities import Column, Quantities
from bigeval.analyses.study import Study
from bigeval.kernels.messages import Evidence
from bigeval.kernels.sorting import generations
from bigeval.mme.cross_products import declare_information
from bigeval.mme.design import Block
from bigeval.mme.problem import Problem
from bigeval.relationship.pedigree import Pedigree, read_inbreeding
from bigeval.relationship.single_step import SingleStep
from bigeval.runtime.memory_plan import Array, total

SIRE, DAM, RECORDED, YOUNG, OTHER = range(5)
KINDS = 10  # each of those, without and with a genotype


@dataclass
class Approximation:
    """Of one block, within parent groups. Arrays have its rows, and any columns are its `Column`s."""

    errors: np.ndarray  # PEV / Var(u)
    others: list[np.ndarray] = field(default_factory=list)  # without genotypes, without loops too, and without the cut
    # The rest is of the pedigree.
    genetic: list[int] = field(default_factory=list)  # columns
    loops: Loops | None = None
    relationships: np.ndarray = field(default_factory=partial(np.empty, 0))  # of each to itself
    depths: np.ndarray = field(default_factory=partial(np.empty, 0))  # in generations
    genotyped: np.ndarray = field(default_factory=partial(np.empty, 0, np.int64))

    @cached_property
    def kinds(self) -> np.ndarray:
        """Of each level."""
        if not self.loops:
            return np.zeros(len(self.errors), np.uint8)
        pedigree = self.loops.pedigree
        kinds = np.where(self.loops.homes > 0, np.uint8(RECORDED), np.uint8(OTHER))
        kinds[pedigree.dam[pedigree.dam >= 0]], kinds[pedigree.sire[pedigree.sire >= 0]] = DAM, SIRE
        has_parents = np.zeros(len(self.loops.sizes), bool)  # progeny tie a home to later ones
        has_parents[self.loops.homes[kinds <= DAM]] = True
        kinds[(kinds == RECORDED) & ~has_parents[self.loops.homes]] = YOUNG
        kinds[self.genotyped] += KINDS // 2
        return kinds[pedigree.groups :]

    def variance(self, study: Study, column: Column) -> np.ndarray:
        base, rows = np.float64(base_variance(column, study.problem.variances)), column.block.level_rows
        return self.relationships[rows] * base if column.is_genetic else np.full(rows.stop - rows.start, base)


def declare(problem: Problem, quantities: Quantities) -> tuple[list[Array], int]:
    """Return what is kept, and the most bytes that it takes on its way."""
    kept, passing, traits = [], [0], len(problem.design.means)
    held, is_genomic = declare_held(problem.design, problem.dataset.record_count), bool(problem.dataset.genotypes)
    for block in problem.design.blocks:
        row, table = Array("approximate reliabilities", (block.rows,), np.float32), declare_information(block)
        columns = len(quantities.of_block(block))
        kept.append(row * ((3 + is_genomic) * columns + 6 + is_genomic))
        reading = [table * 3, row * (13 + 7 * traits), held * 2]
        sweeping = [table * 5.5, row * (8 + 4 * traits + columns), *declare_markers(problem)]
        passing += [total(reading), total(sweeping)]
    return kept, max(passing)


def approximate(study: Study, quantities: Quantities, *, with_others: bool) -> list[Approximation]:
    return [_of_block(study, block, quantities.of_block(block), with_others) for block in study.design.blocks]


def genetic_errors(study: Study, rows: np.ndarray) -> np.ndarray:
    """Return PEV / Var(u) within parent groups, for some rows of the animal block by its inherited effects."""
    block = study.animal_block
    columns = Quantities(study.design, np.empty((block.width, 0))).of_block(block)[: block.inherited]
    return _of_block(study, block, columns, with_others=False).errors[rows]


def as_accuracy(study: Study, quantities: Quantities, found: list[Approximation]) -> Accuracy:
    accuracy = Accuracy.unknown(quantities.size)
    for block, own in zip(study.design.blocks, found, strict=True):
        for column, errors in zip(quantities.of_block(block), own.errors[block.level_rows].T, strict=True):
            variance = accuracy.variance[column.places] = own.variance(study, column)
            accuracy.pev[column.places] = errors * variance
    return accuracy


def _by_related_parents(study: Study, pedigree: Pedigree) -> np.ndarray:
    """Return what each animal's variance within the groups has from the relationship of its parents."""
    if pedigree.gamma is None or pedigree.inbreeding is None:
        return read_inbreeding(study.problem.dataset)
    within = np.concatenate([np.zeros(pedigree.groups), 1 + pedigree.inbreeding(), [0.0]])
    return (within[:-1] - 1 / pedigree.precision - (within[pedigree.sire] + within[pedigree.dam]) / 4)[
        pedigree.groups :
    ]


def _of_block(study: Study, block: Block, columns: list[Column], with_others: bool) -> Approximation:
    equations = study.equations()
    pedigree = animal_pedigree(equations) if block.inherited else None
    told = Information(equations, study.statistics, block, pedigree)
    functions = np.array(
        [each.weights * told.deviations / base_variance(each, equations.variances) ** 0.5 for each in columns]
    )

    def direct() -> np.ndarray:
        return np.zeros(told.own.shape) + told.direct if np.ndim(told.direct) else np.zeros(told.own.shape)

    if pedigree is None:
        precisions = direct() + told.own + told.prior[np.tril_indices(block.width)]
        return Approximation(function_variances(precisions, functions))
    sweeps, genetic = Sweeps(pedigree), [at for at, column in enumerate(columns) if column.is_genetic]
    loops = Loops(sweeps, _by_related_parents(study, pedigree), told.homes)
    evidence = Evidence(
        pedigree.links, block.groups, told.prior, block.inherited, told.own, told.on_dam, told.traits, told.seen
    )

    def swept(evidence: Evidence) -> np.ndarray:
        return function_variances(sweeps.precisions(evidence, direct()), functions)

    with_cut, *uncut = equations.threads.run(
        [partial(swept, each) for each in (evidence, evidence._replace(seen=NO_CUT))[: 1 + with_others]]
    )
    found = Approximation(with_cut, [with_cut.copy(), *uncut] if uncut else [], genetic, loops, loops.variances)
    if with_others:
        found.depths = np.empty(pedigree.size, np.int32)
        generations(pedigree.sire, pedigree.dam, found.depths)
    pev = found.errors[:, genetic]
    for at, own in zip(genetic, pev.T, strict=True):
        found.errors[:, at] = loops.errors(own)
    if isinstance(related := equations.first_relationship, SingleStep):
        found.others[:0], genotypes = [found.errors.copy()] * with_others, Genotypes(study, related, sweeps, loops)
        found.relationships, found.genotyped = genotypes.variances, related.genotyped
        for at, errors in zip(genetic, genotypes.lessen(pev, evidence, direct(), functions[genetic]), strict=True):
            found.errors[:, at] = errors
    np.minimum(found.errors, 1, out=found.errors)
    return found
