"""Reads years and dates as people type them, and asks where two readings would give different answers."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from bigeval.findings import Finding, note

# A date is the number yyyymmdd, with 00 for a month or a day that is not given.
YEAR, MONTH = 10_000, 100

_ORDERS = ("dmy", "mdy", "ymd")
_MONTH_NAMES = """
    jan january januar janv janvier januari ene enero gen gennaio janeiro jaenner janner
    feb february februar fev fevr fevrier februari febrero febbraio fevereiro
    mar march marz maerz mrz mars maart mrt marzo marco marts
    apr april avr avril abr abril aprile
    may mai mei mayo mag maggio maio maj
    jun june juni juin junio giu giugno junho
    jul july juli juil juillet julio lug luglio julho
    aug august aou aout augustus ago agosto augusti
    sep sept september septembre septiembre set settembre setembro
    oct october okt oktober octobre octubre ott ottobre out outubro
    nov november novembre noviembre novembro
    dec december dez dezember decembre dic diciembre dicembre dezembro desember des"""
_MONTH_OF = {name: month for month, line in enumerate(_MONTH_NAMES.split("\n")) for name in line.split()}
_FILLER = re.compile(r"st|nd|rd|th|er|of|de|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?")
_TIME = re.compile(r"[ t:]\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)?$")
_WHOLE = re.compile(r"(\d{1,8})(?:[.,]0*)?")
_SPREADSHEET_DAYS, _SPREADSHEET_ZERO = range(10_000, 60_000), datetime.date(1899, 12, 30)
_CALENDAR = range(1700, 2200)
_LONGEST = 60
_NO_CENTURY = 4000  # added to a two-digit year until its column is known. Its leap years are those from 2000
_LATEST = 2049  # that a two-digit year can be


class BadDate(ValueError):
    """The message goes on from "the column ..."."""


class Dates:
    """The labels of one column, read under each order of day, month and year that fits them all.

    Attributes:
        assumed: a sentence for each convention that the labels themselves could not settle.
    """

    def __init__(self, labels: Sequence[str], order: str | None = None) -> None:
        self._labels = labels
        self.assumed: set[str] = set()
        self._readings: dict[str, np.ndarray] = {}
        split = [_split(label) for label in labels]
        failed: dict[str, str] = {}
        for tried in [order] if order else _ORDERS:
            assumed: set[str] = set()
            read = [_read(parts, tried, assumed) for parts in split]
            if None in read:
                failed[tried] = labels[read.index(None)]
            else:
                self._readings[tried] = _with_centuries(np.array(read, np.int64), assumed)
                self.assumed |= assumed
        if not self._readings:
            unreadable = (at for at, parts in enumerate(split) if all(_read(parts, o, set()) is None for o in _ORDERS))
            raise _unreadable(next((labels[at] for at in unreadable), None), failed)
        for dates in self._readings.values():
            counts_on = (dates < _CALENDAR.start * YEAR) & (dates % YEAR == 0)
            if counts_on.any() and not counts_on.all():
                raise BadDate(
                    f"holds '{labels[counts_on.argmax()]}' beside '{labels[counts_on.argmin()]}'. Write years in "
                    "full, and list any code for an unknown date in [data] missing."
                )

    def notes(self, column: str) -> list[Finding]:
        return [note("dates-assumed", f"{column}: {assumed}") for assumed in sorted(self.assumed)]

    def years(self) -> np.ndarray:
        return self._agreed(lambda dates: dates // YEAR)

    def days(self) -> np.ndarray:
        """Return a count of days, near enough to tell which of two dates is closer to a third."""
        dates = self._agreed(lambda dates: dates)
        return 365.25 * (dates // YEAR) + 30.4 * (dates % YEAR // MONTH) + dates % MONTH

    def later_than(self, cutoff: int) -> np.ndarray:
        """A cut-off that is a year stands for its last day."""
        if cutoff % YEAR == 0:
            return self.years() > cutoff // YEAR

        def later(dates: np.ndarray) -> np.ndarray:
            earliest, latest = _span(dates, last_day=28)
            for at in np.flatnonzero((earliest > cutoff) != (latest > cutoff))[:1]:
                raise BadDate(f"holds '{self._labels[at]}', which lies on both sides of the cut-off. Give a year.")
            return earliest > cutoff

        return self._agreed(later)

    def _agreed(self, answer: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        (order, first), *others = ((order, answer(dates)) for order, dates in self._readings.items())
        for other, second in others:
            for at in np.flatnonzero(first != second)[:1]:
                one, another = (date_text(int(self._readings[each][at])) for each in (order, other))
                raise BadDate(
                    f"holds '{self._labels[at]}', which could be {one} or {another}. "
                    f'Set date_order = "{order}" or "{other}".'
                )
        return first


def time_spans(labels: Sequence[str]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the first and last day that each label can mean, under each order that reads as many as any does.

    Where a label is no date, and in a last entry for the code -1, the span is endless.
    """
    split = [_split(label) for label in labels]
    by_order = [np.array([*(_read(parts, order, set()) or 0 for parts in split), 0]) for order in _ORDERS]
    most, spans = max(map(np.count_nonzero, by_order)), []
    for dates in {each.tobytes(): each for each in by_order if np.count_nonzero(each) == most > 0}.values():
        earliest, latest = _span(_with_centuries(dates, set()), last_day=31)
        # A small number may be a code for unknown, or a year without its century.
        is_known = earliest >= _CALENDAR.start * YEAR
        spans.append((np.where(is_known, earliest, 0), np.where(is_known, latest, _NO_CENTURY * YEAR)))
    return spans


