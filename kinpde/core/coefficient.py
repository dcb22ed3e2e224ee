"""A number, a formula or a function of named variables. Nothing else evaluates a formula."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kinpde.core.code import PREFIX
from kinpde.core.derivatives import Dual, slope_of
from kinpde.core.formula import Formula, Value
from kinpde.core.intervals import Interval, as_interval
from kinpde.core.variables import PLACE_AND_TIME, Variables
from kinpde.errors import InputError, refuse

_NOWHERE = np.zeros((), bool)


@dataclass(frozen=True)
class Coefficient:
    """The `value` of a case's dotted `key`, which must be finite and at least `lowest`.

    It is false if it is the number 0.
    """

    key: str
    value: Value
    lowest: float = -math.inf

    def __bool__(self) -> bool:
        return self.value != 0

    @cached_property
    def names(self) -> frozenset[str]:
        """The variables that it depends on."""
        return self.value.names if isinstance(self.value, Formula) else frozenset()

    @cached_property
    def constant(self) -> float | None:
        """The number, if it is one."""
        return None if isinstance(self.value, Formula) else self.value

    @property
    def is_function(self) -> bool:
        """Whether it is a Python function, which may read data that change at any time."""
        return isinstance(self.value, Formula) and self.value.startswith(PREFIX)

    @property
    def changes(self) -> bool:
        """Whether it must be worked out anew in each step."""
        return "t" in self.names or self.is_function

    def refusal(self, reason: str) -> InputError:
        """The error that names this key and its value."""
        return refuse(self.key, str(self.value) if self.constant is None else self.value, reason)

    def at(
        self, variables: Variables, where: np.ndarray | None = None, along: str = ""
    ) -> np.ndarray:
        """Its values, or its derivative `along` a variable, as the variables broadcast.

        A result out of range is refused with the place. Outside the mask `where` it becomes 0.
        """
        if self.constant is not None:
            return np.asarray(0.0 if along else self.constant, float)
        result = np.asarray(self._evaluate(variables, along))
        if result.dtype.kind not in "fiub":
            raise self.refusal(f"must give real numbers, not {result.dtype}")
        result = result.astype(float, copy=False)
        if self.is_function:
            shape = np.broadcast_shapes(*(np.shape(variables[name]) for name in self.names))
            if result.ndim and result.shape != shape:
                raise self.refusal(f"gives the shape {result.shape} for points of {shape}")
        if not result.size or max(self.lowest, -1e308) <= result.min() <= result.max() < math.inf:
            return result
        bad = self._is_out_of_range(result)
        needed = bad if where is None else bad & where
        if needed.any():
            raise self._out_of_range(result, needed, variables)
        return np.where(bad, 0.0, result)

    def where_defined(self, variables: Variables, along: str = "") -> np.ndarray:
        """The same for trial values, at which it need not hold. It is 0 where it does not."""
        return self.at(variables, _NOWHERE, along)

    def is_undefined(self, variables: Variables) -> np.ndarray:
        """Where it is out of its range."""
        return self._is_out_of_range(np.asarray(self._evaluate(variables)))

    def with_slope(
        self, along: str, variables: Variables, where: np.ndarray = _NOWHERE
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its values, and its derivative in `density` or `flux` by a forward difference."""
        values = self.at(variables, where)
        if along not in self.names:
            return values, np.zeros(())
        step = 1e-8 * variables["density"] + 1e-300
        moved = self.where_defined({**variables, along: variables[along] + step})
        return values, (moved - values) / step

    def bounds(self, variables: Variables, along: str = "") -> Interval | None:
        """Bounds on it, or on its derivative `along` a variable, where variables are intervals.

        A Python function that uses more than NumPy's elementary functions has none.
        """
        try:
            return as_interval(self._evaluate(variables, along))
        except Exception:
            if self.is_function:
                return None
            raise

    def _evaluate(self, variables: Variables, along: str = "") -> object:
        if not isinstance(self.value, Formula):
            return 0.0 if along else self.value
        with np.errstate(all="ignore"):
            if not along:
                return self.value._evaluate(variables)
            return slope_of(self.value._evaluate({**variables, along: Dual(variables[along], 1.0)}))

    def _is_out_of_range(self, result: np.ndarray) -> np.ndarray:
        return ~np.isfinite(result) | (result < self.lowest)

    def _out_of_range(
        self, result: np.ndarray, bad: np.ndarray, variables: Variables
    ) -> InputError:
        shown = [name for name in variables if name in (*PLACE_AND_TIME, *self.names)]
        arrays = np.broadcast_arrays(bad, result, *(variables[name] for name in shown))
        _, found, *place = (array.flat[int(arrays[0].argmax())] for array in arrays)
        at = ", ".join(f"{name} = {v:.6g}" for name, v in zip(shown, place, strict=True))
        allowed = f"finite and at least {self.lowest:g}" if self.lowest > -math.inf else "finite"
        return self.refusal(f"is {found:.6g} at {at or 'the start'}; it must be {allowed}")


def names_in(*coefficients: Coefficient) -> frozenset[str]:
    """The variables that any of these depends on."""
    return frozenset().union(*(coefficient.names for coefficient in coefficients))
