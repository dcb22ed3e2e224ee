"""The collision step as Gamba, Haack and Motsch published it, §3.2–3.3.

f is expanded in P_k = e^(ik(θ − θ̄)) √M, stepped by explicit or implicit Euler with the matrix
(3.19), and projected onto the plane that keeps mass and the GCI.
"""

import math
from functools import lru_cache

import numpy as np

from kinpde.coefficients.vicsek_gci import gci_modes
from kinpde.compute import threads
from kinpde.compute.functions import exp, multiply, pack, scratch, turn
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import WIDTH, Lanes, any_lane, fma, load, splat, store, where
from kinpde.core.splitting import Operator
from kinpde.grid.kinetic.state import KineticState
from kinpde.grid.velocity.modes import fill_phases, mean_direction
from kinpde.models.alignment import Alignment


def collision_matrix(sigma: float, n_theta: int) -> np.ndarray:
    """The matrix (3.19) on the 2N coefficients k = −N…N − 1, with k taken modulo 2N."""
    k, identity = np.arange(n_theta) - n_theta // 2, np.eye(n_theta)
    near, far = (np.roll(identity, shift, 0) + np.roll(identity, -shift, 0) for shift in (1, 2))
    return np.diag(-sigma * k**2 - 1 / (8 * sigma)) + near / 4 + far / (16 * sigma)


class PublishedCollision(Operator):
    """(3.24) or, if `implicit`, (3.27). Without `projection` they are (3.23) and (3.26)."""

    def __init__(
        self, model: Alignment, theta: np.ndarray, implicit: bool, projection: bool
    ) -> None:
        self._model, self._implicit, self._projection = model, implicit, projection
        self._matrix = collision_matrix(model.temperature, len(theta))
        if not implicit:  # Appendix B: |λ_max| Δt/ε < 1.
            self.max_dt = model.epsilon / np.abs(np.linalg.eigvalsh(self._matrix)).max()
        k = np.arange(len(theta) // 2 + 1)
        self._directions = np.stack([np.cos(theta), np.sin(theta)])
        # Rows: the cosine and the sine of each k = 0…N in turn.
        self._waves = np.stack([wave(np.outer(k, theta)) for wave in (np.cos, np.sin)], axis=1)
        self._waves = self._waves.reshape(-1, len(theta))
        self._transforms = pack(self._waves / len(theta)), pack(self._waves.T)
        self._gci = np.r_[0.0, gci_modes(model.temperature, k[1:-1]), 0.0]
        self._increments = lru_cache(maxsize=8)(self._build_increments)

    def _build_increments(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        """The change of the real modes, and the change of f in a cell with no flux."""
        n = len(self._matrix)
        identity, k = np.eye(n), np.arange(n) - n // 2
        change = np.linalg.inv(identity - h * self._matrix) - identity
        change = change if self._implicit else h * self._matrix
        # c_k = a_|k| − i sign(k) b_|k|; the real part of Σ c_k e^(ikθ) is then taken.
        chosen = np.abs(k)[:, None] == np.arange(n // 2 + 1)
        to_complex = np.stack([chosen, -1j * np.sign(k)[:, None] * chosen], axis=2).reshape(n, -1)
        rate = h * self._model.temperature * np.repeat(np.arange(n // 2 + 1), 2) ** 2
        rate = rate / (1 + rate) if self._implicit else rate
        diffusion = -(self._waves.T * (np.abs(to_complex).sum(axis=0) * rate)) @ self._waves / n
        return pack((to_complex.conj().T @ change @ to_complex).real), pack(diffusion)

    def advance(self, state: KineticState, dt: float) -> None:
        f = state.field.data.reshape(state.space.size, -1)
        threads.share(
            _collide,
            f.shape[1] // WIDTH,
            15.0 * f.size,
            f,
            0.5 / self._model.temperature,
            self._directions,
            *self._transforms,
            *self._increments(float(f"{min(dt / self._model.epsilon, math.exp(50)):.13g}")),
            self._gci if self._projection else np.empty(0),
        )


@inline
def _turn_modes(modes: np.ndarray, phases: np.ndarray, count: int, sense: float) -> None:
    for k in range(count):
        a, b = load(modes, (2 * k, 0)), load(modes, (2 * k + 1, 0))
        a, b = turn(a, b, load(phases, (k, 0, 0)), sense * load(phases, (k, 1, 0)))
        store(modes, (2 * k, 0), a)
        store(modes, (2 * k + 1, 0), b)


@inline
def _project(change: np.ndarray, root: np.ndarray, gci: np.ndarray, n: int) -> None:
    """Subtract M (μ₀ + μ₁ψ), the least change in the norm ∫ f²/M that keeps mass and ψ."""
    m00 = m01 = m11 = mass = moment = splat(0.0)
    for s in range(n):
        weight, psi = load(root, (s, 0)) * load(root, (s, 0)), load(gci, (s, 0))
        m00, m01, m11 = m00 + weight, fma(weight, psi, m01), fma(weight * psi, psi, m11)
        mass, moment = mass + load(change, (s, 0)), fma(psi, load(change, (s, 0)), moment)
    scale = 1.0 / (m00 * m11 - m01 * m01)
    constant, slope = (m11 * mass - m01 * moment) * scale, (m00 * moment - m01 * mass) * scale
    for s in range(n):
        weight = load(root, (s, 0)) * load(root, (s, 0))
        correction = weight * fma(slope, load(gci, (s, 0)), constant)
        store(change, (s, 0), load(change, (s, 0)) - correction)


@inline
def _direction(f: np.ndarray, i: int, directions: np.ndarray) -> tuple[Lanes, Lanes, Lanes]:
    density = x = y = splat(0.0)
    for s in range(len(f)):
        value = load(f, (s, i))
        density += value
        x, y = fma(directions[0, s], value, x), fma(directions[1, s], value, y)
    return mean_direction(x, y, density)


@kernel
def _collide(
    start: int,
    stop: int,
    f: np.ndarray,
    half_concentration: float,
    directions: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    increment: np.ndarray,
    diffusion: np.ndarray,
    gci: np.ndarray,
) -> None:
    n, count = len(f), len(f) // 2 + 1
    phases, work = scratch(count + count % 2, 2), scratch(5, n + 6)
    root, values, modes, stepped, change = work[0], work[1], work[2], work[3], work[4]
    for group in range(start, stop):
        i = group * WIDTH
        cos, sin, negligible = _direction(f, i, directions)
        fill_phases(cos, sin, phases)
        for s in range(n):
            alignment = fma(directions[0, s], cos, directions[1, s] * sin)
            store(root, (s, 0), exp(half_concentration * (alignment - 1.0)))
            store(values, (s, 0), load(f, (s, i)) / load(root, (s, 0)))
        multiply(forward, values, modes)
        _turn_modes(modes, phases, count, -1.0)
        multiply(increment, modes, stepped)
        _turn_modes(stepped, phases, count, 1.0)
        multiply(backward, stepped, change)
        for s in range(n):
            store(change, (s, 0), load(change, (s, 0)) * load(root, (s, 0)))
        if len(gci):
            for k in range(count):
                store(modes, (2 * k, 0), 0.0)
                store(modes, (2 * k + 1, 0), gci[k])
            _turn_modes(modes, phases, count, 1.0)
            multiply(backward, modes, values)
            _project(change, root, values, n)
        if any_lane(negligible):
            for s in range(n):
                store(values, (s, 0), load(f, (s, i)))
            multiply(diffusion, values, stepped)
        for s in range(n):
            step = where(negligible, load(stepped, (s, 0)), load(change, (s, 0)))
            store(f, (s, i), load(f, (s, i)) + step)
