"""Connectedness by its dense definitions, with Holmes's functions taken from Var(b) as in the paper."""

import itertools

import numpy as np
import pytest

from bigeval.pipeline import publish
from tests.twin import Twin, _level


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Drawing the report takes longer than a small job."""
    monkeypatch.setattr(publish, "write_report", lambda folder, _: (folder / "report.html").touch())


class DenseConnectedness:
    """The matrices over the groups of one genetic term and trait. Sire effects are on the scale of breeding values."""

    def __init__(self, scenario, columns, trait, kind="animal", twin=None, window=lambda row: True):
        self.twin = twin = twin or Twin(scenario)
        self.scenario, self.trait, self.kind = scenario, trait, kind
        self.G, self.R = twin.G(scenario.variances), twin.R(scenario.variances)
        self._term = ":".join(columns)
        self.kept = _carried_by(self._term, twin)
        self.keys = [key for key, kept in zip(twin.fixed_keys, self.kept, strict=True) if kept]
        self.X = twin.X[:, self.kept]
        W = np.hstack([self.X, twin.Z])
        C = W.T @ np.linalg.solve(self.R, W)
        C[len(self.keys) :, len(self.keys) :] += np.linalg.inv(self.G)
        self.inverse = np.linalg.pinv(C, rcond=1e-12, hermitian=True)

        self.of_trait = np.array([observed == trait for _, observed in twin.observations])
        self.levels = np.array([_level(scenario.records[at], columns) or "" for at, _ in twin.observations])
        effect, direct = (
            matrix * np.array([key[0] in (kind, f"groups({kind})") and key[3] == trait for key in keys])
            for matrix, keys in ((twin.Z, twin.random_keys), (twin.direct_to_groups, twin.fixed_keys))
        )
        self.inside = self.of_trait & [window(scenario.records[at]) for at, _ in twin.observations]
        self.groups = sorted(set(self.levels[self.inside & (effect.any(axis=1) | direct.any(axis=1))]) - {""})
        self.members = members = np.array([self.inside & (self.levels == group) for group in self.groups])
        self.records = members.sum(axis=1)
        M = members @ effect / self.records[:, None] * (2 if kind == "sire" else 1)
        whole = np.hstack([(M @ twin.group_shares + members @ direct / self.records[:, None])[:, self.kept], M])
        self.whole = whole
        # The random parent groups count as known if their equations are taken out of C.
        rest = [True] * len(self.keys) + [not key[0].startswith("groups(") for key in twin.random_keys]
        self.within = (
            whole[:, rest] @ np.linalg.pinv(C[np.ix_(rest, rest)], rcond=1e-12, hermitian=True) @ whole[:, rest].T
        )
        self.pev_mean, self.drift = whole @ self.inverse @ whole.T, M @ self.G @ M.T

        self.is_fixed = (self._term, self.groups[0], 0, trait) in self.keys
        if not self.is_fixed and (finer := self._finer_class()):
            self._term, self.is_fixed = finer, True
        if self.is_fixed:
            self._holmes()

    def _finer_class(self):
        """Return the class that carries the mean, if each of its levels lies in one group."""
        for term in self.scenario.traits[self.trait]:
            own = [(key[0], key[3]) == (term.text, self.trait) for key in self.twin.fixed_keys]
            is_carrier = term.kind == "fixed" and not term.basis and self.kept[own].all()
            if is_carrier and all(len(set(self.levels[rows != 0])) == 1 for rows in self.twin.X[:, own].T):
                return term.text
        return None

    def _holmes(self):
        """X1 holds the group's effects on every trait, and the parent groups belong to the animal effect."""
        first = [at for at, key in enumerate(self.keys) if key[0] == self._term]
        second = [at for at, key in enumerate(self.keys) if key[0] != self._term and not key[0].startswith("groups(")]
        X1, X2 = self.X[:, first], self.X[:, second]
        inverse_d = np.linalg.inv(X1.T @ np.linalg.solve(self.R, X1))
        K = inverse_d @ X1.T @ np.linalg.solve(self.R, X2)
        V11, V12, V22 = (self.inverse[np.ix_(*at)] for at in ((first, first), (first, second), (second, second)))
        correction = K @ V22 @ K.T + K @ V12.T + V12 @ K.T
        rollup = self.members @ X1 / self.records[:, None]
        self.function_1, self.function_2, self.function_3 = (
            rollup @ matrix @ rollup.T for matrix in (V11, V11 - inverse_d, V11 - inverse_d + correction)
        )

    def pairs(self):
        """Return {(group a, group b): {measure: value}}."""
        pevd, drift = differences(self.pev_mean), differences(self.drift)
        with np.errstate(invalid="ignore", divide="ignore"):
            cd = np.maximum(1 - pevd / drift, 0)
        measures = {"pevd": pevd, "r": correlations(self.pev_mean), "cd": cd, "drift_variance": drift}
        measures["r_within"] = correlations(self.within)
        if self.is_fixed:
            for ending, matrix in (("", self.function_1), ("_2", self.function_2), ("_3", self.function_3)):
                measures |= {f"ved{ending}": differences(matrix), f"cr{ending}": correlations(matrix)}
        return {
            (self.groups[a], self.groups[b]): {name: matrix[a, b] for name, matrix in measures.items()}
            for a, b in itertools.combinations(range(len(self.groups)), 2)
        }

    def parents(self, group, role):
        """Return the known sires (role 1) or dams (role 2) of the animals recorded in a group."""
        column = {"animal": "id", "maternal": "dam"}[self.kind]
        rows = np.flatnonzero(self.of_trait & (self.levels == group))
        recorded = {self.scenario.records[self.twin.observations[at][0]][column] for at in rows}
        return {row[role] for row in self.scenario.pedigree if row[0] in recorded} - {None}

    def against(self, reference):
        """Return r, PEVD and CD of each group against the mean of the reference groups other than itself."""
        found = []
        for unit, group in zip(np.eye(len(self.groups)), self.groups, strict=True):
            others = np.array([other in reference and other != group for other in self.groups], float)
            both = np.array([unit, others / others.sum()])
            pev, drift = both @ self.pev_mean @ both.T, both @ self.drift @ both.T
            pevd = differences(pev)[0, 1]
            found.append((correlations(pev)[0, 1], pevd, max(1 - pevd / differences(drift)[0, 1], 0)))
        return np.array(found).T

    def _information(self):
        """Return X' inv(V) X, X' inv(V) y, and flags for the trait's fixed effects and for its groups."""
        weighted = np.linalg.solve(self.twin.Z @ self.G @ self.twin.Z.T + self.R, self.X).T
        own = np.array([key[3] == self.trait and not key[0].startswith("groups(") for key in self.keys])
        return weighted @ self.X, weighted @ self.twin.y, own, own & [key[0] == self._term for key in self.keys]

    def covariance_ratio(self):
        """Fit the trait with its group alone, and compare determinants."""
        information, _, own, groups = self._information()
        kept = ~own | groups
        reduced = np.linalg.inv(information[np.ix_(kept, kept)])[np.ix_(groups[kept], groups[kept])]
        full = np.linalg.inv(information)[np.ix_(groups, groups)]
        basis = np.eye(len(full))
        if not self.twin.kept[
            [key[0].startswith("groups(") and key[3] == self.trait for key in self.twin.fixed_keys]
        ].all():
            basis = np.diff(basis, axis=0)  # fixed parent groups leave only the differences estimable
        return np.exp(np.linalg.slogdet(basis @ reduced @ basis.T)[1] - np.linalg.slogdet(basis @ full @ basis.T)[1])

    def r2_beta(self):
        """Wald's test of all the trait's fixed effects but the mean."""
        information, rhs, own, _ = self._information()
        covariance = np.linalg.inv(information)
        mean = np.linalg.lstsq(self.X[:, own], self.of_trait.astype(float))[0]
        contrasts = np.linalg.svd(mean[None])[2][1:]
        tested = contrasts @ (covariance @ rhs)[own]
        wald = tested @ np.linalg.solve(contrasts @ covariance[np.ix_(own, own)] @ contrasts.T, tested)
        return wald / (self.of_trait.sum() - own.sum() + wald)

    def fixed_variance(self):
        information, rhs, own, _ = self._information()
        return np.var((self.X[:, own] @ np.linalg.solve(information, rhs)[own])[self.of_trait], ddof=1)


def _carried_by(term, twin):
    """Move the mean to the group, from the class with most levels, which then zeroes its commonest."""
    kept = twin.kept.copy()
    for at, (name, _, _, trait) in enumerate(twin.fixed_keys):
        if name == term and not kept[at]:
            for other in (each.text for each in twin.scenario.traits[trait] if each.kind == "fixed" and not each.basis):
                levels = [place for place, key in enumerate(twin.fixed_keys) if (key[0], key[3]) == (other, trait)]
                if twin.kept[levels].all():
                    kept[min(levels, key=lambda place: (-twin.X[:, place].sum(), twin.fixed_keys[place]))] = False
            kept[at] = True
    return kept


def differences(matrix):
    return matrix.diagonal() + matrix.diagonal()[:, None] - 2 * matrix


def correlations(matrix):
    with np.errstate(invalid="ignore"):  # the functions mean nothing for confounded groups
        return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
