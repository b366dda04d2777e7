"""Parses columns of numbers, and settles which decimal mark a file uses."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.data.tables import arrays
from bigeval.data.tables.options import ReadOptions
from bigeval.data.tables.part import BadCell, shown
from bigeval.findings import Finding, note

_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAME = {".": "point", ",": "comma"}
_SIGN = "[-+−]?"
_EXPONENT = r"([eEdD][-+]?\d+)?"
_SPACERS = " '’\u00a0\u202f\u2009"


def _plain(mark: str) -> str:
    return rf"{_SIGN}(\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}"


def _grouped(separators: str, mark: str) -> str:
    return rf"{_SIGN}[1-9]\d{{0,2}}([{separators}]\d{{3}})+([{mark}]\d*)?"


def _undecidable(mark: str) -> str:
    return rf"^{_SIGN}[1-9]\d{{0,2}}[{mark}]\d{{3}}$"


def _has_byte(text: pa.StringArray, mark: str) -> bool:
    return bool((arrays.string_parts(text)[1] == ord(mark)).any())


def typed_numbers(array: pa.Array) -> np.ndarray:
    kind = array.type
    if pa.types.is_decimal(kind) or kind == pa.float32():
        # By way of text, so that 0.1 and a missing code such as -99.9 are the same as in a CSV file.
        array = array.cast(pa.string())
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)):
        raise BadCell(0, f"the column has the type {kind}, but the model needs numbers. Convert it.")
    return arrays.to_floats(array.cast(pa.float64(), safe=False))


class NumberParser:
    """Parses the numbers of one file, which has one decimal mark throughout."""

    def __init__(self, options: ReadOptions, point_may_group: bool) -> None:
        self._options = options
        self._point_may_group = point_may_group
        self._mark = options.decimal
        # Beside 12.5, a lone 1,234 may still be a slip for 1.234. It takes the option, or a value such
        # as 1,234.5, to show that the other mark separates thousands.
        self._has_groups = options.decimal is not None
        self._codes = []
        for code in options.missing:
            try:
                self._codes.append(float(code.replace(",", ".")))
            except ValueError:
                continue

    def statistics(self, columns: list[pa.StringArray]) -> None:
        """Look for values that show the decimal mark, before any of these columns is parsed."""
        for mark in ".," if self._mark is None else "":
            for text in columns:
                if self._mark is None and _has_byte(text, mark):
                    valid = arrays.matches(text, rf"^({_plain(mark)}|{_grouped(_SPACERS, mark)})$")
                    marked = arrays.to_mask(pc.match_substring(text, mark))
                    if (valid & marked & ~arrays.matches(text, _undecidable(mark))).any():
                        self._mark = mark
        for mark in self._mark or ".,":
            other = _OTHER_MARK[mark]
            for text in columns:
                if not self._has_groups and _has_byte(text, other):
                    grouped = arrays.matches(text, f"^{_grouped(other, mark)}$")
                    if (grouped & ~arrays.matches(text, _undecidable(other))).any():
                        self._mark, self._has_groups = mark, True
        if self._mark is None and not self._point_may_group and any(_has_byte(t, ".") for t in columns):
            self._mark = "."

    def parse(self, text: pa.StringArray) -> np.ndarray:
        """Parse trimmed text in which missing values are already null."""
        if self._mark == "." or not _has_byte(text, "."):
            simple = pc.replace_substring(text, ",", ".") if self._mark == "," else text
            try:
                return arrays.to_floats(simple.cast(pa.float64()))
            except pa.ArrowInvalid:
                pass
        return self._parse_unusual(text)

    def _parse_unusual(self, text: pa.StringArray) -> np.ndarray:
        mark = self._mark or "."
        separators = _SPACERS + (_OTHER_MARK[mark] if self._has_groups else "")
        text = arrays.null_where(text, arrays.matches(text, "(?i)^[-+]?nan$"))
        valid = arrays.matches(text, f"^({_plain(mark)}|{_grouped(separators, mark)})$")
        if self._mark is None:
            valid &= ~arrays.matches(text, r"\.")
        if (bad := arrays.is_present(text) & ~valid).any():
            row = int(bad.argmax())
            raise BadCell(row, self._complaint(text.slice(row, 1)))
        for pattern, replacement in ((rf"[{separators}]|^\+", ""), (",", "."), ("−", "-"), ("[dD]", "e")):
            text = pc.replace_substring_regex(text, pattern, replacement)
        return arrays.to_floats(text.cast(pa.float64()))

    def _complaint(self, cell: pa.StringArray) -> str:
        value = cell[0].as_py()
        for mark, other in _OTHER_MARK.items():
            if arrays.matches(cell, _undecidable(mark))[0]:
                as_decimal = self._options.key(f'decimal = "{mark}"')
                return (
                    f"{shown(value)} could be a decimal or a whole number with a thousands separator. Set "
                    f'{as_decimal} for the first, or `decimal = "{other}"` for the second.'
                )
            if self._mark == other and arrays.matches(cell, f"^({_plain(mark)}|{_grouped(other, mark)})$")[0]:
                key = self._options.key("decimal")
                reason = f"{key} is" if self._options.decimal else "other numbers in the file have"
                return (
                    f"{shown(value)} has a decimal {_MARK_NAME[mark]}, but {reason} a {_MARK_NAME[other]}. "
                    f"Use one mark throughout, and name it in {key}."
                )
        return (
            f"{shown(value)} is not a number. Correct it or, if it stands for a missing value, "
            "add it to `[data] missing`."
        )

    def finished(self, values: np.ndarray) -> np.ndarray:
        """Apply numeric missing codes in place, and refuse infinities."""
        for code in self._codes:
            values[values == code] = np.nan
        if (infinite := np.isinf(values)).any():
            raise BadCell(
                int(infinite.argmax()),
                "the value is infinite ('inf'), or too large to hold. Correct it, or leave it empty.",
            )
        return values

    def notes(self, name: str) -> list[Finding]:
        if self._options.decimal or not self._mark or (self._mark == "." and not self._has_groups):
            return []
        groups = f" and {_MARK_NAME[_OTHER_MARK[self._mark]]}s between thousands" if self._has_groups else ""
        return [note("decimal-mark", f"{name}: numbers were read with a decimal {_MARK_NAME[self._mark]}{groups}.")]
