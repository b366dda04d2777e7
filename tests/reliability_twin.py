"""PEV and Var(β̂) from their dense definitions, with no mixed model equations, and populations to try them on."""

import tomllib

import numpy as np
import pandas as pd

import bigeval
from bigeval.simulate import Population, write_population
from tests.twin import Twin, by_key


class Errors:
    """The covariance of the errors of all reported estimates, in the users' units, keyed as the twin's are."""

    def __init__(self, scenario):
        twin = Twin(scenario)
        G, X, Z = twin.G(scenario.variances), twin.X * twin.kept, twin.Z
        inverse = np.linalg.inv(Z @ G @ Z.T + twin.R(scenario.variances))
        fixed = np.linalg.pinv(X.T @ inverse @ X, rcond=1e-11, hermitian=True)
        gain = G @ Z.T @ inverse
        # The errors of the fixed effects reach a breeding value through the records and through its parent groups.
        reach = np.vstack([np.eye(len(fixed)), twin.group_shares - gain @ X])
        covariance = reach @ fixed @ reach.T
        covariance[len(fixed) :, len(fixed) :] += G - gain @ Z @ G
        keys = twin.fixed_keys + twin.random_keys
        scale = np.array([2.0 if key[0] in ("sire", "groups(sire)") else 1.0 for key in keys])
        self.covariance = covariance * np.outer(scale, scale)
        own = np.ix_(*[np.arange(len(fixed), len(keys))] * 2)
        self._within, self._prior = np.zeros((2, *covariance.shape))
        self._within[own], self._prior[own] = G - gain @ Z @ G + gain @ X @ fixed @ X.T @ gain.T, G
        self._scale = scale
        self.index = {key: at for at, key in enumerate(keys)}
        self.undetermined = twin.solve()[1]
        self.pev = {key: self.covariance[at, at] for key, at in self.index.items() if key not in self.undetermined}
        share = covariance.diagonal()[len(fixed) :] / G.diagonal()
        self.reliability = {
            key: max(1 - lost, 0.0) for key, lost in zip(twin.random_keys, share, strict=True) if key in self.pev
        }

    def of_function(self, weights):
        """Return its PEV, the same without fixed groups, and its variance."""
        k = np.zeros(len(self.index))
        k[[self.index[key] for key in weights]] = list(weights.values())
        scaled = k * self._scale
        return k @ self.covariance @ k, scaled @ self._within @ scaled, scaled @ self._prior @ scaled


class Simulated:
    def __init__(self, folder, animals, **described):
        self._store, self._job = (
            folder / "store",
            tomllib.loads(write_population(Population(animals, **described), folder).read_text()),
        )
        self._job["data"] = {role: str(folder / name) for role, name in self._job["data"].items()}
        self._pedigree = pd.read_csv(self._job["data"]["pedigree"], dtype=str)

    def run(self, sections=(), **keys):
        """Return the columns of [reliability], for all breeding values and merits."""
        results = bigeval.run(self._job | dict(sections) | {"reliability": keys}, store=self._store, threads=1)
        table = results.animals.to_pandas()
        table["name"] = table["term"] + table["trait"] + table["coefficient"].astype(str)
        table = pd.concat([table, results.table("merits").to_pandas()]) if "merits" in sections else table
        return table.set_index(["name", "animal"]).filter(regex="pev|reliability|mc_se").sort_index()

    def kinds(self, animals):
        sires, dams = (animals.isin(self._pedigree[role]) for role in ("sire", "dam"))
        return {
            "sires": sires,
            "dams": dams,
            "others": ~sires & ~dams,
            "young": animals.isin(self._pedigree["id"][-500:]),
        }


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def column(results, name):
    """Key a column of both tables, leaving out empty cells."""
    found = by_key(results, name, name if name in results.animals.column_names else None)
    return {key: value for key, value in found.items() if value is not None}


def paired(found, expected):
    """Return both as arrays, over the keys that they share."""
    keys = [key for key in expected if key in found]
    return np.array([found[key] for key in keys]), np.array([expected[key] for key in keys])
