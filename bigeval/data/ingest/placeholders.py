"""Finds parents that may be no animals but codes for unknown ones, which would make strangers half-sibs."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.data.ingest.pedigree_faults import NO_ROW, Lineage
from bigeval.data.store.labels import UNKNOWN, LabelCoder
from bigeval.data.tables.arrays import from_numpy, matches, string_array, to_mask
from bigeval.errors import counted, some_of, toml_list
from bigeval.findings import Findings

_CODE = (
    r"^(?i:9{3,}|0,0+|x+|u|nn|nil|nk|nd|no|op|open.*|wild|mix(ed)?|bulk|pool|multi(ple)?|various|other|base|founders?"
    r"|(fam(ily)?|mix|bulk|pool|poly(cross)?|group|grp|upg|phantom|dummy|unk(nown)?)[-_ .]?\d*[a-z]?)$"
)
_SEPARATORS = r"\s*(?:[;,|+&/ ]|\bor\b|\bx\b)+\s*"
_SURE_SEPARATORS = r"[;,|+&]| or "
_MOST_JUDGED = 1000  # labels that are looked at one by one
_NINES = ["9" * length for length in range(3, 16)]
_FEWEST_PROGENY, _FEWEST_TO_COMPARE, _FEW_UNLISTED = 3, 5, 3
_MORE_PROGENY, _LONGEST_SERVICE = 10, 40  # times the most of a parent with a row; years
_AT_ONCE = 1 << 20


def report_placeholders(
    name: str, animals: LabelCoder, lineage: Lineage, years: np.ndarray | None, found: Findings
) -> None:
    """`years` has each animal's year of birth, or 0."""
    labels, unlisted = animals.labels(), np.flatnonzero(lineage.row == NO_ROW)
    negative = _negative_codes(labels, lineage)
    if len(negative):
        codes = animals.names(negative[:_MOST_JUDGED])
        found.warn(
            "parent-placeholder",
            f"{name}: {counted(len(negative), 'negative code')} taken as single animals: {some_of(codes)}. "
            f"If they stand for unknown parents, set [data] missing = {toml_list(codes[:20])}. If they "
            'stand for parent groups, list them in [pedigree] groups, or set [pedigree] group_prefix = "-".',
        )
    unlisted = np.setdiff1d(unlisted, negative)
    if len(lists := _lists_of_parents(labels, unlisted)):
        cells = animals.names(lists)
        found.warn(
            "parent-list",
            f"{name}: {counted(len(cells), 'parent')} such as {some_of([repr(cell) for cell in cells], most=3)} list "
            "several possible animals, and each is taken as one new founder, unrelated to those. To make them unknown "
            f"parents, set [data] missing = {toml_list(cells[:20])}. To make each a group, set [pedigree] groups = "
            f"{toml_list(cells[:20])}.",
        )
    suspects: dict[int, str] = {}
    for chosen, why in _evidence(labels, lineage, np.setdiff1d(unlisted, lists), years):
        suspects |= {code: why for code in chosen[:_MOST_JUDGED].tolist() if code not in suspects}
    if suspects:
        codes = animals.names(np.array(list(suspects)))
        reasons = some_of([f"'{code}' {why}" for code, why in zip(codes, suspects.values(), strict=True)])
        found.warn(
            "parent-placeholder",
            f"{name}: {counted(len(codes), 'parent')} may be no animal: {reasons}. The progeny of "
            "each are taken as sibs. If it stands for unknown parents, set [data] missing = "
            f"{toml_list(codes[:20])}, or list it in [pedigree] groups. If it is an animal, give it a row.",
        )


def _negative_codes(labels: pa.Array, lineage: Lineage) -> np.ndarray:
    """Such codes may have rows of their own. Some pedigrees number real founders so, and then nearly all of them."""
    signed = np.flatnonzero(to_mask(pc.starts_with(labels, "-")))
    if not len(signed) or (lineage.parents[0][signed] >= 0).any():
        return signed[:0]
    signed = signed[matches(labels.take(from_numpy(signed)), r"^-\d+(\.0*)?$")]
    progeny = sum(_progeny(parent)[signed] for parent in lineage.parents)
    are_founders = len(signed) > 50 and (lineage.row[signed] != NO_ROW).all() and np.median(progeny) < _FEWEST_PROGENY
    return signed[:0] if are_founders else signed[progeny > 0]


def _progeny(parent: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(parent), np.int32)
    for start in range(0, len(parent), _AT_ONCE):
        some = parent[start : start + _AT_ONCE]
        np.add.at(counts, some[some >= 0], np.int32(1))
    return counts


