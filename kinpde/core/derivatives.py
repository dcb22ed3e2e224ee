"""Derivatives of formulas by dual numbers, which carry a slope through each operation.

The values may be arrays or intervals. With intervals they bound a potential's force.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Dual(NDArrayOperatorsMixin):
    """A `value` and its `slope` along one variable. Jumps add nothing to the slope."""

    def __init__(self, value: Any, slope: Any) -> None:
        self.value = value
        self.slope = slope

    def __bool__(self) -> bool:
        raise TypeError("a dual number is neither true nor false")

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise TypeError("a dual number is not an array")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        return _chain_rule(ufunc, operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if function is np.clip and not options:
            return np.minimum(np.maximum(operands[0], operands[1]), operands[2])
        if function is np.where:
            condition, first, second = operands
            condition = _value_of(condition)
            value = np.where(condition, _value_of(first), _value_of(second))
            return Dual(value, np.where(condition, slope_of(first), slope_of(second)))
        return NotImplemented if options else _chain_rule(function, operands)


def slope_of(result: Any) -> Any:
    """The slope of a formula's result, which is 0 unless it depends on the variable."""
    return result.slope if isinstance(result, Dual) else 0.0


def _value_of(operand: Any) -> Any:
    return operand.value if isinstance(operand, Dual) else operand


def _chain_rule(function: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
    values = [_value_of(operand) for operand in operands]
    if function.__name__ in _STEPWISE:
        return function(*values)
    if function.__name__ not in _PARTIALS:
        return NotImplemented
    slope = 0.0
    for operand, partial in zip(operands, _PARTIALS[function.__name__], strict=True):
        if isinstance(operand, Dual):
            slope = slope + partial(*values) * operand.slope
    return Dual(function(*values), slope)


_STEPWISE = {
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
    *("logical_and", "logical_or", "logical_not", "bitwise_and", "bitwise_or", "invert"),
    *("sign", "floor", "ceil", "round", "rint", "floor_divide", "heaviside"),
}
# For each function, its derivative in each of its arguments.
_PARTIALS: dict[str, list[Callable[..., Any]]] = {
    "positive": [lambda x: 1.0],
    "negative": [lambda x: -1.0],
    "absolute": [np.sign],
    "square": [lambda x: 2 * x],
    "sqrt": [lambda x: 0.5 / np.sqrt(x)],
    "cbrt": [lambda x: 1 / (3 * np.square(np.cbrt(x)))],
    "exp": [np.exp],
    "expm1": [np.exp],
    "erf": [lambda x: 2 / math.sqrt(math.pi) * np.exp(-np.square(x))],
    "log": [lambda x: 1 / x],
    "log1p": [lambda x: 1 / (1 + x)],
    "log2": [lambda x: 1 / (x * math.log(2))],
    "log10": [lambda x: 1 / (x * math.log(10))],
    "sin": [np.cos],
    "cos": [lambda x: -np.sin(x)],
    "tan": [lambda x: 1 + np.square(np.tan(x))],
    "sinh": [np.cosh],
    "cosh": [np.sinh],
    "tanh": [lambda x: 1 - np.square(np.tanh(x))],
    "arcsin": [lambda x: 1 / np.sqrt(1 - np.square(x))],
    "arccos": [lambda x: -1 / np.sqrt(1 - np.square(x))],
    "arctan": [lambda x: 1 / (1 + np.square(x))],
    "arcsinh": [lambda x: 1 / np.hypot(1, x)],
    "arccosh": [lambda x: 1 / np.sqrt(np.square(x) - 1)],
    "arctanh": [lambda x: 1 / (1 - np.square(x))],
    "add": [lambda a, b: 1.0, lambda a, b: 1.0],
    "subtract": [lambda a, b: 1.0, lambda a, b: -1.0],
    "multiply": [lambda a, b: b, lambda a, b: a],
    "divide": [lambda a, b: 1 / b, lambda a, b: -a / np.square(b)],
    "remainder": [lambda a, b: 1.0, lambda a, b: -np.floor_divide(a, b)],
    "power": [lambda a, b: b * np.power(a, b - 1), lambda a, b: np.power(a, b) * np.log(a)],
    "minimum": [np.less_equal, np.greater],
    "maximum": [np.greater_equal, np.less],
    "hypot": [lambda a, b: np.cos(np.arctan2(b, a)), lambda a, b: np.sin(np.arctan2(b, a))],
    "arctan2": [
        lambda y, x: x / (np.square(x) + np.square(y)),
        lambda y, x: -y / (np.square(x) + np.square(y)),
    ],
}
