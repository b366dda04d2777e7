"""Reads one line of calls from its bytes."""

import numpy as np

from bigeval.kernels.jit import inline, kernel

_TAB, _SPACE, _COMMA, _MINUS, _POINT, _SLASH, _ZERO, _ONE, _COLON, _A, _N, _BAR = b"\t ,-./01:AN|"
_MISSING = 3
EITHER = 1  # in place of both alleles: a heterozygote, whatever they are


@inline
def _past_blanks(line: np.ndarray, at: int, delimiter: int) -> int:
    while at < len(line) and (line[at] == _SPACE or (line[at] == _TAB and delimiter == _SPACE)):
        at += 1
    return at


@kernel
def plain_numbers(line: np.ndarray, delimiter: int, out: np.ndarray) -> bool:
    """Fill `out` from cells such as 2, -0.5, NA or nothing. Return False if the line has others, or another count."""
    at = 0
    for cell in range(len(out)):
        at = start = _past_blanks(line, at, delimiter)
        if at + 1 < len(line) and line[at] == _N and line[at + 1] == _A:
            at += 2
            out[cell] = np.nan
        else:
            negative = at < len(line) and line[at] == _MINUS
            at += negative
            digits, divisor, count = 0.0, 0.0, 0
            while at < len(line) and line[at] != delimiter:
                if _ZERO <= line[at] <= _ZERO + 9:
                    digits, divisor, count = 10 * digits + (line[at] - _ZERO), 10 * divisor, count + 1
                elif (line[at] == _POINT or line[at] == _COMMA) and divisor == 0:
                    divisor = 1.0
                else:
                    break
                at += 1
            if count > 30 or (count == 0 and (at > start or delimiter == _SPACE)):
                return False
            out[cell] = (-digits if negative else digits) / max(divisor, 1.0) if count else np.nan
        end = _past_blanks(line, at, delimiter)
        if cell == len(out) - 1:
            return end == len(line)
        if end == len(line) or (end == at if delimiter == _SPACE else line[end] != delimiter):
            return False
        at = end + (delimiter != _SPACE)
    return False


@kernel
def hard_calls(
    values: np.ndarray,
    missing: np.ndarray,
    low: float,
    high: float,
    unit: float,
    tolerance: float,
    codes: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Round to whole units, modulo 3. `counts` gets an index each of a value outside the range, below 0 and above 1;
    and the counts of the values that were rounded, and that were too far from a call."""
    for index, value in enumerate(values):
        is_missing = np.isnan(value)
        for code in missing:
            is_missing |= value == code
        codes[index] = _MISSING
        if is_missing:
            values[index] = np.nan
            continue
        if not low - 0.1 <= value <= high + 0.1:  # imputation may overshoot a little
            counts[0] = index
            return
        if value < -0.1 and counts[1] < 0:
            counts[1] = index
        if value > 1.1 and counts[2] < 0:
            counts[2] = index
        call = np.rint(value / unit)
        error = abs(value / unit - call)
        if error <= tolerance + 1e-6:
            codes[index] = int(call) + 3 * (call < 0)
            counts[3] += error > 1e-6
        else:
            counts[4] += 1


@kernel
def count_letters(pairs: np.ndarray, alleles: np.ndarray, step: int, codes: np.ndarray) -> None:
    """Count the first of alleles[step * index], and enter new alleles there. A pair has one in each byte, or a 0."""
    for index, pair in enumerate(pairs):
        known, low, high = alleles[step * index], np.int64(pair & 255), np.int64(pair >> 8)
        if low <= EITHER or high <= EITHER:
            codes[index] = 1 if low == EITHER else _MISSING
            continue
        for letter in (low, high):
            place = 0
            while place < 2 and known[place] and known[place] != letter:
                place += 1
            known[place] = letter
        codes[index] = (low == known[0]) + (high == known[0])


@kernel
def vcf_calls(line: np.ndarray, expected: int, values: np.ndarray) -> int:
    """Count the ALT alleles in the GT of each sample. Return the first sample that is wrong, or -1."""
    at = 0
    for sample in range(len(values)):
        copies = ploidy = 0
        unknown = False
        if at < len(line) and (line[at] == _SLASH or line[at] == _BAR):  # from version 4.4, the first allele's phase
            at += 1
        while True:
            if at >= len(line) or not (line[at] == _ZERO or line[at] == _ONE or line[at] == _POINT):
                return sample
            unknown |= line[at] == _POINT
            copies, ploidy, at = copies + (line[at] == _ONE), ploidy + 1, at + 1
            if at == len(line) or not (line[at] == _SLASH or line[at] == _BAR):
                break
            at += 1
        fits = ploidy == 1 or ploidy == expected or (unknown and ploidy == 2)
        if not fits or (at < len(line) and line[at] != _TAB and line[at] != _COLON):
            return sample
        values[sample] = np.nan if unknown else expected * copies // ploidy
        while at < len(line) and line[at] != _TAB:
            at += 1
        at += 1
    return -1


@kernel
def vcf_field(line: np.ndarray, wanted: int) -> np.ndarray:
    """Return one field of each sample, separated by tabs. It is empty where a sample lacks it."""
    kept, length, field = np.empty_like(line), 0, 0
    for byte in line:
        field = 0 if byte == _TAB else field + (byte == _COLON)
        if byte == _TAB or (field == wanted and byte != _COLON):
            kept[length] = byte
            length += 1
    return kept[:length]
