"""What is known about the links between groups, gathered a column at a time.

A link's strength is a lower bound on its flock correlation r, without random parent groups: r itself
where it is exact. Only strengths join clusters and choose partners, so that sampling noise does neither.
"""

import numpy as np
import scipy.sparse.csgraph
import scipy.special

from bigeval.analyses.connectedness.means import MATRICES, ROWS, WITHIN
from bigeval.runtime.memory_plan import Array

RISK = 1e-3  # that any of one family of bounds fails, over all groups or all pairs
SURE = 4.0  # standard errors of a probed value, within which the truth is taken to lie
_FAINTEST = 1e-6  # a weaker correlation is the solver's rounding
_SCREENED_AT_ONCE = 1 << 20  # pairs
_PANEL_OF_ALL, _PANEL = 1000, 300  # groups
_STATE = (
    "diagonal",
    "errors",
    "solved",
    "cluster",
    "partner",
    "strength",
    "entries",
    "panel",
    "panel_entries",
    "doubts",
)


def declare_network(count: int, links: int | None) -> tuple[Array, Array]:
    """The entries of each group's links, and those of the panel."""
    width, panel = min(count, links or count), min(count, _PANEL if links else _PANEL_OF_ALL)
    name = "links between groups"
    return Array(name, (MATRICES, count, width)), Array(name, (MATRICES, panel, panel))


def main_label(labels: np.ndarray, records: np.ndarray, anchors: np.ndarray) -> int:
    """Return the label with most records of the `anchors`, or else with most records. A lone group comes last."""
    is_several = np.bincount(labels) > 1
    return int(np.lexsort((-np.bincount(labels, records), -np.bincount(labels, records * anchors) * is_several))[0])


def numbered(labels: np.ndarray, records: np.ndarray, main: int) -> np.ndarray:
    """Number the labels from 1: the main one, and then by records."""
    values, index = np.unique(labels, return_inverse=True)
    return np.argsort(np.lexsort((-np.bincount(index, records), values != main)))[index] + 1


