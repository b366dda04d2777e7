"""Fills a network: with every exact column, or with draws or probes and the columns that settle what is in doubt."""

from functools import partial

import numpy as np

from bigeval.analyses.connectedness.columns import SAMPLED, ExactColumns, draw_means
from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.means import MATRICES, PEV_MEAN, WITHIN, sparse_units
from bigeval.analyses.connectedness.network import Network
from bigeval.analyses.connectedness.parent_groups import GroupErrors
from bigeval.analyses.connectedness.probing import CLASSES, Probes
from bigeval.analyses.connectedness.verdict import Verdict
from bigeval.analyses.study import Study
from bigeval.inference.checkpoint import Checkpoint, State
from bigeval.inference.solve_many import Reduction, Rows, solve_many
from bigeval.mme.problem import Problem
from bigeval.runtime.memory_plan import Array

AT_RANDOM = 8  # groups solved in any case, for the agreement of the functions
_FIRST_ROUND, _LARGEST_ROUND = 4, 128  # columns; they do not depend on the workers, so neither do the results


class _IntoNetwork(Reduction):
    def __init__(self, network: Network, columns: ExactColumns, groups: np.ndarray) -> None:
        self._network, self._columns, self._groups, self.goal = network, columns, groups, len(groups)

    def add(self, result: np.ndarray, items: range) -> None:
        for group, column in zip(self._groups[items], result, strict=True):
            self._network.add(group, self._columns.complete(column, group[None], np.ones(1)))

    def state(self) -> State:
        return super().state()._replace(arrays=self._network.state)

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self._network.restore(saved.arrays)


def declare_draws(samples: int, groups: int) -> Array:
    return Array("draws of group means", (samples, MATRICES, groups), np.float32)


def sample_means(
    study: Study, problem: Problem, groupings: list[Grouping], group_errors: GroupErrors, samples: int, seed: int
) -> list[np.ndarray]:
    """Return draws (matrix, group, sample) for each grouping. One solve serves them all."""
    ends = np.cumsum([len(grouping) for grouping in groupings])
    into = Rows(declare_draws(samples, ends[-1] + len(group_errors.equations)).zeros())
    checkpoint = study.checkpoint(
        f"connectedness-draws-{groupings[0].effects[0].start}", "connectedness", len(groupings)
    )
    task = partial(draw_means, groupings, group_errors.equations, seed)
    solve_many(
        study.runner, problem, task, range(samples), into, SAMPLED, label="Connectedness: sample", checkpoint=checkpoint
    )
    *parts, of_groups = (part.transpose(1, 2, 0) for part in np.split(into.rows, ends, axis=2))
    for part, grouping in zip(parts, groupings, strict=True):
        part[WITHIN] = part[PEV_MEAN] - group_errors.explained(grouping, of_groups[PEV_MEAN])
    return parts


def solve_groups(
    network: Network, columns: ExactColumns, groups: np.ndarray, label: str, checkpoint: Checkpoint | None = None
) -> None:
    columns.solve(sparse_units(groups, len(network.solved)), _IntoNetwork(network, columns, groups), label, checkpoint)


def confirm(network: Network, columns: ExactColumns, name: str, most: int) -> None:
    """Solve groups outside the main cluster until no link could join two clusters, or `most` are solved."""
    size = _FIRST_ROUND
    while len(groups := network.unsettled()[: min(size, max(most - np.count_nonzero(network.solved), 0))]):
        solve_groups(network, columns, groups, f"Connectedness of {name}: confirming the links of group")
        size = min(2 * size, _LARGEST_ROUND)


def settle(verdict: Verdict, probes: Probes, columns: ExactColumns, name: str, most: int) -> None:
    """Probe the groups near a limit again, among themselves, until few enough are left to solve, `most` in all."""
    network, classes, before = verdict.network, CLASSES, np.inf
    while len(groups := verdict.in_doubt()):
        classes, before = classes * (2 if 2 * len(groups) > before else 1), len(groups)
        if len(groups) <= 1.5 * classes or classes > max(most, CLASSES):
            groups = groups[: max(most - np.count_nonzero(network.solved), 0)]
            solve_groups(network, columns, groups, f"Connectedness of {name}: near a limit, group")
            return
        probes.probe(groups, classes, f"Connectedness of {name}: {len(groups):,} groups near a limit, class")


def shuffled(network: Network) -> np.ndarray:
    """Return the groups in random order, so that the network's panel is a fair sample."""
    return np.random.default_rng(0).permutation(len(network.solved))
