"""Numerical fluxes of the conservative part of the macroscopic system.

    ∂t ρ + c1 ∂x(ρu) = 0,    ∂t(ρu) + ∂x(c2 ρu² + λρ) = 0,    ∂t(ρv) + c2 ∂x(ρuv) = 0.

A state is (ρ, u, v, w) on lanes, with u normal to the face; w moves as v does. On the circle
nothing reads w, so the compiler drops it. The wave speeds are c2 u and c2 u ± a,
where a² = c1 λ − (c1 − c2) c2 u².
"""

from typing import NamedTuple

import numpy as np

from kinpde.coefficients.vicsek_gci import Coefficients
from kinpde.compute.jit import inline
from kinpde.compute.lanes import (
    Lanes,
    any_lane,
    fma,
    inverse_sqrt,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    where,
)
from kinpde.grid.transport import half_slope

Flow = tuple[Lanes, Lanes, Lanes, Lanes]
# A stage that would change |Ω| by more than this is inside a shock; smooth flow gives O(Δx).
_SHOCK_STRETCH = 0.01


class System(NamedTuple):
    """The coefficients, and a bound on all speeds."""

    c1: float
    c2: float
    pressure: float
    fastest: float
    einfeldt: bool  # whose wave speeds HLL takes


def system(coefficients: Coefficients, einfeldt: bool = True) -> System:
    """The bound covers c1 u as well as the waves, which positivity needs."""
    c1, c2, pressure = coefficients.c1, coefficients.c2, coefficients.pressure
    u = np.linspace(0, 1, 2001)
    waves = abs(c2) * u + np.sqrt(c1 * pressure - (c1 - c2) * c2 * u**2)
    return System(c1, c2, pressure, max(c1, float(waves.max())) * (1 + 1e-6), einfeldt)


@inline
def cell_state(data: np.ndarray, normal: int, i: int, j: int, wide: bool) -> Flow:
    """A group of cells of a field, whose component `normal` becomes u. It has a w if `wide`."""
    first, second = tangents(normal)
    w = load(data, (second, i, j)) if wide else splat(0.0)
    return load(data, (0, i, j)), load(data, (normal, i, j)), load(data, (first, i, j)), w


@inline
def tangents(normal: int) -> tuple[int, int]:
    """The components that become v and w."""
    return 2 if normal == 1 else 1, 2 if normal == 3 else 3


@inline
def toward(behind: Flow, centre: Flow, ahead: Flow) -> Flow:
    """A cell's state at its face toward `ahead`."""
    return (
        centre[0] + half_slope(centre[0] - behind[0], ahead[0] - centre[0]),
        centre[1] + half_slope(centre[1] - behind[1], ahead[1] - centre[1]),
        centre[2] + half_slope(centre[2] - behind[2], ahead[2] - centre[2]),
        centre[3] + half_slope(centre[3] - behind[3], ahead[3] - centre[3]),
    )


@inline
def face_states(
    data: np.ndarray, normal: int, i: int, j: int, across: int, limited: bool, wide: bool
) -> tuple[Flow, Flow]:
    """Both sides of a group's low faces, along a row or else between rows `across` apart."""
    along = int(across == 0)
    left, right = (
        cell_state(data, normal, i - across, j - along, wide),
        cell_state(data, normal, i, j, wide),
    )
    if limited:
        behind = cell_state(data, normal, i - 2 * across, j - 2 * along, wide)
        ahead = cell_state(data, normal, i + across, j + along, wide)
        return toward(behind, left, right), toward(ahead, right, left)
    return left, right


@inline
def _exact(state: Flow, s: System) -> Flow:
    density, u, v, w = state
    carried = s.c2 * density * u
    return s.c1 * density * u, fma(carried, u, s.pressure * density), carried * v, carried * w


@inline
def _sound_squared(u: Lanes, s: System) -> Lanes:
    return fma((s.c2 - s.c1) * s.c2 * u, u, s.c1 * s.pressure)


@inline
def _sound(u: Lanes, s: System) -> Lanes:
    return sqrt(_sound_squared(u, s))


@inline
def _jumps(left: Flow, right: Flow) -> Flow:
    a, b = left[0], right[0]
    return b - a, b * right[1] - a * left[1], b * right[2] - a * left[2], b * right[3] - a * left[3]


@inline
def _roe_average(left: Flow, right: Flow) -> tuple[Lanes, Lanes, Lanes]:
    low, high = maximum(1e-150, left[0]), maximum(1e-150, right[0])
    weight = high / (high + sqrt(low * high))
    u, v = fma(weight, right[1] - left[1], left[1]), fma(weight, right[2] - left[2], left[2])
    return u, v, fma(weight, right[3] - left[3], left[3])


