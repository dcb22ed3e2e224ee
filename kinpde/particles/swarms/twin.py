"""A swarm's pair forces in plain NumPy, over all pairs.

The direct sum is tested against it, and the sampled solvers' mean kicks.
"""

import math

import numpy as np

from kinpde.models.swarm import Swarm


def accelerations(model: Swarm, x: np.ndarray, v: np.ndarray, period: float = 0) -> np.ndarray:
    """dv_i/dt = (1/N) Σ_j cone · (rate (v_j − v_i) + pull (x_j − x_i)); x is (agent, axis)."""
    d = x - x[:, None]
    d = d - period * np.rint(d / period) if period else d
    r = np.linalg.norm(d, axis=2)
    rate, pull, seen = np.zeros_like(r), np.zeros_like(r), np.ones_like(r)
    if law := model.cucker_smale:
        rate += law.strength * (law.scale**2 + r**2) ** -law.gamma
    if law := model.motsch_tadmor:
        influence = (law.scale**2 + r**2) ** -law.gamma
        rate += influence / influence.mean(axis=1, keepdims=True)
    if morse := model.morse:
        far, near = morse.attraction_length, morse.repulsion_length
        slope = morse.attraction / far * np.exp(-r / far) - morse.repulsion / near * np.exp(
            -r / near
        )
        pull += slope / np.where(r, r, 1)
    if zones := model.zones:
        inside = [np.digitize(r, zones.radii) == n if zones.radii else 1 for n in range(3)]
        rate += zones.alignment * inside[1]
        pull += zones.attraction * inside[2]
        pull -= zones.repulsion * inside[0] / np.maximum(r, zones.core) ** 2
    if cone := model.cone:
        edge = math.cos(cone.angle / 2) * r * np.linalg.norm(v, axis=1)[:, None]
        seen = np.where(np.einsum("ijk,ik->ij", d, v) >= edge, cone.p1, cone.p2)
    forces = rate[..., None] * (v - v[:, None]) + pull[..., None] * d
    return (seen[..., None] * forces).mean(axis=1)


def brute_force(x: np.ndarray, chosen: np.ndarray, agent: int, k: int) -> np.ndarray:
    """An agent's k nearest among the chosen, by distance and then by index."""
    others = chosen[chosen != agent]
    return others[np.lexsort((others, ((x[others] - x[agent]) ** 2).sum(axis=1)))[:k]]
