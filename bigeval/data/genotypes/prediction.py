"""Values animals by their calls and a table of marker effects, with markers matched by name and allele."""

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.alleles import compared, described
from bigeval.data.genotypes.batches import Centred
from bigeval.data.genotypes.call_counts import count_calls, missing_calls
from bigeval.data.genotypes.joining import Joined
from bigeval.data.tables.arrays import from_numpy, to_floats
from bigeval.errors import InputError, counted, some_of
from bigeval.findings import Findings
from bigeval.runtime.threads import Threads

_EFFECT_KEYS = ("term", "coefficient", "trait")
_FEWEST_MATCHED = 0.5
_LOW_CALL_RATE = 0.8
_DRIFT = 0.05  # of new animals from the evaluation's, as a share of pq


def marker_values(effects: pa.Table, raw: Joined, found: Findings) -> tuple[pa.Table, np.ndarray, np.ndarray]:
    """Return the term, coefficient and trait of each effect; the values by animal and effect; and the call rates.

    `effects` has MARKER_COLUMNS. A marker that is absent or not called counts at the evaluation's mean.
    """
    count = len(effects["marker"].unique())
    markers, sets = effects.slice(0, count), effects.take(from_numpy(np.arange(0, len(effects), count)))
    if len(effects) % count or not all(
        _is_set(effects.slice(at, count), markers) for at in range(0, len(effects), count)
    ):
        raise InputError(
            "The table of marker effects has been sorted or cut. Use the one that the run wrote.",
            code="earlier-results",
        )
    rows, swapped = _match(markers, raw, found)
    used = np.flatnonzero(rows >= 0)

    # By marker of the file, in terms of the allele that it counts. Its other markers count for nothing.
    frequency = np.where(swapped, 1 - _numbers(markers, "frequency"), _numbers(markers, "frequency"))[used]
    mean, weights = np.zeros(len(raw.markers)), np.zeros((len(raw.markers), len(sets)))
    mean[rows[used]] = raw.ploidy * frequency
    weights[rows[used]] = (_numbers(effects, "effect").reshape(-1, count) * np.where(swapped, -1, 1)).T[used]
    animals = len(raw.animals)
    sums = np.zeros((animals, len(sets)))
    Centred(raw.batches, mean, Threads(), 0).add_product(weights, np.ones(len(mean)), sums)
    call_rate = (len(used) - missing_calls(raw, np.isin(np.arange(len(mean)), rows))) / count
    _report_call_rates(raw, call_rate, found)
    _compare_frequencies(raw, rows[used], frequency, found)
    return sets.select(_EFFECT_KEYS), sums + _numbers(sets, "constant"), call_rate


def _is_set(rows: pa.Table, markers: pa.Table) -> bool:
    return rows["marker"].equals(markers["marker"]) and all(len(rows[key].unique()) == 1 for key in _EFFECT_KEYS)


def _numbers(table: pa.Table, column: str) -> np.ndarray:
    values = to_floats(table[column].combine_chunks())
    if not np.isfinite(values).all():
        raise InputError(
            f"The table of marker effects lacks a value of '{column}'. Use the one that the run wrote.",
            code="earlier-results",
        )
    return values


