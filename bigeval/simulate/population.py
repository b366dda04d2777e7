"""What to simulate: the options of `bigeval simulate`, checked."""

from dataclasses import dataclass
from numbers import Integral, Real

from bigeval.errors import InputError, counted
from bigeval.simulate.practices import PRACTICES

_HERD_YEAR_SIZE = 50
_MOST_ANIMALS = 2**31 - 2
_MARKERS = 5000
_OF_HERDS = ("years", "herds", "sire_sharing", "selection", "overlapping", "groups", "industry")
_NOT_WITH = {
    "plants": (*_OF_HERDS, "records", "maternal", "genotyped", "test_days"),
    "test_days": ("traits", "records", "maternal"),
}


@dataclass(frozen=True)
class Population:
    """A population's size, structure and traits. docs/simulate.md explains each field."""

    animals: int
    traits: int = 1
    heritability: float = 0.3
    years: int = 15
    herds: int | None = None
    sire_sharing: float = 0.5
    selection: bool = True
    overlapping: bool = True
    records: int = 1
    missing: float = 0.0
    maternal: bool = False
    groups: bool = False
    seed: int = 1
    genotyped: int = 0
    markers: int | None = None
    test_days: int = 0
    plants: bool = False
    industry: bool = False

    def __post_init__(self) -> None:
        for field, least in {
            "animals": 2,
            "traits": 1,
            "years": 1,
            "herds": 1,
            "records": 1,
            "seed": 0,
            "genotyped": 0,
            "markers": 1,
            "test_days": 0,
        }.items():
            value = getattr(self, field)
            if field not in ("herds", "markers") or value is not None:
                whole = isinstance(value, Integral) and not isinstance(value, bool)
                self._require(field, whole and value >= least, f"Give a whole number, {least} or more.")
        for field in ("heritability", "sire_sharing", "missing"):
            self._require(field, isinstance(getattr(self, field), Real), "Give a number.")
        for field in ("selection", "overlapping", "maternal", "groups", "plants", "industry"):
            self._require(field, isinstance(getattr(self, field), bool), "Give true or false.")
        self._require("animals", self.animals <= _MOST_ANIMALS, f"Give at most {_MOST_ANIMALS:,}.")
        self._require("heritability", 0 < self.heritability < 1, "Give a number above 0 and below 1.")
        self._require("sire_sharing", 0 <= self.sire_sharing <= 1, "Give a share from 0 to 1.")
        self._require("missing", 0 <= self.missing < 1, "Give a share from 0 to below 1.")
        for mode, unused in _NOT_WITH.items():
            for field in unused if getattr(self, mode) else ():
                is_default = getattr(self, field) == getattr(Population, field)
                self._require(field, is_default, f"It has no meaning with --{mode.replace('_', '-')}: leave it out.")
        self._require("markers", self.markers is None or self.has_markers, "Add --genotyped or --plants.")
        self._require("genotyped", self.genotyped != 1 and self.genotyped <= self.animals, "Give from 2 to --animals.")
        if self.plants:
            least = 10 * self.traits
            self._require("animals", self.animals >= least, f"Give {least} lines or more.")
        else:
            self._check_breeding()

    def _check_breeding(self) -> None:
        self._require(
            "missing",
            self.traits > 1 or not self.missing,
            "The first trait is never missing: add --traits 2.",
        )
        for field in ("maternal", "groups"):
            if getattr(self, field):
                self._require("years", self.years > 1, f"--{field} needs parents, so give 2 or more.")
        enough = self.herd_count >= len(PRACTICES)
        self._require(
            "industry", enough or not self.industry, f"It needs {len(PRACTICES)} herds or more: raise --herds."
        )
        least = 2 * self.years * self.herd_count
        self._require(
            "animals",
            self.animals >= least,
            f"A male and a female a year, in {counted(self.herd_count, 'herd')} for "
            f"{counted(self.years, 'year')}, make {least:,}. "
            f"Give that many, or fewer --years{' or --herds' if self.herd_count > 1 else ''}.",
        )

    @property
    def herd_count(self) -> int:
        return self.herds or max(1, round(self.animals / self.years / _HERD_YEAR_SIZE))

    @property
    def has_markers(self) -> bool:
        return self.plants or self.genotyped > 0

    @property
    def marker_count(self) -> int:
        return self.markers or _MARKERS

    def _require(self, field: str, holds: bool, remedy: str) -> None:
        if not holds:
            raise InputError(
                f"--{field.replace('_', '-')} cannot be {getattr(self, field)!r}. {remedy}", code="bad-flag"
            )
