"""Turns a column of any type into trimmed text, with null where a value is missing."""

import datetime
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.data.tables import arrays
from bigeval.data.tables.header import PADDING
from bigeval.data.tables.part import BadCell, Chunk, Part, shown
from bigeval.errors import counted
from bigeval.findings import Finding, note

# These often mean "missing", but only the job can say so. In a column of IDs they always do.
_DOUBTFUL_WORDS = (
    *("NULL", "null", "Null", "N/A", "n/a", "#N/A", "na", "<NA>", "NAN", "\\N"),
    *("-", "--", "–", "—", "?", "*", "#REF!", "#VALUE!", "#NAME?"),
)
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view())
_CODE = re.compile(r"([-+]?\d+)(?:[.,](\d*?)0*)?", re.ASCII)


def missing_words(codes: Sequence[str]) -> list[str]:
    """List every spelling of a missing value: -999 is also -999.0, -999,00 and so on."""
    words = ["", "NA", "NaN", "nan", "."]
    for code in codes:
        words.append(code.strip(PADDING))
        if number := _CODE.fullmatch(words[-1]):
            whole, fraction = number[1], number[2] or ""
            words += [whole + mark + fraction + "0" * zeros for mark in ".," for zeros in range(19)]
            words += [] if fraction else [whole]
    return list(dict.fromkeys(words))


def decoded(array: pa.Array) -> pa.Array:
    """Undo dictionary encoding, and give all kinds of text one type."""
    if pa.types.is_dictionary(array.type):
        return decoded(array.dictionary).take(array.indices)
    if array.type in _TEXT_TYPES or pa.types.is_null(array.type):
        try:
            return array.cast(pa.string())
        except pa.ArrowInvalid:
            raise BadCell(0, "the column holds bytes that are not UTF-8. Store it as text.") from None
    return array


def cell_text(value: object) -> str:
    """Spell one cell of a workbook or of a mixed pandas column as a typed column would be spelt."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return str(int(value)) if math.isfinite(value) and value == int(value) else str(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def _check_exact(values: np.ndarray, exact_below: float) -> None:
    if (too_large := np.abs(values) >= exact_below).any():
        row = int(too_large.argmax())
        raise BadCell(
            row,
            f"{values[row]:.17g} is stored as a floating-point number, and is too large for all its digits "
            "to be kept. Export the column again as text from the original data.",
        )


def _float_text(array: pa.Array) -> pa.StringArray:
    values = arrays.to_floats(array.cast(pa.float64()))
    _check_exact(values, 2.0 ** {16: 11, 32: 24, 64: 53}[array.type.bit_width])
    absent = np.isnan(values)
    is_whole = absent | (values == np.trunc(values))
    text = arrays.from_numpy(np.where(absent, 0, values).astype(np.int64)).cast(pa.string())
    if not is_whole.all():
        text = pc.if_else(arrays.from_numpy(is_whole), text, array.cast(pa.string()))
    return arrays.null_where(text, absent)


def as_text(array: pa.Array) -> pa.StringArray:
    array = decoded(array)
    kind = array.type
    if pa.types.is_floating(kind):
        return _float_text(array)
    if pa.types.is_decimal(kind) and kind.scale > 0:
        return pc.replace_substring_regex(array.cast(pa.string()), r"\.?0*$", "", max_replacements=1)
    if pa.types.is_timestamp(kind):
        local = pc.local_timestamp(array) if kind.tz else array
        return pc.replace_substring_regex(local.cast(pa.string()), r"( 00:00:00)?(\.0+)?$", "")
    if kind == pa.string():
        return array
    if pa.types.is_primitive(kind) or pa.types.is_decimal(kind):
        return array.cast(pa.string())
    raise BadCell(0, f"the column has the type {kind}. Store it as text or numbers.")


def _composed(array: pa.StringArray) -> pa.StringArray:
    """Join accents to their letters, so that a name matches however a system stores it.

    Arrow's own function does not compose in every supported version.
    """
    _, data = arrays.string_parts(array)
    if data.max(initial=0) < 0xCC:  # the first byte of the first combining mark
        return array
    apart = arrays.matches(array, r"[\p{Mn}\x{1100}-\x{11FF}]")
    if not apart.any():
        return array
    mask = arrays.from_numpy(apart)
    joined = [unicodedata.normalize("NFC", text) for text in array.filter(mask).to_pylist()]
    return pc.replace_with_mask(array, mask, arrays.string_array(joined))


class TextCleaner:
    """Trims text and marks what is missing, for the columns of one file."""

    def __init__(self, codes: Sequence[str]) -> None:
        self._missing = arrays.WordSet(missing_words(codes))
        self._doubtful = arrays.WordSet(_DOUBTFUL_WORDS)
        self._doubts: Counter[tuple[str, str]] = Counter()
        self._exponents: dict[str, str] = {}

    def trimmed(self, array: pa.StringArray) -> pa.StringArray:
        _, data = arrays.string_parts(array)
        if len(data) and (data.min() <= ord(" ") or data.max() >= 0x80):
            array = _composed(pc.utf8_trim(array, PADDING))
        return arrays.null_where(array, self._missing.find(array))

    def labels(self, part: Part, chunk: Chunk, index: int, column: str, *, has_ids: bool = False) -> pa.StringArray:
        """Clean a column of IDs or classes, and keep watch for values that are unlikely to be either."""
        if index in chunk.typed_numbers:
            _check_exact(chunk.typed_numbers[index], part.exact_below)
        text = self.trimmed(as_text(chunk.columns[index]))
        _, data = arrays.string_parts(text)
        if len(data) and (data.min() < ord("0") or data.max() > ord("9")):
            doubtful = text[:0] if has_ids else text.filter(arrays.from_numpy(self._doubtful.find(text)))
            for entry in pc.value_counts(doubtful).to_pylist():
                self._doubts[column, entry["values"]] += entry["counts"]
            if (data == ord("+")).any():
                self._check_exponents(text, column)
        return text

    def _check_exponents(self, text: pa.StringArray, column: str) -> None:
        if (rounded := arrays.matches(text, r"^\d([.,]\d{1,9})?E\+[1-9]\d$")).any():
            row = int(rounded.argmax())
            raise BadCell(
                row,
                f"{shown(text[row])} is a long ID that a spreadsheet has rounded, so different animals may "
                "now share it. Export the column again as text from the original data.",
            )
        if (found := arrays.matches(text, r"^\d([.,]\d+)?[eE]\+\d+$")).any():
            self._exponents.setdefault(column, text[int(found.argmax())].as_py())

    def notes(self, name: str) -> list[Finding]:
        return [
            note(
                "label-doubtful",
                f"{name}: column '{column}' has {word!r} in {counted(count, 'row')}, read as a label like any "
                "other. If it means unknown, add it to `[data] missing`.",
            )
            for (column, word), count in self._doubts.items()
        ] + [
            note(
                "label-doubtful",
                f"{name}: column '{column}' has labels such as {shown(example)}, which are read as text and do "
                "not match the same number written in full. Export the column without scientific notation.",
            )
            for column, example in self._exponents.items()
        ]
