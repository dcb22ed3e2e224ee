"""One step of `kinetic`: collide, safeguard, transport."""

import math

import numpy as np

from kinpde.core.splitting import Operator
from kinpde.grid.kinetic.flight import Flight
from kinpde.grid.kinetic.safeguards import safeguard
from kinpde.grid.kinetic.state import KineticState
from kinpde.grid.kinetic.transients import Transients
from kinpde.models.terms.potential import PotentialTurn

# The angle by which a force may turn a heading in one step, by the count of its components.
_LARGEST_TURN = {2: 1.0, 3: 0.5}


class KineticStep(Operator):
    """Strang splitting leaves half of the collision time as the state's lag, and Lie's none.

    Without a `flight` the problem is homogeneous. A potential's `turn` takes half of its time on
    either side of the flight.
    """

    def __init__(
        self,
        state: KineticState,
        flight: Flight | None,
        turn: PotentialTurn | None,
        transients: Transients,
        strang: bool,
    ) -> None:
        self._state = state
        self.flight = flight
        self._turn = turn
        self._transients = transients
        self.lag_share = 0.5 if strang and flight else 0.0
        self._longest_turn = math.inf
        if turn:
            own = np.hypot.reduce(turn.force(state, 0.0), initial=0).max()
            largest = max(state.field.ranks.gather(float(own)))
            self._longest_turn = _LARGEST_TURN[state.components] / (largest or 1e-300)

    @property
    def max_dt(self) -> float:  # type: ignore[override]
        return min(self.flight.max_dt, self._longest_turn) if self.flight else math.inf

    def begin(self, time: float) -> None:
        """Refuse a law that is out of its range in a new state, and take the pace from it."""
        crowd = self._state.check_law(time)
        if crowd and self.flight:
            self.flight.begin(crowd, time)

    def advance(self, state: KineticState, dt: float) -> None:
        state.before_step(dt)  # An operator before this one may have looked at the moments.
        state.lag.collide(state.now, dt * (1 - self.lag_share), bool(self.lag_share))
        state.lag.owed[...] = dt * self.lag_share
        state.lag.time[...] = state.now + dt
        self._transients.follow_growth(dt)
        if not self.flight:
            return
        plan = self.flight.plan(dt)
        if self._turn:
            self._turn.turn(state, state.now, dt / 2)
        state.count("clipped", safeguard(state.arrays, plan.retained) * state.cell_volume)
        state.side_time = state.now + dt / 2
        self.flight.move(plan)
        if self._turn:
            self._turn.turn(state, state.now + dt / 2, dt / 2)
