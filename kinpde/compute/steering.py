"""Turning unit vectors toward a field: the exact flow of dω/dt = (I − ω⊗ω) F with F frozen."""

import math

import numpy as np

from kinpde.compute.jit import inline, leaf


@inline
def steer_one(direction: np.ndarray, force: np.ndarray, dt: float) -> None:
    """Turn one direction in place. The force may have fewer components.

    With a = F/|F| and e = exp(−|F| dt), ω turns to 2e ω + (1 − e)(1 + e + (1 − e) ω·a) a.
    """
    size = along = length = 0.0
    for axis in range(len(force)):
        size += force[axis] ** 2
        along += force[axis] * direction[axis]
    if size == 0.0:
        return
    size = math.sqrt(size)
    decay = max(math.exp(-size * dt), 1e-6)
    pull = (1 - decay) * (1 + decay + (1 - decay) * along / size) / (2 * decay * size)
    for axis in range(len(direction)):
        if axis < len(force):
            direction[axis] += pull * force[axis]
        length += direction[axis] ** 2
    for axis in range(len(direction)):
        direction[axis] /= math.sqrt(length)


@leaf
def steer(directions: np.ndarray, force: np.ndarray, dt: float) -> None:
    """Turn `directions` (component, item) in place toward `force` (axis, item)."""
    for i in range(directions.shape[1]):
        steer_one(directions[:, i], force[:, i], dt)
