"""Allows for the pedigree's loops, which the messages do not see.

They take all mates as unrelated, and so miss a part M of each animal's variance. Of its own M an animal keeps the more,
the less is known. What its contemporaries have in common, no record shows. The powers and the factor are empirical.
"""

import numpy as np

from bigeval.analyses.reliability.approximation.sweeps import Sweeps

_UNSEEN = 0.75


class Loops:
    """Arrays have a row for each parent group and animal. Errors are shares of an animal's variance."""

    def __init__(self, sweeps: Sweeps, inbreeding: np.ndarray, homes: np.ndarray) -> None:
        """`homes` numbers an animal's contemporaries from 1, or is 0 without records."""
        self.pedigree, self.homes, self._implied = sweeps.pedigree, homes, sweeps.implied
        self.variances = sweeps.variances(inbreeding)
        self.missed, self.sizes = (self.variances - self._implied).clip(0), np.bincount(homes).astype(np.float32)
        self.missed_in_homes = self.means(self.missed)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of each home."""
        return (np.bincount(self.homes, values) / np.maximum(self.sizes, 1)).astype(np.float32)

    def of_parent(self, parent: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.where(parent >= self.pedigree.groups, values[parent], np.float32(0))

    def own_part(self, pev: np.ndarray) -> np.ndarray:
        """Return the messages' PEV, with what each animal keeps of its own M."""
        return pev + self.missed * np.minimum(pev / self._implied, 1) ** 3

    def common_part(self, pev: np.ndarray) -> np.ndarray:
        """An animal without records stands for its own contemporaries."""
        of_sires = self.of_parent(self.pedigree.sire, pev)
        around = np.where(
            self.homes > 0, (self.missed_in_homes * self.means(of_sires))[self.homes], self.missed * of_sires
        )
        return _UNSEEN * around * (1 - np.minimum(pev / self._implied, 1) ** 3)

    def errors(self, pev: np.ndarray) -> np.ndarray:
        return np.minimum((self.own_part(pev) + self.common_part(pev)) / self.variances, 1)
