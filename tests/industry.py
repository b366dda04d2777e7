"""Flocks whose practices and founders are known, bred a year at a time, so that advice can be followed."""

import numpy as np
import pyarrow as pa

NOBODY = -1
_EWE_YEARS, _RAMS = 3, 2


class Industry:
    """The genetic variance is 1. Flocks of one pool share rams, and founders of year 0 have no records."""

    def __init__(self, flocks, lambs=40, heritability=0.3, pools=None, shifts=None, seed=0):
        self.rng, self.flocks, self.lambs = np.random.default_rng(seed), flocks, lambs
        self.residual, self.pools = 1 / heritability - 1, np.zeros(flocks, int) if pools is None else np.array(pools)
        self.flock = np.repeat(np.arange(flocks), lambs)  # of each cohort, in which even animals are male
        self.parents, self.years = [np.full((2, len(self.flock)), NOBODY)], 0
        self.values = self.rng.normal(size=len(self.flock)) + (0 if shifts is None else shifts[self.flock])

    def _draw(self, flocks, sex, ages=1, choices=None):
        """Return an animal of each flock, born in the last `ages` years."""
        years = self.years - self.rng.integers(min(ages, self.years + 1), size=len(flocks))
        own = 2 * self.rng.integers(choices or self.lambs // 2, size=len(flocks)) + sex
        return (years * self.flocks + flocks) * self.lambs + own

    def breed(self, shares, pools=None, bought=(), advice=None):
        """Add a year in which each flock has that share of its lambs by its pool's rams.

        The flocks in `bought` get all their parents from the first ten. `advice` has (sire, progeny) by flock.
        """
        shares, pools = np.broadcast_to(shares, self.flocks), self.pools if pools is None else np.array(pools)
        sires, dams = self._draw(self.flock, 0, choices=_RAMS), self._draw(self.flock, 1, _EWE_YEARS)
        is_shared = self.rng.random(len(sires)) < shares[self.flock]
        for pool in np.unique(pools[shares > 0]):
            members = np.flatnonzero((pools == pool) & (shares > 0))
            rams = self._draw(self.rng.choice(members, max(2, len(members) // 6)), 0)
            lambs = is_shared & (pools[self.flock] == pool)
            sires[lambs] = self.rng.choice(rams, lambs.sum())
        for flock in bought:
            sources, own = self.rng.integers(10, size=self.lambs), self.flock == flock
            sires[own], dams[own] = self._draw(sources, 0), self._draw(sources, 1)
        for flock, rams in (advice or {}).items():
            chosen = np.repeat(*np.transpose(rams))
            sires[self.flock == flock] = self._draw(np.full(self.lambs, flock), 0, choices=_RAMS)
            sires[flock * self.lambs + self.rng.permutation(self.lambs)[: len(chosen)]] = chosen
        born = (self.values[sires] + self.values[dams]) / 2 + self.rng.normal(0, 0.5**0.5, len(sires))
        self.values, self.years = np.append(self.values, born), self.years + 1
        self.parents.append(np.array([sires, dams]))
        return self

    def breed_for(self, years, shares):
        for _ in range(years):
            self.breed(shares)
        return self

    def job(self, **keys):
        """Animal i has the ID i + 1, and flock f the label of `label`."""
        animals, (sires, dams) = np.arange(len(self.values)), np.hstack(self.parents)
        year, lambs = animals // len(self.flock), slice(len(self.flock), None)
        noise = np.random.default_rng(1).normal(0, self.residual**0.5, len(animals))
        flocks = np.array([label(flock) for flock in range(self.flocks)])[self.flock[animals % len(self.flock)]]
        columns = {
            "id": animals + 1,
            "flock": flocks,
            "year": 2010 + year,
            "sex": animals % 2,
            "y": self.values + noise,
        }
        return {
            "data": {
                "records": pa.table({name: values[lambs] for name, values in columns.items()}),
                "pedigree": pa.table({"id": animals + 1, "sire": sires + 1, "dam": dams + 1}),
            },
            "traits": {"y": "flock:year + sex + animal(id)"},
            "variances": {"genetic": 1.0, "residual": self.residual},
            "connectedness": {"group": "flock", "by": "year", "recent": 3} | keys,
        }

    def recent_means(self, values):
        """Return each flock's mean over the last three years, less the mean of the other flocks."""
        means = values[-3 * len(self.flock) :].reshape(3, self.flocks, self.lambs).mean(axis=(0, 2))
        return means - (means.sum() - means) / (self.flocks - 1)


def label(flock):
    return f"F{flock:05}"


def advice_of(results):
    """Return the link sires by flock, as `breed` takes them, and the bias shares that they promise."""
    advice, promised = {}, {}
    for row in results.table("link_sires").to_pylist():
        advice.setdefault(int(row["group"][1:]), []).append((int(row["sire"]) - 1, row["progeny"]))
        promised[int(row["group"][1:])] = row["bias_share_after"]
    return advice, promised


def mixed_shares(flocks, years=10):
    """Return the flocks' practices, and for each year their shares of lambs by shared rams."""
    year = np.arange(years)
    patterns = {
        "linked": np.full(years, 0.4),
        "closed": np.zeros(years),
        "lapsed": 0.4 * (year < 2),
        "thinly linked": np.full(years, 0.08),
        "newly linked": 0.4 * (year >= years - 2),
        "stopped": 0.4 * (year < years - 1),
    }
    practices = np.resize(["linked"] * 5 + list(patterns)[1:], flocks)
    return practices, np.transpose([patterns[practice] for practice in practices])


def mixed_industry(flocks, lambs=40, seed=0):
    """Return an industry after ten years, and each flock's practice. One flock in three is isolated in some way."""
    practices, shares = mixed_shares(flocks)
    practices, pools, place = practices.astype(object), np.zeros(flocks, int), np.arange(flocks)
    special = place >= flocks - flocks // 3 // 10 * 10
    kinds = ["pair", "pair", "bought pair", "bought pair", "bought and closed", "leaky region", "leaky region"]
    practices[special] = np.resize([*kinds, "region", "region", "region"], special.sum())
    is_pair = np.isin(practices, ["pair", "bought pair"])
    pools[is_pair], pools[practices == "region"], pools[practices == "leaky region"] = 3 + place[is_pair] // 2, 1, 2
    shares[:, special] = 0.4 * (practices[special] != "bought and closed")
    industry = Industry(flocks, lambs, pools=pools, seed=seed)
    for year, own in enumerate(shares):
        bought = np.flatnonzero(np.isin(practices, ["bought pair", "bought and closed"]) & (year == 1))
        industry.breed(own, bought=bought)
    # One lamb a year in the leaky region, for every twenty of its flocks, has a ram from the main set.
    leaky = np.flatnonzero(practices == "leaky region")[::20]
    for parents in industry.parents[-4:]:
        parents[0, leaky * lambs] = parents[0, : len(leaky)]
    return industry, practices
