"""A seeded dairy population under selection, with known breeding values, and none of bigeval's own code."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

MODEL = 'herd:year + parity + animal(id) + iid(id, name="pe")'
VARIANCES = {"genetic": 0.3, "pe": 0.15, "residual": 0.55}
FIRST_YEAR = 2000


@dataclass
class Dairy:
    pedigree: pd.DataFrame  # with each animal's `true` value and `herd`
    records: pd.DataFrame
    copies: np.ndarray  # of the markers, if any

    def job(self, model=MODEL, records=None, parents=None, **sections):
        pedigree = (self.pedigree if parents is None else parents)[["id", "sire", "dam", "born"]]
        data = {"records": self.records if records is None else records, "pedigree": pedigree}
        return {"data": data, "traits": {"y": model}, "variances": VARIANCES} | sections

    @property
    def sires(self):
        return self.pedigree["sire"][self.pedigree["sire"] != "0"].unique()


def dairy(seed=0, herds=40, cows=10, years=12, bulls=12, markers=0):
    """Each year brings `cows` heifers a herd and `bulls` sires. Sires serve five years, and cows have three records."""
    rng, count = np.random.default_rng(seed), herds * cows + bulls
    born, herd = (
        np.arange(years).repeat(count),
        np.tile(np.append(np.full(bulls, -1), np.arange(herds).repeat(cows)), years),
    )
    sire, dam = np.full((2, len(born)), -1)
    true, first = np.zeros((2, len(born)))
    permanent = rng.normal(0, VARIANCES["pe"] ** 0.5, len(born))
    noise = rng.normal(0, VARIANCES["residual"] ** 0.5, (3, len(born)))
    genes, effects = (
        np.zeros((len(born), 2, markers), bool),
        rng.normal(0, (2 * VARIANCES["genetic"] / (markers or 1)) ** 0.5, markers),
    )
    for year in range(years):
        own = np.flatnonzero(born == year)
        if year:
            mothers = np.flatnonzero((born < year) & (born >= year - 3) & (herd >= 0))
            by_herd = mothers[np.argsort(herd[mothers], kind="stable")].reshape(herds, -1)
            dam[own] = by_herd[herd[own], rng.integers(by_herd.shape[1], size=count)]
            dam[own[:bulls]] = rng.choice(mothers[np.argsort(-first[mothers])[: len(mothers) // 5]], bulls)
            sire[own] = rng.choice(np.flatnonzero((born < year) & (born >= year - 5) & (herd < 0)), count)
            true[own] = (true[sire[own]] + true[dam[own]]) / 2
        true[own] += rng.normal(0, (VARIANCES["genetic"] / (2 if year else 1)) ** 0.5, count)
        if markers:
            for side, parent in enumerate((sire[own], dam[own])):
                coins = rng.random((count, markers)) < 0.5
                genes[own, side] = np.where(coins, genes[parent, 0], genes[parent, 1]) if year else coins
            true[own] = (genes[own].sum(axis=1) - 1.0) @ effects
        first[own] = true[own] + permanent[own] + noise[0, own]
    names, levels = np.append([f"a{at}" for at in range(len(born))], "0"), rng.normal(20, 1, (herds, years + 3))
    pedigree = pd.DataFrame(
        {
            "id": names[:-1],
            "sire": names[sire],
            "dam": names[dam],
            "born": FIRST_YEAR + born,
            "true": true,
            "herd": herd,
        }
    )
    parity, cow = np.nonzero((herd >= 0) & (born + np.arange(3)[:, None] < years))
    year = born[cow] + parity
    records = pd.DataFrame(
        {
            "id": names[cow],
            "sire": names[sire[cow]],
            "herd": herd[cow] + 1,
            "year": FIRST_YEAR + year,
            "parity": parity + 1,
        }
    )
    records["level"] = levels[herd[cow], year]
    records["y"] = records["level"] + true[cow] + permanent[cow] + noise[parity, cow]
    return Dairy(pedigree, records, genes.sum(axis=1))


def values(results, column="ebv", table="animals"):
    return results.table(table).to_pandas().set_index("animal")[column]
