"""A coarse level for animals with many records, as in a test-day model.

The pedigree preconditioner credits an animal with all the information in its records. But when contemporaries move
together, the absorbed effects take that move up, and only the prior resists. So animals that share contemporary groups
are joined in clusters, and V inv(V' C V) V' is added, where V moves each cluster as one. V' C V is the same model with
clusters in the place of animals.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from bigeval.kernels import lanes
from bigeval.kernels.rows import times
from bigeval.kernels.vectors import add_by_label, sum_by_label
from bigeval.mme.cross_products import BYTES_PER_ELEMENT, lower_triangle, slot_pairs, sum_over_records
from bigeval.mme.design import NONE
from bigeval.mme.fixed import without
from bigeval.mme.operator import Operator
from bigeval.mme.priors import Prior
from bigeval.mme.problem import Problem
from bigeval.runtime.memory import MB
from bigeval.runtime.memory_plan import Array, allowance
from bigeval.runtime.threads import split
from bigeval.solvers import cholesky

_FEWEST_RECORDS = 4  # an animal
_JOININGS = 3
_STRONG = 0.1  # the share of a cluster's animals whose parents must lie in another, for the two to stay linked
_CLUSTERS_A_LEVEL, _ALWAYS = 5, 100_000  # they bound the elements of V' C V
_MOST_PIECES, _SMALLEST_PIECE = 16, 1 << 15  # of the pedigree: all at once would take about 130 bytes an animal


def has_contemporaries(problem: Problem) -> bool:
    design, block = problem.design, problem.design.animal_block
    if not (block and problem.has_only_pedigree) or block.shared or len({each.slot for each in block.effects}) > 1:
        return False
    is_absorbed = design.carrier(0).slot not in (NONE, *problem.absorption.iterated)
    has_many = problem.dataset.record_count >= _FEWEST_RECORDS * block.effects[0].levels
    return is_absorbed and has_many and not design.has_single_records and block.effects[0].term.kind == "animal"


def declare_contemporaries(problem: Problem) -> tuple[Array, Array]:
    """The most that is kept, and that it takes to make. Data that would take more do without this level."""
    elements = _most_elements(problem)
    return allowance("the preconditioner", 24 * elements + 4 * MB), allowance(
        "the preconditioner", BYTES_PER_ELEMENT * elements
    )


def _most_elements(problem: Problem) -> int:
    design = problem.design
    return max(_CLUSTERS_A_LEVEL * design.fixed_size * design.blocks[0].width, _ALWAYS) + problem.absorption.elements


class Contemporaries:
    def __init__(self, operator: Operator, labels: np.ndarray, factor: cholesky.Factor) -> None:
        self._block, self._first, self._shared = (
            operator.design.blocks[0],
            operator.fixed_size,
            operator.priors[0].shared,
        )
        self._labels, self._factor, self._span = labels, factor, operator.priors[0].span

    @classmethod
    def of(cls, operator: Operator, problem: Problem) -> "Contemporaries | None":
        if not has_contemporaries(problem.whole):
            return None
        design, prior, first = operator.design, operator.priors[0], operator.fixed_size
        block, slot = prior.block, prior.block.effects[0].slot
        (labels, count), (kept, passing), team = _clusters(operator), declare_contemporaries(problem), operator.team
        effects = [replace(each, start=first + at, levels=count) for at, each in enumerate(block.effects)]
        pairs = slot_pairs(design, [*operator.absorbed, *effects])
        for chunk in operator.chunks():
            levels = chunk.levels.copy()
            levels[slot] = np.where(levels[slot] >= 0, labels[block.groups + levels[slot]], NONE)
            sum_over_records(pairs, [chunk._replace(levels=levels)], operator.residual.inverses, operator.threads)
            if sum(pair.peak_bytes for pair in pairs) > passing.nbytes:
                break
        if team.total(sum(pair.peak_bytes for pair in pairs)) > passing.nbytes:
            return None
        inherited = np.arange(block.width) < block.inherited
        related, sizes = _relationships(prior, labels, count)
        of_clusters = scipy.sparse.kron(related, operator.stiff_precision * inherited)
        of_clusters += scipy.sparse.kron(scipy.sparse.diags_array(sizes), operator.stiff_precision * ~inherited)
        lower = team.total(lower_triangle(pairs, first + count * block.width))
        lower += scipy.sparse.block_diag([scipy.sparse.csc_array((first, first)), scipy.sparse.tril(of_clusters)])
        lower = without(scipy.sparse.csc_array(lower), np.pad(operator.fixed.dropped, (0, count * block.width)))
        plan = cholesky.analyse(lower)
        return cls(operator, labels, plan.factor(lower)) if plan.bytes_needed <= kept.nbytes else None

    def correction(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return inv(V' C V) V' r, and the form that it adds."""
        sums = lanes.zeros(len(self._factor.dependent), lanes.doubled(r.dtype))
        own, of_clusters = self._shared.counted, sums[self._first :].reshape(-1, self._block.width)
        sum_by_label(self._labels[own], self._block.of(r)[own], of_clusters)
        self._shared.team.add(lanes.plain(of_clusters))
        solution = self._factor.solve(lanes.plain(sums).T).T
        return solution[self._first :], np.einsum("i...,i...->...", solution, lanes.plain(sums))

    def add(self, correction: np.ndarray, z: np.ndarray) -> None:
        amounts = lanes.as_lanes(correction, z.dtype).reshape(-1, self._block.width)
        if self._span.is_reduced:
            amounts = times(amounts, self._span.projector, in_turn=True)
        add_by_label(self._labels, amounts, self._block.of(z))


