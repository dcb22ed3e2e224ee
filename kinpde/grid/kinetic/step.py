"""One step of `kinetic`: collide, safeguard, transport."""

from collections.abc import Iterator

from kinpde.core.splitting import Operator
from kinpde.grid.kinetic.lagging import LaggingState
from kinpde.grid.kinetic.safeguards import safeguard
from kinpde.grid.transport import Transport

# Clipping that has moved this share of the mass shows in the result.
_NOTICEABLE_CLIPPING = 0.01


class KineticStep(Operator):
    """Strang splitting leaves half of the collision time as the state's lag, and Lie's none.

    Without `transport` the problem is homogeneous.
    """

    def __init__(self, transport: Transport | None, strang: bool) -> None:
        self._transport, self._lag = transport, 0.5 if strang and transport else 0.0
        if transport:
            self.max_dt = transport.max_dt

    def advance(self, state: LaggingState, dt: float) -> None:
        state.collide(dt * (1 - self._lag))
        state.lag[...] = dt * self._lag
        if self._transport:
            guarded = state.field, state.survey, state.space.n_theta, self._transport.retained(dt)
            moved = safeguard(*guarded, state.trust[0])
            state.clipped += state.field.ranks.sum(moved) * state.domain.cell_volume
            self._transport.advance(state, dt)


def heavy_clipping(state: LaggingState) -> Iterator[str]:
    """A notice if the floor under the density has changed the result."""
    if (share := state.clipped / (state.initial_mass or 1)) > _NOTICEABLE_CLIPPING:
        remedy = "solver.n_theta" + " and solver.n_hermite" * (state.space.n_hermite > 1)
        yield (
            f"keeping the density positive has moved {share:.1%} of the mass to other headings; "
            f"raise {remedy}"
        )
