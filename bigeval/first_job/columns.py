"""What each column of the records seems to hold, judged by its name and its first rows."""

import contextlib
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.data.tables import Table
from bigeval.data.tables.arrays import is_present, matches
from bigeval.errors import InputError
from bigeval.job.column_names import may_name_the_animal, role_of

MISSING_CODES = (-9.0, -99.0, -999.0, -9999.0, -99999.0)
_MOST_COLUMNS, _FEW_VALUES = 200, 12
_LEAST_NUMBERS = 0.8  # of the cells of a column that also has a few words, such as "died"
_WORDS = {
    "group": "cg hys hy htd hym contemporary",
    "herd": "herd flock farm site location loc env environment trial station betrieb troupeau rebano kudde",
    "year": "year yob yr jahr annee ano jaar",
    "season": "season month",
    "date": "date dob born birthdate testdate testday datum fecha",
    "days in milk": "dim",
    "age": "age days alter edad",
    "class": "sex gender sexe sexo geschlecht parity lactation lact breed block rep replicate type rank rearing group "
    "pen batch treatment generation",
    "label": "id tag code name number no nr eid plot row col column family comment comments note notes",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
_DATE = r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})([ T].*)?$"


@dataclass
class Column:
    name: str
    text: pa.Array
    numbers: np.ndarray | None  # if its cells are numbers, but for the strays
    strays: list[str]

    @cached_property
    def filled(self) -> float:
        return float(is_present(self.text).mean())

    @cached_property
    def codes(self) -> np.ndarray:
        """-1 stands for an empty cell."""
        return np.array(pc.dictionary_encode(self.text).indices.fill_null(-1).to_pylist())

    @cached_property
    def levels(self) -> int:
        return int(self.codes.max(initial=-1)) + 1

    @property
    def missing_codes(self) -> list[float]:
        """A code stands alone below values that are not negative."""
        if self.numbers is None:
            return []
        is_code = np.isin(self.numbers, MISSING_CODES)
        return [] if (self.numbers[~is_code] < 0).any() else np.unique(self.numbers[is_code]).tolist()

    @property
    def values(self) -> np.ndarray:
        assert self.numbers is not None
        return np.where(np.isin(self.numbers, self.missing_codes), np.nan, self.numbers)

    @cached_property
    def meaning(self) -> str:
        """One of _WORDS, or of: animal, sire, dam, mgs, measurement, unusable."""
        if self.levels < 2:
            return "unusable"
        if (role := role_of(self.name)) not in (None, "other"):
            return str(role)
        if matches(self.text.drop_null(), _DATE).mean() > 0.9:
            return "date"
        is_whole = self.numbers is None or not (np.nan_to_num(self.numbers) % 1).any()
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKD", self.name))
        words = re.findall(r"[a-z]+", spaced.encode("ascii", "ignore").decode().lower().replace("days in milk", "dim"))
        named = [_MEANINGS[word] for word in (*words, "".join(words)) if word in _MEANINGS]
        for meaning in (meaning for meaning in _WORDS if meaning in named):
            if meaning in ("age", "days in milk"):
                if self.numbers is not None and not {"weight", "wt", "gain", "open"} & set(words):
                    return meaning
            elif is_whole and not (meaning == "year" and self.levels > 200):
                return "group" if meaning == "herd" and "year" in named else meaning
        if self.numbers is not None and (self.levels > _FEW_VALUES or not is_whole):
            return "measurement"
        if may_name_the_animal(self.name):
            return "animal"
        return "class" if self.levels <= max(_FEW_VALUES, len(self.text) // 20) else "label"


def read_columns(table: Table, without: Callable[[tuple[str, ...]], Table]) -> list[Column]:
    """`without` opens the table again, with these words as missing values."""
    names = [name for name in table.columns if name and table.columns.count(name) == 1][:_MOST_COLUMNS]
    first = next(table.batches(names, []))
    strays = {name: found for name in names if (found := _strays(first.text[name].drop_null())) is not None}
    words = tuple(word for found in strays.values() for word in found)
    numbers = _numbers(without(words) if words else table, list(strays))
    size = min([first.size, *map(len, numbers.values())])  # a batch ends by its bytes too
    return [
        Column(name, first.text[name][:size], numbers[name][:size], strays[name])
        if name in numbers
        else Column(name, first.text[name][:size], None, [])
        for name in names
    ]


def _strays(cells: pa.Array) -> list[str] | None:
    """Return the few cells that are no numbers, or None for a column of text."""
    others = cells.filter(pc.invert(pc.match_substring_regex(cells, r"^[-+]?[.,]?\d")))
    is_text = len(others) > (1 - _LEAST_NUMBERS) * len(cells) or len(others.unique()) > _FEW_VALUES
    return None if is_text else others.unique().to_pylist()


def _numbers(table: Table, names: list[str]) -> dict[str, np.ndarray]:
    """Together they show best which mark is the decimal one. Halving finds those that are no numbers after all."""
    with contextlib.suppress(InputError):
        return next(table.batches([], names)).numbers if names else {}
    half = len(names) // 2
    return _numbers(table, names[:half]) | _numbers(table, names[half:]) if half else {}
