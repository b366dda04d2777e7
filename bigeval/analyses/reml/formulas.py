"""Users' functions of the components, such as "genetic[1,1] / (genetic[1,1] + residual[1,1])".

A formula is parsed into a tree of NumPy operations. It is never run as Python.
"""

import ast
import re
from collections.abc import Callable, Mapping

import numpy as np

from bigeval.errors import InputError, did_you_mean
from bigeval.job.variances import Variances

# Works on the trailing axes, so that one call serves a whole stack of sampled matrices.
Formula = Callable[[Variances], np.ndarray]

_LONGEST, _DEEPEST = 2000, 100
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sqrt": np.sqrt,
    "log": np.log,
    "exp": np.exp,
    "abs": lambda value: value * np.sign(value.real),  # unlike np.abs, this survives a complex step
}
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)")
_GRAMMAR = "Use numbers, components such as genetic[1,2], brackets, + - * / ^, and sqrt, log, exp or abs."


def parse_formula(text: str, shapes: Mapping[str, tuple[int, ...]]) -> Formula:
    names: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        names[f"n{len(names)}"] = match[1] or match[2]
        return f"n{len(names) - 1}"

    def build(node: ast.expr, depth: int = 0) -> Formula:
        if depth > _DEEPEST:
            raise RecursionError
        match node:
            case ast.Constant(value=int() | float() as number):
                value = np.float64(number)
                return lambda _: np.asarray(value)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _apply(_OPERATORS[type(operator)], build(left, depth + 1), build(right, depth + 1))
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return _apply(_OPERATORS[type(operator)], build(operand, depth + 1))
            case ast.Call(ast.Name(key), [argument], []) if names[key] in _FUNCTIONS:
                return _apply(_FUNCTIONS[names[key]], build(argument, depth + 1))
            case ast.Name(key):
                return _component(names[key], [], shapes)
            case ast.Subscript(ast.Name(key), index):
                return _component(names[key], index.elts if isinstance(index, ast.Tuple) else [index], shapes)
        raise SyntaxError

    try:
        if len(text) > _LONGEST or text.count("(") > _DEEPEST:
            raise RecursionError
        source = " ".join(_NAME.sub(stand_in, text).replace("^", "**").split())
        if "#" in source:
            raise SyntaxError
        return build(ast.parse(source, mode="eval").body)
    except InputError:
        raise
    except (RecursionError, MemoryError):
        raise InputError(
            f"the limit is {_LONGEST:,} characters, and {_DEEPEST} brackets or chained operations. Shorten it."
        ) from None
    except (SyntaxError, ValueError, KeyError, OverflowError):
        raise InputError(f"cannot read '{text:.200}'. {_GRAMMAR}") from None


def _apply(operation: Callable[..., np.ndarray], *operands: Formula) -> Formula:
    return lambda variances: operation(*[operand(variances) for operand in operands])


def _component(name: str, index: list[ast.expr], shapes: Mapping[str, tuple[int, ...]]) -> Formula:
    if name not in shapes:
        raise InputError(
            f"there is no matrix '{name}'.{did_you_mean(name, shapes)} The model has {', '.join(shapes)}. "
            "Put a name with signs in `backticks`."
        )
    shape = shapes[name]
    at = [part.value if isinstance(part, ast.Constant) and isinstance(part.value, int) else 0 for part in index]
    at = at or ([1, 1] if shape == (1, 1) else [])
    if len(at) != 2 or not all(1 <= each <= size for each, size in zip(at, shape, strict=True)):
        raise InputError(f"name one element of '{name}', from {name}[1,1] to {name}[{shape[0]},{shape[1]}].")
    return lambda variances: variances[name][..., at[0] - 1, at[1] - 1]
