"""Turning unit vectors toward a field: the exact flow of dω/dt = (I − ω⊗ω) F with F frozen."""

import math

import numpy as np

from kinpde.compute.jit import kernel


@kernel
def steer(directions: np.ndarray, force: np.ndarray, dt: float) -> None:
    """Turn `directions` (component, item) in place toward `force` (axis ≤ component, item).

    With a = F/|F|, c = ω·a and e = exp(−|F| dt), the new ω is along 2e ω + (1 − e)(1 + e + (1 − e)c) a.
    """
    for i in range(directions.shape[1]):
        size = along = 0.0
        for axis in range(len(force)):
            size += force[axis, i] ** 2
            along += force[axis, i] * directions[axis, i]
        if size == 0.0:
            continue
        size = math.sqrt(size)
        decay = max(math.exp(-size * dt), 1e-100)
        pull = (1 - decay) * (1 + decay + (1 - decay) * along / size) / (2 * decay * size)
        length = 0.0
        for axis in range(len(directions)):
            if axis < len(force):
                directions[axis, i] += pull * force[axis, i]
            length += directions[axis, i] ** 2
        for axis in range(len(directions)):
            directions[axis, i] /= math.sqrt(length)