class Network:
    """The links, clusters and variances of the groups.

    Attributes:
        diagonal: of each matrix; exact for `solved` groups, else sampled, probed or NaN.
        errors: the standard errors of that.
        partner, strength, entries: each group's links, in slots that are empty where the strength is -inf.
            Entries are NaN unless they are probed, or one of the two groups is solved.
        entry_errors: the standard errors of probed entries. They hold while neither group is solved.
        panel, panel_entries: the first groups to be solved, and the lower triangles of the matrices among them.
        doubts: pairs of a solved group and an unsolved one whose bounds lie on both sides of the threshold.
    """

    def __init__(self, records: np.ndarray, anchors: np.ndarray, threshold: float, links: int | None) -> None:
        """The main cluster holds most records of the `anchors`. With `links` None, all pairs are kept."""
        count = len(records)
        self.records, self._anchors, self.threshold, self.keeps_all = records, anchors, threshold, links is None
        entries, panel = declare_network(count, links)
        width = entries.shape[2]
        self.diagonal, self.errors = np.full((ROWS, count), np.nan), np.zeros((ROWS, count))
        self.solved = np.zeros(count, bool)
        self.cluster = np.arange(count)
        self.partner = np.tile(np.arange(width, dtype=np.int32), (count, 1))
        self.strength = np.full((count, width), -np.inf)
        self.entries = entries.full(np.nan)
        self.entry_errors: np.ndarray | None = None
        self.panel = np.full(panel.shape[1], -1)
        self.panel_entries = panel.zeros()
        self.doubts = np.empty((0, 2), np.int32)
        self._bounds = np.ones((2, count))  # on r over its estimate, while this group's variance is not exact

    @property
    def state(self) -> dict[str, np.ndarray]:
        """All that `add` changes, as flat arrays for a checkpoint."""
        return {name: getattr(self, name).ravel() for name in _STATE}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        for name in _STATE:
            setattr(self, name, state[name].reshape(-1, *getattr(self, name).shape[1:]))

    def screen(self, draws: np.ndarray) -> None:
        """Start from draws (matrix, group, sample), and take the links that are too strong to be chance."""
        count, samples = draws.shape[1:]
        self.diagonal[:MATRICES] = np.einsum("mgs,mgs->mg", draws, draws, dtype=np.float64) / samples
        self.errors = self.diagonal * np.sqrt(2 / samples)
        tail = RISK / (2 * count)
        self._bounds[:] = np.sqrt(scipy.special.chdtri(samples, [[1 - tail], [tail]]) / samples)
        # Student's quantile for a correlation, carried to Fisher's scale, with Bonferroni's allowance for all pairs.
        quantile = -scipy.special.stdtrit(samples - 1, 2 * RISK / (count * (count - 1)))
        chance = np.tanh(np.arcsinh(quantile / np.sqrt(samples - 1)))
        units = draws[WITHIN] / np.sqrt(samples * self.diagonal[WITHIN])[:, None].astype(draws.dtype)
        unknown = np.full((MATRICES, count), np.nan)
        step = max(1, _SCREENED_AT_ONCE // count)
        for start in range(0, count, step):
            for group, r in enumerate(units[start : start + step] @ units.T, start):
                r[group] = 0.0
                if r.max() > chance:
                    lowest = (r - chance) / (1 - r * chance)
                    self._set_links(group, np.where(lowest >= self.threshold, lowest, -np.inf), unknown)

    def take_probed(self, partners: np.ndarray, entries: np.ndarray, errors: np.ndarray) -> None:
        """Start from probed diagonals, and the entries (matrix, group, slot) of likely partners, -1 being none."""
        variances = self.diagonal[WITHIN]
        self._bounds = np.sqrt(1 / np.maximum(1 + np.outer([SURE, -SURE], self.errors[WITHIN] / variances), 0.1))
        units = np.sqrt(variances[:, None] * variances[partners])
        r, lowest = entries[WITHIN] / units, (entries[WITHIN] - SURE * errors[WITHIN]) / units
        # What is not known to reach the threshold keeps its order, below it.
        strength = np.where(lowest >= self.threshold, r, self.threshold * np.tanh(r / self.threshold) * (1 - 1e-9))
        strength = _unless_faint(np.where(partners >= 0, strength, 0.0))
        slots = np.argsort(-strength, axis=1, kind="stable")[:, : self.partner.shape[1]]
        self.strength, self.partner = (np.take_along_axis(each, slots, axis=1) for each in (strength, partners.clip(0)))
        self.entries, self.entry_errors = (np.take_along_axis(each, slots[None], axis=2) for each in (entries, errors))
        groups, linked = np.nonzero(self.strength >= self.threshold)
        graph = scipy.sparse.csr_array((np.ones(len(groups)), (groups, self.partner[groups, linked])), (len(r),) * 2)
        labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        self.cluster = np.unique(labels, return_index=True)[1][labels]

    def add(self, group: int, column: np.ndarray) -> None:
        """Take in a group's exact column of each matrix."""
        self.diagonal[: len(column), group], self.errors[:, group], self.solved[group] = column[:, group], 0.0, True
        column = column[:MATRICES]
        r = column[WITHIN] / np.sqrt(self.diagonal[WITHIN] * column[WITHIN, group])
        lowest, highest = np.minimum(r * self._bounds[0], r * self._bounds[1]), r * self._bounds[1]
        strength = np.where(self.solved, r, lowest)
        strength[np.isnan(r)] = strength[group] = -np.inf
        self._set_links(group, strength, column)
        # An unsolved group has not seen its other partners, so a weak one must not pass for its best.
        self._offer(group, np.where(self.solved | (strength >= self.threshold), strength, -np.inf), column)
        doubted = np.flatnonzero(~self.solved & (highest >= self.threshold))
        self.doubts = np.concatenate([self.doubts, np.stack([np.full_like(doubted, group), doubted], axis=1)])
        self.doubts = self.doubts[~self.solved[self.doubts[:, 1]] & (np.ptp(self.cluster[self.doubts], axis=1) > 0)]
        if (at := np.count_nonzero(self.solved) - 1) < len(self.panel):
            self.panel[at] = group
            self.panel_entries[:, at, : at + 1] = column[:, self.panel[: at + 1]]

    def cluster_numbers(self) -> np.ndarray:
        """Number the clusters from 1: the main one, and then by records."""
        return numbered(self.cluster, self.records, main_label(self.cluster, self.records, self._anchors))

    def outsiders(self) -> np.ndarray:
        """Flag the groups outside the main cluster. A group on its own is no main cluster."""
        in_main = self.cluster_numbers() == 1
        return ~in_main | (np.count_nonzero(in_main) == 1)

    def unsettled(self) -> np.ndarray:
        """Return the groups whose columns could still join two clusters, the largest first."""
        wanted = np.flatnonzero(self.outsiders() & ~self.solved)
        wanted = wanted if len(wanted) else np.unique(self.doubts[:, 1])
        return wanted[np.argsort(-self.records[wanted], kind="stable")]

    def undecided(self) -> np.ndarray:
        """Flag the outsiders whose cluster may yet have a link to another."""
        is_open = ~self.solved
        is_open[self.doubts[:, 0]] = True
        return self.outsiders() & np.isin(self.cluster, self.cluster[is_open])

    def best_slots(self, count: int) -> np.ndarray:
        """Return the slots of each group's strongest links, and -1 where it has no more."""
        slots = np.argsort(-self.strength, axis=1, kind="stable")[:, :count]
        slots[np.take_along_axis(self.strength, slots, axis=1) < _FAINTEST] = -1
        return np.pad(slots, ((0, 0), (0, count - slots.shape[1])), constant_values=-1)

    def _set_links(self, group: int, strength: np.ndarray, column: np.ndarray) -> None:
        linked = np.append(self.cluster[strength >= self.threshold], self.cluster[group])
        is_joined = np.zeros(len(strength), bool)
        is_joined[linked] = True
        self.cluster[is_joined[self.cluster]] = linked.min()
        width = self.partner.shape[1]
        chosen = np.arange(width) if self.keeps_all else np.argpartition(-strength, width - 1)[:width]
        self.partner[group], self.entries[:, group] = chosen, column[:, chosen]
        self.strength[group] = strength[chosen] if self.keeps_all else _unless_faint(strength[chosen])

    def _offer(self, group: int, strength: np.ndarray, column: np.ndarray) -> None:
        """Let the group take the place of each other group's weakest link, or renew the place that it has."""
        rows = np.arange(len(strength))
        if self.keeps_all:
            slots = np.full(len(rows), group)
        else:
            self.strength[self.partner == group] = -np.inf
            slots = self.strength.argmin(axis=1)
            rows = np.flatnonzero(_unless_faint(strength) > self.strength[rows, slots])
        at = rows, slots[rows]
        self.partner[at], self.strength[at], self.entries[:, *at] = group, strength[rows], column[:, rows]


def _unless_faint(strength: np.ndarray) -> np.ndarray:
    return np.where(strength < _FAINTEST, -np.inf, strength)
