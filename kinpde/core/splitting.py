"""The orchestrator: a state, its operators, and the step that joins them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeVar

from kinpde.core.state import Clock, State
from kinpde.errors import NoticeText

Splitting = Literal["lie", "strang"]
# Looks at a run, on all ranks together, and words a notice for each thing that is doubtful.
Check = Callable[[], Iterable[NoticeText]]
# For a time and an intended step, gives the longest step that is accurate. It may be infinite.
StepLimit = Callable[[float, float], float]

_WORTHWHILE_GROWTH = 1.1


class Operator(ABC):
    """One part of an equation. It advances the state in place, by at most `max_dt`."""

    max_dt: float = math.inf

    @abstractmethod
    def advance(self, state: Any, dt: float) -> None:
        """Advance `state` by `dt`."""


T = TypeVar("T", bound=Operator)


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
    checks: list[Check] = field(default_factory=list)
    begin: Callable[[float], object] = lambda time: None  # looks at a new state, at its time
    limits: list[StepLimit] = field(default_factory=list)  # which may shorten a default step
    wrapped: bool = False  # whether a user's operators stand outermost

    @property
    def max_dt(self) -> float:
        """The largest step that every operator allows."""
        return min(self.dt or math.inf, *[operator.max_dt for operator in self.operators], math.inf)

    def operator(self, kind: type[T]) -> T:
        """Its first operator of a class."""
        return next(operator for operator in self.operators if isinstance(operator, kind))

    def join(self, operators: Sequence[Operator]) -> None:
        """Add operators after the first. A lone scheme stays innermost, so its step stays whole."""
        self.wrapped = bool(operators) and self.splitting == "strang" and len(self.operators) == 1
        place = 0 if self.wrapped else 1
        self.operators[place:place] = operators

    def step(self, clock: Clock, target: float) -> None:
        """Take one of the equal steps that lead exactly to `target`."""
        limit = stable = self.max_dt
        for longest in self.limits:
            limit = min(limit, longest(clock.time, min(limit, target - clock.time)))
        # Steps stay equal until much longer ones are allowed, or the last limit has lifted.
        growth = _WORTHWHILE_GROWTH if limit == stable else 2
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
