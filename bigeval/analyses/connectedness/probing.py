"""Every group's variances and bias share from a few solves.

The groups are dealt into classes, and each class takes one solve for the sum of its means, with random signs. A group's
own element is then read with an error from the other members alone. So partners are kept apart, and what all groups
have in common is taken out first. What a group reads from the classes without a partner shows how large that is.
"""

import numpy as np
import scipy.sparse

from bigeval.analyses.connectedness.columns import ExactColumns
from bigeval.analyses.connectedness.means import MATRICES
from bigeval.analyses.connectedness.network import Network
from bigeval.analyses.connectedness.ties import Ties

CLASSES = 32
TOLERANCE = 2e-4
SOLVER_ERROR = 2e-3  # which that leaves in a bias share, or in a variance over itself


class Probes:
    def __init__(self, network: Network, columns: ExactColumns, ties: Ties, totals: np.ndarray, seed: int) -> None:
        """`totals` has the sum of all groups' columns."""
        self._network, self._columns, self._nearest = network, columns, ties.nearest
        self._partners, self._rng = ties.nearest.maximum(ties.nearest.T), np.random.default_rng(seed)
        # In each matrix, the common part of element [g, h] is loadings[g] totals[h].
        self._totals = np.nan_to_num(totals)
        sums = self._totals.sum(axis=1, keepdims=True)
        self._loadings = self._totals / np.where(sums > 1e-6 * abs(self._totals).sum(axis=1)[:, None], sums, np.inf)
        self._loadings[MATRICES:] = 1 / len(ties)

    def probe(self, groups: np.ndarray, count: int, label: str) -> None:
        """Estimate these groups' diagonals anew, in `count` classes. The first call is for all, and reads the links."""
        network, partners = self._network, self._partners[groups][:, groups]
        count = min(count, len(groups))
        classes, signs = deal(partners, count, self._rng), self._rng.choice([-1.0, 1.0], len(groups))
        weights = scipy.sparse.csr_array((signs, (classes, groups)), (count, len(network.solved)))
        readings = self._columns.times(weights, label, tolerance=TOLERANCE)[:, :, groups]
        loadings, totals = self._loadings[:, groups], self._totals[:, groups]
        readings -= (weights @ self._loadings.T)[:, :, None] * totals

        rows, sizes = np.arange(len(groups)), np.bincount(classes, minlength=count)
        by_class = (partners.power(2) @ np.eye(count)[classes]).T
        others = np.where(np.arange(count)[:, None] == classes, np.inf, by_class)
        is_quiet = others <= np.sort(others, axis=0)[min(count // 4, count - 2)]
        noise = np.einsum("cmg,cmg,cg->mg", readings, readings, is_quiet) / (sizes @ is_quiet)  # of one member
        own = signs * readings[classes, :, rows].T + loadings * totals
        errors = np.sqrt(noise * (sizes[classes] - 1))
        own[:MATRICES] = np.maximum(own[:MATRICES], errors[:MATRICES])  # a variance is positive
        network.diagonal[:, groups], network.errors[:, groups] = own, errors
        if network.entry_errors is not None:
            return

        def read(at: np.ndarray, of: np.ndarray, tie: np.ndarray) -> tuple[np.ndarray, ...]:
            """Return a pair's element as read at one group, its error variance, and other partners' share in it."""
            value = readings[classes[of], :MATRICES, at].T
            rivals = np.where(classes[of] == classes[at], np.inf, (by_class[classes[of], at] - tie**2).clip(0))
            confusion = 1 - tie**2 / (tie**2 + rivals)
            variance = noise[:MATRICES, at] * (sizes[classes[of]] - 1) + confusion * value**2
            return signs[of] * value + (loadings[:, of] * totals[:, at])[:MATRICES], variance, confusion

        nearest = self._nearest.tocoo()
        (one, first, rivalled), (other, second, rivalled_too) = (
            read(at, of, nearest.data) for at, of in (nearest.coords, nearest.coords[::-1])
        )
        share = np.where(abs(rivalled - rivalled_too) < 1e-6, 0.5, rivalled < rivalled_too)
        slots = nearest.row, np.arange(nearest.nnz) - self._nearest.indptr[nearest.row]
        width = max(network.partner.shape[1], slots[1].max(initial=0) + 1)
        found, (entries, errors) = np.full((len(rows), width), -1, np.int32), np.zeros((2, MATRICES, len(rows), width))
        found[slots], entries[:, *slots] = nearest.col, share * one + (1 - share) * other
        errors[:, *slots] = np.sqrt(share**2 * first + (1 - share) ** 2 * second)
        network.take_probed(found, entries, errors)


def deal(partners: scipy.sparse.csr_array, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each group in turn joins the class to which it is least tied, and of those the smallest."""
    classes, sizes = np.full(partners.shape[0], count), rng.random(count)
    for group in rng.permutation(len(classes)):
        at = slice(*partners.indptr[group : group + 2])
        ties = np.bincount(classes[partners.indices[at]], partners.data[at], count + 1)[:count]
        classes[group] = chosen = np.lexsort((sizes, ties))[0]
        sizes[chosen] += 1
    return classes