def _match(markers: pa.Table, raw: Joined, found: Findings) -> tuple[np.ndarray, np.ndarray]:
    """Return each marker's row in the file, or -1; and whether the file counts its other allele."""
    by_suffix = set(markers["marker"].to_pylist()) != set(raw.markers["marker"].to_pylist())
    (names, ours), (given, theirs) = (described(each, by_suffix=by_suffix) for each in (markers, raw.markers))
    row_of = {name: row for row, name in enumerate(given)}
    rows = np.array([row_of.get(name, -1) for name in names])
    absent, theirs = rows < 0, theirs[:, rows]
    has_alleles, file_has_alleles = ((each != "").any(axis=0) for each in (ours, theirs))
    same, swapped = (~absent & flags for flags in compared(ours, theirs))
    unlike = ~absent & ~same & ~swapped
    rows[unlike] = -1

    def listed(chosen: np.ndarray, what: str) -> str:
        examples = some_of([names[index] for index in np.flatnonzero(chosen)[:5]], int(chosen.sum()))
        return f" {chosen.sum():,} {what}: {examples}." * bool(chosen.any())

    message = (
        f"{raw.name} has {(rows >= 0).sum():,} of the evaluation's {counted(len(names), 'marker')}."
        + listed(absent, "are not in it")
        + listed(unlike, "have other alleles, or are of the other strand")
    )
    if (rows >= 0).mean() < _FEWEST_MATCHED:
        raise InputError(
            f"{message} That is too few. Use the same names and alleles, or impute to the same chip.",
            code="markers-do-not-match",
        )
    found.tell(
        "markers-matched", message + " These count at the mean." * bool((rows < 0).any()), loudly=bool((rows < 0).any())
    )
    if swapped.any():
        found.note(
            "alleles-swapped",
            f"{raw.name} counts the other allele at {counted(int(swapped.sum()), 'marker')}: allowed for.",
        )
    if has_alleles.any() != (file_has_alleles & ~absent).any():
        found.warn(
            "alleles-unchecked",
            f"Of {raw.name} and the evaluation's genotypes, only one names its alleles, so they cannot be compared. "
            "The predictions hold only if both count the same allele of each marker.",
        )
    return rows, swapped


def _report_call_rates(raw: Joined, call_rate: np.ndarray, found: Findings) -> None:
    if len(poor := np.flatnonzero(call_rate < _LOW_CALL_RATE)):
        examples = some_of(raw.animals.take(from_numpy(poor[:5])).to_pylist(), len(poor))
        found.warn(
            "low-call-rate",
            f"{raw.name}: {counted(len(poor), 'animal')} called at under {_LOW_CALL_RATE:.0%} of the markers; their "
            f"predictions shrink to the mean: {examples}.",
        )


def _compare_frequencies(raw: Joined, rows: np.ndarray, frequency: np.ndarray, found: Findings) -> None:
    """`frequency` is the evaluation's, of the allele that the file is taken to count at these rows."""
    call_counts = count_calls(raw, np.ones(len(raw.animals), bool))
    called, own, spread = call_counts.called[rows], call_counts.mean[rows] / raw.ploidy, frequency * (1 - frequency)
    variance = np.maximum(spread, 0.02) * (1 / np.maximum(called, 1) + _DRIFT)
    as_given, mirrored = ((called > 0) * (own - expected) ** 2 / variance for expected in (frequency, 1 - frequency))
    is_mirrored = (as_given > 16) & (mirrored < 2)
    telling = np.count_nonzero((1 - 2 * frequency) ** 2 > 16 * variance)
    is_all = as_given.sum() > 1.5 * mirrored.sum() + 10
    if is_all or is_mirrored.sum() >= max(2, 0.05 * telling):
        names = raw.markers["marker"].take(from_numpy(rows[is_mirrored][:5])).to_pylist()
        where = "" if is_all else f" at {counted(int(is_mirrored.sum()), 'marker')}, such as {some_of(names)}"
        found.warn(
            "frequencies-mirrored",
            f"The allele frequencies of {raw.name} mirror the evaluation's{where}, so it seems to count the other "
            "allele, and its predictions are then wrong. Count the same allele in both, or use a format "
            "that names them.",
        )
        return
    # Inbred lines lie farthest from the mean, with a mean square of pq on this scale.
    squares = call_counts.squares[rows] / raw.ploidy**2 + called * (own - frequency) ** 2
    if len(rows) >= 50 and squares.sum() > 1.5 * called.sum() * spread.mean():
        found.warn(
            "frequencies-differ",
            f"The calls of {raw.name} lie far from the evaluation's allele frequencies. Check that it has the same "
            "coding, alleles and population.",
        )
