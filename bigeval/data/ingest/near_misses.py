"""Finds IDs that were probably meant to match: 007 and 7, ab1 and AB1, 12 and 12.0."""

import re

import numpy as np

from bigeval.data.store.labels import LabelCoder, loose_hashes
from bigeval.errors import counted, some_of
from bigeval.findings import Findings

_EXAMPLES = 5


def report_near_misses(coder: LabelCoder, unlisted: np.ndarray, what: str, found: Findings) -> None:
    """Compare the labels of the `unlisted` codes with all others, and warn if any nearly match."""
    if not len(unlisted):
        return
    wanted = np.concatenate([loose_hashes(batch) for batch in coder.batches(unlisted)])
    by_hash = np.argsort(wanted)
    wanted, unlisted = wanted[by_hash], unlisted[by_hash]
    # A bit table turns away nearly every label before the binary search.
    sieve = np.zeros(1 << min(26, (16 * len(wanted)).bit_length()), bool)
    mask = np.uint64(len(sieve) - 1)
    sieve[wanted & mask] = True
    twin = np.full(len(unlisted), -1, np.int32)
    start = 0
    for batch in coder.batches():
        hashes = loose_hashes(batch)
        rows = np.flatnonzero(sieve[hashes & mask])
        at = np.minimum(np.searchsorted(wanted, hashes[rows]), len(wanted) - 1)
        other = (wanted[at] == hashes[rows]) & (unlisted[at] != start + rows)
        twin[at[other]] = start + rows[other]
        start += len(batch)
    missed = np.flatnonzero(twin >= 0)
    missed = missed[np.argsort(unlisted[missed])]
    shown = missed[:_EXAMPLES]
    pairs = zip(coder.names(unlisted[shown]), coder.names(twin[shown]), strict=True)
    examples = [f"'{one}' and '{other}'" for one, other in pairs if _loosely(one) == _loosely(other)]
    if examples:
        found.warn(
            "ids-nearly-match",
            f"{counted(len(missed), 'ID')} of {what} would match another ID but for leading zeros, upper or lower "
            f"case, or a trailing .0: {some_of(examples, len(missed))}. They are taken as different animals. "
            "If they are the same, write them alike in every file.",
        )


def _loosely(label: str) -> str:
    return re.sub(r"(?<=.)[.,]0+$", "", label).lstrip("0").casefold()
