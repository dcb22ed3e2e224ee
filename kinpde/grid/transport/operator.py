"""The transport operator, which chooses the quickest sweeps that serve its problem."""

import numpy as np

from kinpde.core.splitting import Operator
from kinpde.grid.state import GridState
from kinpde.grid.transport.axes import AxisSweeps
from kinpde.grid.transport.plane import PlaneSweeps


class Transport(Operator):
    """Advect each component of the state's field in place, at its `quadrature` velocity.

    Order 1 is the unsplit donor-cell scheme of Gamba, Haack and Motsch, (3.28)–(3.29). Order 2
    sweeps the axes in turn with the third-order upwind flux, inside the bounds of the MC limiter.
    Each velocity sweeps its faster axis first, so a quarter turn of the problem turns the result.
    """

    def __init__(
        self, state: GridState, order: int, cfl: float, speed_varies: bool = False
    ) -> None:
        domain = state.domain
        velocities, weights = state.quadrature()
        assert velocities is not None and weights is not None
        self._order = order
        self._rates = np.abs(velocities[:, : domain.ndim] / domain.spacing)
        self.max_dt = cfl / (self._rates.max() if order == 2 else self._rates.sum(axis=1).max())
        self._retained = {0.0: 1.0}
        # Split sweeps let a little mass through a closed side that makes its own ghosts.
        leaks = order == 2 and any(side.closed and not side.rule for *_, side in domain.each_side())
        self._sweeps: PlaneSweeps | AxisSweeps
        if domain.walls:
            from kinpde.grid.walls.kinetic import WalledSweeps

            self._sweeps = WalledSweeps(state, velocities, weights)
        elif speed_varies or leaks or velocities.shape[1] == 3:
            self._sweeps = AxisSweeps(state, velocities, weights)
        else:
            self._sweeps = PlaneSweeps(state, velocities, weights, order)

    def retained(self, dt: float) -> float:
        """The least share of a cell's positive values that a step leaves in it."""
        if dt not in self._retained:
            courants = np.minimum(1.0, self._rates * abs(dt))
            shares = 1 - courants.sum(1) if self._order == 1 else ((1 - courants) ** 2).prod(1)
            self._retained = {dt: max(0.0, float(shares.min()))}
        return self._retained[dt]

    def advance(self, state: GridState, dt: float) -> None:
        state.side_time = state.now + dt / 2
        self.move(state, dt)

    def move(
        self, state: GridState, dt: float, speeds: np.ndarray | None = None, reverse: bool = False
    ) -> None:
        """Fly for a time, at unit speed or at the `speeds` of the storage cells.

        Sweeps at varying speeds do not commute, so `reverse` their order in every other step.
        """
        state.add_outflow(self._sweeps.move(state, dt, speeds, reverse))