def _span(dates: np.ndarray, last_day: int) -> tuple[np.ndarray, np.ndarray]:
    is_year, is_month = dates % YEAR == 0, dates % MONTH == 0
    return dates + np.where(is_year, 101, is_month), dates + np.where(is_year, 1231, is_month * last_day)


def _with_centuries(dates: np.ndarray, assumed: set[str]) -> np.ndarray:
    """Put the two-digit years of a column in the shortest run of years that holds them all."""
    short = dates >= _NO_CENTURY * YEAR
    if not short.any():
        return dates
    years = dates[short] // YEAR % 100
    seen = np.unique(years)
    last = int(seen[np.diff(seen, append=seen[0] + 100).argmax()])
    last = _LATEST - (_LATEST - last) % 100
    years = last - (last - years) % 100
    assumed.add(f"Two-digit years are read as {years.min()} to {last}.")
    dates[short] = years * YEAR + dates[short] % YEAR
    return dates


def read_cutoff(text: str, order: str | None) -> int:
    dates = {_read(_split(text), tried, set()) for tried in ([order] if order else _ORDERS)} - {None}
    cutoff = dates.pop() if len(dates) == 1 else None
    cutoff = cutoff and int(_with_centuries(np.array([cutoff]), set())[0])
    if cutoff is None or (cutoff % YEAR and not cutoff % MONTH):
        raise BadDate(f"cannot tell which year or day '{text}' is. Write it as 2020 or 2020-06-30.")
    return cutoff


def date_text(date: int) -> str:
    parts = (date // MONTH % MONTH, date % MONTH)
    return "-".join([str(date // YEAR), *(f"{part:02}" for part in parts if part)])


def _unreadable(label: str | None, failed: dict[str, str]) -> BadDate:
    if label is not None:
        return BadDate(
            f"holds '{label[:_LONGEST]}', which is neither a year nor a date such as 2020-03-14, 14/03/2020 or "
            "14 Mar 2020. Correct it, or list it in [data] missing."
        )
    if len(failed) == 1:
        ((order, label),) = failed.items()
        return BadDate(f"holds '{label}', which is no date in the order \"{order}\". Correct it, or date_order.")
    return BadDate(f"mixes orders of day and month, as in '{failed['dmy']}' and '{failed['mdy']}'. Use one order.")


def _split(label: str) -> list[str]:
    """Return the numbers and the month's name. Nothing is returned for a label with anything else in it."""
    plain = unicodedata.normalize("NFKD", label[: _LONGEST + 1].casefold())
    text = _TIME.sub("", re.sub(r"[\u0300-\u036f]", "", plain)).strip()
    if whole := _WHOLE.fullmatch(text):
        return [whole[1]]
    if len(label) > _LONGEST or not re.fullmatch(r"[0-9a-z][0-9a-z .,/'_\u2013年月日-]*", text):
        return []
    if re.fullmatch(r"\d+[.,]\d+", text) and not re.fullmatch(r"\d\d?\.\d{4}|\d{4}\.\d\d", text):
        return []  # a decimal number
    return [part for part in re.findall(r"[0-9]+|[a-z]+", text) if not _FILLER.fullmatch(part)]


def _read(parts: list[str], order: str, assumed: set[str]) -> int | None:
    names = [part for part in parts if part.isalpha()]
    numbers = [part for part in parts if not part.isalpha()]
    if len(names) > 1 or not 1 <= len(numbers) <= 3 - len(names) or (names and names[0] not in _MONTH_OF):
        return None
    if len(parts) == 1:
        return _read_number(parts[0], order, assumed)
    if names:
        # Without a full year, the year comes last, as in 14-Mar-20, unless that cannot be.
        year_first = len(numbers[0]) == 4 or (len(numbers[-1]) < 4 and order == "ymd" and int(numbers[0]) > 31)
        year, *days = numbers if year_first else numbers[::-1]
        return _date(year, _MONTH_OF[names[0]], int(days[0]) if days else None)
    if len(parts) == 2:
        first, second = parts
        is_season = len(first) == 4 and (int(first) + 1) % 10 ** len(second) == int(second) and int(second) > 12
        if is_season or (len(first) == 4 and len(second) == 2 and (int(first) + 1) % 100 == int(second) == 0):
            assumed.add("A season such as 2019/20 counts for the year in which it starts.")
            return int(first) * YEAR
        year, month = parts if len(first) == 4 else parts[::-1]
        return _date(year, int(month), None) if len(year) == 4 else None
    fields = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    return _date(fields["y"], int(fields["m"]), int(fields["d"]))


def _read_number(digits: str, order: str, assumed: set[str]) -> int | None:
    if len(digits) <= 4:
        return int(digits) * YEAR if int(digits) < _CALENDAR.stop else None
    if len(digits) == 5 and int(digits) in _SPREADSHEET_DAYS:
        assumed.add("A five-digit number is a spreadsheet's count of days: 43831 is 2020-01-01.")
        return int(f"{_SPREADSHEET_ZERO + datetime.timedelta(int(digits)):%Y%m%d}")
    if len(digits) == 6 and order == "ymd" and (month := _date(digits[:4], int(digits[4:]), None)):
        return month
    if len(digits) == 8 and (day := _date(digits[:4], int(digits[4:6]), int(digits[6:]))):
        return day
    if len(digits) in (6, 8):
        return _read([digits[:2], digits[2:4], digits[4:]], order, assumed)
    return None


def _date(year_digits: str, month: int, day: int | None) -> int | None:
    year = int(year_digits)
    if len(year_digits) == 2:
        year += _NO_CENTURY
    elif year not in _CALENDAR:
        return None
    try:
        datetime.date(year, month, 1 if day is None else day)
    except (ValueError, OverflowError):
        return None
    return year * YEAR + month * MONTH + (day or 0)
