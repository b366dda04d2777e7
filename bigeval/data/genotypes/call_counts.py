"""One pass over the calls of a file, which counts them by marker and by animal."""

from typing import NamedTuple

import numpy as np

from bigeval.data.genotypes.packing import MISSING, pack, packed_width
from bigeval.data.genotypes.raw import RawCalls
from bigeval.data.genotypes.stored import moments_of
from bigeval.kernels import calls as kernels


class CallCounts(NamedTuple):
    called: np.ndarray  # by marker, as are the next three
    mean: np.ndarray
    squares: np.ndarray  # about the mean
    counts: np.ndarray  # of 0, 1 and 2 copies; not for dosages
    call_rate: np.ndarray  # by animal. A marker that failed in most animals is no fault of theirs


def count_calls(raw: RawCalls, animals: np.ndarray) -> CallCounts:
    """`animals` flags those that count for the markers."""
    counts, moments = np.zeros((len(raw.markers), 3), np.int64), np.zeros((len(raw.markers), 3))
    hidden, missing = pack(np.where(animals, 0, MISSING)[None])[0], np.zeros(4 * packed_width(len(animals)), np.int32)
    half = animals.sum() / 2
    for span, calls in raw.dosage_blocks() if raw.dosages else raw.blocks():
        if raw.dosages:
            kept = calls[:, animals].astype(np.float64)
            called = (~np.isnan(kept)).sum(axis=1)
            mean = np.nansum(kept, axis=1) / np.maximum(called, 1)
            moments[span] = np.column_stack([called, mean, np.nansum((kept - mean[:, None]) ** 2, axis=1)])
            missing[: len(animals)] += np.isnan(calls[called >= half]).sum(axis=0)
        else:
            kernels.count_copies(calls, hidden, counts[span])
            moments[span] = moments_of(counts[span])
            kernels.add_missing(calls, np.flatnonzero(moments[span, 0] >= half), missing)
    call_rate = 1 - missing[: len(animals)] / max(int((moments[:, 0] >= half).sum()), 1)
    return CallCounts(moments[:, 0], moments[:, 1], moments[:, 2], counts, call_rate)
