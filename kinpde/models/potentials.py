"""External potentials V(x), which turn agents along −∇V."""

from typing import Literal

import numpy as np

from kinpde.core.section import NonNegative, Real, Section


class DiskPotential(Section):
    """V(x) = strength · max(0, |x − centre| − radius)² / 2, which turns agents back to a disk."""

    kind: Literal["disk"] = "disk"
    centre: list[Real]
    radius: NonNegative
    strength: Real = 1.0

    def force(self, points: np.ndarray) -> np.ndarray:
        """−∇V at points of shape (axis, ...), in the same shape."""
        offset = (points.T - self.centre).T
        distance = np.sqrt((offset**2).sum(axis=0))
        excess = np.maximum(distance - self.radius, 0)
        return offset * (-self.strength * excess / np.maximum(distance, 1e-300))
