"""The memory of the equations, with their records and genotypes streamed."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bigeval.data.genotypes.markers import declare_products
from bigeval.data.store.dataset import CHUNK
from bigeval.mme.chunks import declare_records, derive_chunk
from bigeval.mme.cross_products import (
    BYTES_PER_ELEMENT,
    DENSE_ELEMENTS,
    declare_information,
    lower_triangle,
    pattern_of,
)
from bigeval.mme.design import NONE, Block
from bigeval.mme.equations import declare_vectors
from bigeval.mme.groups import declare_groups
from bigeval.mme.operator import declare_scale
from bigeval.mme.preconditioners.pedigree import declare_factor
from bigeval.mme.problem import Problem
from bigeval.mme.residual import declare_inverses
from bigeval.relationship.ancestry import Ancestry
from bigeval.relationship.dense import column_batches
from bigeval.relationship.genomic import declare_g, genotyped_animals, has_true_inbreeding
from bigeval.relationship.given import declare_given
from bigeval.runtime.memory import MB
from bigeval.runtime.memory_plan import Array, Limit, allowance, total
from bigeval.solvers import cholesky
from bigeval.solvers.nystrom import declare_tests

_SMALL_FACTOR = 4 * MB  # a small fixed block is factored as a dense one
_WORTH_ORDERING = 24 * MB  # a looser bound than this on the fixed block is replaced by its true size
_RELATED_ARRAYS = 6  # the size of the animal block, in flight during a round of single-step


@dataclass
class EquationArrays:
    kept: list[Array] = field(default_factory=list)
    setup: list[Array] = field(default_factory=list)  # only while they are built
    column: list[Array] = field(default_factory=list)  # for each right-hand side
    threads: list[Array] = field(default_factory=list)  # when several threads share one solve

    @property
    def further(self) -> list[Array]:
        """A further right-hand side also has sums of its own."""
        return [*self.column, self.column[0] * 0.4]

    def peak(self, beside_a_solve: Sequence[Array] = ()) -> list[Array]:
        return self.kept + max(self.setup, [*self.column, *self.threads, *beside_a_solve], key=total)


def declare_equations(problem: Problem, threads: int, limit: Limit, *, is_analysed: bool) -> EquationArrays:
    """Only analyses factor a large given inverse."""
    design, arrays = problem.design, EquationArrays()
    chunk = declare_records(design, min(CHUNK, problem.dataset.record_count))
    # One chunk is being derived, and each thread streams one.
    arrays.kept += [
        declare_scale(design),
        declare_inverses(design),
        chunk * (3 + min(threads, problem.dataset.chunk_count)),
    ]
    arrays.column.append(declare_vectors(1, design.size) * 5)
    arrays.threads.append(declare_vectors(2 + threads, design.fixed_size))
    for block in design.blocks:
        row = Array("the pedigree", (block.rows,))
        flags = Array("the records' information", (block.rows, block.width), bool)
        arrays.kept += [row * (2 * (block.inherited > 0)), flags, declare_factor(block), declare_groups(block) * 2]
        arrays.setup += [declare_information(block), row * 3, declare_groups(block) * 3]
        arrays.column.append(declare_vectors(block.inherited * (block.groups > 0), block.rows))
        # Further threads sum into half a vector for the parents, and a whole one for the records. Those are sorted
        # by a lone effect, so its first thread's share is spared.
        arrays.threads.append(
            declare_vectors(block.width * (threads > 1), block.rows) * (1.5 - (block.width == 1) / threads)
        )
        if part := problem.dataset.matrices.get(block.matrices[0]):
            arrays.kept += declare_given(part, is_analysed)
            _add_related(arrays, block, *[0 if part.facts["inverse"] else block.rows] * 2)
        elif block.inherited and problem.dataset.genotypes:
            _add_genotypes(arrays, problem, block, threads, limit)
    _add_fixed(arrays, problem, limit)
    return arrays


def _add_genotypes(arrays: EquationArrays, problem: Problem, block: Block, threads: int, limit: Limit) -> None:
    genotypes, settings = problem.dataset.genotypes, problem.pedigree_settings
    limit.require(total(arrays.kept + arrays.setup), "Tracing the genotyped animals' ancestors")
    pedigree = problem.load_pedigree()
    assert genotypes and pedigree
    ancestry = Ancestry(pedigree, pedigree.groups + genotyped_animals(problem.dataset))
    arrays.kept += [declare_products(genotypes, threads), declare_g(genotypes, problem.genomic, settings)]
    arrays.kept.append(ancestry.declare() * (1 if has_true_inbreeding(settings) else 2))
    animals = genotypes.facts["animals"]
    _add_related(arrays, block, block.markers + ancestry.rows if block.markers else animals, animals)


def _add_related(arrays: EquationArrays, block: Block, sources: int, rank: int) -> None:
    arrays.column.append(declare_vectors(block.width, block.rows) * _RELATED_ARRAYS)
    if sources:
        own = Array("the genomic preconditioner", (block.rows, block.width, block.width), np.float32)
        arrays.kept += [own, declare_tests(sources, rank)]
        # The first round sketches a spectrum, a batch of columns at a time.
        batch = next(column_batches(rank, block.rows))
        arrays.threads += [declare_tests(sources, rank) * 4, replace(own, shape=(block.rows, 2 * batch.stop)) * 5]


def _add_fixed(arrays: EquationArrays, problem: Problem, limit: Limit) -> None:
    """Eliminating the largest class first fills in no more than the square of the others."""
    design, dataset = problem.design, problem.dataset
    elements = crossed = tables = 0
    sizes = Counter[int]()
    for a, b in itertools.combinations_with_replacement(design.fixed, 2):
        sizes[a.slot] += a.levels * (a is b)
        most = a.levels if a.slot == b.slot else min(dataset.record_count, a.levels * b.levels)
        elements += most
        if a.slot != b.slot and NONE not in (a.slot, b.slot):
            crossed, tables = crossed + most, tables + 8 * min(a.levels * b.levels, DENSE_ELEMENTS)
    factor = 12 * (elements + (design.fixed_size - max(sizes.values())) ** 2)
    if BYTES_PER_ELEMENT * crossed + factor - 12 * elements > _WORTH_ORDERING:
        chunks = (derive_chunk(dataset, design, index) for index in range(dataset.chunk_count))
        lower = lower_triangle(pattern_of(design, design.fixed, chunks, limit), design.fixed_size)
        elements, factor = lower.nnz, cholesky.analyse(lower).bytes_needed
    arrays.kept.append(allowance("the fixed effects", _SMALL_FACTOR + factor))
    arrays.setup.append(allowance("the fixed effects", BYTES_PER_ELEMENT * elements + min(tables, 32 * DENSE_ELEMENTS)))
