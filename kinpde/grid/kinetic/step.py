"""One step of `kinetic`: collide, safeguard, transport."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from kinpde.core.splitting import Operator
from kinpde.errors import NoticeText
from kinpde.grid.kinetic.flight import Flight
from kinpde.grid.kinetic.lagging import LaggingState
from kinpde.grid.kinetic.safeguards import safeguard
from kinpde.grid.transport import Transport

# Clipping that has moved this share of the mass shows in the result.
_NOTICEABLE_CLIPPING = 0.01


class KineticStep(Operator):
    """Strang splitting leaves half of the collision time as the state's lag, and Lie's none.

    Without `transport` the problem is homogeneous. A law's `flight` sets the transport's speed, and
    a force's `turning` takes half of its time on either side of it.
    """

    def __init__(
        self,
        transport: Transport | None,
        strang: bool,
        flight: Flight | None = None,
        turning: Any = None,
        after_collision: Callable[[float], None] | None = None,
    ) -> None:
        self._transport, self._lag = transport, 0.5 if strang and transport else 0.0
        self._flight, self._turning = flight, turning
        self._after_collision = after_collision

    @property
    def max_dt(self) -> float:  # type: ignore[override]
        parts = self._flight or self._transport, self._turning
        return min((part.max_dt for part in parts if part), default=math.inf)

    def advance(self, state: LaggingState, dt: float) -> None:
        state.collide(dt * (1 - self._lag), bool(self._lag))
        state.lag[...], state.time[...] = dt * self._lag, state.now + dt
        if self._after_collision:
            self._after_collision(dt)
        if not (transport := self._transport):
            return
        if self._flight:
            retained, move = self._flight.plan(dt)
        else:
            retained, move = transport.retained(dt), lambda: transport.advance(state, dt)
        if self._turning:
            self._turning.advance(state, state.now, dt / 2)
        moved = safeguard(
            state.field, state.moment_field, state.space, retained, state.smoothness[0]
        )
        state.count("clipped", moved * state.cell_volume)
        move()
        if self._turning:
            self._turning.advance(state, state.now + dt / 2, dt / 2)


def heavy_clipping(state: LaggingState) -> Iterator[NoticeText]:
    """A notice if the floor under the density has changed the result."""
    if (share := state.total("clipped") / (state.initial_mass or 1)) > _NOTICEABLE_CLIPPING:
        remedy = state.space.key + " and solver.n_hermite" * (state.space.n_hermite > 1)
        yield (
            NoticeText(
                "clipping",
                f"keeping the density positive has moved {share:.1%} of the mass to other "
                f"headings; raise {remedy}",
            )
        )
