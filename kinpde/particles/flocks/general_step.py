"""Aligning particles under any law.

A step is Strang's splitting T(Δt/2) F(Δt) T(Δt/2). T turns the agents where they stand, and F is
the straight flight with its reflections. The second T acts on the reflected heading, at the new
place. Each part keeps isotropic headings with density 1/speed steady, F to second order.

The crowd (Ω, density and flux) is measured once, at the start of the step, and then held.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.lanes import WIDTH, padded
from kinpde.compute.memory import aligned_zeros
from kinpde.core.splitting import Operator
from kinpde.core.variables import AXES
from kinpde.particles.box import OPEN, Box
from kinpde.particles.flocks.aligning import AligningFlock
from kinpde.particles.flocks.general_kernels import (
    LawValues,
    Step,
    follow_on_circle,
    follow_on_sphere,
)

DEFAULT_STEP = 0.1  # of the time in which headings change
_RUNAWAY = 1e6  # A speed that has grown by this factor counts as infinite.
_BLOCK = 16384  # particles whose formulas stay in the cache


class _Scales(NamedTuple):
    """The root mean squares of the rate and of σ over the agents, and their top speed."""

    rate: float
    sigma: float
    speed: float


class GeneralStep(Operator):
    """The default step follows the rates and the speed. A `given` one yields only to the speed.

    The crowds that are `entering`, as functions of time, count as well.
    """

    def __init__(
        self,
        state: AligningFlock,
        epsilon: float,
        given: float | None,
        entering: Sequence[Callable[[float], dict[str, Any]]] = (),
    ) -> None:
        law = state.law
        self._state = state
        self._epsilon = epsilon
        self._given = given
        self._entering = entering
        self._reach = min(state.domain.sides, default=math.inf) / 10
        if state.radius:
            self._reach = state.radius
        self._values = LawValues(*np.empty((3, 0)))
        self._scales = _Scales(0.0, 0.0, 0.0)
        self._kernel = follow_on_circle if state.dimensions == 2 else follow_on_sphere
        self._varying = [key for key, each in law.coefficients.items() if each.names & set(AXES)]

    def _step_for(self, turning: float, fastest: float) -> float:
        turn = DEFAULT_STEP * self._epsilon / (turning or 1.0)
        return min(turn, self._reach / (2 * fastest or 1e-300))

    @property
    def default(self) -> float:
        """The step that it takes if none is given."""
        pace = self._state.pace
        least = 1.0 if self._state.law.names else 0.0  # A formula's rate may grow from nothing.
        return self._step_for(max(pace["turning"], least), pace["fastest"])

    @property
    def max_dt(self) -> float:  # type: ignore[override]
        if not self._given:
            return self.default
        pace = self._state.pace
        distance = max(self._given * pace["first_fastest"], self._reach / 2)
        return min(self._given, distance / (pace["fastest"] or 1e-300))

    @property
    def needed(self) -> float:
        """The same without margins, so that it does not depend on how a coefficient is spelled."""
        scales = self._scales
        return self._step_for(self._turning(scales, 1), scales.speed) if scales.speed else math.inf

    def _turning(self, scales: _Scales, angles: int) -> float:
        """The rate at which a heading changes, if noise acts on so many angles."""
        law = self._state.law
        noise = 0.4 * law.fold**2 * angles * scales.sigma
        return max(law.fold * scales.rate, noise, law.tumble, 0.4 * abs(law.spin))

    def measure(self, time: float) -> None:
        """Work out each particle's rate, σ and speed, and from them the pace."""
        state = self._state
        state.measure()
        if len(self._values.rate) != state.planes.shape[1]:
            self._values = LawValues(*aligned_zeros(3, state.planes.shape[1]))
        self._evaluate(LawValues._fields, state.planes, time)
        if state.law.names or not any(self._scales):
            self._scales = self._measure_scales(time)
        self._set_pace(self._scales)

    def _evaluate(self, keys: Sequence[str], places: np.ndarray, time: float) -> None:
        """Fill in some of the law's values at `places` (axis, particle)."""
        state = self._state
        for first in range(0, state.count, _BLOCK):
            rows = slice(first, min(first + _BLOCK, state.count))
            variables = state.variables(places, rows, time)
            for key in keys:
                getattr(self._values, key)[rows] = state.value(
                    state.law.coefficients[key], variables
                )

    def _measure_scales(self, time: float) -> _Scales:
        """They are the same on all ranks, which must take equal steps."""
        state = self._state
        law = state.law
        count = state.ranks.sum(state.count)
        found = []
        for key, coefficient in law.coefficients.items():
            values = getattr(self._values, key)[: state.count]
            if coefficient.constant is not None:
                size = coefficient.constant
            elif key == "speed":
                size = max(state.ranks.gather(values.max(initial=0.0)))
            else:
                squares = state.ranks.sum(np.einsum("i,i", values, values))
                size = math.sqrt(squares / max(1, count))
            found.append(size)
        for crowd in (beyond(time) for beyond in self._entering):
            occupied = crowd["density"] > 0
            largest = [each.at(crowd, occupied).max() for each in law.coefficients.values()]
            found = np.maximum(found, largest).tolist()
        return _Scales(*found)

    def _set_pace(self, scales: _Scales) -> None:
        state = self._state
        pace = state.pace
        if scales.speed > _RUNAWAY * max(1.0, pace["first_fastest"]) and pace["time"]:
            column = self._values.speed[: state.count or 1].argmax()
            reason = (
                f"has grown to {scales.speed:.3g} at {state.planes[: state.domain.ndim, column]}"
            )
            raise state.law.speed.refusal(reason)
        turning = self._turning(scales, state.dimensions - 1)
        for name, value in (("turning", turning), ("fastest", scales.speed)):
            if not 0.8 * pace[name] < value <= pace[name]:  # Steps stay equal while they can.
                pace[name] = value * (1.05 if state.law.names else 1.0)
        if not pace["time"]:
            pace["first_fastest"] = pace["fastest"]

    def advance(self, state: AligningFlock, dt: float) -> None:
        time = state.now + dt / 2
        self.measure(time)
        step = self._step(dt)
        if state.has_open_sides:
            self._turn_newcomers()
        if self._varying or state.tracer or state.sides.sends_back:
            self._advance_in_stages(step, time, state.now + dt)
        else:
            whole = step._replace(first_half=True, flies=True, second_half=True)
            self._run(whole, state.planes, state.box)
        state.newcomers["first"] = state.stored_rows
        state.newcomers["owed"] = dt / 2
        state.pace["time"] = state.now + dt

    def _step(self, dt: float) -> Step:
        law = self._state.law
        h = dt / self._epsilon
        spin = law.spin * h / 2
        return Step(
            flight=dt * (math.sin(spin) / spin if spin else 1.0),  # the chord of the spin's arc
            h=h,
            tumbles=-math.expm1(-law.tumble * h / 2),
            spin=spin,
            fold=law.fold,
            aligns=bool(law.rate),
            key=self._state.streams.key(),
        )

    def _run(self, step: Step, planes: np.ndarray, box: Box) -> None:
        state = self._state
        groups = padded(state.count) // WIDTH
        nanoseconds = 7.0 * (step.first_half + step.second_half) + 2.0 * step.flies
        arguments = planes, state.sums, self._values, box, step
        threads.share(self._kernel, groups, nanoseconds * state.count, *arguments)

    def _advance_in_stages(self, step: Step, time: float, end: float) -> None:
        """Formulas, tracers and open sides have their turn between the kernel's stages."""
        state = self._state
        first = step._replace(first_half=True)
        if "speed" in self._varying:
            self._run(first, state.planes, state.box)
            self._evaluate(["speed"], self._midpoints(step), time)
            first = step
        with state.flight() as box:
            self._run(first._replace(flies=True), state.planes, box)
        state.meet_open_sides(end, [state.sums, *self._values, *state.crowd])
        if turning := [key for key in self._varying if key != "speed"]:
            self._evaluate(turning, state.planes, time)
        self._run(step._replace(second_half=True), state.planes, state.box)

    def _midpoints(self, step: Step) -> np.ndarray:
        """Where half of the flight leads. A formula need not hold beyond a wall or a side."""
        state = self._state
        trial = state.spare_planes()
        with state.flight(trial) as box:
            self._run(step._replace(flight=step.flight / 2, flies=True), trial, box)
        for axis in np.flatnonzero(state.box.kinds == OPEN).tolist():
            trial[axis].clip(state.domain.lower[axis], state.domain.upper[axis], out=trial[axis])
        return trial

    def _turn_newcomers(self) -> None:
        """Those that entered during the last flight get its second half of the turning now.

        Only now are their neighbours known.
        """
        state = self._state
        if not state.newcomers["owed"]:
            return
        step = self._step(2 * state.newcomers["owed"])._replace(first_half=True)
        rows = np.flatnonzero(state.planes[-1, : state.count] >= state.newcomers["first"])
        columns = np.resize(rows, padded(len(rows)))
        planes = state.planes.take(columns, axis=1)
        sums = state.sums.take(columns, axis=1)
        values = LawValues(*(each[columns] for each in self._values))
        self._kernel(0, len(columns) // WIDTH, planes, sums, values, state.box, step)
        state.planes[:, rows] = planes[:, : len(rows)]
