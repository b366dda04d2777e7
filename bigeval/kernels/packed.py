"""Products with packed calls, which are turned into numbers in the registers of AVX-512 and never in memory.

words[group, animal] has an animal's calls at GROUP markers. Two bits, shifted to the top of the mantissa of a 4, make
the number 4 + call. The next two make 16 + call, so one shift serves two markers. A missing call counts as the mean.
Where none is missing, the means are taken off the sums instead, which is a quarter faster and costs a digit.

An operand is an array of blocks: lanes that hold each of a few columns for a run of animals. The last block ends with
the last animal, and so may overlap the one before.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bigeval.kernels.indexing import span
from bigeval.kernels.jit import inline, kernel
from bigeval.kernels.lanes import LanesType

GROUP = 32  # markers
BLOCK = 32  # numbers
_OFFSETS = (16.0, 4.0)
_BLOCKS_AT_ONCE = 32  # they stay in the first-level cache
_intrinsic: Any = intrinsic  # its stubs count the typing context among the arguments of a call
_BLOCK = LanesType(64, BLOCK)


def _picked(builder: Any, vector: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(cgutils.int32_t, len(places))(places))


def _repeated(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, cgutils.int32_t(0))
    return _picked(builder, first, [0] * count)


@_intrinsic
def _animals_a_block(typing: Any, by_marker: Any) -> Any:
    count = BLOCK // by_marker.dtype.count
    return types.intp(by_marker), lambda context, *_: context.get_constant(types.intp, count)


@_intrinsic
def _centred_pair(typing: Any, words: Any, first: Any, j: Any, means: Any, has_missing: Any, by_marker: Any) -> Any:
    """Return the blocks of call - mean for the markers j and j + 1 of a group, from the animal `first` on."""
    count, lowest = BLOCK // by_marker.dtype.count, np.finfo(np.float64).nmant - 4
    bits = ir.VectorType(ir.IntType(64), count)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, animal, marker, centres, is_tested, _ = arguments
        start = builder.gep(context.make_array(words)(context, builder, array).data, [animal])
        word = builder.load(builder.bitcast(start, bits.as_pointer()), align=8, typ=bits)
        turn = _repeated(builder, builder.sub(marker.type(lowest), builder.add(marker, marker)), count)
        rotate = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(bits, [bits] * 3), f"llvm.fshl.v{count}i64"
        )
        word, pair = builder.call(rotate, [word, word, turn]), []
        for at, offset in enumerate(_OFFSETS):
            mean = _repeated(builder, builder.extract_value(centres, at), count)
            exponent = int(np.float64(offset).view(np.int64))
            call = builder.or_(builder.and_(word, bits([3 << (lowest + 2 * at)] * count)), bits([exponent] * count))
            call = builder.bitcast(call, mean.type)
            is_missing = builder.fcmp_ordered("==", call, mean.type([offset + 3] * count))
            is_missing = builder.and_(is_missing, _repeated(builder, is_tested, count))
            centred = builder.select(is_missing, mean.type([0.0] * count), builder.fsub(call, mean))
            pair.append(_picked(builder, centred, list(range(count)) * by_marker.dtype.count))
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(_BLOCK, 2)(words, types.intp, types.intp, means, types.boolean, by_marker), build


@_intrinsic
def _as_block(typing: Any, columns: Any) -> Any:
    places = [lane * columns.count // BLOCK for lane in range(BLOCK)]
    return _BLOCK(columns), lambda context, builder, signature, arguments: _picked(builder, arguments[0], places)


@_intrinsic
def _column_sums(typing: Any, block: Any, by_marker: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        while (count := sums.type.count) > by_marker.dtype.count:
            sums = builder.fadd(*(_picked(builder, sums, list(range(first, count, 2))) for first in (0, 1)))
        return sums

    return by_marker.dtype(block, by_marker), build


@_intrinsic
def _prefetch(typing: Any, words: Any, place: Any) -> Any:
    """The place may lie beyond the array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.gep(context.make_array(words)(context, builder, arguments[0]).data, [arguments[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [builder.bitcast(address, cgutils.voidptr_t), *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(words, types.intp), build


def with_offsets(means: np.ndarray) -> np.ndarray:
    """Return the means of whole groups as the kernels take them."""
    return (means.reshape(-1, 2) + np.array(_OFFSETS)).ravel()


@inline
def _pair(means: np.ndarray, j: int, has_missing: bool) -> tuple[float, float]:
    return (means[j], means[j + 1]) if has_missing else (0.0, 0.0)


@inline
def _add_group(words: np.ndarray, means: np.ndarray, has_missing: bool, effects: np.ndarray, sums: np.ndarray) -> None:
    step, start = _animals_a_block(effects), 0.0
    for j in range(0 if has_missing else GROUP):
        start -= means[j] * _as_block(effects[j])
    for block in range(len(sums)):
        first, even, odd = min(step * block, len(words) - step), sums[block], start
        for j in range(0, GROUP, 2):
            one, other = _centred_pair(words, first, j, _pair(means, j, has_missing), has_missing, effects)
            even += one * _as_block(effects[j])
            odd += other * _as_block(effects[j + 1])
        sums[block] = even + odd


@kernel
def add_product(words: np.ndarray, means: np.ndarray, has_missing: bool, effects: np.ndarray, sums: np.ndarray) -> None:
    """sums += (calls - means) @ effects."""
    for group in range(len(words)):
        if has_missing:
            _add_group(words[group], means[GROUP * group :], True, effects[GROUP * group :], sums)
        else:
            _add_group(words[group], means[GROUP * group :], False, effects[GROUP * group :], sums)


@inline
def _sum_group(
    words: np.ndarray, means: np.ndarray, has_missing: bool, values: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    step = _animals_a_block(out)
    for j in range(GROUP):
        work[j] = 0.0
    for start in range(0, len(values), _BLOCKS_AT_ONCE):
        for j in range(0, GROUP, 2):
            even, odd, pair = work[j], work[j + 1], _pair(means, j, has_missing)
            for block in span(start, min(start + _BLOCKS_AT_ONCE, len(values))):
                first = min(step * np.intp(block), len(words) - step)
                # Each pair of markers fetches a sixteenth of the words that come next.
                _prefetch(words, step * (start + _BLOCKS_AT_ONCE + j) + step * (np.intp(block) - start) // 16)
                one, other = _centred_pair(words, first, j, pair, has_missing, out)
                even += one * values[block]
                odd += other * values[block]
            work[j], work[j + 1] = even, odd
    for j in range(GROUP):
        out[j] = _column_sums(work[j], out)


@kernel
def transposed_product(
    words: np.ndarray, means: np.ndarray, has_missing: bool, values: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """out = (calls - means)' @ values. `work` has GROUP blocks."""
    total = 0.0 * values[0]
    for block in range(0 if has_missing else len(values)):
        total += values[block]
    for group in range(len(words)):
        if has_missing:
            _sum_group(words[group], means[GROUP * group :], True, values, work, out[GROUP * group :])
        else:
            _sum_group(words[group], means[GROUP * group :], False, values, work, out[GROUP * group :])
            for j in range(GROUP * group, GROUP * (group + 1)):
                out[j] -= means[j] * _column_sums(total, out)


@inline
def _centred(word: np.uint64, j: int, mean: float) -> float:
    call = np.int32((word >> np.uint64(2 * (j % GROUP))) & np.uint64(3))
    return 0.0 if call == 3 else call - mean


@kernel
def unpack(words: np.ndarray, markers: np.ndarray, means: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    """out = scales (calls - means)', for chosen markers. From here on, the means have no offsets."""
    for at, j in enumerate(markers):
        row, mean, scale = words[j // GROUP], means[at], scales[at]
        for i in range(len(row)):
            out[at, i] = scale * _centred(row[i], j, mean)


@kernel
def add_squares(words: np.ndarray, means: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(out), 1024):
        sums = out[start : start + 1024]
        for j in range(len(means)):
            row, mean, scale = words[j // GROUP, start:], means[j], scales[j]
            for i in range(len(sums)):
                sums[i] += (scale * _centred(row[i], j, mean)) ** 2


@kernel
def mirror_upper(matrix: np.ndarray) -> None:
    for start in range(0, len(matrix), 32):
        for i in range(start, len(matrix)):
            for j in range(start, min(start + 32, i)):
                matrix[i, j] = matrix[j, i]
