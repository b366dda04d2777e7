"""The bias share and the link share by their dense definitions."""

import functools

import numpy as np

from tests.twin import _level


class DenseVerdict:
    """`dense` is the DenseConnectedness of a trait and term."""

    def __init__(self, dense, columns):
        self.dense, scenario, twin = dense, dense.scenario, dense.twin
        kinds = {term.kind for terms in scenario.traits.values() for term in terms}
        self.own = "id" if "animal" in kinds else "sire" if "sire" in kinds else "dam"
        self.parents = {row[0]: row[1:3] for row in scenario.pedigree}
        self.places = {}
        for at in sorted({at for at, _ in twin.observations}):
            if (group := _level(row := scenario.records[at], columns)) and row[self.own] in twin.animals:
                self.places.setdefault(row[self.own], []).append(group)

    def _known(self, animal):
        return [each if each in self.dense.twin.animals else None for each in self.parents.get(animal, (None, None))]

    def by_pedigree(self, shares=(0.5, 0.5)):
        """Return Q, animals by groups."""
        animals, groups = self.dense.twin.animals, self.dense.groups

        @functools.cache
        def belonging(animal):
            if animal in self.places:
                return np.array([self.places[animal].count(group) / len(self.places[animal]) for group in groups])
            theirs = [belonging(each) for each in animals if animal in self._known(each)]
            theirs = [each for each in theirs if each is not None]
            return np.mean(theirs, axis=0) if theirs else None

        @functools.cache
        def q(animal):
            own = np.zeros(len(groups)) if belonging(animal) is None else belonging(animal)
            known = [(share, parent) for share, parent in zip(shares, self._known(animal), strict=True) if parent]
            return (1 - sum(share for share, _ in known)) * own + sum(share * q(parent) for share, parent in known)

        return np.array([q(animal) for animal in animals])

    def by_matrix(self, K):
        places = [self.places.get(animal, [None]) for animal in self.dense.twin.animals]
        f = np.array([[own.count(group) / len(own) for group in self.dense.groups] for own in places])
        f /= f.sum(axis=0)
        return K @ f / np.diag(f.T @ K @ f)

    def shares(self, Q):
        """Return the matrices of own and of missed shares: group by shifted group."""
        dense, twin = self.dense, self.dense.twin
        column, scale = {"animal": "id", "maternal": "dam", "sire": "sire"}[dense.kind], 1 + (dense.kind == "sire")
        rows = [dense.scenario.records[at][column] for at, _ in twin.observations]
        shift = np.array([Q[twin.animals.index(each)] if each in twin.animals else 0 * Q[0] for each in rows])
        shift *= dense.of_trait[:, None]
        own = dense.members @ shift / dense.records[:, None]
        found = dense.whole @ dense.inverse @ np.hstack([dense.X, twin.Z]).T @ np.linalg.solve(dense.R, shift)
        return own, own - found / scale

    def link_shares(self):
        dense, twin = self.dense, self.dense.twin
        rows = [
            (dense.scenario.records[at], group) for (at, _), group in zip(twin.observations, dense.levels, strict=True)
        ]
        rows = [
            (row["id"], group, inside)
            for (row, group), inside, own in zip(rows, dense.inside, dense.of_trait, strict=True)
            if own and group and row["id"]
        ]
        seen = {}
        for animal, group, _ in rows:
            for each in filter(None, (animal, *self._known(animal))):
                seen.setdefault(each, set()).add(group)
        return [
            np.mean(
                [
                    any(seen[parent] - {group} for parent in filter(None, self._known(animal)))
                    for animal in {animal for animal, own, inside in rows if own == group and inside}
                ]
            )
            for group in dense.groups
        ]


def of_contrasts(matrix, reference=None):
    """Return each group's own column of the matrix, at that group less the mean of the other reference groups."""
    reference = np.ones(len(matrix), bool) if reference is None else reference
    others = reference & ~np.eye(len(matrix), dtype=bool)
    return matrix.diagonal() - (others * matrix.T).sum(axis=1) / others.sum(axis=1)
