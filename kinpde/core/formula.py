"""Settings that may be a number, a formula, or from Python a function."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Self, cast

import numpy as np
from pydantic import PlainValidator

from kinpde.core.code import PREFIX, Code
from kinpde.core.parser import Evaluate, Parser
from kinpde.errors import suggest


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


def codes_in(table: Any, key: str = "") -> Iterator[tuple[str, Code]]:
    """Each formula and Python object in nested tables and lists, with its dotted key."""
    if isinstance(table, Code):
        yield key, table
    elif isinstance(table, dict | list):
        for name, item in table.items() if isinstance(table, dict) else enumerate(table):
            yield from codes_in(item, f"{key}.{name}" if key else str(name))
