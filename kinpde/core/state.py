"""What a solver evolves: named fields that can be reported and saved, and the run's clock."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from kinpde.errors import InputError


@dataclass
class Clock:
    """Where a run stands. Together with the state it fixes every later step."""

    time: float = 0.0
    steps: int = 0
    target: float = 0.0  # the output time that the planned steps lead to
    steps_left: int = 0
    dt: float = 0.0
    owed: float = 0.0  # time by which Strang's outermost operator lags


@dataclass
class Variable:
    """An array with named axes. If `split`, each rank holds that block of the leading axes.

    `rows`, if given, works out the values a few rows at a time, and `values` only lends its size.
    """

    axes: tuple[str, ...]
    values: np.ndarray
    split: tuple[slice, ...] = ()
    rows: Callable[[slice], np.ndarray] | None = None

    def read(self, rows: slice = slice(None)) -> np.ndarray:
        """The values, or those on some rows of a `split` variable."""
        if self.rows:
            return self.rows(rows)
        return self.values[rows] if self.values.ndim else self.values


class State(ABC):
    """What a solver evolves, and how it is reported and saved."""

    finished = False  # An operator sets this to end the run early.
    optional: tuple[str, ...] = ()  # entries of the snapshot that may begin anew at any time
    now = 0.0  # the time at which the present operator's interval begins

    @abstractmethod
    def coordinates(self) -> dict[str, np.ndarray]:
        """The values along each axis that `frame` names."""

    @abstractmethod
    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        """The fields and `diagnostics/` of this moment; f or all particles if `detailed`."""

    @abstractmethod
    def snapshot(self) -> dict[str, Variable]:
        """Views of everything that the future depends on."""

    def constants(self) -> dict[str, Variable]:
        """Fields that are stored once, with no axis of time."""
        return {}

    def prepare(self, shapes: Mapping[str, tuple[int, ...]], clock: Clock) -> None:  # noqa: B027
        """Resize or migrate, if need be, before this rank gets a snapshot of these shapes."""

    def adopt(self, old: "State", clock: Clock) -> None:
        """Carry on from a state of the same kind, whose settings differ."""
        saved = old.snapshot()
        self.prepare({name: variable.values.shape for name, variable in saved.items()}, clock)
        for name, variable in self.snapshot().items():
            if name in self.optional and name not in saved:
                continue
            if name not in saved or saved[name].values.shape != variable.values.shape:
                raise InputError(f"this change alters the size of the state ({name})")
            variable.values[...] = saved[name].values

    def density_scales(self) -> tuple[float, float]:
        """The mean and the peak density, roughly. All ranks call this together."""
        return 1.0, 1.0

    def density_bound(self) -> float:
        """The power of 2 above the peak density. It changes seldom, so it can key a cache."""
        peak = self.density_scales()[1]
        return 2.0 ** math.frexp(peak)[1] if 0 < peak < math.inf else 1.0

    def before_step(self, dt: float) -> None:  # noqa: B027
        """Take note that a step is about to begin."""

    def disturb(self) -> None:  # noqa: B027
        """Take note of a start, a new setting or an edit. All ranks call this together."""

    def before_edit(self) -> None:  # noqa: B027
        """Get ready for a user's code to read and write the state. All ranks call this together."""

    def after_edit(self) -> str | None:
        """Take account of what a user's code did, and return `first_unphysical`."""
        return None

    @abstractmethod
    def first_nonfinite(self) -> str | None:
        """Where the state is NaN or infinite, in words."""

    def first_unphysical(self) -> str | None:
        """Where a finite state is impossible, in words. All ranks call this together."""
        return None


def diagnostics(**values: float) -> dict[str, Variable]:
    """Numbers as entries of a frame."""
    return {f"diagnostics/{k}": Variable((), np.array(float(v))) for k, v in values.items()}
