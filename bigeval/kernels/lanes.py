"""Lanes: several right-hand sides side by side, so that one vector instruction serves them all.

A vector of lanes is a flat array whose every element holds one number of each right-hand side. A kernel sees that
element as one LLVM vector, with the arithmetic of a float. So the same source serves a plain vector and lanes, the
lanes are vectorised whatever the compiler can prove, and no lane ever affects another.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, datamodel
from numba.core.typeconv import Conversion
from numba.core.typing import signature, templates
from numba.extending import box, intrinsic, lower_builtin, lower_cast, register_model, typeof_impl

_FIELD = "lanes"
_LINE = 64  # bytes of a cache line


def lanes_of(number: type, count: int) -> np.dtype:
    return np.dtype([(_FIELD, number, (count,))])


WIDE, NARROW, DOUBLE = lanes_of(np.float32, 16), lanes_of(np.float32, 4), lanes_of(np.float64, 8)
PLAIN = np.dtype(np.float64)  # no lanes


def plain(vector: np.ndarray) -> np.ndarray:
    """Return a view that NumPy can compute with. Any lanes are its last axis."""
    return vector[_FIELD] if vector.dtype.names else vector


def side_by_side(vector: np.ndarray) -> np.ndarray:
    """Do as `plain` does, with one lane for a vector that has none."""
    return vector[_FIELD] if vector.dtype.names else vector[..., None]


def lane_shape(dtype: np.dtype) -> tuple[int, ...]:
    return dtype[_FIELD].shape if dtype.names else ()


def doubled(dtype: np.dtype) -> np.dtype:
    """Return the same lanes in double precision, for long sums."""
    return lanes_of(np.float64, *lane_shape(dtype)) if dtype.names else dtype


def zeros(shape: int | tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """No element straddles two cache lines."""
    raw = np.zeros((math.prod(shape) if isinstance(shape, tuple) else shape) * dtype.itemsize + _LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % _LINE)


def as_lanes(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The inverse of `plain`, as a copy."""
    vector = np.empty(values.shape[: values.ndim - len(lane_shape(dtype))], dtype)
    plain(vector)[:] = values
    return vector


def copied(values: np.ndarray) -> np.ndarray:
    """Return a copy that kernels can work in: the same lanes, or else double precision."""
    copy = zeros(values.shape, values.dtype if values.dtype.names else PLAIN)
    plain(copy)[:] = plain(values)
    return copy


class LanesType(types.Type):
    def __init__(self, bits: int, count: int) -> None:
        self.bits, self.count = bits, count
        super().__init__(f"lanes_{count}_float{bits}")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None

    def unify(self, context: Any, other: Any) -> Any:
        return _common(self, other)


def _common(*operands: Any) -> LanesType | None:
    """A number takes the precision of the lanes that it meets."""
    lanes = [each for each in operands if isinstance(each, LanesType)]
    is_known = all(isinstance(each, LanesType | types.Float | types.Integer) for each in operands)
    return max(lanes, key=lambda each: each.bits) if lanes and is_known else None


@register_model(LanesType)
class _Model(datamodel.models.PrimitiveModel):
    """In an array the vector is wrapped in a packed structure, so that no alignment is assumed."""

    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(
            manager, kind, ir.VectorType(ir.FloatType() if kind.bits == 32 else ir.DoubleType(), kind.count)
        )

    def get_data_type(self) -> Any:
        return ir.LiteralStructType([self.be_type], packed=True)

    def as_data(self, builder: Any, value: Any) -> Any:
        return builder.insert_value(self.get_data_type()(ir.Undefined), value, 0)

    def from_data(self, builder: Any, value: Any) -> Any:
        return builder.extract_value(value, 0)


_typeof_array = typeof_impl.dispatch(np.ndarray)


@typeof_impl.register(np.ndarray)
def _typeof(array: np.ndarray, context: Any) -> Any:
    kind = _typeof_array(array, context)
    if array.dtype.names != (_FIELD,):
        return kind
    lanes = LanesType(8 * array.dtype[_FIELD].base.itemsize, *lane_shape(array.dtype))
    return types.Array(lanes, kind.ndim, kind.layout, readonly=not kind.mutable)


@lower_cast(types.Float, LanesType)
@lower_cast(types.Integer, LanesType)
def _repeat(context: Any, builder: Any, given: Any, wanted: LanesType, value: Any) -> Any:
    value = context.cast(builder, value, given, types.float32 if wanted.bits == 32 else types.float64)
    first = builder.insert_element(context.get_value_type(wanted)(ir.Undefined), value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, wanted.count)([0] * wanted.count))


@lower_cast(LanesType, LanesType)
def _convert(context: Any, builder: Any, given: LanesType, wanted: LanesType, value: Any) -> Any:
    return (builder.fpext if wanted.bits > given.bits else builder.fptrunc)(value, context.get_value_type(wanted))


@box(LanesType)
def _to_array(kind: LanesType, value: Any, c: Any) -> Any:
    numbers = [c.builder.extract_element(value, cgutils.int32_t(lane)) for lane in range(kind.count)]
    as_tuple = types.UniTuple(types.float32 if kind.bits == 32 else types.float64, kind.count)
    items = c.box(as_tuple, c.context.make_tuple(c.builder, as_tuple, numbers))
    make = c.pyapi.unserialize(c.pyapi.serialize_object(np.array))
    array = c.pyapi.call_function_objargs(make, [items])
    c.pyapi.decref(make)
    c.pyapi.decref(items)
    return array


def _define(function: Any, instruction: str, operands: int = 2) -> None:
    @templates.infer_global(function)
    class Typing(templates.AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            common = _common(*arguments)
            return signature(common, *[common] * operands) if common else None

    @lower_builtin(function, *[LanesType] * operands)
    def lower(context: Any, builder: Any, types_of: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
_define(operator.neg, "fneg", 1)


@intrinsic
def _double(typing_context: Any, value: Any) -> Any:
    wanted = LanesType(64, value.count) if isinstance(value, LanesType) else types.float64
    return wanted(value), lambda context, builder, _, values: context.cast(builder, values[0], value, wanted)


double: Any = _double  # inside a kernel, returns a value in double precision
