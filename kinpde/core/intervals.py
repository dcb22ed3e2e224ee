"""Interval arithmetic: bounds on a formula over whole ranges of its variables.

Samples can miss a brief pulse or a thin stripe, but bounds cannot. An `Interval` passes through
NumPy's functions as an array does, so a formula needs no second translation. The bounds may be
wider than the true range where a variable occurs twice. They are NaN where the formula is nowhere
defined. See Moore, Kearfott and Cloud, "Introduction to interval analysis".
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike


class Interval(NDArrayOperatorsMixin):
    """Arrays `low` and `high` of one shape. A condition lies between 0 and 1."""

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low = np.asarray(low, float)
        self.high = np.asarray(high, float)

    @property
    def middle(self) -> np.ndarray:
        """The points half way between the bounds."""
        return (self.low + self.high) / 2

    def __getitem__(self, index: Any) -> "Interval":
        return Interval(self.low[index], self.high[index])

    def broadcast_to(self, shape: tuple[int, ...]) -> "Interval":
        """The same bounds, repeated to fill a shape."""
        return Interval(np.broadcast_to(self.low, shape), np.broadcast_to(self.high, shape))

    def __bool__(self) -> bool:
        raise TypeError("an interval is neither true nor false")

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise TypeError("an interval is not an array")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        return _apply(ufunc, operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if options:
            return NotImplemented
        return _apply(function, operands)


def as_interval(value: Any) -> Interval:
    """Numbers are intervals of no width."""
    return value if isinstance(value, Interval) else Interval(value, value)


def _apply(function: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
    known = all(isinstance(x, Interval | np.ndarray | np.generic | int | float) for x in operands)
    if not known or function.__name__ not in _RULES:
        return NotImplemented
    rule = _RULES[function.__name__]
    intervals = [as_interval(operand) for operand in operands]
    if rule is _rising:
        return _rising(function, *intervals)
    return rule(*intervals)


def _rising(function: Callable[..., Any], *operands: Interval) -> Interval:
    """For a function that never falls in any of its arguments."""
    lows = [operand.low for operand in operands]
    highs = [operand.high for operand in operands]
    return Interval(function(*lows), function(*highs))


def _within(x: Interval, lowest: float, highest: float = math.inf) -> Interval:
    """The part of x on which a function is defined."""
    outside = (x.high < lowest) | (x.low > highest)
    low = np.where(outside, np.nan, np.maximum(x.low, lowest))
    high = np.where(outside, np.nan, np.minimum(x.high, highest))
    return Interval(low, high)


def _rising_within(function: np.ufunc, lowest: float, highest: float, x: Interval) -> Interval:
    return _rising(function, _within(x, lowest, highest))


def _hull(*values: np.ndarray) -> Interval:
    stacked = np.array(np.broadcast_arrays(*values))
    return Interval(stacked.min(axis=0), stacked.max(axis=0))


def _unless(condition: np.ndarray, exception: Interval, usual: Interval) -> Interval:
    low = np.where(condition, exception.low, usual.low)
    high = np.where(condition, exception.high, usual.high)
    return Interval(low, high)


def _negative(x: Interval) -> Interval:
    return Interval(-x.high, -x.low)


def _multiply(a: Interval, b: Interval) -> Interval:
    """A factor of exactly 0 wins over an unbounded one."""
    products = []
    for first in (a.low, a.high):
        for second in (b.low, b.high):
            products.append(np.where((first == 0) | (second == 0), 0.0, first * second))
    return _hull(*products)


def _reciprocal(x: Interval) -> Interval:
    low = np.where((x.low < 0) & (x.high >= 0), -np.inf, 1 / np.where(x.high == 0, 0.0, x.high))
    high = np.where((x.low <= 0) & (x.high > 0), np.inf, 1 / np.where(x.low == 0, 0.0, x.low))
    return Interval(low, high)


def _divide(a: Interval, b: Interval) -> Interval:
    """True quotients where they exist, so that floor(t/3) jumps exactly where its values do."""
    quotients = _hull(a.low / b.low, a.low / b.high, a.high / b.low, a.high / b.high)
    regular = (b.low * b.high > 0) & ~np.isnan(quotients.low)
    if regular.all():
        return quotients
    return _unless(regular, quotients, _multiply(a, _reciprocal(b)))


def _absolute(x: Interval) -> Interval:
    nearest = np.maximum(0.0, np.maximum(x.low, -x.high))
    return Interval(nearest, np.maximum(-x.low, x.high))


def _power(base: Interval, exponent: Interval) -> Interval:
    """A negative base needs a whole exponent."""
    whole = (exponent.low == exponent.high) & (exponent.low % 1 == 0)
    even = whole & (exponent.low % 2 == 0)
    passes_whole = ~whole & (base.low < 0) & _holds(exponent, 0.0, 1.0)
    base = _unless(even, _absolute(base), _unless(whole, base, _within(base, 0.0)))
    # Adding 0 turns −0 into 0, whose negative powers are +∞.
    corners = [b**e for b in (base.low + 0.0, base.high) for e in (exponent.low, exponent.high)]
    has_pole = (exponent.low < 0) & (base.low < 0) & (base.high >= 0)
    return _unless(has_pole | passes_whole, Interval(-np.inf, np.inf), _hull(*corners))


def _holds(x: Interval, phase: float, period: float) -> np.ndarray:
    """Whether x holds the phase, give or take whole periods."""
    return np.floor((x.high - phase) / period) >= np.ceil((x.low - phase) / period)


def _wave(function: np.ufunc, crest: float, x: Interval) -> Interval:
    ends = _hull(function(x.low), function(x.high))
    low = np.where(_holds(x, crest + math.pi, math.tau), -1.0, ends.low)
    high = np.where(_holds(x, crest, math.tau), 1.0, ends.high)
    return Interval(low, high)


def _tan(x: Interval) -> Interval:
    has_pole = _holds(x, math.pi / 2, math.pi)
    return _unless(has_pole, Interval(-np.inf, np.inf), _rising(np.tan, x))


def _arctan2(y: Interval, x: Interval) -> Interval:
    corners = [np.arctan2(b, a) for b in (y.low, y.high) for a in (x.low, x.high)]
    on_the_cut = (x.low < 0) & (y.low < 0) & (y.high >= 0)
    return _unless(on_the_cut, Interval(-math.pi, math.pi), _hull(*corners))


def _floor_divide(a: Interval, b: Interval) -> Interval:
    """0.3 // 0.1 is 2 but floor(0.3/0.1) may be 3, so the corners are worked out themselves."""
    corners = [
        np.floor_divide(top, bottom) for top in (a.low, a.high) for bottom in (b.low, b.high)
    ]
    return _unless(b.low * b.high > 0, _hull(*corners), Interval(-np.inf, np.inf))


