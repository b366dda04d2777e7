"""The table that lets a new genotype be joined with what the evaluation knew of the animal, or of its parents.

It has a row for each parent group and animal. `open` is the variance of its deviation from its regression on the
genotyped animals, in genetic variances. The PARTS of each effect are:

polygenic  the part of the breeding value that G gives to the pedigree, with that of the parent groups
expected   that regression, with the groups' part
deviation  the breeding value less `expected`
known      the part of `open` that the records have removed
"""

from dataclasses import dataclass

import numpy as np

TABLE = "prediction_parts"
PARTS = ("polygenic", "expected", "deviation", "known")


def columns_of(effects: int) -> list[str]:
    return ["open", *(f"{part}_{effect}" for effect in range(effects) for part in PARTS)]


@dataclass
class Parts:
    """A row for each animal: the table's columns, and then any reliabilities. Zeros stand for an unknown parent."""

    values: np.ndarray
    effects: int

    @property
    def open(self) -> np.ndarray:
        return self.values[:, :1]

    def part(self, name: str) -> np.ndarray:
        return self.values[:, 1 + PARTS.index(name) : 1 + len(PARTS) * self.effects : len(PARTS)]

    @property
    def reliabilities(self) -> np.ndarray:
        return self.values[:, 1 + len(PARTS) * self.effects :]

    def mated(self, dams: "Parts", dam_share: float, mendelian: np.ndarray) -> "Parts":
        """Return those of progeny with no records, where these are their sires'."""
        progeny = Parts(self.values / 4 + dam_share**2 * dams.values, self.effects)
        progeny.open[:, 0] += mendelian
        for name in PARTS[:3]:
            progeny.part(name)[:] = self.part(name) / 2 + dam_share * dams.part(name)
        return progeny

    def joined(self, by_markers: np.ndarray, of_markers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the breeding values, and the variance that the genotypes explain beside the records.

        The markers and the records each give an estimate of the deviation, with reliabilities `of_markers` and
        known / open. They are joined as independent ones.
        """
        of_records = np.divide(self.part("known"), self.open, out=np.zeros(by_markers.shape), where=self.open > 0)
        seen, overlap = by_markers + self.part("polygenic") - self.part("expected"), 1 - of_markers * of_records
        deviation = ((1 - of_records) * seen + (1 - of_markers) * self.part("deviation")) / overlap
        return self.part("expected") + deviation, self.open * of_markers * (1 - of_records) ** 2 / overlap
