"""The state of the macroscopic system."""

from typing import Any, NamedTuple

import numpy as np

from kinpde.coefficients.vicsek_gci import Coefficients
from kinpde.compute.ranks import Ranks
from kinpde.compute.steering import steer
from kinpde.core.state import Variable
from kinpde.domain.box import Domain
from kinpde.errors import InputError
from kinpde.grid.field import Field, vector_mirrors
from kinpde.grid.macro.closure_table import ClosureTable
from kinpde.grid.state import GridState
from kinpde.models.closure import Closure, values_at_rest
from kinpde.models.law import Law

_THINNEST = 1e-9  # of the initial peak; thinner gas takes the coefficients of this density


class Medium(NamedTuple):
    """Constant `coefficients` at unit speed, with their speed and mobility; or a formula `law`."""

    coefficients: Coefficients = Coefficients(1.0, 1.0, 1.0)
    speed: float = 1.0
    mobility: float = 0.0
    law: Law | None = None

    def at_unit_speed(self) -> Closure:
        """The constant coefficients."""
        c = self.coefficients
        return Closure(*np.array([c.c1, c.c1, c.c2, c.pressure, self.mobility]))


class MacroState(GridState):
    """Density ρ and unit direction Ω, from arrays over this rank's cells."""

    def __init__(
        self, domain: Domain, medium: Medium, density: np.ndarray, heading: np.ndarray, ranks: Ranks
    ) -> None:
        self.medium = medium
        self.coefficients = medium.coefficients
        self.components = heading.shape[-1]
        self.initial_peak = np.array(max(ranks.gather(density.max())))
        self.most_stuck = 0.0  # the largest mass that has rebounded in one step on this rank
        self._table: ClosureTable | None = None
        field = Field(domain, vector_mirrors(1 + self.components), ranks)
        field.interior[..., 0], field.interior[..., 1:] = density, heading
        super().__init__(field)

    @property
    def table(self) -> ClosureTable | None:
        """The coefficients over the density, unless they are constant."""
        if self.medium.law is None:
            return None
        thinnest = _THINNEST * (float(self.initial_peak) or 1.0)  # A snapshot may change the peak.
        if self._table is None or self._table.thinnest != thinnest or self._table.is_stale():
            self._table = ClosureTable(self.medium.law, thinnest)
        return self._table

    @property
    def density(self) -> np.ndarray:
        """A writable view of shape (*cells)."""
        return self.field.interior[..., 0]

    @property
    def direction(self) -> np.ndarray:
        """A writable view of shape (*cells, component)."""
        return self.field.interior[..., 1:]

    def equilibrium(self, density: np.ndarray, heading: np.ndarray, **place: Any) -> np.ndarray:
        return np.stack(
            np.broadcast_arrays(density, *np.moveaxis(heading, -1, 0)[: self.components]), axis=-1
        )

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        c1 = self.table.at(self._crowd()).c1 if self.table else self.coefficients.c1
        return self.density, (c1 * self.density)[..., None] * self.direction

    def _present_density(self) -> np.ndarray:
        return self.density

    def carried(self) -> tuple[np.ndarray, np.ndarray | None]:
        flux = self.moments()[1]
        if (table := self.table) and table.law.speed.constant != 1:
            return flux, values_at_rest(table.law, np.maximum(self._crowd(), table.thinnest)).speed
        if self.medium.speed != 1:
            return self.medium.speed * flux, np.full(self.field.cells, self.medium.speed)
        return flux, None

    def turn(self, force: np.ndarray, dt: float) -> None:
        """∂t Ω = mobility (I − Ω⊗Ω) F, where the mobility is c2 + pressure in the plane.

        That factor is what the GCI makes of a force on each agent, so that one potential means the
        same for particles and for the macroscopic system.
        """
        mobility = self.table.at(self._crowd()).mobility if self.table else self.medium.mobility
        steer(self.field.flat[1:], self.field.spread_planes(mobility * force), dt)

    def local(self, density: np.ndarray) -> Closure:
        """c1, c2, the pressure, and the `slope` d(c1 ρ)/dρ at these densities."""
        if self.table:
            return self.table.near(density)
        return Closure(*(self.medium.speed * np.array(self.medium.at_unit_speed())))

    def _crowd(self) -> np.ndarray:
        """The density, but in solid cells one at which the law need not fail for want of agents."""
        if self.fraction is None:
            return self.density
        return np.where(self.fraction > 0, self.density, self.density.max() or self.initial_peak)

    def density_range(self) -> tuple[float, float]:
        """The least and greatest density now, inflows included. All ranks call this together."""
        held = [self.density if self.fraction is None else self.density[self.fraction > 0]]
        held += [side.crowd(self.now)["density"] for side in self.inflows]
        low = min(np.min(values, initial=np.inf) for values in held)
        high = max(np.max(values, initial=0.0) for values in held)
        lows, highs = zip(*self.field.ranks.gather((low, high)), strict=True)
        return float(min(lows)), float(max(highs))

    def require_valid(self) -> None:
        """Refuse a state for which the system does not hold. All ranks call this together."""
        if not self.table or self.table.is_hyperbolic(*self.density_range()):
            return
        c = self.table.at(self._crowd())
        # With several axes, some wave runs across Ω.
        cos = self.direction[..., 0] if self.domain.ndim == 1 else 0.0
        gap = ((c.slope - c.c2) * cos) ** 2 + 4 * c.c1 * c.pressure * (1 - cos**2)
        inside = True if self.fraction is None else self.fraction > 0
        problem = None
        for wrong, words in (
            (inside & (gap < 0), "the macroscopic system of this law is not hyperbolic"),
            (
                inside & np.isnan(c.c1),
                "this law is at or below its ordering threshold, or out of its range,",
            ),
        ):
            if wrong.any():
                cell = int(wrong.argmax())
                where = f"density {self.density.flat[cell]:.4g}, in {self.field.describe(cell)}"
                problem = f"{words} at the {where}; use the solver kinetic"
        for found in filter(None, self.field.ranks.gather(problem)):
            raise InputError(found)

    def snapshot(self) -> dict[str, Variable]:
        return super().snapshot() | {"initial_peak": Variable((), self.initial_peak)}
