"""Open sides for a flock: particles leave, and others enter from a reservoir."""

import numpy as np

from kinpde.compute.jit import kernel
from kinpde.core.splitting import Operator
from kinpde.particles.box import OPEN
from kinpde.particles.flocks.state import Flock
from kinpde.particles.sides import Sides


class OpenEnds(Operator):
    """Follows an operator that moves particles. Beyond each open side the initial state goes on.

    `reservoirs[axis, side]` holds planes of particles sampled next to that side (0 low, 1 high),
    and the mass that a layer of unit depth has there.
    """

    def __init__(
        self,
        mover: Operator,
        state: Flock,
        reservoirs: dict[tuple[int, int], tuple[np.ndarray, float]],
    ) -> None:
        self._mover, self._fed, self._sides = (
            mover,
            list(reservoirs),
            Sides(state.domain, state.box),
        )
        for (axis, side), (planes, layer_mass) in reservoirs.items():
            planes[-1] = layer_mass  # Identities are given on entry, so their row is free.
            state.reservoirs[f"reservoir_{axis}_{side}"] = planes

    @property
    def max_dt(self) -> float:  # type: ignore[override]
        return self._mover.max_dt

    def advance(self, state: Flock, dt: float) -> None:
        self._mover.advance(state, dt)
        box, dimensions, rng = state.box, state.dimensions, state.streams.generator()
        for (axis, side), reservoir in zip(self._fed, state.reservoirs.values(), strict=True):
            # Only those within reach of the side can cross it in this step.
            speeds = state.entry_speeds(reservoir, axis, state.now + dt / 2)
            fastest = float(np.max(speeds))
            count = rng.poisson(reservoir[-1, 0] * dt * fastest / state.weight)
            rows = rng.integers(reservoir.shape[1], size=count)
            new, own = reservoir[:, rows], speeds[rows] if np.ndim(speeds) else fastest
            inward = (1 - 2 * side) * new[dimensions + axis]
            depth = dt * (own * inward - fastest * rng.random(count))
            new[axis] = box.lower[axis] + (box.sides[axis] - depth if side else depth)
            new = new[:, depth > 0]
            new[-1] = state.ledger[0] + np.arange(new.shape[1])
            state.ledger[0] += new.shape[1]
            state.append(new)
        curvature = state.planes[-2] if state.has_curvature else None
        self._sides.meet(state, state.now + dt, curvature)
        for axis in np.flatnonzero(box.kinds == OPEN).tolist():
            lower, upper = state.domain.lower[axis], state.domain.upper[axis]
            count = _remove_outside(state.planes, state.count, axis, lower, upper)
            state.ledger[1] += state.count - count
            state.count = count


@kernel
def _remove_outside(planes: np.ndarray, count: int, axis: int, lower: float, upper: float) -> int:
    for i in range(count - 1, -1, -1):
        if planes[axis, i] < lower or planes[axis, i] > upper:
            count -= 1
            for quantity in range(len(planes)):
                planes[quantity, i] = planes[quantity, count]
    return count
