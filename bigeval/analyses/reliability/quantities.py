"""All that has a prediction error: the equations, and after them each animal's merits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigeval.mme.design import Block, Design


class Column(NamedTuple):
    """One random effect or merit, over all its levels."""

    block: Block
    places: slice
    weights: np.ndarray  # on the effects of a level

    @property
    def is_genetic(self) -> bool:
        return bool(self.weights[: self.block.inherited].any())


@dataclass(frozen=True)
class Quantities:
    design: Design
    merits: np.ndarray  # the animal block's effects by merits, on the scale of the solutions

    @property
    def size(self) -> int:
        return self.design.size + (
            self.design.blocks[0].level_rows.stop * self.merits.shape[1] if self.merits.size else 0
        )

    def of_merits(self, vector: np.ndarray) -> np.ndarray:
        """Return a view with a row for each parent group and animal."""
        return vector[self.design.size :].reshape(-1, self.merits.shape[1] or 1, *vector.shape[1:])

    def of_block(self, block: Block) -> list[Column]:
        columns = [Column(block, e.equations, unit) for e, unit in zip(block.effects, np.eye(block.width), strict=True)]
        count = self.merits.shape[1] if block.inherited else 0
        first = self.design.size + block.groups * count
        return columns + [Column(block, slice(first + at, self.size, count), self.merits[:, at]) for at in range(count)]

    @property
    def columns(self) -> list[Column]:
        return [column for block in self.design.blocks for column in self.of_block(block)]

    @property
    def genetic(self) -> list[Column]:
        return [column for column in self.columns if column.is_genetic]

    @property
    def genetic_weights(self) -> np.ndarray:
        """The inherited effects by `genetic`."""
        return np.column_stack([column.weights[: column.block.inherited] for column in self.genetic])

    def genetic_places(self, rows: np.ndarray) -> np.ndarray:
        """Return the places of some rows of the animal block, by `genetic`."""
        levels = rows.astype(np.int64) - self.design.blocks[0].groups
        return np.column_stack([column.places.start + levels * column.places.step for column in self.genetic])


def with_groups(column: Column) -> slice:
    """Return the places of the parent groups and the levels."""
    places = column.places
    return slice(places.start - column.block.groups * places.step, places.stop, places.step)
