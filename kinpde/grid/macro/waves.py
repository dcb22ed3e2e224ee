"""Characteristic speeds and exact rarefaction waves of the non-conservative system.

    ∂t ρ + c1 ∂x(ρ cos θ) = 0,    ∂t θ + c2 cos θ ∂x θ − λ (sin θ / ρ) ∂x ρ = 0.

Degond and Motsch, "A macroscopic model for a system of swarming agents using curvature control",
§4.1.
"""

from typing import Any

import numpy as np
from scipy import integrate, interpolate

from kinpde.coefficients.vicsek_gci import Coefficients


def characteristic_speeds(angle: np.ndarray, c: Any) -> tuple[np.ndarray, np.ndarray]:
    """The slow and the fast speed, for `Coefficients` or a law's `Closure`."""
    cos, sin, slope = np.cos(angle), np.sin(angle), getattr(c, "slope", c.c1)
    root = np.sqrt(np.abs(((slope - c.c2) * cos) ** 2 + 4 * c.c1 * c.pressure * sin**2))
    return ((slope + c.c2) * cos - root) / 2, ((slope + c.c2) * cos + root) / 2


def rarefaction(
    speed: np.ndarray, density: float, angles: tuple[float, float], family: int, c: Coefficients
) -> tuple[np.ndarray, np.ndarray]:
    """(ρ, θ) at x/t = `speed` in the wave of a family (0 slow, 1 fast) between two angles.

    `density` is that of the left state. Along the wave d ln ρ/dθ = c1 sin θ/(c1 cos θ − γ), where
    γ is the family's speed, which must increase from left to right.
    """
    angle = np.linspace(*angles, 2001)
    gamma = characteristic_speeds(angle, c)[family]
    if not (np.diff(gamma) > 0).all():
        raise ValueError(f"characteristics of family {family} cross between the angles {angles}")
    slope = c.c1 * np.sin(angle) / (c.c1 * np.cos(angle) - gamma)
    growth = integrate.cumulative_simpson(slope, dx=angle[1] - angle[0], initial=0)
    inside = np.clip(speed, gamma[0], gamma[-1])
    growth, angle = interpolate.CubicSpline(gamma, np.stack([growth, angle]), axis=1)(inside)
    return density * np.exp(growth), angle
