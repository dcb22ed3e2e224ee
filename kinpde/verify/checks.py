"""What a check is, and the list of them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module

import numpy as np

_MODULES = (
    "kinetic",
    "fourier",
    "macro",
    "robustness",
    "alignment",
    "flocks",
    "laws",
    "walls",
    "sphere",
    "curvature",
    "swarms",
    "forces",
    "sampling",
    "topological",
    "discrete",
    "sensitivity",
    "pairwise",
)
# Statistical checks allow this many standard errors; a sound solver fails one in 16,000.
SIGMAS = 4


@dataclass(frozen=True)
class Measurement:
    """A number, what it should be, and how far from that it may be. NaN never passes."""

    what: str
    measured: float
    expected: float
    tolerance: float

    @property
    def passed(self) -> bool:
        """Whether the number is within tolerance."""
        return bool(abs(self.measured - self.expected) <= self.tolerance)


@dataclass(frozen=True)
class Study(Measurement):
    """An order of convergence, with the errors that it was fitted to."""

    variable: str = ""
    sizes: Sequence[float] = ()
    errors: Sequence[float] = ()


def small(what: str, measured: complex | np.ndarray, tolerance: float) -> Measurement:
    """An error, or the largest of several, that should vanish."""
    return Measurement(what, float(np.max(np.abs(measured))), 0.0, tolerance)


def order(
    what: str,
    variable: str,
    sizes: Sequence[float],
    errors: Sequence[float],
    expected: float,
    tolerance: float,
) -> Study:
    """The slope of log error against log size."""
    finite = all(0 < error < math.inf for error in errors)
    slope = np.polyfit(np.log(sizes), np.log(errors), 1)[0] if finite else math.nan
    return Study(f"order: {what}", float(slope), expected, tolerance, variable, sizes, errors)


@dataclass(frozen=True)
class Check:
    """A named function that yields measurements. A `full` one is a convergence study."""

    name: str
    measure: Callable[[], Iterator[Measurement]]
    full: bool


_checks: list[Check] = []


def check(measure: Callable[[], Iterator[Measurement]], full: bool = False) -> Check:
    """Register a check of the quick suite."""
    _checks.append(Check(f"{measure.__module__.split('.')[-1]}.{measure.__name__}", measure, full))
    return _checks[-1]


def study(measure: Callable[[], Iterator[Measurement]]) -> Check:
    """Register a check that only the full suite runs."""
    return check(measure, full=True)


def all_checks() -> list[Check]:
    """Every check, solver by solver."""
    for module in _MODULES:
        import_module(f"kinpde.verify.{module}")
    return sorted(_checks, key=lambda found: _MODULES.index(found.name.split(".")[0]))