def _clusters(operator: Operator) -> tuple[np.ndarray, int]:
    """Return the cluster of each row, or -1, and their number.

    Again and again, each cluster joins the first of its levels in a draw.
    """
    block, carrier, team = operator.design.blocks[0], operator.design.carrier(0), operator.team
    labels, rng = np.arange(block.rows, dtype=np.int32), np.random.default_rng(0)
    count, shared = block.rows, operator.priors[0].shared.count
    for _ in range(_JOININGS):
        ranks = np.append(rng.permutation(carrier.levels), NONE).astype(np.int32)
        chosen = np.full(count + 1, NONE, np.int32)
        for chunk in operator.records.chunks():
            animals = chunk.levels[block.effects[0].slot]
            own = np.where(animals >= 0, labels[block.groups + animals], NONE)
            np.maximum.at(chosen, own, ranks[chunk.levels[carrier.slot]])
        team.add(chosen[:shared], combine=np.maximum)
        is_chosen = np.zeros(carrier.levels + 1, bool)
        is_chosen[chosen[:-1]] = True
        team.add(is_chosen, combine=np.maximum)
        chosen[-1], count = NONE, int(is_chosen[:-1].sum())
        labels, shared = np.append(is_chosen[:-1].cumsum() - 1, NONE).astype(np.int32)[chosen][labels], count
    return labels, count


def _relationships(prior: Prior, labels: np.ndarray, count: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Return V' inv(A) V and the sizes of the clusters.

    A weak link, as by a sire of many herds, keeps only its diagonal, and so fills nothing in.
    """
    pedigree, team, counted = prior.pedigree, prior.shared.team, prior.shared.counted
    assert pedigree
    homes, precision = labels[counted], pedigree.precision[counted]
    parents = (pedigree.sire[counted], 0.5), (pedigree.dam[counted], pedigree.dam_share)
    pieces = split(0, len(homes), min(_MOST_PIECES, len(homes) // _SMALLEST_PIECE))

    def incidence(clusters: np.ndarray) -> scipy.sparse.csr_array:
        rows = np.flatnonzero(clusters >= 0)
        return scipy.sparse.csr_array((np.ones(len(rows)), (rows, clusters[rows])), (len(clusters), count))

    def clusters_of(parent: np.ndarray) -> np.ndarray:
        return np.where(parent >= 0, labels[parent], NONE)

    zero = scipy.sparse.csr_array((count, count))
    sizes = team.total(sum(incidence(homes[rows]).sum(axis=0) for rows in pieces))
    links = [
        team.total(sum((incidence(homes[at]).T @ incidence(clusters_of(parent[at])) for at in pieces), zero).tocsr())
        for parent, _ in parents
    ]
    related, diagonal = zero, np.zeros(count)
    for rows in pieces:
        own = homes[rows]
        mendelian = incidence(own)
        for (parent, share), its_links in zip(parents, links, strict=True):
            theirs, is_strong = clusters_of(parent[rows]), np.zeros(len(own), bool)
            if len(both := np.flatnonzero((own >= 0) & (theirs >= 0))):
                is_strong[both] = its_links[own[both], theirs[both]] >= _STRONG * sizes[own[both]]
            mendelian = mendelian - share * incidence(np.where(is_strong, theirs, NONE))
            diagonal += share**2 * precision[rows] @ incidence(np.where(is_strong, NONE, theirs))
        related = related + mendelian.T @ scipy.sparse.diags_array(precision[rows]) @ mendelian
    return team.total(related + scipy.sparse.diags_array(diagonal)), sizes
