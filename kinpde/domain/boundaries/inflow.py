"""A side that lets a given state in."""

from typing import Annotated, Any, Self

import numpy as np

from kinpde.core.coefficient import Coefficient
from kinpde.core.formula import formula_in
from kinpde.core.section import Section, dumped, validated
from kinpde.core.variables import AXES
from kinpde.domain.boundaries.base import Boundary, GridSide, ParticleSide


class InflowKeys(Section):
    """Formulas in place and time."""

    density: Annotated[Any, formula_in(*AXES, "t", lowest=0)]
    angle: Annotated[Any, formula_in(*AXES, "t")]
    elevation: Annotated[Any, formula_in(*AXES, "t")] = None


class Inflow(Boundary):
    """An equilibrium lies beyond it. Its agents enter as they head inward, and any may leave."""

    name = "inflow"
    _keys: InflowKeys

    @classmethod
    def from_keys(cls, keys: dict[str, Any]) -> Self:
        side = cls()
        side._keys = validated(InflowKeys, keys, "domain.boundary")
        return side

    def setting(self) -> Any:
        return {"kind": self.name, **dumped(self._keys)}

    @property
    def _coefficients(self) -> list[Coefficient]:
        return [
            Coefficient("domain.boundary.density", self._keys.density, 0.0),
            Coefficient("domain.boundary.angle", self._keys.angle),
            Coefficient("domain.boundary.elevation", self._keys.elevation or 0.0),
        ]

    def reservoir(self, variables: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        shape = np.broadcast_shapes(*map(np.shape, variables.values()))
        density, angle, lift = (coefficient.at(variables) for coefficient in self._coefficients)
        parts = np.cos(lift) * np.cos(angle), np.cos(lift) * np.sin(angle), np.sin(lift)
        heading = np.stack(np.broadcast_arrays(*parts), -1)
        return np.broadcast_to(density, shape), np.broadcast_to(heading, (*shape, 3))

    def ghosts(self, inside: np.ndarray, side: GridSide) -> np.ndarray:
        values = side._entering()
        if side.velocities is None:
            return values
        return np.where(side.outward * side.velocities[:, side.axis] < 0, values, inside[0])

    def crossed(self, position: np.ndarray, velocity: np.ndarray, side: ParticleSide) -> bool:
        return False
