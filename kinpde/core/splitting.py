"""The orchestrator: a state, its operators, and the step that joins them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

from kinpde.errors import InputError

Splitting = Literal["lie", "strang"]
# Looks at a run, on all ranks together, and words a notice for each thing that is doubtful.
Doubt = Callable[[], Iterable[str]]
# For a time and an intended step, gives the longest step that is accurate. It may be infinite.
StepLimit = Callable[[float, float], float]

_WORTHWHILE_GROWTH = 1.1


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

    def prepare(self, shapes: Mapping[str, tuple[int, ...]], clock: "Clock") -> None:  # noqa: B027
        """Resize or migrate, if need be, before this rank gets a snapshot of these shapes."""

    def adopt(self, old: "State", clock: "Clock") -> None:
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


class Operator(ABC):
    """One part of an equation. It advances the state in place, by at most `max_dt`."""

    max_dt: float = math.inf

    @abstractmethod
    def advance(self, state: Any, dt: float) -> None:
        """Advance `state` by `dt`."""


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
class Solver:
    """A state and the operators that move it.

    Lie splitting applies A, B, C in turn. Strang splitting applies A/2, B/2, C, B/2, A/2, and
    joins the halves of A that meet between two output times.
    """

    state: State
    operators: list[Operator]
    splitting: Splitting = "lie"
    dt: float | None = None  # a chosen step, below the operators' limits
    doubts: list[Doubt] = field(default_factory=list)
    begin: Callable[[float], None] = lambda time: None  # looks at a new state, at its time
    limits: list[StepLimit] = field(default_factory=list)  # which may shorten a default step
    wrapped: bool = False  # whether a user's operators stand outermost

    @property
    def max_dt(self) -> float:
        """The largest step that every operator allows."""
        return min([self.dt or math.inf, *(operator.max_dt for operator in self.operators)])

    def join(self, operators: Sequence[Operator]) -> None:
        """Add operators after the first. A lone scheme stays innermost, so its step stays whole."""
        self.wrapped = bool(operators) and self.splitting == "strang" and len(self.operators) == 1
        place = 0 if self.wrapped else 1
        self.operators[place:place] = operators

    def step(self, clock: Clock, target: float) -> None:
        """Take one of the equal steps that lead exactly to `target`."""
        limit = self.max_dt
        for longest in self.limits:
            limit = min(limit, longest(clock.time, min(limit, target - clock.time)))
        # Steps stay equal until much longer ones are allowed, or the last limit has lifted.
        growth = _WORTHWHILE_GROWTH if limit == self.max_dt else 2
        recovered = bool(self.limits) and limit > growth * clock.dt
        limit *= 1 + 1e-9  # Round-off in the times must not add a step.
        needed = max(1, math.ceil((target - clock.time) / limit))
        recovered = recovered and needed < clock.steps_left
        if clock.target != target or clock.steps_left == 0 or clock.dt > limit or recovered:
            clock.target = target
            clock.steps_left = needed
            clock.dt = (target - clock.time) / clock.steps_left
        clock.steps_left -= 1
        self.state.before_step(clock.dt)
        for operator, delay, dt in self._sequence(clock):
            self.state.now = clock.time + delay
            operator.advance(self.state, dt)
        clock.steps += 1
        clock.time = target - clock.steps_left * clock.dt

    def settle(self, clock: Clock) -> None:
        """Give the outermost operator the time that it is owed, as at an output time."""
        if clock.owed:
            self.state.now = clock.time - clock.owed
            self.operators[0].advance(self.state, clock.owed)
            clock.owed = 0.0

    def _sequence(self, clock: Clock) -> list[tuple[Operator, float, float]]:
        """Each operator, when its interval begins from the start of the step, and its length."""
        if self.splitting == "lie" or len(self.operators) < 2:
            return [(operator, 0.0, clock.dt) for operator in self.operators]
        outer, *middle, inner = self.operators
        half = clock.dt / 2
        sequence = [
            (outer, -clock.owed, clock.owed + half),
            *((operator, 0.0, half) for operator in middle),
            (inner, 0.0, clock.dt),
            *((operator, half, half) for operator in middle[::-1]),
        ]
        clock.owed = half if clock.steps_left else 0.0
        return sequence if clock.steps_left else [*sequence, (outer, half, half)]


class Observer(Protocol):
    """Sees a run go by, and may stop it by raising."""

    def after_step(self, state: State, clock: Clock) -> None:
        """Called after each step that does not end at an output time."""

    def at_frame(self, state: State, clock: Clock, last: bool) -> None:
        """Called at each output time, and where the state says that it is finished."""