def _remainder(a: Interval, b: Interval) -> Interval:
    turns = _floor_divide(a, b)
    corners = [np.mod(top, bottom) for top in (a.low, a.high) for bottom in (b.low, b.high)]
    wrapped = Interval(np.minimum(b.low, 0.0), np.maximum(b.high, 0.0))
    return _unless(turns.low == turns.high, _hull(*corners), wrapped)


def _less(test: np.ufunc, a: Interval, b: Interval) -> Interval:
    return Interval(test(a.high, b.low), test(a.low, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    always = (a.low == b.high) & (a.high == b.low)
    sometimes = (a.low <= b.high) & (b.low <= a.high)
    return Interval(always, sometimes)


def _is_false(x: Interval) -> Interval:
    return _equal(x, Interval(0.0, 0.0))


def _is_true(x: Interval) -> Interval:
    return _is_false(_is_false(x))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    """A branch that is nowhere defined cannot be the one that is taken."""
    truth = _is_true(condition)
    either = Interval(np.fmin(a.low, b.low), np.fmax(a.high, b.high))
    return _unless(truth.low > 0, a, _unless(truth.high > 0, either, b))


def _heaviside(x: Interval, at_zero: Interval) -> Interval:
    positive = _less(np.less, Interval(0.0, 0.0), x)
    return _where(_is_false(x), at_zero, positive)


_RISING = "add positive arctan sinh tanh arcsinh exp expm1 cbrt erf sign floor ceil round rint"
_RULES: dict[str, Callable[..., Interval]] = {
    **dict.fromkeys([*_RISING.split(), "minimum", "maximum", "clip"], _rising),
    "sqrt": partial(_rising_within, np.sqrt, 0, math.inf),
    "log": partial(_rising_within, np.log, 0, math.inf),
    "log2": partial(_rising_within, np.log2, 0, math.inf),
    "log10": partial(_rising_within, np.log10, 0, math.inf),
    "log1p": partial(_rising_within, np.log1p, -1, math.inf),
    "arcsin": partial(_rising_within, np.arcsin, -1, 1),
    "arctanh": partial(_rising_within, np.arctanh, -1, 1),
    "arccosh": partial(_rising_within, np.arccosh, 1, math.inf),
    "arccos": lambda x: math.pi / 2 - np.arcsin(x),
    "negative": _negative,
    "subtract": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "multiply": _multiply,
    "divide": _divide,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "power": _power,
    "absolute": _absolute,
    "square": lambda x: _rising(np.square, _absolute(x)),
    "cosh": lambda x: _rising(np.cosh, _absolute(x)),
    "hypot": lambda a, b: _rising(np.hypot, _absolute(a), _absolute(b)),
    "sin": partial(_wave, np.sin, math.pi / 2),
    "cos": partial(_wave, np.cos, 0.0),
    "tan": _tan,
    "arctan2": _arctan2,
    "less": partial(_less, np.less),
    "less_equal": partial(_less, np.less_equal),
    "greater": lambda a, b: _less(np.less, b, a),
    "greater_equal": lambda a, b: _less(np.less_equal, b, a),
    "equal": _equal,
    "not_equal": lambda a, b: _is_false(_equal(a, b)),
    "logical_not": _is_false,
    "logical_and": lambda a, b: _rising(np.minimum, _is_true(a), _is_true(b)),
    "logical_or": lambda a, b: _rising(np.maximum, _is_true(a), _is_true(b)),
    "where": _where,
    "heaviside": _heaviside,
}
# A Python function joins its conditions with ~, & and |.
_RULES["invert"] = _RULES["logical_not"]
_RULES["bitwise_and"] = _RULES["logical_and"]
_RULES["bitwise_or"] = _RULES["logical_or"]
