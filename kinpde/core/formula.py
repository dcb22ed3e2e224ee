"""Settings that may be a number, a formula, or from Python a function."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self, cast

import numpy as np
from pydantic import PlainValidator

from kinpde.core.code import PREFIX, Code
from kinpde.core.derivatives import Dual, slope_of
from kinpde.core.intervals import Interval, as_interval
from kinpde.core.parser import Evaluate, Parser
from kinpde.errors import refuse, suggest

AXES = ("x", "y", "z")


class Formula(Code):
    """The text as it was written. `names` are the variables that it uses."""

    names: frozenset[str]
    _evaluate: Evaluate

    @classmethod
    def parsed(cls, source: str | Callable[..., Any], variables: Sequence[str]) -> Self:
        """From text, or from a function whose parameters are named after variables."""
        if callable(source):
            source = Code.of(source)
        formula = cls(source)
        if not source.startswith(PREFIX):
            parser = Parser(source, variables)
            formula.names, formula._evaluate = frozenset(parser.names), parser.evaluate
            return formula
        formula.thing = function = getattr(source, "thing", None)
        names = _parameters(function, variables) if function else []
        formula.names = frozenset(names)
        formula._evaluate = lambda values: formula.required()(**{n: values[n] for n in names})
        return formula

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).parsed, (self.thing or str(self), sorted(self.names))


Value = float | Formula


def _parameters(function: Callable[..., Any], variables: Sequence[str]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise ValueError(f"needs parameters that are named from {', '.join(variables)}") from None
    for parameter in parameters:
        by_name = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        if not (by_name and parameter.name in variables) and parameter.default is parameter.empty:
            hint = suggest(parameter.name, variables)
            raise ValueError(f"its parameter {parameter.name!r} names no variable. {hint}")
    return [parameter.name for parameter in parameters if parameter.name in variables]


def _validated(variables: Sequence[str], lowest: float, value: Any) -> Value:
    if isinstance(value, str) or callable(value):
        formula = Formula.parsed(value, variables)
        if formula.names or formula.startswith(PREFIX):
            return formula
        with np.errstate(all="ignore"):
            value = float(formula._evaluate({}))
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("should be a number or a formula")
    if not -1e308 < cast(float, value) < 1e308:
        raise ValueError("should be a finite number")
    if value < lowest:
        raise ValueError(f"should be greater than or equal to {lowest:g}")
    return float(value)


def formula_in(*variables: str, lowest: float = -math.inf) -> PlainValidator:
    """For `Annotated[Any, ...]`: a `Value` in these variables. A constant becomes a number."""
    return PlainValidator(partial(_validated, variables, lowest))


def names_in(*values: Value | None) -> frozenset[str]:
    """The variables that any of these values depends on."""
    return frozenset().union(*(value.names for value in values if isinstance(value, Formula)))


def evaluate(
    key: str,
    value: Value,
    variables: Mapping[str, Any],
    lowest: float = -math.inf,
    where: np.ndarray | None = None,
    along: str = "",
) -> np.ndarray:
    """A setting or its derivative `along` a variable, in the shape that the variables broadcast to.

    A result that is not finite, or is below `lowest`, is refused with the place. Outside the mask
    `where` it becomes 0 instead.
    """
    if not isinstance(value, Formula):
        return np.asarray(0.0 if along else value, float)
    result = np.asarray(_result(value, variables, along))
    if result.dtype.kind not in "fiub":
        raise refuse(key, str(value), f"must give real numbers, not {result.dtype}")
    result = result.astype(float, copy=False)
    if value.thing:
        shape = np.broadcast_shapes(*(np.shape(variables[name]) for name in value.names))
        if result.ndim and result.shape != shape:
            raise refuse(key, str(value), f"gives the shape {result.shape} for points of {shape}")
    if not result.size or max(lowest, -1e308) <= result.min() <= result.max() < math.inf:
        return result
    bad = ~np.isfinite(result) | (result < lowest)
    if where is not None:
        result, bad = np.where(bad, 0.0, result), bad & where
    if bad.any():
        shown = [name for name in variables if name in (*AXES, "t", *value.names)]
        arrays = np.broadcast_arrays(bad, result, *(variables[name] for name in shown))
        _, found, *place = (array.flat[int(arrays[0].argmax())] for array in arrays)
        at = ", ".join(f"{name} = {v:.6g}" for name, v in zip(shown, place, strict=True))
        allowed = "finite" + (f" and at least {lowest:g}" if lowest > -math.inf else "")
        raise refuse(
            key, str(value), f"is {found:.6g} at {at or 'the start'}; it must be {allowed}"
        )
    return result


def _result(formula: Formula, variables: Mapping[str, Any], along: str) -> Any:
    with np.errstate(all="ignore"):
        if along:
            return slope_of(formula._evaluate({**variables, along: Dual(variables[along], 1.0)}))
        return formula._evaluate(variables)


def is_function(value: Value | None) -> bool:
    """Whether a value is a Python function, which may read data that change at any time."""
    return isinstance(value, Formula) and value.startswith(PREFIX)


def changes_in_time(*values: Value | None) -> bool:
    """Whether any of these values must be worked out anew in each step."""
    return "t" in names_in(*values) or any(map(is_function, values))


def bound(value: Value, variables: Mapping[str, Any], along: str = "") -> Interval | None:
    """Bounds on a value, or on its derivative `along` a variable, where variables are intervals.

    A Python function that uses more than NumPy's elementary functions has none.
    """
    if not isinstance(value, Formula):
        return as_interval(0.0 if along else value)
    try:
        return as_interval(_result(value, variables, along))
    except Exception:
        if is_function(value):
            return None
        raise


def codes_in(table: Any, key: str = "") -> Iterator[tuple[str, Code]]:
    """Each formula and Python object in nested tables and lists, with its dotted key."""
    if isinstance(table, Code):
        yield key, table
    elif isinstance(table, dict | list):
        for name, item in table.items() if isinstance(table, dict) else enumerate(table):
            yield from codes_in(item, f"{key}.{name}" if key else str(name))
