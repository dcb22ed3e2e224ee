"""Numerical fluxes of the conservative part of the macroscopic system.

    ∂t ρ + c1 ∂x(ρu) = 0,    ∂t(ρu) + ∂x(c2 ρu² + λρ) = 0,    ∂t(ρv) + c2 ∂x(ρuv) = 0.

A state is (ρ, u, v) on lanes, with u normal to the face. The wave speeds are c2 u and c2 u ± a,
where a² = c1 λ − (c1 − c2) c2 u².
"""

from typing import NamedTuple

import numpy as np

from kinpde.coefficients.vicsek_gci import Coefficients
from kinpde.compute.jit import inline
from kinpde.compute.lanes import Lanes, any_lane, fma, load, maximum, minimum, sqrt, where
from kinpde.grid.transport import half_slope

Triple = tuple[Lanes, Lanes, Lanes]
# A stage that would change |Ω| by more than this is inside a shock; smooth flow gives O(Δx).
_SHOCK_STRETCH = 0.01


class System(NamedTuple):
    """The coefficients, and a bound on all speeds."""

    c1: float
    c2: float
    pressure: float
    fastest: float


def system(coefficients: Coefficients) -> System:
    """The bound covers c1 u as well as the waves, which positivity needs."""
    c1, c2, pressure = coefficients.c1, coefficients.c2, coefficients.pressure
    u = np.linspace(0, 1, 2001)
    waves = abs(c2) * u + np.sqrt(c1 * pressure - (c1 - c2) * c2 * u**2)
    return System(c1, c2, pressure, max(c1, float(waves.max())) * (1 + 1e-6))


@inline
def cell_state(data: np.ndarray, normal: int, i: int, j: int) -> Triple:
    """A group of cells of a field, whose component `normal` becomes u."""
    return load(data, (0, i, j)), load(data, (normal, i, j)), load(data, (3 - normal, i, j))


@inline
def toward(behind: Triple, centre: Triple, ahead: Triple) -> Triple:
    """A cell's state at its face toward `ahead`."""
    return (
        centre[0] + half_slope(centre[0] - behind[0], ahead[0] - centre[0]),
        centre[1] + half_slope(centre[1] - behind[1], ahead[1] - centre[1]),
        centre[2] + half_slope(centre[2] - behind[2], ahead[2] - centre[2]),
    )


@inline
def face_states(
    data: np.ndarray, normal: int, i: int, j: int, across: int, limited: bool
) -> tuple[Triple, Triple]:
    """Both sides of a group's low faces, across rows or along one; with slopes if `limited`."""
    along = 1 - across
    left, right = cell_state(data, normal, i - across, j - along), cell_state(data, normal, i, j)
    if limited:
        behind = cell_state(data, normal, i - 2 * across, j - 2 * along)
        ahead = cell_state(data, normal, i + across, j + along)
        return toward(behind, left, right), toward(ahead, right, left)
    return left, right


@inline
def _exact(state: Triple, s: System) -> Triple:
    density, u, v = state
    carried = s.c2 * density * u
    return s.c1 * density * u, fma(carried, u, s.pressure * density), carried * v


@inline
def _sound(u: Lanes, s: System) -> Lanes:
    return sqrt(fma((s.c2 - s.c1) * s.c2 * u, u, s.c1 * s.pressure))


@inline
def _jumps(left: Triple, right: Triple) -> Triple:
    along, across = (
        right[0] * right[1] - left[0] * left[1],
        right[0] * right[2] - left[0] * left[2],
    )
    return right[0] - left[0], along, across


@inline
def _roe_average(left: Triple, right: Triple) -> tuple[Lanes, Lanes]:
    low, high = maximum(1e-150, left[0]), maximum(1e-150, right[0])
    weight = high / (high + sqrt(low * high))
    return fma(weight, right[1] - left[1], left[1]), fma(weight, right[2] - left[2], left[2])


