"""A side with nothing beyond it."""

import numpy as np

from kinpde.domain.boundaries.base import Boundary, GridSide, ParticleSide


class Absorb(Boundary):
    """Agents that reach it are removed, and none enter. Neighbours find nobody beyond it."""

    name = "absorb"

    @property
    def _crowd_goes_on(self) -> bool:
        return False

    def ghosts(self, inside: np.ndarray, side: GridSide) -> np.ndarray:
        values = inside[0].copy()
        if side.velocities is None:
            # The macroscopic system expands into a vacuum.
            values[..., 0] = 0.0
        else:
            entering = side.outward * side.velocities[:, side.axis] < 0
            values[..., entering] = 0.0
        return values

    def crossed(self, position: np.ndarray, velocity: np.ndarray, side: ParticleSide) -> bool:
        return False
