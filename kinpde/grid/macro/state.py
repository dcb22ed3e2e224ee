"""The state of the macroscopic system, and the external force that turns it."""

import numpy as np

from kinpde.coefficients.vicsek_gci import Coefficients
from kinpde.compute.ranks import Ranks
from kinpde.compute.steering import steer
from kinpde.core.splitting import Operator, Variable
from kinpde.domain.box import Domain
from kinpde.grid.field import Field
from kinpde.grid.state import GridState
from kinpde.models.potentials import DiskPotential


class MacroState(GridState):
    """Density ρ and unit direction Ω, from arrays of density and angle over the whole domain."""

    components = 2

    def __init__(
        self,
        domain: Domain,
        coefficients: Coefficients,
        density: np.ndarray,
        angle: np.ndarray,
        ranks: Ranks,
    ) -> None:
        self.coefficients = coefficients
        same = np.arange(3)
        field = Field(
            domain, [(same, np.array([1.0, -1, 1])), (same, np.array([1.0, 1, -1]))], ranks
        )
        density, angle = field.own_part(density), field.own_part(angle)
        field.interior[...] = np.stack([density, np.cos(angle), np.sin(angle)], axis=-1)
        super().__init__(field)
        self.initial_peak = np.array(max(ranks.gather(density.max())))

    @property
    def density(self) -> np.ndarray:
        """A writable view of shape (*cells)."""
        return self.field.interior[..., 0]

    @property
    def direction(self) -> np.ndarray:
        """A writable view of shape (*cells, 2)."""
        return self.field.interior[..., 1:]

    def equilibrium(self, density: np.ndarray, heading: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(density, heading[..., 0], heading[..., 1]), axis=-1)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.density, self.coefficients.c1 * self.density[..., None] * self.direction

    def snapshot(self) -> dict[str, Variable]:
        return super().snapshot() | {"initial_peak": Variable((), self.initial_peak)}


class ExternalForce(Operator):
    """∂t Ω = −(c2 + pressure)(I − Ω⊗Ω) ∇V.

    The factor is what the GCI makes of a force −∇V on each agent, so that one potential means the
    same for particles and for the macroscopic system.
    """

    def __init__(self, state: MacroState, potential: DiskPotential) -> None:
        field, coefficients = state.field, state.coefficients
        points = np.stack([field.own_part(axis) for axis in state.domain.points()])
        force = np.zeros((len(points), *field.data.shape[1:]))
        field.inner(force)[...] = (coefficients.c2 + coefficients.pressure) * potential.force(
            points
        )
        self._force = force.reshape(len(points), -1)

    def advance(self, state: MacroState, dt: float) -> None:
        steer(state.field.data[1:].reshape(2, -1), self._force, dt)
