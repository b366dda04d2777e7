"""SciPy's BLAS, called in place on blocks of column-major matrices.

The wrappers in `scipy.linalg.blas` copy any block that is not contiguous. The entry points that SciPy
publishes for Cython take a leading dimension, and ctypes releases the GIL around them.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np


@functools.cache
def _routine(name: str) -> Callable[..., None]:
    from scipy.linalg import cython_blas

    capsule = vars(cython_blas)["__pyx_capi__"][name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature = get_name(capsule)
    if b", int *" not in signature:
        raise RuntimeError("This SciPy's BLAS does not take 32-bit integers. Install SciPy's standard wheel.")
    return ctypes.CFUNCTYPE(None)(get_pointer(capsule, signature))


def _integer(value: int) -> Any:
    return ctypes.byref(ctypes.c_int(value))


def _real(value: float) -> Any:
    return ctypes.byref(ctypes.c_double(value))


def _block(matrix: np.ndarray) -> tuple[Any, Any]:
    """Return the address and the leading dimension."""
    height, width = matrix.shape
    if matrix.dtype != np.float64 or (height > 1 and matrix.strides[0] != 8):
        raise ValueError("BLAS needs a column-major block of float64.")
    leading = matrix.strides[1] // 8 if width > 1 else height
    return ctypes.c_void_p(matrix.ctypes.data), _integer(leading)


def multiply(target: np.ndarray, left: np.ndarray, right: np.ndarray, *, subtract: bool = False) -> None:
    """Store left @ right.T in `target`, or subtract it."""
    if target.size:
        sizes = map(_integer, (*target.shape, left.shape[1]))
        sign, keep = map(_real, (-1.0, 1.0) if subtract else (1.0, 0.0))
        _routine("dgemm")(b"N", b"T", *sizes, sign, *_block(left), *_block(right), keep, *_block(target))


def subtract_product(target: np.ndarray, left: np.ndarray, right: np.ndarray, *, transpose_left: bool = False) -> None:
    """Subtract left @ right from `target`, or left.T @ right."""
    if target.size and right.size:
        sizes = map(_integer, (*target.shape, len(right)))
        operands = (_real(-1.0), *_block(left), *_block(right), _real(1.0), *_block(target))
        _routine("dgemm")(b"T" if transpose_left else b"N", b"N", *sizes, *operands)


def subtract_square(target: np.ndarray, block: np.ndarray) -> None:
    """Subtract block @ block.T from the lower triangle of `target`."""
    sizes = map(_integer, block.shape)
    _routine("dsyrk")(b"L", b"N", *sizes, _real(-1.0), *_block(block), _real(1.0), *_block(target))


def divide(target: np.ndarray, triangle: np.ndarray, *, transpose: bool = False) -> None:
    """Replace `target` by target @ inv(triangle), or by target @ inv(triangle).T, for a lower triangle."""
    if target.size:
        operands = (*map(_integer, target.shape), _real(1.0), *_block(triangle), *_block(target))
        _routine("dtrsm")(b"R", b"L", b"T" if transpose else b"N", b"N", *operands)


def solve_both_triangles(target: np.ndarray, triangle: np.ndarray) -> None:
    """Replace `target` by inv(triangle @ triangle.T) @ target, for a lower triangle."""
    if not target.size:
        return
    height, width = map(_integer, target.shape)
    factor, (address, leading) = _block(triangle), _block(target)
    for transpose in (b"N", b"T"):
        if target.shape[1] == 1:
            _routine("dtrsv")(b"L", transpose, b"N", height, *factor, address, _integer(1))
        else:
            _routine("dtrsm")(b"L", b"L", transpose, b"N", height, width, _real(1.0), *factor, address, leading)
