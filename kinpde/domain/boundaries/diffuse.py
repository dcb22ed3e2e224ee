"""A rough side."""

import numpy as np

from kinpde.domain.boundaries.base import Boundary, GridSide, ParticleSide


class Diffuse(Boundary):
    """Agents leave it at their own speed, in a direction drawn by Lambert's cosine law.

    So f is the same for all headings that point inward.
    """

    name, closed, levels = "diffuse", True, ("kinetic", "particle")

    def ghosts(self, inside: np.ndarray, side: GridSide) -> np.ndarray:
        assert side.velocities is not None and side.weights is not None
        count = np.count_nonzero(side.weights)  # Each mode of curvature has so many headings.
        f = inside[0].reshape(*inside.shape[1:-1], -1, count)
        outward = side.outward * side.velocities[:count, side.axis]
        shares = side.weights[:count] * np.maximum(outward, 0)
        returned = f @ shares / shares.sum()
        return np.where(outward < 0, returned[..., None], f).reshape(inside.shape[1:])

    def crossed(self, position: np.ndarray, velocity: np.ndarray, side: ParticleSide) -> bool:
        """For a boundary of your own that is partly rough. Tracers serve the side itself."""
        axis, (count, components) = side.axis, velocity.shape
        speed = np.linalg.norm(velocity, axis=1, keepdims=True)
        beyond = side.outward * (position[:, axis] - side.place)
        # The part along the side is uniform in the unit ball.
        along = side.random.standard_normal((count, components - 1))
        along *= side.random.random((count, 1)) ** (1 / (components - 1)) / np.linalg.norm(
            along, axis=1, keepdims=True
        )
        inward = np.sqrt(np.maximum(0, 1 - (along**2).sum(axis=1)))
        flown = beyond / np.maximum(np.abs(velocity[:, axis]), 1e-300)  # the time since contact
        position -= flown[:, None] * velocity
        position[:, axis] = side.place
        velocity[...] = speed * np.insert(along, axis, -side.outward * inward, axis=1)
        position += flown[:, None] * velocity
        return True
