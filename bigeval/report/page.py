"""What the page is made of. All text in these records is plain: only the template turns it into HTML."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from markupsafe import Markup

_LONGEST_LABEL = 60
NO_VALUE = "–"


@dataclass(frozen=True)
class Bar:
    """A cell with a bar behind its text."""

    text: str
    share: float


@dataclass(frozen=True)
class Mark:
    """A cell with a dot before its text."""

    text: str
    colour: str


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | Bar | Mark]]
    labels: int = 1  # the leading columns that hold text, not numbers
    caption: str = ""
    wide: bool = False
    folded: bool = False


@dataclass(frozen=True)
class Figure:
    title: str
    svg: Markup
    caption: str = ""
    legend: Sequence[tuple[str, str]] = ()  # colour, name
    wide: bool = False


@dataclass(frozen=True)
class Section:
    title: str
    lead: str
    blocks: list[Table | Figure | str] = field(default_factory=list)  # a string is a subheading


def label(text: object, most: int = _LONGEST_LABEL) -> str:
    whole = str(text)
    return whole if len(whole) <= most else whole[: most - 1] + "…"


def effect_name(term: str, trait: str, coefficient: int | None = None) -> str:
    details = [term] * (term != "animal") + [f"coefficient {coefficient}"] * (coefficient is not None)
    return label(trait) + f" ({', '.join(details)})" * bool(details)


def number(value: float | None, scale: float | None = None, digits: int = 3) -> str:
    """Round to the place that gives `scale` so many digits, so that a column lines up."""
    if value is None or not math.isfinite(value):
        return NO_VALUE
    size = abs(scale or value)
    if size and not 1e-5 <= size < 1e12:
        return f"{value:.{digits - 1}e}".replace("-", "−")
    places = max(0, digits - 1 - math.floor(math.log10(size))) if size else 0
    return f"{value:z,.{places}f}".replace("-", "−")


def with_error(value: float | None, error: float | None, scale: float | None = None) -> str:
    text = number(value, scale)
    return text if error is None or text == NO_VALUE else f"{text} ± {number(error, scale or value)}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def first_of(shown: int, total: int, things: str, file: str) -> str:
    """Say what was left off to keep the page small."""
    return f" The first {shown:,} of {total:,} {things} are shown; {file} has all." if total > shown else ""
