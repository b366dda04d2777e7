"""Who becomes a parent, and who is mated to whom. Animals are always in order of herd."""

import numpy as np

_DAM_SHARE = 0.5
_HERD_SIRE_SHARE = 0.04
_PROGENY_PER_SHARED_SIRE = 250
_FEWEST_SHARED_SIRES = 6
# The head start of a shared sire's son in becoming one himself, in standard deviations of merit.
_SON_ADVANTAGE = 1.0


def choose_parents(
    merit: np.ndarray,
    herd: np.ndarray,
    male: np.ndarray,
    by_shared_sire: np.ndarray,
    may_share: np.ndarray,
    sire_sharing: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows of a cohort's dams, herd sires and shared sires."""
    males, females = np.flatnonzero(male), np.flatnonzero(~male)
    dams = females[_best_in_herd(merit[females], herd[females], _DAM_SHARE)]
    herd_sires = males[_best_in_herd(merit[males], herd[males], _HERD_SIRE_SHARE)]

    # Across herds, only the deviation from the herd's other males is free of fixed effects.
    herd_means = np.bincount(herd[males], merit[males]) / np.bincount(herd[males])
    index = merit[males] - herd_means[herd[males]]
    index += _SON_ADVANTAGE * index.std() * by_shared_sire[males]
    wanted = max(_FEWEST_SHARED_SIRES, round(len(herd) * sire_sharing / _PROGENY_PER_SHARED_SIRE))
    best = males[np.argsort(-index, kind="stable")]
    return dams, herd_sires, np.sort(best[may_share[best]][:wanted])


def draw_in_herd(rng: np.random.Generator, herd: np.ndarray, candidates_herd: np.ndarray) -> np.ndarray:
    """For each entry of `herd`, return the row of a random candidate of that herd."""
    counts = np.bincount(candidates_herd)
    places = (np.cumsum(counts) - counts)[herd] + rng.integers(counts[herd])
    return np.argsort(candidates_herd, kind="stable")[places]


def draw_shared_sires(rng: np.random.Generator, matings: int, sires: int) -> np.ndarray:
    """Return a shared sire for each mating. Some are far more popular than others."""
    popularity = rng.lognormal(sigma=0.8, size=sires)
    return rng.choice(sires, matings, p=popularity / popularity.sum())


def _best_in_herd(merit: np.ndarray, herd: np.ndarray, share: float) -> np.ndarray:
    """Return the rows of the best `share` of each herd, and at least one."""
    counts = np.bincount(herd)
    rank = np.arange(len(herd)) - (np.cumsum(counts) - counts)[herd]
    kept = np.maximum(1, np.rint(share * counts))
    return np.sort(np.lexsort((-merit, herd))[rank < kept[herd]])
