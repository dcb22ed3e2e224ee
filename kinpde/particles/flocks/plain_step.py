"""The parts of a step at unit rate and speed: for Vicsek's model, a torque, or curvature control.

Each part is solved exactly with the neighbours' direction Ω frozen. Strang splitting with the
noise, or the turning, outermost makes the equilibrium's error second order in Δt/ε, and leaves
the diffusion of a lone particle exact.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from kinpde.compute.functions import cos_sin, turn
from kinpde.compute.jit import inline, leaf
from kinpde.compute.lanes import WIDTH, Lanes, fma, load, splat, sqrt, store, where
from kinpde.compute.streams import normal_lanes
from kinpde.core.splitting import Operator
from kinpde.models.terms.curvature import Curvature
from kinpde.models.terms.torque import Torque
from kinpde.particles.box import Box
from kinpde.particles.flocks.state import Flock, move

Vector = tuple[Lanes, Lanes, Lanes]


class AngularNoise(Operator):
    """Brownian motion on the circle or the sphere: ⟨ω(t)·ω(0)⟩ = exp(−(d − 1) σ t/ε) exactly."""

    def __init__(self, rate: float) -> None:
        self._rate = rate

    def advance(self, state: Flock, dt: float) -> None:
        key = state.streams.key()
        time = self._rate * dt
        if state.dimensions == 2:
            state.for_each_group(_diffuse_on_circle, 8, key, math.sqrt(2 * time))
        else:
            state.for_each_group(_diffuse_on_sphere, 14, key, _geodesic_spread(time))


@lru_cache(maxsize=16)
def _geodesic_spread(time: float) -> float:
    """The s for which a Gaussian step of deviation s along the sphere has ⟨cos⟩ = exp(−2 time)."""

    def excess(x: float) -> float:
        return 2 * x * special.dawsn(x) + math.expm1(-2 * time)

    return math.sqrt(2) * optimize.brentq(excess, 0.0, 1.0, xtol=1e-300, maxiter=2000)


class Align(Operator):
    """dω = (I − ω⊗ω) Ω dt/ε, and the flight at the mean of the old and the new direction."""

    def __init__(self, epsilon: float) -> None:
        self._epsilon = epsilon

    def advance(self, state: Flock, dt: float) -> None:
        state.sum_neighbours()
        with state.flight() as box:
            state.for_each_group(_align, 5, state.sums, box, dt, math.exp(-dt / self._epsilon))


class FollowTorque(Operator):
    """dθ = τ(θ̄ − θ) dt/ε by the midpoint rule, for any torque in the plane, and the flight."""

    def __init__(self, torque: Torque, epsilon: float) -> None:
        self._torque = torque.function
        self._epsilon = epsilon

    def advance(self, state: Flock, dt: float) -> None:
        state.sum_neighbours()
        x, y = state.sums
        cos, sin = state.planes[2:4]
        h = dt / self._epsilon
        offset = np.arctan2(cos * y - sin * x, cos * x + sin * y)
        angles = h * self._torque(offset - h / 2 * self._torque(offset))
        with state.flight() as box:
            state.for_each_group(_turn_and_fly, 5, angles, box, dt)


class Turn(Operator):
    """dθ = κ dt/ε."""

    def __init__(self, epsilon: float) -> None:
        self._epsilon = epsilon

    def advance(self, state: Flock, dt: float) -> None:
        state.for_each_group(_turn_by_curvature, 3, state.rows["curvature"], dt / self._epsilon)


class _Relaxation(NamedTuple):
    """The `row` of the planes decays toward its target, and gets noise from the stream `key`."""

    row: int
    decay: float
    noise: float
    key: int


class ControlCurvature(Operator):
    """The exact Ornstein–Uhlenbeck step of κ toward sin(θ̄ − θ), and the flight."""

    def __init__(self, curvature: Curvature, epsilon: float) -> None:
        self._rate = curvature.damping / epsilon
        self._spread = curvature.spread

    def advance(self, state: Flock, dt: float) -> None:
        state.sum_neighbours()
        decay = math.exp(-self._rate * dt)
        noise = self._spread * math.sqrt(-math.expm1(-2 * self._rate * dt))
        relaxation = _Relaxation(state.rows["curvature"], decay, noise, state.streams.key())
        with state.flight() as box:
            state.for_each_group(_control_curvature, 10, state.sums, box, dt, relaxation)


@inline
def vector_at(planes: np.ndarray, first: int, dimensions: int, i: int) -> Vector:
    """Two or three rows of a group, from the row `first`."""
    z = load(planes, (first + 2, i)) if dimensions == 3 else splat(0.0)
    return load(planes, (first, i)), load(planes, (first + 1, i)), z


@inline
def _dot(a: Vector, b: Vector) -> Lanes:
    return fma(a[0], b[0], fma(a[1], b[1], a[2] * b[2]))


@inline
def _inverse_length(a: Vector) -> Lanes:
    """1/|a|, or 0 where the directions cancel."""
    square = _dot(a, a)
    return where(square < 1e-24, 0.0, 1.0 / sqrt(square))


@inline
def _rotate(planes: np.ndarray, i: int, angle: Lanes) -> None:
    cos, sin = cos_sin(angle)
    x, y = turn(load(planes, (2, i)), load(planes, (3, i)), cos, sin)
    scale = fma(-0.5, fma(x, x, y * y), 1.5)  # One Newton step stops round-off from piling up.
    store(planes, (2, i), scale * x)
    store(planes, (3, i), scale * y)


@leaf
def _diffuse_on_circle(start: int, stop: int, planes: np.ndarray, key: int, spread: float) -> None:
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        _rotate(planes, i, spread * normal_lanes(key, planes[-1], i)[0])


@leaf
def _diffuse_on_sphere(start: int, stop: int, planes: np.ndarray, key: int, spread: float) -> None:
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        p, q = normal_lanes(key, planes[-1], i)
        new = wander(vector_at(planes, 3, 3, i), p, q, spread)
        for axis in range(3):
            store(planes, (3 + axis, i), new[axis])


@inline
def wander(heading: Vector, p: Lanes, q: Lanes, spread: Lanes) -> Vector:
    """A heading after the step spread · (p, q) along the sphere."""
    length = sqrt(fma(p, p, q * q))
    cos, sin = cos_sin(spread * length)
    p, q = p * sin / length, q * sin / length
    # Carry the step from the nearer pole to ω by the rotation that joins them.
    x, y, z = heading
    pole = where(z < 0.0, -1.0, 1.0)
    along = fma(x, p, y * q)
    shift = cos - along / (1.0 + abs(z))
    new = fma(shift, x, p), fma(shift, y, q), cos * z - pole * along
    scale = fma(-0.5, _dot(new, new), 1.5)
    return scale * new[0], scale * new[1], scale * new[2]


@inline
def steered(old: Vector, flux: Vector, decay: Lanes) -> Vector:
    """The flow of `steer` toward the direction of a flux: tan(φ/2) shrinks by `decay`."""
    scale = _inverse_length(flux)
    pull = (
        scale * ((1 - decay) / (2 * decay)) * fma((1 - decay) * scale, _dot(old, flux), 1 + decay)
    )
    new = fma(pull, flux[0], old[0]), fma(pull, flux[1], old[1]), fma(pull, flux[2], old[2])
    scale = 1.0 / sqrt(_dot(new, new))
    return scale * new[0], scale * new[1], scale * new[2]


@leaf
def _align(
    start: int, stop: int, planes: np.ndarray, sums: np.ndarray, box: Box, dt: float, decay: float
) -> None:
    dimensions = len(box.sides)
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        old, flux = vector_at(planes, dimensions, dimensions, i), vector_at(sums, 0, dimensions, i)
        new = steered(old, flux, decay)
        for axis in range(dimensions):
            heading = new[axis]
            move(planes, i, box, axis, 0.5 * dt * (old[axis] + heading), heading)


@leaf
def _turn_and_fly(
    start: int, stop: int, planes: np.ndarray, angles: np.ndarray, box: Box, dt: float
) -> None:
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        old = vector_at(planes, 2, 2, i)
        _rotate(planes, i, load(angles, i))
        for axis in range(2):
            heading = load(planes, (2 + axis, i))
            move(planes, i, box, axis, 0.5 * dt * (old[axis] + heading), heading)


@leaf
def _turn_by_curvature(start: int, stop: int, planes: np.ndarray, row: int, h: float) -> None:
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        _rotate(planes, i, h * load(planes, (row, i)))


@leaf
def _control_curvature(
    start: int,
    stop: int,
    planes: np.ndarray,
    sums: np.ndarray,
    box: Box,
    dt: float,
    relaxation: _Relaxation,
) -> None:
    row, decay, noise, key = relaxation
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        heading, flux = vector_at(planes, 2, 2, i), vector_at(sums, 0, 2, i)
        wanted = (heading[0] * flux[1] - heading[1] * flux[0]) * _inverse_length(flux)
        curvature = fma(decay, load(planes, (row, i)) - wanted, wanted)
        store(planes, (row, i), fma(noise, normal_lanes(key, planes[-1], i)[0], curvature))
        for axis in range(2):
            move(planes, i, box, axis, dt * heading[axis], heading[axis])