def _lists_of_parents(labels: pa.Array, unlisted: np.ndarray) -> np.ndarray:
    """A separator counts only if the animals with a row hardly have it."""
    joined = unlisted[matches(labels.take(from_numpy(unlisted)), r"\S[;,|+&/ ]+\S")][:_MOST_JUDGED]
    cells = labels.take(from_numpy(joined)).to_pylist()
    if not cells:
        return joined
    parts = [[part for part in re.split(_SEPARATORS, cell) if part not in ("", "or", "x")] for cell in cells]
    known = _among([part for each in parts for part in each], labels)
    listed = labels.take(from_numpy(np.setdiff1d(np.arange(min(len(labels), 10_000)), unlisted)))
    is_unusual = matches(listed, _SURE_SEPARATORS).mean() < 0.01
    flags = [
        len(each) > 1 and (set(each) <= known or (is_unusual and bool(re.search(_SURE_SEPARATORS, cell))))
        for cell, each in zip(cells, parts, strict=True)
    ]
    return joined[flags] if is_unusual or matches(listed, "[/ ]").mean() < 0.01 else joined[:0]


def _among(words: list[str], labels: pa.Array) -> set[str]:
    return set(labels.filter(pc.is_in(labels, value_set=string_array(words).cast(labels.type))).to_pylist())


def _evidence(
    labels: pa.Array, lineage: Lineage, unlisted: np.ndarray, years: np.ndarray | None
) -> Iterator[tuple[np.ndarray, str]]:
    has_row = lineage.row != NO_ROW
    founders = np.flatnonzero(has_row & (lineage.parents[0] < 0) & (lineage.parents[1] < 0))
    of_founders = labels.take(from_numpy(founders))
    nines = founders[to_mask(pc.is_in(of_founders, value_set=string_array(_NINES).cast(labels.type)))]
    if not len(unlisted) and not len(nines):
        return
    by_role, judged = [_progeny(parent) for parent in lineage.parents], np.union1d(unlisted, nines)
    used = judged[by_role[0][judged] + by_role[1][judged] > 1]
    coded = used[matches(labels.take(from_numpy(used)), _CODE)][:_MOST_JUDGED]
    words = labels.take(from_numpy(coded)).to_pylist()
    # 999 is an ID like any other where there is a 998.
    before = _among([f"{word[:-1]}8" for word in words if word[0] == "9"], labels) if words else set()
    yield (
        coded[np.array([f"{word[:-1]}8" not in before or word[0] != "9" for word in words], bool)],
        "looks like a code",
    )
    if len(unlisted) <= _FEW_UNLISTED and len(founders) >= _FEWEST_TO_COMPARE:
        yield _unlike(labels, np.intersect1d(used, unlisted), has_row), "is unlike every ID that has a row"

    for role, parent, counts, other in zip(
        ("sire", "dam"), lineage.parents, by_role, lineage.parents[::-1], strict=True
    ):
        own, of_listed = unlisted[counts[unlisted] >= _FEWEST_PROGENY], counts[has_row & (counts > 0)]
        if not len(own):
            continue
        if len(of_listed) >= _FEWEST_TO_COMPARE:
            yield own[counts[own] > _MORE_PROGENY * of_listed.max()], f"has far more progeny than any other {role}"
        # Every pedigree has founders, so their parents are unknown, or have no row.
        if (
            len(of_listed) > 1
            and np.count_nonzero(counts[unlisted]) <= _FEW_UNLISTED
            and not (has_row & (parent < 0)).any()
        ):
            mates = [other[parent == code] for code in own]
            is_alone = [
                ((each <= UNKNOWN) | (each == code)).mean() > 0.25 for code, each in zip(own, mates, strict=True)
            ]
            yield own[is_alone], f"is the {role} of founders, and no {role} is ever unknown"
        if years is not None and len(of_listed) >= _FEWEST_TO_COMPARE:
            spans = _service(parent, years)
            longest = min(2 * spans[has_row].max() + 2, _LONGEST_SERVICE)
            yield own[spans[own] > longest], f"has progeny born over more than {longest} years"


def _unlike(labels: pa.Array, judged: np.ndarray, has_row: np.ndarray) -> np.ndarray:
    """Return those without a digit where all IDs have one, and those of one repeated digit that are longer than any."""
    rows = np.flatnonzero(has_row)
    listed, own = labels.take(from_numpy(rows[:: 1 + len(rows) // 100_000])), labels.take(from_numpy(judged))
    longest = pc.max(pc.binary_length(listed)).as_py()
    is_filler = np.array([len(set(label)) == 1 and len(label) > longest for label in own.to_pylist()], bool)
    return judged[is_filler | (~matches(own, r"\d") & matches(listed, r"\d").all())]


def _service(parent: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return the years from each parent's first progeny to its last."""
    first, last = np.full(len(parent), np.iinfo(np.int16).max, np.int16), np.zeros(len(parent), np.int16)
    for start in range(0, len(parent), _AT_ONCE):
        some, born = parent[start : start + _AT_ONCE], years[start : start + _AT_ONCE]
        dated = (some >= 0) & (born > 0)
        np.minimum.at(first, some[dated], born[dated])
        np.maximum.at(last, some[dated], born[dated])
    return np.maximum(last - first, 0)
