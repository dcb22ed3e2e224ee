"""The velocity step of `mean_field_grid` in plain NumPy, which its kernel is tested against."""

import numpy as np


def euler_step(
    f: np.ndarray, v: np.ndarray, pull: np.ndarray, rate: np.ndarray, noise: float, dt: float
) -> np.ndarray:
    """∂t f + ∂v((pull − rate v) f) = noise · rate ∂v² f, for f (x, v) and the others (x, 1)."""
    dv, steps = v[1] - v[0], np.pad(np.diff(f), [(0, 0), (1, 1)])
    slopes = np.array([steps[:, :-1], steps[:, 1:], (steps[:, :-1] + steps[:, 1:]) / 4])
    half = np.sign(slopes[0]) * (slopes[0] * slopes[1] > 0) * abs(slopes).min(axis=0)
    speed = pull - rate * (v[1:] + v[:-1]) / 2
    flux = speed * np.where(speed > 0, (f + half)[:, :-1], (f - half)[:, 1:])
    flux -= noise * rate * np.diff(f) / dv
    return f - dt / dv * np.diff(np.pad(flux, [(0, 0), (1, 1)]))
