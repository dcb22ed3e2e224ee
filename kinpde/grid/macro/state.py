"""The state of the macroscopic system, and the external force that turns it."""

from typing import Any

import numpy as np

from kinpde.coefficients.vicsek_gci import Coefficients
from kinpde.compute.ranks import Ranks
from kinpde.compute.steering import steer
from kinpde.core.splitting import Operator, Variable
from kinpde.domain.box import Domain
from kinpde.grid.field import Field, vector_mirrors
from kinpde.grid.force import GridForce
from kinpde.grid.state import GridState
from kinpde.models.closure import Closure
from kinpde.models.potentials import Potential


class MacroState(GridState):
    """Density ρ and unit direction Ω, from arrays over this rank's cells."""

    speed = 1.0  # `coefficients` are those of unit speed.
    own_mobility = 0.0  # where agents tumble

    def __init__(
        self,
        domain: Domain,
        coefficients: Coefficients,
        density: np.ndarray,
        heading: np.ndarray,
        ranks: Ranks,
    ) -> None:
        self.coefficients = coefficients
        self.components = heading.shape[-1]
        field = Field(domain, vector_mirrors(1 + self.components), ranks)
        field.interior[..., 0], field.interior[..., 1:] = density, heading
        super().__init__(field)
        self.initial_peak = np.array(max(ranks.gather(density.max())))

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
        return self.density, self.coefficients.c1 * self.density[..., None] * self.direction

    def carried(self) -> tuple[np.ndarray, np.ndarray | None]:
        if self.speed == 1:
            return super().carried()
        return self.speed * self.moments()[1], np.full(self.field.cells, self.speed)

    def require_valid(self) -> None:
        """Refuse a state for which the system does not hold. Constant coefficients always do."""

    def mobility(self) -> float | np.ndarray:
        """How fast a unit force turns Ω, as a number or per storage cell."""
        return (
            self.own_mobility
            or self.coefficients.c2 + (self.components - 1) * self.coefficients.pressure
        )

    def local(self, density: np.ndarray) -> Any:
        """c1, c2, the pressure, and the `slope` d(c1 ρ)/dρ at these densities."""
        c = self.coefficients
        return Closure(*(self.speed * np.array([c.c1, c.c1, c.c2, c.pressure, 0.0])))

    def snapshot(self) -> dict[str, Variable]:
        return super().snapshot() | {"initial_peak": Variable((), self.initial_peak)}


class ExternalForce(Operator):
    """∂t Ω = −(c2 + pressure)(I − Ω⊗Ω) ∇V.

    On the sphere the pressure counts twice. The factor is what the GCI makes of a force −∇V on
    each agent, so that one potential means the same for particles and for the macroscopic system.
    """

    def __init__(self, state: MacroState, potential: Potential) -> None:
        self._force = GridForce(state.field, potential)

    def advance(self, state: MacroState, dt: float) -> None:
        force = state.mobility() * self._force.at(state.now + dt / 2)
        steer(state.field.flat[1:], force, dt)
