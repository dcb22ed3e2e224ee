"""The mass that an outflow side feeds into a grid, beyond what the initial state would.

A grid continues its present state past such a side, so whatever arrives there also enters from
there. Particles continue the initial state, and the two scales then part.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from kinpde.core.record import Record
from kinpde.errors import NoticeText

if TYPE_CHECKING:
    from kinpde.grid.state import GridState

_NOTICEABLE = 0.1  # of the mass


class Feedback:
    """It is summed by the trapezoidal rule whenever the run is examined."""

    def __init__(self, state: GridState) -> None:
        self._state = weakref.proxy(state)  # A cycle would keep a finished state in memory.
        sides = state.domain.each_side()
        self.sides = [(axis, high) for axis, high, side in sides if side.rule == "extend"]
        initial = {f"initial {side}": self._entering(*side) for side in self.sides}
        self.record = Record(mass=0.0, rate=0.0, time=0.0, **initial)

    def _entering(self, axis: int, high: bool) -> float:
        """The mass that enters through a side in unit time, at unit speed."""
        state = self._state
        inward = -1.0 if high else 1.0
        values = np.moveaxis(state.field.interior, axis, 0)[-high]
        velocities, weights = state.quadrature()
        if velocities is None or weights is None:
            flux = values[..., 0] * np.maximum(0.0, inward * values[..., 1 + axis])
        else:
            flux = values @ (weights * np.maximum(0.0, inward * velocities[:, axis]))
        if state.fraction is not None:
            flux = flux * np.moveaxis(state.fraction, axis, 0)[-high]
        area = state.cell_volume / state.domain.spacing[axis]
        own = area * float(flux.sum()) * state.field.at_boundary(axis)[high]
        return state.field.ranks.sum(own)

    def _speed_at(self, speed: np.ndarray | None, axis: int, high: bool) -> float:
        if speed is None:
            return 1.0
        field = self._state.field
        edge = np.moveaxis(speed, axis, 0)[-high]
        return max(field.ranks.gather(float(edge.max()) * field.at_boundary(axis)[high]))

    def __call__(self) -> Iterator[NoticeText]:
        """A notice once it matters. All ranks call this together."""
        if not self.sides:
            return
        state = self._state
        record = self.record
        speed = state.carried()[1]
        rate = 0.0
        for side in self.sides:
            excess = self._entering(*side) - record[f"initial {side}"]
            rate += abs(excess) * self._speed_at(speed, *side)
        record["mass"] += (rate + record["rate"]) / 2 * (state.now - record["time"])
        record["rate"] = rate
        record["time"] = state.now
        mass = max(float(state.initial_mass), float(state.integral(state.moments()[0])))
        if record["mass"] > _NOTICEABLE * mass:
            yield NoticeText(
                "outflow_feedback",
                "an outflow side feeds back the crowd that has reached it, which has changed "
                f"the mass that enters by {record['mass'] / mass:.0%} of the whole; particles "
                "do not do so. Set that side of domain.boundary to absorb if nothing should "
                "enter, or to an inflow",
            )
