"""One sweep up the pedigree and one down, which give each animal's precision."""

from collections.abc import Sized

import numpy as np

from bigeval.kernels import messages as kernels
from bigeval.kernels.messages import Evidence
from bigeval.kernels.sorting import sorted_by
from bigeval.mme.design import SPECIALISE_FROM
from bigeval.relationship.pedigree import Pedigree

NO_CUT = np.empty((0, 0, 2), np.float32)
# Records that see a share of a parent hold that share of the information on it, which is a power of 1/2, if the other
# parents in their group are well known. Sires nearly are, and dams are not. The powers are empirical.
_UPWARDS = np.array([0.55, 1.15], np.float32)


class Sweeps:
    def __init__(self, pedigree: Pedigree) -> None:
        self.pedigree, size = pedigree, pedigree.size
        ones, others = np.empty(size, np.int32), np.empty(size, np.int32)
        kernels.family_keys(pedigree.links, pedigree.groups, ones, others)
        order = np.arange(pedigree.groups, size, dtype=np.int32)
        for keys in (others, ones):
            _, (order,) = sorted_by(keys[order], pedigree.parents + 1, order)
        is_first = np.ones(len(order) + 1, bool)
        is_first[1:-1] = (np.diff(ones[order]) != 0) | (np.diff(others[order]) != 0)
        self._families = order, np.flatnonzero(is_first).astype(np.int32)
        self.implied = self.variances(np.empty(0))

    def variances(self, inbreeding: np.ndarray) -> np.ndarray:
        variances = np.empty(self.pedigree.size, np.float32)
        kernels.implied_variances(self.pedigree.links, self.pedigree.groups, inbreeding, variances)
        return variances

    def precisions(self, evidence: Evidence, gathered: np.ndarray) -> np.ndarray:
        """`gathered` starts with any information that is not in `evidence`, and is returned."""
        width = len(evidence.prior)
        effects: Sized = (0,) if width == 1 and self.pedigree.size >= SPECIALISE_FROM else np.empty(width)
        messages = np.empty((len(self._families[1]), 2, gathered.shape[1]), np.float32)
        kernels.sweep_up(effects, evidence._replace(seen=evidence.seen**_UPWARDS), *self._families, gathered, messages)
        kernels.sweep_down(effects, evidence, *self._families, gathered, messages)
        gathered[: self.pedigree.groups] = evidence.prior[np.tril_indices(width)]
        return gathered

    def precisions_of_one_effect(self, rows: np.ndarray, information: np.ndarray | float) -> np.ndarray:
        """The effect has a variance of 1, and only some rows have information on it."""
        gathered = np.zeros((self.pedigree.size, 1))
        gathered[rows, 0] = information
        return self.precisions_without_records(np.ones((1, 1)), gathered)[:, 0]

    def precisions_without_records(self, prior: np.ndarray, gathered: np.ndarray) -> np.ndarray:
        """All effects are inherited, and `gathered` is all that is known of them."""
        pedigree, width = self.pedigree, len(prior)
        nothing = np.zeros(gathered.shape, np.float32), np.zeros(width, bool), np.zeros(width, np.int64), NO_CUT
        return self.precisions(Evidence(pedigree.links, pedigree.groups, prior, width, *nothing), gathered)


def function_variances(precisions: np.ndarray, functions: np.ndarray) -> np.ndarray:
    variances = np.empty((len(precisions), len(functions)), np.float32)
    kernels.function_variances(precisions, functions, variances)
    return variances
