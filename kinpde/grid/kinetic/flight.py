"""How fast the agents of a law fly during one transport."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kinpde.core.formula import names_in
from kinpde.errors import refuse
from kinpde.grid.kinetic.law_state import LawState
from kinpde.grid.transport import Transport
from kinpde.models.equilibria import equilibrium_crowd
from kinpde.models.law import CROWD

# A speed that has grown by this factor counts as infinite.
RUNAWAY = 1e6
# Spin may shorten the step by up to this factor, so as to turn by no more than so much in it.
_MOST_SHORTENING, _LARGEST_TURN = 8, 0.2


class Flight:
    """Transport at the speed of the step's middle. The crowd there is extrapolated in time.

    An agent that spins covers the chord of its arc. No step is longer than at the speed `least`.
    """

    def __init__(
        self, state: LawState, transport: Transport, cfl: float, epsilon: float, least: float
    ) -> None:
        self._state, self._law, self._transport, self._least = state, state.law, transport, least
        self._limit = transport.max_dt / cfl  # the longest stable flight at unit speed
        self._spin = state.law.spin / epsilon if state.law.spin else 0.0
        self._varies = bool(names_in(state.law.speed) - {"t"})
        self._beyond: list[tuple[np.ndarray, np.ndarray]] = []  # see `_entering`
        self._fed = any(side.feeds for _, _, side in state.domain.each_side())
        if self._varies:
            # Even about a user's side, so that one which reflects f also reflects its flux
            self._speeds = state.field.companion(unruled="mirror")
            for n, side in enumerate(state.inflows):
                self._speeds.beyond[side.axis].append(partial(self._impose, n))

    @property
    def max_dt(self) -> float:
        """It shrinks as the speed grows."""
        step = self._transport.max_dt / max(self._state.pace[2], self._least, 1e-300)
        if self._spin and self._least:
            return min(step, max(step / _MOST_SHORTENING, _LARGEST_TURN / abs(self._spin)))
        return step

    def begin(self, time: float) -> None:
        """Take the pace from a new state."""
        self._state.check_law(time)
        self._state.pace[2:] = self._speed(self._state.present_crowd(), self._entering(time))[1]

    def _entering(self, time: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each inflow, the speed of its reservoir, and at which faces it has any agents."""
        found = []
        for side in self._state.inflows:
            crowd = side.crowd(time)
            if "flux" in names_in(self._law.speed):
                crowd = equilibrium_crowd(self._law, crowd)[1]
            occupied = crowd["density"] > 0
            found.append((self._law.value("speed", crowd, occupied) * occupied, occupied))
        return found

    def _impose(self, n: int) -> None:
        self._state.inflows[n].impose(self._speeds, *self._beyond[n])

    def _speed(
        self, crowd: dict[str, Any], entering: list[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, float]:
        """The speed in each cell, and a bound on that of waves."""
        law, where = self._law, self._state.inside & (crowd["density"] > 1e-200)
        speed = fastest = law.value("speed", crowd, where)
        for name in names_in(law.speed) & CROWD if not self._state.felt else ():
            change = np.abs(law.with_slope("speed", name, crowd, where)[1] * crowd[name])
            fastest = fastest + 2 * np.minimum(change, 10 * speed.max())
        if self._fed:  # Agents are about to enter the empty cells too.
            where = np.broadcast_to(self._state.inside, where.shape)
        own = np.broadcast_to(fastest, where.shape).max(where=where, initial=0.0)
        own = max([own, *(beyond.max() for beyond, _ in entering)])
        return speed, max(self._state.field.ranks.gather(float(own)))

    def _middle(self, dt: float) -> dict[str, Any]:
        state = self._state
        planes = state.field.inner(state.moment_field.data)
        density, order = planes[0], planes[1:-1] if "flux" in names_in(self._law.speed) else None
        crowd = state.crowd(density, order, state.now + dt / 2)
        for n, name in enumerate(("density", "flux") if state.past.size else ()):
            now, reach = crowd[name], min(1.0, dt / (2 * state.pace[0])) if state.pace[0] else 0.0
            crowd[name] = now + np.clip(reach * (now - state.past[..., n]), -now / 2, now / 2)
            state.past[..., n] = now
        return crowd

    def plan(self, dt: float) -> tuple[float, Callable[[], None]]:
        """Right after the collision: the share that `Transport.retained` means, and the move."""
        state, law, pace = self._state, self._law, self._state.pace
        if isinstance(law.speed, float):
            speed, fastest = np.asarray(law.speed), law.speed
        else:
            self._beyond = self._entering(state.now + dt / 2)
            speed, fastest = self._speed(self._middle(dt), self._beyond)
        if fastest > RUNAWAY * max(1.0, pace[3]):
            cell = state.field.describe(int(np.broadcast_to(speed, state.field.cells).argmax()))
            raise refuse("model.speed", str(law.speed), f"has grown to {fastest:.3g} in {cell}")
        if not 0.8 * pace[2] < fastest <= pace[2] * (1 + 1e-12):
            pace[2] = 1.05 * fastest
        pace[:2] = dt, pace[1] + 1
        flown = dt * float(np.sinc(self._spin * dt / (2 * math.pi))) if self._spin else dt
        pieces = max(1, math.ceil(fastest * abs(flown) / self._limit - 1e-9))

        def move() -> None:
            state.side_time, speeds, length = state.now + dt / 2, None, flown / pieces
            if self._varies:
                self._speeds.interior[..., 0] = speed * state.inside
                self._speeds.fill_ghosts()
                speeds = self._speeds.flat[0]
            for piece in range(pieces):
                reverse = self._varies and bool((pace[1] + piece) % 2)
                self._transport.move(
                    state, length * (1 if self._varies else float(speed)), speeds, reverse
                )

        return self._transport.retained(fastest * flown) if pieces == 1 else 0.0, move
