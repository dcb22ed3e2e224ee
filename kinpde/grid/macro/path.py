"""A path-conservative scheme for the macroscopic system in the variables (ρ, θ)."""

import math
from collections.abc import Callable

import numpy as np

from kinpde.core.splitting import Operator
from kinpde.grid.field import GHOSTS
from kinpde.grid.macro.state import MacroState
from kinpde.grid.macro.waves import characteristic_speeds
from kinpde.models.closure import Closure

Local = Callable[[np.ndarray], Closure]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class PathScheme(Operator):
    """HLL fluctuations, with the products A(W) ∂x W integrated along straight lines in (ρ, θ).

    Mass is conserved, and angles are joined the short way round. Order 2 uses MC slopes and Heun's
    method. The path selects the shocks, which differ from the kinetic limit's.
    """

    def __init__(self, state: MacroState, order: int, cfl: float) -> None:
        self._order, self._open_sides = order, state.field.open_sides()[2 - state.domain.ndim :]
        self._state = state
        self._varies = state.table is not None
        self._reach = cfl / (order * sum(1 / step for step in state.domain.spacing))

    @property
    def max_dt(self) -> float:  # type: ignore[override]
        """Under a law it follows the densities that there are now, and those that enter."""
        state, angles = self._state, np.linspace(0, math.pi, 33 if self._varies else 2001)
        densities = np.ones(1)
        if self._varies:
            low, high = state.density_range()
            densities = np.geomspace(max(low, 1e-9 * high, 1e-300), high or 1, 33)
        speeds = np.abs(characteristic_speeds(angles[:, None], state.local(densities)))
        return self._reach / (np.fmax.reduce(speeds, axis=None, initial=1e-9) * (1 + 1e-6))

    def advance(self, state: MacroState, dt: float) -> None:
        start = np.stack([state.density, np.arctan2(*state.direction.T[::-1]).T])
        rate = np.zeros_like(start)
        for stage in range(1, self._order + 1):
            state.side_time = state.now + (stage - 1) * dt
            change, leaving = self._rate(state)
            rate += change
            density, angle = start + dt * rate / stage
            state.density[...] = np.maximum(density, 0)
            state.direction[...] = np.stack([np.cos(angle), np.sin(angle)], axis=-1)
            state.add_outflow(dt * leaving / self._order)
            state.require_valid()

    def _rate(self, state: MacroState) -> tuple[np.ndarray, float]:
        """∂t (ρ, θ), and the mass that leaves this rank per unit time."""
        field, domain = state.field, state.domain
        field.fill_ghosts()
        planes = field.data[..., : field.columns + 2 * GHOSTS]
        rate, leaving = np.zeros((2, *field.cells)), 0.0
        for axis, step in enumerate(domain.spacing):
            lines = planes.swapaxes(1, 2) if axis == domain.ndim - 1 else planes
            density, u, v = lines[..., GHOSTS:-GHOSTS] if domain.ndim == 2 else lines
            angle = np.arctan2(v, u) - axis * math.pi / 2
            change, flux = _one_axis(np.stack([density, angle]), self._order, state.local)
            rate += np.swapaxes(change, 1, axis + 1).reshape(rate.shape) / step
            low, high = self._open_sides[axis]
            leaving += (high * flux[-1].sum() - low * flux[0].sum()) * domain.cell_volume / step
        return rate, leaving


def _one_axis(w: np.ndarray, order: int, local: Local) -> tuple[np.ndarray, np.ndarray]:
    """Δx ∂t (ρ, θ) and the faces' mass flux, from w of shape (2, cells with ghosts, lines)."""
    steps = np.diff(w, axis=1)
    steps[1] -= 2 * math.pi * np.rint(steps[1] / (2 * math.pi))
    behind, ahead = steps[:, :-1], steps[:, 1:]
    low, high = np.minimum(0, np.maximum(behind, ahead)), np.maximum(0, np.minimum(behind, ahead))
    half = np.clip((behind + ahead) / 4, low, high) * (order - 1)
    left = (w[:, 1:-1] + half)[:, :-1]
    jump = steps[:, 1:-1] - half[:, :-1] - half[:, 1:]
    right = left + jump
    c = local(left[0])
    speeds = [
        *characteristic_speeds(left[1], c),
        *characteristic_speeds(right[1], local(right[0])),
        0 * left[1],
    ]
    slow, fast = np.min(speeds, axis=0), np.max(speeds, axis=0)
    whole = _path_integral(left, jump, local)
    leftward = slow * (fast * jump - whole) / np.maximum(fast - slow, 1e-300)
    inside = _path_integral((w[:, 1:-1] - half)[:, 1:-1], 2 * half[:, 1:-1], local)
    flux = c.c1 * left[0] * np.cos(left[1]) + leftward[0]
    turning = leftward[1, 1:] + (whole - leftward)[1, :-1] + inside[1]
    return -np.stack([np.diff(flux, axis=0), turning]), flux


def _path_integral(start: np.ndarray, jump: np.ndarray, local: Local) -> np.ndarray:
    """∫ A(W) dW from `start` to `start + jump`; Gauss's nodes keep it finite at vacuum."""
    end = start + jump
    turning = local(start[0] + jump[0] / 2).c2 * (np.sin(end[1]) - np.sin(start[1]))
    for node, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True):
        density, angle = start + node * jump
        push = weight * local(density).pressure * np.sin(angle)
        turning -= push * jump[0] / np.maximum(density, 1e-300)
    low, high = (local(w[0]).c1 * w[0] * np.cos(w[1]) for w in (start, end))
    return np.stack([high - low, turning])