@inline
def _wave_speeds(left: Flow, right: Flow, s: System) -> tuple[Lanes, Lanes]:
    """Einfeldt's, or else a bound on Davis's that takes one square root in place of four."""
    a, b = s.c2 * left[1], s.c2 * right[1]
    if s.einfeldt:
        u = _roe_average(left, right)[0]
        low = minimum(fma(s.c2, u, -_sound(u, s)), a - _sound(left[1], s))
        return low, maximum(fma(s.c2, u, _sound(u, s)), b + _sound(right[1], s))
    sound = sqrt(maximum(_sound_squared(left[1], s), _sound_squared(right[1], s)))
    return maximum(-s.fastest, minimum(a, b) - sound), minimum(s.fastest, maximum(a, b) + sound)


@inline
def hlle(left: Flow, right: Flow, s: System) -> Flow:
    """HLL, with speeds that are widened to include c1 u so that the density stays positive."""
    low, high = _wave_speeds(left, right, s)
    low = minimum(minimum(0.0, s.c1 * left[1]), low)
    high = maximum(maximum(0.0, s.c1 * right[1]), high)
    scale = 1.0 / (high - low)
    # Each side's share of the density, of its flow, and of the damping
    a, b = high * scale * left[0], -low * scale * right[0]
    flows, dampings = (a * left[1], b * right[1]), (low * a, high * b)
    first, second = fma(s.c2, flows[0], -dampings[0]), fma(s.c2, flows[1], -dampings[1])
    return (
        fma(s.c1, flows[0] + flows[1], -(dampings[0] + dampings[1])),
        fma(s.pressure, a + b, first * left[1] + second * right[1]),
        first * left[2] + second * right[2],
        first * left[3] + second * right[3],
    )


@inline
def roe(left: Flow, right: Flow, s: System) -> Flow:
    """Roe's flux with an entropy fix. Where it could empty a cell, HLLE takes its place."""
    u, v, w = _roe_average(left, right)
    sound, middle, jump = _sound(u, s), s.c2 * u, _jumps(left, right)
    slow, fast, inverse = middle - sound, middle + sound, 1.0 / sound
    # The sound waves' eigenvectors are (c1, speed, lift v, lift w); the shear waves' only v or w.
    slow_lift, fast_lift = s.c2 * inverse * (s.c1 * u - slow), s.c2 * inverse * (fast - s.c1 * u)
    mass = jump[0] * (1 / s.c1)
    slow_part = 0.5 * inverse * (fast * mass - jump[1])
    fast_part = mass - slow_part
    lifted = -abs(middle) * fma(slow_part, slow_lift, fast_part * fast_lift)
    spreading = 0.5 * s.fastest * (right[1] - left[1])
    slow_part *= maximum(spreading, abs(slow))
    fast_part *= maximum(spreading, abs(fast))
    lifted += fma(slow_part, slow_lift, fast_part * fast_lift)
    a, b = _exact(left, s), _exact(right, s)
    flux = (
        0.5 * (a[0] + b[0] - s.c1 * (slow_part + fast_part)),
        0.5 * (a[1] + b[1] - fma(slow_part, slow, fast_part * fast)),
        0.5 * (a[2] + b[2] - fma(lifted, v, abs(middle) * jump[2])),
        0.5 * (a[3] + b[3] - fma(lifted, w, abs(middle) * jump[3])),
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
            where(unsafe, safe[3], flux[3]),
        )
    return flux


@inline
def relaxed(
    state: Flow, change: Flow, begun: Flow, limited: bool, average: bool, wide: bool
) -> Flow:
    """A state after a change of (ρ, ρΩ), with |Ω| = 1; if `average`, its mean with `begun`."""
    (density, u, v, w), (mass, x, y, z) = state, change
    kept = density
    if limited:
        along = fma(x, u, y * v)
        multiplier = mass - (fma(z, w, along) if wide else along)
        limit = fma(_SHOCK_STRETCH**2 * density, density, 1e-300)
        kept = fma(multiplier, limit / fma(multiplier, multiplier, limit), kept)
    x, y, z, density = fma(kept, u, x), fma(kept, v, y), fma(kept, w, z), density + mass
    if average:
        x, y, z = fma(begun[0], begun[1], x), fma(begun[0], begun[2], y), fma(begun[0], begun[3], z)
        density = 0.5 * (begun[0] + density)
    square = fma(z, z, fma(x, x, y * y)) if wide else fma(x, x, y * y)
    scale, empty = inverse_sqrt(square), square < 1e-290
    u, v, w = where(empty, u, x * scale), where(empty, v, y * scale), where(empty, w, z * scale)
    return maximum(0.0, density), u, v, w  # The bound only removes round-off.
