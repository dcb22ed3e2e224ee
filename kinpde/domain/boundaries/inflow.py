"""A side that lets a given state in."""

from typing import Annotated, Any, Self

import numpy as np

from kinpde.core.formula import AXES, evaluate, formula_in, names_in
from kinpde.core.section import Section, dumped, validated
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
    def _changes(self) -> bool:
        return "t" in names_in(self._keys.density, self._keys.angle, self._keys.elevation or 0.0)

    def reservoir(self, variables: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        density, angle, lift, *_ = np.broadcast_arrays(
            evaluate("domain.boundary.density", self._keys.density, variables, 0),
            evaluate("domain.boundary.angle", self._keys.angle, variables),
            evaluate("domain.boundary.elevation", self._keys.elevation or 0.0, variables),
            *variables.values(),
        )
        level = np.cos(lift)
        return density, np.stack([level * np.cos(angle), level * np.sin(angle), np.sin(lift)], -1)

    def ghosts(self, inside: np.ndarray, side: GridSide) -> np.ndarray:
        values = side.equilibrium(*self.reservoir(side.points | {"t": side.time}))
        if side.velocities is None:
            return values
        return np.where(side.outward * side.velocities[:, side.axis] < 0, values, inside[0])

    def crossed(self, position: np.ndarray, velocity: np.ndarray, side: ParticleSide) -> bool:
        return False
