"""The step of aligning particles in plain NumPy, without its noise, in a periodic box.

It visits all pairs, and is what the kernels are tested against. Arrays are (particle, component).
"""

import numpy as np

from kinpde.models.discrete import DiscreteVicsek


def mean_directions(
    x: np.ndarray, heading: np.ndarray, radius: float, sides: np.ndarray
) -> np.ndarray:
    """Ω of each particle's neighbours, itself included."""
    offsets = x[:, None] - x
    offsets -= sides * np.rint(offsets / sides)
    flux = ((offsets**2).sum(axis=2) < radius**2) @ heading
    return flux / np.linalg.norm(flux, axis=1, keepdims=True)


def align(
    x: np.ndarray, heading: np.ndarray, mean: np.ndarray, dt: float, epsilon: float
) -> tuple[np.ndarray, np.ndarray]:
    """The angle φ to Ω obeys dφ = −sin φ dt/ε, so tan(φ/2) decays. The flight takes the mean."""
    cos = (heading * mean).sum(axis=1, keepdims=True)
    across = heading - cos * mean
    sin = np.linalg.norm(across, axis=1, keepdims=True)
    angle = 2 * np.arctan(np.tan(np.arctan2(sin, cos) / 2) * np.exp(-dt / epsilon))
    new = np.cos(angle) * mean + np.sin(angle) * across / np.maximum(sin, 1e-300)
    return x + dt * (heading + new) / 2, new


def control_curvature(
    heading: np.ndarray, curvature: np.ndarray, mean: np.ndarray, decay: float
) -> np.ndarray:
    """κ after it has relaxed toward sin(θ̄ − θ) by the factor `decay` = exp(−λ Δt/ε)."""
    wanted = heading[:, 0] * mean[:, 1] - heading[:, 1] * mean[:, 0]
    return wanted + decay * (curvature - wanted)


def plain_headings(
    model: DiscreteVicsek, side: list[float], x: np.ndarray, heading: np.ndarray, meeting: bool
) -> np.ndarray:
    """The discrete model: Wang's equations 1 to 5 without noise, for complex x and headings."""
    followers = len(x) - model.leaders.count
    offsets = x[:, None] - x
    distance = np.hypot(
        *((d + s / 2) % s - s / 2 for d, s in zip((offsets.real, offsets.imag), side, strict=True))
    )
    new = (distance < model.radius) @ heading
    others = new[followers:] - heading[followers:]
    new[followers:] = (
        heading[followers:].sum()
        if meeting
        else np.where(abs(others) > 1e-12, others, heading[followers:])
    )
    room = np.full(model.leaders.count, model.leaders.capacity)
    for follower, distances in enumerate(distance[:followers, followers:]):
        free = (room > 0) & (distances < (model.leaders.visual_range or np.inf))
        if free.any():
            leader = np.where(free, distances, np.inf).argmin()
            room[leader] -= 1
            new[follower] = heading[followers + leader]
    return new / abs(new)
