"""How fast agents fly during one transport."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kinpde.core.variables import CROWD
from kinpde.grid.kinetic.arrays import DENSITY, ORDER
from kinpde.grid.kinetic.state import KineticState
from kinpde.grid.transport.operator import Transport
from kinpde.models.equilibria import equilibrium_crowd

# A speed that has grown by this factor counts as infinite.
_RUNAWAY = 1e6
# Spin may shorten the step by up to this factor, so as to turn by no more than so much in it.
_MOST_SHORTENING = 8
_LARGEST_TURN = 0.2


class Plan(NamedTuple):
    """The `speed` in each cell or in all, and so many `pieces` of a flight of this `length`."""

    speed: np.ndarray | float
    length: float
    pieces: int
    retained: float  # as `Transport.retained` means it


class _Reservoir(NamedTuple):
    """For each face of an inflow: the speed beyond it, and whether any agents are there."""

    speed: np.ndarray
    occupied: np.ndarray


class Flight:
    """Transport at the speed of the step's middle. The crowd there is extrapolated in time.

    An agent that spins covers the chord of its arc. No step is longer than at the speed `least`.
    """

    def __init__(
        self, state: KineticState, order: int, cfl: float, epsilon: float, least: float
    ) -> None:
        self._state = state
        self._speed = state.law.speed
        self._least = least
        self._spin = state.law.spin / epsilon if state.law.spin else 0.0
        self._varies = bool(self._speed.names - {"t"})
        self.transport = Transport(state, order, cfl, self._varies)
        self._limit = self.transport.max_dt / cfl  # the longest stable flight at unit speed
        self._reservoirs: list[_Reservoir] = []
        self._is_fed = any(side.feeds for _, _, side in state.domain.each_side())
        if self._varies:
            # Even about a user's side, so that one which reflects f also reflects its flux
            self._speeds = state.field.companion(unruled="mirror")
            for n, side in enumerate(state.inflows):
                self._speeds.beyond[side.axis].append(partial(self._impose, n))

    @property
    def max_dt(self) -> float:
        """It shrinks as the speed grows."""
        step = self.transport.max_dt / max(self._state.pace["fastest"], self._least, 1e-300)
        if self._spin and self._least:
            return min(step, max(step / _MOST_SHORTENING, _LARGEST_TURN / abs(self._spin)))
        return step

    def begin(self, crowd: dict[str, Any], time: float) -> None:
        """Take the pace from the crowd of a new state."""
        pace = self._state.pace
        pace["fastest"] = pace["first_fastest"] = self._speeds_in(crowd, time)[1]

    def _impose(self, n: int) -> None:
        self._state.inflows[n].impose(self._speeds, *self._reservoirs[n])

    def _reservoir(self, crowd: dict[str, Any]) -> _Reservoir:
        if "flux" in self._speed.names:
            crowd = equilibrium_crowd(self._state.law, crowd)[1]
        occupied = crowd["density"] > 0
        return _Reservoir(self._speed.at(crowd, occupied) * occupied, occupied)

    def _speeds_in(self, crowd: dict[str, Any], time: float) -> tuple[np.ndarray, float]:
        """The speed in each cell, and a bound on that of waves. It also looks at the inflows."""
        state = self._state
        self._reservoirs = [self._reservoir(side.crowd(time)) for side in state.inflows]
        where = state.arrays.inside & (crowd["density"] > 1e-200)
        speed = fastest = self._speed.at(crowd, where)
        is_local = not (state.collision and state.collision.nonlocal_frames)
        for name in sorted(self._speed.names & CROWD) if is_local else ():
            change = np.abs(self._speed.with_slope(name, crowd, where)[1] * crowd[name])
            fastest = fastest + 2 * np.minimum(change, 10 * speed.max())
        if self._is_fed:  # Agents are about to enter the empty cells too.
            where = np.broadcast_to(state.arrays.inside, where.shape)
        own = np.broadcast_to(fastest, where.shape).max(where=where, initial=0.0)
        own = max([own, *(reservoir.speed.max() for reservoir in self._reservoirs)])
        return speed, max(state.field.ranks.gather(float(own)))

    def _middle_crowd(self, dt: float) -> dict[str, Any]:
        state = self._state
        planes = state.field.inner(state.arrays.moments.data)
        order = planes[ORDER] if "flux" in self._speed.names else None
        crowd = state.crowd(planes[DENSITY], order, state.now + dt / 2)
        last_step = state.pace["last_step"]
        reach = min(1.0, dt / (2 * last_step)) if last_step else 0.0
        for n, name in enumerate(sorted(CROWD) if state.past.size else ()):
            now = crowd[name]
            crowd[name] = now + np.clip(reach * (now - state.past[..., n]), -now / 2, now / 2)
            state.past[..., n] = now
        return crowd

    def _follow_formula(self, dt: float) -> tuple[np.ndarray, float]:
        """The speeds of this step. Steps stay equal while the fastest of them changes little."""
        state = self._state
        pace = state.pace
        speed, fastest = self._speeds_in(self._middle_crowd(dt), state.now + dt / 2)
        if fastest > _RUNAWAY * max(1.0, pace["first_fastest"]):
            cell = state.field.describe(int(np.broadcast_to(speed, state.field.cells).argmax()))
            raise self._speed.refusal(f"has grown to {fastest:.3g} in {cell}")
        if not 0.8 * pace["fastest"] < fastest <= pace["fastest"] * (1 + 1e-12):
            pace["fastest"] = 1.05 * fastest
        pace["last_step"] = dt
        pace["steps"] += 1
        return speed, fastest

    def plan(self, dt: float) -> Plan:
        """Call this right after the collision, whose moments give the crowd."""
        constant = self._speed.constant
        speed, fastest = self._follow_formula(dt) if constant is None else (constant, constant)
        flown = dt * float(np.sinc(self._spin * dt / (2 * math.pi))) if self._spin else dt
        pieces = max(1, math.ceil(fastest * abs(flown) / self._limit - 1e-9))
        retained = self.transport.retained(fastest * flown) if pieces == 1 else 0.0
        return Plan(speed, flown / pieces, pieces, retained)

    def move(self, plan: Plan) -> None:
        """Carry out a plan."""
        state = self._state
        if self._varies:
            self._speeds.interior[..., 0] = plan.speed * state.arrays.inside
            self._speeds.fill_ghosts()
        for piece in range(plan.pieces):
            if self._varies:
                reverse = bool((state.pace["steps"] + piece) % 2)
                self.transport.move(state, plan.length, self._speeds.flat[0], reverse)
            else:
                self.transport.move(state, plan.length * float(plan.speed))