@inline
def hlle(left: Triple, right: Triple, s: System) -> Triple:
    """HLL with Einfeldt's speeds, widened to include c1 u so that the density stays positive."""
    u, _ = _roe_average(left, right)
    sound = _sound(u, s)
    low = minimum(s.c2 * u - sound, s.c2 * left[1] - _sound(left[1], s))
    high = maximum(s.c2 * u + sound, s.c2 * right[1] + _sound(right[1], s))
    low = minimum(minimum(0.0, s.c1 * left[1]), low)
    high = maximum(maximum(0.0, s.c1 * right[1]), high)
    scale = 1.0 / (high - low)
    from_left, from_right, damping = high * scale, -low * scale, low * high * scale
    a, b, jump = _exact(left, s), _exact(right, s), _jumps(left, right)
    return (
        fma(damping, jump[0], fma(from_left, a[0], from_right * b[0])),
        fma(damping, jump[1], fma(from_left, a[1], from_right * b[1])),
        fma(damping, jump[2], fma(from_left, a[2], from_right * b[2])),
    )


@inline
def roe(left: Triple, right: Triple, s: System) -> Triple:
    """Roe's flux with an entropy fix. Where it could empty a cell, HLLE takes its place."""
    u, v = _roe_average(left, right)
    sound, middle, jump = _sound(u, s), s.c2 * u, _jumps(left, right)
    slow, fast, inverse = middle - sound, middle + sound, 1.0 / sound
    # Eigenvectors (c1, speed, lift) of the two sound waves, and (0, 0, 1) of the shear wave.
    slow_lift = s.c2 * inverse * v * (s.c1 * u - slow)
    fast_lift = s.c2 * inverse * v * (fast - s.c1 * u)
    mass = jump[0] * (1 / s.c1)
    slow_part = 0.5 * inverse * (fast * mass - jump[1])
    fast_part = mass - slow_part
    shear = (jump[2] - slow_part * slow_lift - fast_part * fast_lift) * abs(middle)
    spreading = 0.5 * s.fastest * (right[1] - left[1])
    slow_part *= maximum(spreading, abs(slow))
    fast_part *= maximum(spreading, abs(fast))
    a, b = _exact(left, s), _exact(right, s)
    flux = (
        0.5 * (a[0] + b[0] - s.c1 * (slow_part + fast_part)),
        0.5 * (a[1] + b[1] - fma(slow_part, slow, fast_part * fast)),
        0.5 * (a[2] + b[2] - fma(slow_part, slow_lift, fma(fast_part, fast_lift, shear))),
    )
    # A cell that loses no more than this through each face keeps a non-negative density.
    unsafe = (2.0 * flux[0] > fma(s.fastest, left[0], a[0])) | (
        2.0 * flux[0] < fma(-s.fastest, right[0], b[0])
    )
    if any_lane(unsafe):
        safe = hlle(left, right, s)
        return (
            where(unsafe, safe[0], flux[0]),
            where(unsafe, safe[1], flux[1]),
            where(unsafe, safe[2], flux[2]),
        )
    return flux


@inline
def relaxed(state: Triple, change: Triple, begun: Triple, limited: bool, average: bool) -> Triple:
    """A state after a change of (ρ, ρu, ρv), with |Ω| = 1; if `average`, its mean with `begun`."""
    (density, u, v), (mass, x, y) = state, change
    kept = density
    if limited:
        multiplier = mass - fma(x, u, y * v)
        ratio = multiplier / fma(_SHOCK_STRETCH, density, 1e-300)
        kept += multiplier / fma(ratio, ratio, 1.0)
    x, y, density = fma(kept, u, x), fma(kept, v, y), density + mass
    if average:
        x, y, density = (
            fma(begun[0], begun[1], x),
            fma(begun[0], begun[2], y),
            0.5 * (begun[0] + density),
        )
    square = fma(x, x, y * y)
    scale, empty = 1.0 / sqrt(square), square < 1e-290
    # The bound only removes round-off.
    return maximum(0.0, density), where(empty, u, x * scale), where(empty, v, y * scale)
