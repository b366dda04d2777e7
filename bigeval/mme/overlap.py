"""What a shard of the equations has in common with the others. docs/methods.md has the method.

C is the sum of the shards' own matrices. A vector has the same values in the shared rows of every shard, so a product
ends with one sum over those rows. Whole equations are the case of one shard, which shares nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from bigeval.kernels.lanes import plain
from bigeval.mme.design import Design
from bigeval.runtime.team import ALONE, Team

SHARED = -1  # in the place of an owner


@dataclass(frozen=True)
class SharedRows:
    """The first rows of a block. They hold their own ancestors."""

    team: Team = ALONE
    count: int = 0

    @property
    def counted(self) -> slice:
        """The rows that this shard counts in a sum over all rows."""
        return slice(0 if self.team.is_lead else self.count, None)

    def keep_once(self, rows: np.ndarray) -> None:
        if not self.team.is_lead:
            plain(rows)[: self.count] = 0.0

    def add_up(self, rows: np.ndarray, form: float = 0.0) -> float:
        """Sum these rows, and return the sum of a quadratic form."""
        if self.team.size == 1:
            return form
        total = np.array(form, np.float64)
        self.team.add(plain(rows)[: self.count], total)
        return cast(float, total[()])

    def eliminate(self, kernel: Callable[[int, int], None], information: np.ndarray) -> None:
        """Run a pass from the youngest to the oldest, in which a range of rows passes information to its parents."""
        self.keep_once(information)
        kernel(self.count, len(information))
        self.add_up(information)
        kernel(0, self.count)


WHOLE = SharedRows()


@dataclass(frozen=True)
class Overlap:
    """Fixed equations keep their places in every shard, whose vectors have no meaning at another's own."""

    team: Team = ALONE
    rows: dict[str, int] = field(default_factory=dict)  # shared levels, by level set
    owners: np.ndarray = field(default_factory=lambda: np.empty(0, np.int16))  # of the fixed equations

    def of_blocks(self, design: Design) -> list[SharedRows]:
        if not self.rows:
            return [WHOLE] * len(design.blocks)
        return [
            SharedRows(self.team, each.groups + self.rows[design.level_set(each.effects[0])]) for each in design.blocks
        ]


class SharedEquations:
    """The same for whole vectors."""

    def __init__(self, overlap: Overlap, design: Design) -> None:
        self._team, self._design, self.blocks = overlap.team, design, overlap.of_blocks(design)
        self.fixed = np.flatnonzero(overlap.owners == SHARED)
        self._not_counted = np.flatnonzero(np.where(overlap.owners == SHARED, 0, overlap.owners) != self._team.rank)
        pairs = list(zip(design.blocks, self.blocks, strict=True))
        self._rows = [slice(block.start, block.start + rows.count * block.width) for block, rows in pairs]
        # Every shard works out the marker effects in full.
        self._markers = [slice(each.start + each.level_rows.stop * each.width, each.stop) for each in design.blocks]

    def add_up(self, vectors: Sequence[np.ndarray], *forms: np.ndarray) -> None:
        if self._team.size > 1:
            fixed = [plain(vector)[self.fixed] for vector in vectors]
            self._team.add(*fixed, *(plain(vector)[rows] for vector in vectors for rows in self._rows), *forms)
            for vector, sums in zip(vectors, fixed, strict=True):
                plain(vector)[self.fixed] = sums

    def counted_once(self, vector: np.ndarray) -> np.ndarray:
        """Return a vector with zeros where another shard counts its entries."""
        if self._team.size == 1:
            return vector
        vector = vector.copy()
        vector[self._not_counted] = 0.0
        for rows in () if self._team.is_lead else (*self._rows, *self._markers):
            vector[rows] = 0.0
        return vector

    def agree(self, x: np.ndarray) -> None:
        """Give every shard the lead's shared entries, since other processors may have rounded theirs otherwise."""
        if self._team.size > 1:
            parts = [plain(x)[self.fixed], *(plain(x)[rows] for rows in (*self._rows, *self._markers))]
            for part in parts * (not self._team.is_lead):
                part[:] = 0.0
            self._team.add(*parts)
            plain(x)[self.fixed] = parts[0]

    def complete_fixed(self, x: np.ndarray) -> None:
        """Give every shard all fixed effects."""
        if self._team.size > 1:
            plain(x)[self._not_counted] = 0.0
            self._team.add(plain(x)[: self._design.fixed_size])
