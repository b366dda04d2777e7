"""Arithmetic on the sparse columns of a Cholesky factor, and traffic to and from its dense parts.

Columns are `starts`, `rows` and `values`, with rows ascending from the diagonal. The core follows them.
Dense matrices are indexed [column, row].
"""

import numpy as np

from bigeval.kernels.indexing import span
from bigeval.kernels.jit import inline, kernel

# Updates are summed in batches. Added one by one, millions of them would leave a dependent pivot with
# enough rounding error to be kept.
_BATCH = 1024

# Rough costs of a front, in multiply-adds of the sparse loop. They affect only speed.
_BLAS_FLOP = 0.04
_SCATTERED_ENTRY = 2.0
_CALLS = 100_000.0


@kernel
def pull_updates(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    core: np.ndarray,
    first: int,
    last: int,
    eliminate: bool,
    floors: np.ndarray,
    dropped: np.ndarray,
    queue: np.ndarray,
    next_in_queue: np.ndarray,
    cursor: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Left-looking Cholesky (George and Liu 1981) on a range of columns. `sums` starts and ends as 0.

    An eliminated column waits in the queue of the next row that it has to update, found at its `cursor`.
    """
    core_start = len(starts) - 1
    for column in range(first, last):
        source = queue[column]
        while source >= 0:
            for _ in range(_BATCH):
                begin, end = cursor[source], starts[source + 1]
                multiplier = values[begin]
                for at in span(begin, end):
                    sums[rows[at]] += multiplier * values[at]
                following = next_in_queue[source]
                if begin + 1 < end:
                    cursor[source] = begin + 1
                    next_in_queue[source] = queue[rows[begin + 1]]
                    queue[rows[begin + 1]] = source
                source = following
                if source < 0:
                    break
            if column < core_start:
                for at in span(starts[column], starts[column + 1]):
                    values[at] -= sums[rows[at]]
                    sums[rows[at]] = 0.0
            else:
                for row in range(column, len(sums)):
                    core[column - core_start, row - core_start] -= sums[row]
                    sums[row] = 0.0
        if not eliminate:
            continue
        begin, end = starts[column], starts[column + 1]
        if values[begin] > floors[column]:
            values[begin] = np.sqrt(values[begin])
            multiplier = 1.0 / values[begin]
            if begin + 1 < end:
                cursor[column] = begin + 1
                next_in_queue[column] = queue[rows[begin + 1]]
                queue[rows[begin + 1]] = column
        else:
            dropped[column] = True
            values[begin] = 1.0
            multiplier = 0.0
        for at in span(begin + 1, end):
            values[at] *= multiplier


@inline
def _front_cost(width: int, height: int) -> float:
    return _CALLS + _BLAS_FLOP * width * height * height + 0.5 * _SCATTERED_ENTRY * (height - width) ** 2


@kernel
def find_front(
    starts: np.ndarray,
    rows: np.ndarray,
    start: int,
    shortest: int,
    widest: int,
    place: np.ndarray,
    front_rows: np.ndarray,
) -> tuple[int, int, int]:
    """Find the next run of columns that is cheaper as a dense front; return first, last and height.

    Its rows are left in `front_rows`, unsorted. `place` starts and ends as -1.
    """
    core_start = len(starts) - 1
    first = start
    while first < core_start:
        last = first
        height = 0
        sparse_cost = 0.0
        while last < core_start and last - first < widest:
            count = starts[last + 1] - starts[last]
            if count < shortest:
                break
            taller = height
            for at in span(starts[last], starts[last + 1]):
                taller += place[rows[at]] < 0
            # A column joins unless it adds more than scattering its own update would cost.
            added = _front_cost(last - first + 1, taller) - _front_cost(last - first, height)
            if taller > len(front_rows) or (last > first and added > 0.5 * _SCATTERED_ENTRY * count * count):
                break
            for at in span(starts[last], starts[last + 1]):
                if place[rows[at]] < 0:
                    place[rows[at]] = height
                    front_rows[height] = rows[at]
                    height += 1
            sparse_cost += 0.5 * count * count
            last += 1
        for member in range(height):
            place[front_rows[member]] = -1
        if _front_cost(last - first, height) < sparse_cost:
            return first, last, height
        first = last if last > first else first + 1
    return core_start, core_start, 0


@kernel
def copy_front(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    first: int,
    place: np.ndarray,
    front: np.ndarray,
    inward: bool,
) -> None:
    """Copy the columns from `first` on into a front, or back from it. `place` maps rows to the front's."""
    for column in range(len(front)):
        for at in span(starts[first + column], starts[first + column + 1]):
            if inward:
                front[column, place[rows[at]]] = values[at]
            else:
                values[at] = front[column, place[rows[at]]]


@kernel
def push_update(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    core: np.ndarray,
    strip_rows: np.ndarray,
    place: np.ndarray,
    strip: np.ndarray,
) -> None:
    """Subtract a strip of a front's update, whose columns are the first of its rows.

    Entries for which the factor has no room come from the front's padding, and are exactly zero.
    """
    core_start = len(starts) - 1
    top = place[strip_rows[0]]
    for column in range(len(strip)):
        target = np.int64(strip_rows[column])
        if target >= core_start:
            for row in span(column, len(strip_rows)):
                core[target - core_start, np.uint64(strip_rows[row] - core_start)] -= strip[column, row]
        else:
            for at in span(starts[target], starts[target + 1]):
                if place[rows[at]] >= 0:
                    values[at] -= strip[column, place[rows[at]] - top]
