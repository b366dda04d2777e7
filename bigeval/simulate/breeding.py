"""The engine: breeds a population one birth cohort at a time, keeping only the parents."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bigeval.data.ingest.inbreeding import inbreeding, mendelian_variance
from bigeval.simulate.chance import correlated, stream
from bigeval.simulate.inheritance import Inheritance
from bigeval.simulate.mating import choose_parents, draw_in_herd, draw_shared_sires
from bigeval.simulate.population import Population
from bigeval.simulate.practices import partners, practices, uses_shared_sires

FIRST_HERD_MARK = 100_001
_LAST_YEAR = 2025
_YOUNGEST_PARENT, _OLDEST_SIRE, _OLDEST_DAM = 2, 3, 5
_UNKNOWN_SIRES, _UNKNOWN_DAMS = 0.10, 0.05


@dataclass(frozen=True)
class Architecture:
    """The traits and their covariances. Only the first trait can depend on the dam."""

    traits: list[str]
    genetic: np.ndarray  # the direct effects, then the maternal one if there is one
    environment: np.ndarray  # of all that is neither genetic nor the dam's, in one record
    dam_variance: float = 0.0
    is_curve: bool = False  # the traits are then the coefficients of one trait's random regression

    @property
    def maternal(self) -> bool:
        return len(self.genetic) > len(self.traits)


@dataclass(frozen=True)
class Cohort:
    """The animals born in one year. `tag`, `sire` and `dam` are ear-tag numbers, and 0 is unknown."""

    year: int
    tag: np.ndarray
    sire: np.ndarray
    dam: np.ndarray
    herd: np.ndarray
    male: np.ndarray
    genetic: np.ndarray
    environment: np.ndarray  # of the first record
    performance: np.ndarray  # the first record without its fixed effects


def breed(
    population: Population,
    architecture: Architecture,
    genes: Inheritance | None = None,
    *,
    founders_recorded: bool = True,
) -> Iterator[Cohort]:
    """Yield each cohort. Founders without records are not selected: BLUP could not allow for it."""
    scheme = _Scheme(population, architecture, genes)
    for number in range(population.years):
        yield scheme.next_cohort(number, population.selection and (founders_recorded or number > 0))


class _Scheme:
    def __init__(self, population: Population, architecture: Architecture, genes: Inheritance | None) -> None:
        self._population, self._architecture, self._genes = population, architecture, genes
        # `entry` is a parent's row in the studbook; `nurture` is what a dam adds to her progeny's record.
        numbers = [("tag", "i8"), ("entry", "i4"), ("herd", "i4"), ("nurture", "f8")]
        self._parent = np.dtype([*numbers, ("genetic", "f8", (len(architecture.genetic),))])
        self._dams: deque[np.ndarray] = deque(maxlen=_OLDEST_DAM)
        self._herd_sires: deque[np.ndarray] = deque(maxlen=_OLDEST_SIRE)
        self._shared_sires: deque[np.ndarray] = deque(maxlen=_OLDEST_SIRE)
        self._studbook = np.empty((2, 0), np.int32)
        self._inbreeding = np.empty(0)

        herds = population.herd_count
        self._practices = practices(np.arange(herds), herds if population.industry else 0)
        weights = stream(population.seed, "herd sizes").lognormal(sigma=0.5, size=herds)
        self._herd_bounds = np.append(0, np.cumsum(weights) / weights.sum())
        most_born = population.years * (int(self._herd_sizes(0).max()) + 3)
        self._next_tags = (FIRST_HERD_MARK + np.arange(herds)) * 10 ** max(5, len(str(most_born))) + 1

    def next_cohort(self, number: int, selected: bool) -> Cohort:
        population, architecture = self._population, self._architecture
        rng = stream(population.seed, "breeding", number)
        tag, herd, male = self._newborn(number, rng)
        sires, dams, by_shared_sire = self._mate(number, herd, rng)
        if population.groups and number > 0:
            _replace_by_strangers(sires, dams, architecture.maternal, rng)

        if self._genes:
            genetic = self._genes.mendelian_terms(tag, sires["entry"], dams["entry"])
        else:
            variances = mendelian_variance(sires["entry"], dams["entry"], self._inbreeding)
            genetic = correlated(rng, len(tag), architecture.genetic) * np.sqrt(variances)[:, None]
        genetic += (sires["genetic"] + dams["genetic"]) / 2
        environment = correlated(rng, len(tag), architecture.environment)
        performance = genetic[:, : len(architecture.traits)] + environment
        performance[:, 0] += dams["nurture"]

        year = max(_LAST_YEAR - population.years, 0) + number + 1
        sire, dam = sires["tag"].copy(), dams["tag"].copy()
        cohort = Cohort(year, tag, sire, dam, herd, male, genetic, environment, performance)
        if number < population.years - 1:
            merit = performance[:, 0] if selected else rng.standard_normal(len(tag))
            may_share = self._practices[herd] == "linked"
            chosen = choose_parents(merit, herd, male, by_shared_sire, may_share, population.sire_sharing)
            self._register(cohort, chosen, np.stack([sires["entry"], dams["entry"]]), rng)
        return cohort

    def _herd_sizes(self, number: int) -> np.ndarray:
        each, extra = divmod(self._population.animals, self._population.years)
        beyond_pairs = each + (number < extra) - 2 * self._population.herd_count
        return 2 + np.diff(np.rint(self._herd_bounds * beyond_pairs).astype(np.int64))

    def _newborn(self, number: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sizes = self._herd_sizes(number)
        starts = np.cumsum(sizes) - sizes
        herd = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        tag = (self._next_tags - starts)[herd] + np.arange(len(herd))
        self._next_tags += sizes
        male = rng.random(len(herd)) < 0.5
        male[starts], male[starts + 1] = False, True  # so that no herd runs out of parents
        return tag, herd, male

    def _mate(
        self, number: int, herd: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each newborn's sire and dam, and whether the sire is shared. A dam has one mate a year."""
        if not self._dams:
            unknown = np.zeros(len(herd), self._parent)
            unknown["entry"] = -1
            return unknown, unknown, np.zeros(len(herd), bool)
        dams, herd_sires, shared_sires = map(self._of_age, (self._dams, self._herd_sires, self._shared_sires))
        shared = rng.random(len(dams)) < self._population.sire_sharing
        practice, source = self._practices[dams["herd"]], dams["herd"].copy()
        swapped = shared & (practice == "isolated")
        source[swapped] = partners(source[swapped])
        shared &= uses_shared_sires(practice, number, self._population.years)
        mates = draw_in_herd(rng, source, herd_sires["herd"])
        mates[shared] = len(herd_sires) + draw_shared_sires(rng, int(shared.sum()), len(shared_sires))
        mothers = draw_in_herd(rng, herd, dams["herd"])
        return np.concatenate([herd_sires, shared_sires])[mates[mothers]], dams[mothers], shared[mothers]

    def _of_age(self, by_cohort: deque[np.ndarray]) -> np.ndarray:
        if not self._population.overlapping or len(by_cohort) < _YOUNGEST_PARENT:
            return by_cohort[-1]
        return np.concatenate(list(by_cohort)[: len(by_cohort) - _YOUNGEST_PARENT + 1])

    def _register(
        self, cohort: Cohort, chosen: tuple[np.ndarray, ...], entries: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Enter the chosen dams, herd sires and shared sires in the studbook, and in their pools."""
        rows = np.unique(np.concatenate(chosen))
        parents = np.empty(len(rows), self._parent)
        parents["tag"], parents["herd"] = cohort.tag[rows], cohort.herd[rows]
        parents["entry"] = len(self._inbreeding) + np.arange(len(rows))
        parents["genetic"] = cohort.genetic[rows]
        parents["nurture"] = rng.normal(0, np.sqrt(self._architecture.dam_variance), len(rows))
        if self._architecture.maternal:
            parents["nurture"] += parents["genetic"][:, -1]
        for pool, members in zip((self._dams, self._herd_sires, self._shared_sires), chosen, strict=True):
            pool.append(parents[np.searchsorted(rows, members)])
        if self._genes:
            self._genes.register(rows)
        self._studbook = np.hstack([self._studbook, entries[:, rows]])
        self._inbreeding = inbreeding(self._studbook[0], self._studbook[1], self._inbreeding)


def _replace_by_strangers(sires: np.ndarray, dams: np.ndarray, maternal: bool, rng: np.random.Generator) -> None:
    """Make some parents unknown. As the group model has it, they are unrelated, around the year's mean."""
    group_mean = (sires["genetic"].mean(axis=0) + dams["genetic"].mean(axis=0)) / 2
    for parents, share in ((sires, _UNKNOWN_SIRES), (dams, _UNKNOWN_DAMS)):
        stranger = np.zeros(1, parents.dtype)
        stranger["entry"], stranger["genetic"], stranger["nurture"] = -1, group_mean, group_mean[-1] * maternal
        parents[rng.random(len(parents)) < share] = stranger
