"""How each herd of an industry gets its sires."""

from pathlib import Path

import numpy as np

FILE = "herd_practices.csv"
# Herds take these in turn. The last two swap sires only with each other.
PRACTICES = np.array([*["linked"] * 7, "fading", "lapsed", "closed", "isolated", "isolated"])
_LAPSES_AFTER = 0.4  # of the years


def practices(herds: np.ndarray, count: int) -> np.ndarray:
    """Of so many herds in all, any beyond the last whole dozen are linked."""
    return PRACTICES[np.where(herds < count - count % len(PRACTICES), herds % len(PRACTICES), 0)]


def uses_shared_sires(practice: np.ndarray, year: int, years: int) -> np.ndarray:
    """A fading herd stops in the last year."""
    is_lapsing = (practice == "lapsed") & (year < _LAPSES_AFTER * years)
    return (practice == "linked") | is_lapsing | ((practice == "fading") & (year < years - 1))


def partners(herds: np.ndarray) -> np.ndarray:
    """Return the other herd of an isolated pair."""
    return herds ^ 1


def write_practices(path: Path, names: list[str]) -> None:
    rows = zip(names, practices(np.arange(len(names)), len(names)), strict=True)
    path.write_text("herd,practice\n" + "".join(f"{name},{practice}\n" for name, practice in rows), encoding="utf-8")
