"""inv(G) for each block of random effects, where Var(u) = G = K ⊗ G0."""

from collections.abc import Callable, Sequence, Sized
from dataclasses import replace
from functools import partial

import numpy as np

from bigeval.job.variances import Variances
from bigeval.kernels import lanes
from bigeval.kernels import pedigree as single
from bigeval.kernels import pedigree_blocks as blocks
from bigeval.kernels.lanes import plain
from bigeval.kernels.parents import Links
from bigeval.kernels.vectors import drain
from bigeval.mme.design import SPECIALISE_FROM, Block
from bigeval.mme.overlap import WHOLE, SharedRows
from bigeval.mme.span import Span
from bigeval.relationship.ancestry import founders
from bigeval.relationship.given import GivenInverse
from bigeval.relationship.marker_route import MarkerRoute
from bigeval.relationship.pedigree import Pedigree
from bigeval.relationship.protocol import Relationship
from bigeval.relationship.single_step import SingleStep
from bigeval.runtime.threads import Threads

_WIDEST_UNROLLED = 12
_NO_LINKS: Links = (np.empty(0, np.int32), np.empty(0, np.int32), 0.5, np.empty(0))


class Prior:
    """K is A for the inherited effects, and I for the others. inv(A) is applied by Henderson's (1976) rules."""

    carried = 0  # rows that the rounds add at the end of their vectors; see MarkerPrior
    rounding = 0.0  # the relative error of a product, where it can exceed a usual tolerance

    def __init__(self, block: Block, span: Span, pedigree: Pedigree | None, shared: SharedRows = WHOLE) -> None:
        """`span` is that of G0. Products and forms are a shard's part of the whole."""
        self.block, self.span, self.pedigree, self.shared = block, span, pedigree, shared
        self.precision = precision = span.precision
        self.links = pedigree.links if pedigree else _NO_LINKS
        self.parents, self._passed_up = max(pedigree.parents if pedigree else 0, shared.count), list[np.ndarray]()
        self.is_single = block.width == block.inherited == 1
        unrolled = block.rows * block.width >= SPECIALISE_FROM and block.width <= _WIDEST_UNROLLED
        effects, inherited = ((0,) * count if unrolled else np.empty(count) for count in (block.width, block.inherited))
        self.arguments: tuple[Sized, Sized, Links, np.ndarray] = effects, inherited, self.links, precision

    @property
    def by_pedigree(self) -> "Prior":
        """The nearest prior that a pedigree gives."""
        return self

    def parts(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return its rows in a vector of the rounds."""
        return [self.block.of(vector)]

    def uses_threads(self, threads: Threads) -> bool:
        return len(self._pieces(threads)) > 1

    def multiply(self, x: np.ndarray, out: np.ndarray, threads: Threads) -> float:
        """Set this block of `out` to inv(G) x, and return x' inv(G) x."""
        x, out = self.block.of(x), self.block.of(out)
        into = out.ravel() if self.is_single else out
        if self.is_single:
            rows = partial(single.multiply_inverse, self.links, self.precision[0, 0], x.ravel(), into)
        else:
            rows = partial(blocks.multiply_inverse, *self.arguments, x, out)
        team, first = self.shared.team, self.shared.count
        plain(out)[:first] = 0.0
        form = rows(into, team.share(first).start, team.share(first).stop) + rows(into, first, self.parents)
        form += self.over_progeny(rows, into, threads)
        if team.is_lead and self.pedigree and (coupling := self.pedigree.coupling) is not None:
            own = slice(len(coupling)), slice(self.block.inherited)
            added = np.einsum(
                "gh,ha...,ab->gb...", coupling, plain(x)[own], self.precision[own[1], own[1]], optimize=True
            )
            plain(out)[own] += added
            form += (added * plain(x)[own]).sum(axis=(0, 1))
        return form

    def over_progeny(self, rows: Callable[[np.ndarray, int, int], float], out: np.ndarray, threads: Threads) -> float:
        """Share out the rows without progeny. Each further thread sums what they pass up on its own."""
        if out.dtype != lanes.PLAIN:  # the memory plan has such sums only for plain vectors
            return rows(out, self.parents, self.block.rows)
        pieces, shape = self._pieces(threads), out[: self.parents].shape
        while len(self._passed_up) < len(pieces) - 1:
            self._passed_up.append(np.zeros(shape))
        sums = [out, *(own.reshape(shape) for own in self._passed_up[: len(pieces) - 1])]
        form = sum(threads.run([partial(rows, own, at.start, at.stop) for own, at in zip(sums, pieces, strict=True)]))

        def gather(at: slice) -> None:
            for own in sums[1:]:
                drain(own[at].ravel(), out[at].ravel())

        threads.run([partial(gather, at) for at in threads.pieces(0, self.parents)])
        return form

    def _pieces(self, threads: Threads) -> list[slice]:
        """The threads' own sums take half a vector at most."""
        return threads.pieces(self.parents, self.block.rows, most=1 + self.block.rows // max(2 * self.parents, 1))

    def write_scale(self, information: Sequence[np.ndarray], scale: np.ndarray) -> None:
        """Set this block of `scale` to one over the root of the diagonal of C, given the records' part by column."""
        related = self.inverse_diagonal() if self.pedigree else None
        for column, out in enumerate(self.block.of(scale).T):
            own, prior = information[column][: len(out)], self.precision[column, column]
            if related is not None and column < self.block.inherited:
                single.unit_scale(own, prior, related, out)
            else:
                out[:] = (own + prior) ** -0.5

    def inverse_diagonal(self) -> np.ndarray:
        """That of inv(A), with the progeny that other shards have."""
        assert self.pedigree
        diagonal, first = self.pedigree.inverse_diagonal(), self.shared.count
        if first and not self.shared.team.is_lead:
            diagonal[:first] -= self.pedigree.first_rows(first).inverse_diagonal()
        self.shared.add_up(diagonal)
        return diagonal

    def inherit(self, rows: np.ndarray) -> None:
        blocks.inherit(self.arguments[1], self.links, rows)

    def trace_back(self, rows: np.ndarray) -> None:
        blocks.trace_back(self.arguments[1], self.links, rows)

    def add_from_groups(self, amounts: np.ndarray, z: np.ndarray, threads: Threads) -> None:
        """Add V amounts to z. V passes each group's inherited effects on to its descendants."""
        rows = self._of_parents(z.dtype)
        plain(rows)[: self.block.groups, : self.block.inherited] = amounts
        self.inherit(rows)
        plain(self.block.of(z))[: len(rows)] += plain(rows)
        pass_down = partial(blocks.add_averages, self.arguments[1], self.links, rows, self.block.of(z))
        threads.run([partial(pass_down, at.start, at.stop) for at in threads.pieces(len(rows), self.block.rows)])

    def to_groups(self, r: np.ndarray, threads: Threads) -> np.ndarray:
        """Return V' r. A group may sum millions of animals, which takes double precision."""
        rows = self._of_parents(lanes.doubled(r.dtype))
        plain(rows)[:] = plain(self.block.of(r))[: len(rows)]
        self.shared.keep_once(rows)
        self.over_progeny(partial(blocks.pass_all_up, self.arguments[1], self.links, self.block.of(r)), rows, threads)
        self.trace_back(rows)
        return self.shared.team.total(plain(rows)[: self.block.groups, : self.block.inherited].copy())

    def _of_parents(self, dtype: np.dtype) -> np.ndarray:
        """The animals without progeny need no rows of their own."""
        return lanes.zeros((max(self.parents, self.block.groups), self.block.width), dtype)


class RelatedPrior(Prior):
    """K is H, G, or a matrix of the user's."""

    def __init__(self, block: Block, span: Span, relationship: SingleStep | GivenInverse, shared: SharedRows) -> None:
        """All rows that the relationship adds to are shared, and the lead adds to them."""
        super().__init__(block, span, None, shared)
        self.relationship, self.related = relationship, block.inherited or block.width
        if isinstance(relationship, SingleStep):
            pedigree, self.rounding = relationship.pedigree, relationship.rounding
        else:
            pedigree = founders(block.rows, relationship.inverse_diagonal())
        self._by_pedigree = Prior(replace(block, markers=0, inherited=self.related), span, pedigree, shared)

    @property
    def by_pedigree(self) -> Prior:
        return self._by_pedigree

    def uses_threads(self, threads: Threads) -> bool:
        return True

    def multiply(self, x: np.ndarray, out: np.ndarray, threads: Threads) -> float:
        rows, related, step = self.block.of(x), self.related, self.relationship
        is_lead = self.shared.team.is_lead
        if isinstance(step, GivenInverse):
            self.shared.keep_once(own := self.block.of(out))
            return (
                _times_precision(rows, step.multiply_inverse(rows[:, :related]), self.precision, own)
                if is_lead
                else 0.0
            )
        s, effects = step.without_groups(rows[:, :related]), self.marker_rows(x)
        (added, own), form = self._genomic_precision(step, s, x, out), self.by_pedigree.multiply(x, out, threads)
        added = added @ self.precision[:related, :related]
        if is_lead:
            step.add_to_rows(added, self.block.of(out)[:, :related])
        return form + is_lead * (
            inner(s, added) + _times_precision(effects, own, self.precision, self.marker_rows(out))
        )

    def _genomic_precision(
        self, step: SingleStep, s: np.ndarray, x: np.ndarray, out: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return step.genomic_precision(s, self.marker_rows(x)[:, : self.related])

    def write_scale(self, information: Sequence[np.ndarray], scale: np.ndarray) -> None:
        """By the pedigree's diagonal: that of inv(H) can be huge, and would hide the genotyped animals' residuals."""
        self.by_pedigree.write_scale(information, scale)
        self.marker_rows(scale)[:] = self.precision.diagonal() ** -0.5

    def marker_rows(self, vector: np.ndarray) -> np.ndarray:
        return self.block.of(vector)[self.by_pedigree.block.rows :]


def _times_precision(x: np.ndarray, product: np.ndarray, precision: np.ndarray, out: np.ndarray) -> float:
    """`product` is inv(K) times the first columns of x. The others are independent."""
    related = product.shape[1]
    out[:, :related] = product @ precision[:related, :related]
    out[:, related:] = x[:, related:] @ precision[related:, related:]
    return inner(x, out)


def inner(one: np.ndarray, other: np.ndarray) -> float:
    """Without BLAS, whose threads would spin while the kernels run."""
    return float(np.einsum("ia,ia->", one, other))


class MarkerPrior(RelatedPrior):
    """Needs two products with the genotypes a round, not four, if vectors carry a row for each genotyped animal.

    In a direction, these rows hold Z a for its marker effects a. In a residual, they hold a t such that the markers'
    rows still lack Z' t. Inner products of the two kinds are then unchanged, and C needs no genotypes.
    """

    def __init__(self, block: Block, span: Span, route: MarkerRoute, shared: SharedRows, size: int) -> None:
        super().__init__(block, span, route, shared)
        self.route, self._size, self.carried = route, size, len(route.genotyped) * self.related

    def multiply(self, x: np.ndarray, out: np.ndarray, threads: Threads) -> float:
        form = super().multiply(x, out, threads)
        return form + self.shared.team.is_lead * inner(self.carried_rows(x), self.carried_rows(out))

    def _genomic_precision(
        self, step: SingleStep, s: np.ndarray, x: np.ndarray, out: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if not len(self.carried_rows(x)):
            return super()._genomic_precision(step, s, x, out)
        added, polygenic = self.route.given_markers(s, self.carried_rows(x))
        self.carried_rows(out)[:] = -polygenic @ self.precision[: self.related, : self.related]
        return added, self.marker_rows(x)[:, : self.related]

    def settle(self, r: np.ndarray) -> None:
        """Move what the carried rows of a residual stand for into the markers' rows."""
        self.marker_rows(r)[:, : self.related] += self.route.markers_transposed_times(self.carried_rows(r))
        r[self._size :] = 0.0

    def parts(self, vector: np.ndarray) -> list[np.ndarray]:
        return [self.block.of(vector), *[self.carried_rows(vector)] * (len(vector) > self._size)]

    def carried_rows(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._size :].reshape(-1, self.related)


def prior_of(
    block: Block, variances: Variances, relationship: Relationship | None, shared: SharedRows, size: int
) -> Prior:
    """`size` is that of all equations."""
    span = block.span(variances)
    if isinstance(relationship, MarkerRoute):
        return MarkerPrior(block, span, relationship, shared, size)
    if isinstance(relationship, SingleStep | GivenInverse):
        return RelatedPrior(block, span, relationship, shared)
    assert relationship is None or isinstance(relationship, Pedigree)
    return Prior(block, span, relationship, shared)
