"""Numerical fluxes of the conservative part of the macroscopic system, which `system` describes.

A state is (ρ, u, v, w) on lanes, with u normal to the face; w moves as v does. On the circle
nothing reads w, so the compiler drops it.
"""

import numpy as np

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
from kinpde.grid.limiters import half_slope
from kinpde.grid.macro.system import DensityTable, Local, System, local

Flow = tuple[Lanes, Lanes, Lanes, Lanes]
# A stage that would change |Ω| by more than this is inside a shock; smooth flow gives O(Δx).
_SHOCK_STRETCH = 0.01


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
def _exact(state: Flow, c: Local) -> Flow:
    density, u, v, w = state
    carried = c.c2 * density * u
    return c.c1 * density * u, fma(carried, u, c.temperature * density), carried * v, carried * w


@inline
def _sound_squared(u: Lanes, c: Local) -> Lanes:
    return fma(c.bend * u, u, c.sound)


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
def _wave_speeds(
    left: Flow,
    right: Flow,
    sides: tuple[Local, Local],
    s: System,
    table: DensityTable | None,
    einfeldt: bool | None,
) -> tuple[Lanes, Lanes]:
    """Einfeldt's, or else a bound on Davis's that takes one square root in place of four."""
    drifts = sides[0].drift * left[1], sides[1].drift * right[1]
    squares = _sound_squared(left[1], sides[0]), _sound_squared(right[1], sides[1])
    if einfeldt is None:
        sound = sqrt(maximum(squares[0], squares[1]))
        low = minimum(drifts[0], drifts[1]) - sound
        high = maximum(drifts[0], drifts[1]) + sound
    else:
        between = local(0.5 * (left[0] + right[0]), s, table)
        u = _roe_average(left, right)[0]
        sound = sqrt(_sound_squared(u, between))
        low = minimum(fma(between.drift, u, -sound), drifts[0] - sqrt(squares[0]))
        high = maximum(fma(between.drift, u, sound), drifts[1] + sqrt(squares[1]))
        if table is None:  # Under a law, ghost cells may hold a faster crowd than the step allows.
            return low, high
    return maximum(-s.fastest, low), minimum(s.fastest, high)


@inline
def hlle(left: Flow, right: Flow, s: System, table: DensityTable | None) -> Flow:
    """HLL, with speeds that are widened to include c1 u so that the density stays positive."""
    on_left = local(left[0], s, table)
    on_right = local(right[0], s, table)
    low, high = _wave_speeds(left, right, (on_left, on_right), s, table, s.einfeldt)
    velocities = on_left.c1 * left[1], on_right.c1 * right[1]
    low = minimum(minimum(0.0, velocities[0]), low)
    high = maximum(maximum(0.0, velocities[1]), high)
    scale = 1.0 / (high - low)
    # Each side's share of the density, and the rate at which that share carries Ω across
    shares = high * scale * left[0], -low * scale * right[0]
    first = shares[0] * fma(on_left.c2, left[1], -low)
    second = shares[1] * fma(on_right.c2, right[1], -high)
    push = fma(on_left.temperature, shares[0], on_right.temperature * shares[1])
    return (
        shares[0] * (velocities[0] - low) + shares[1] * (velocities[1] - high),
        push + (first * left[1] + second * right[1]),
        first * left[2] + second * right[2],
        first * left[3] + second * right[3],
    )


@inline
def roe(left: Flow, right: Flow, s: System, table: DensityTable | None) -> Flow:
    """Roe's flux with an entropy fix. Where it could empty a cell, HLLE takes its place.

    Under a law the Jacobian is that of the mean density. HLLE also serves where its eigenvectors
    are complex or nearly parallel.
    """
    c = local(0.5 * (left[0] + right[0]), s, table)
    u, v, w = _roe_average(left, right)
    jump = _jumps(left, right)
    sound = sqrt(_sound_squared(u, c))
    inverse = 1.0 / sound
    middle = c.c2 * u
    shift = (c.drift - c.c2) * u
    # The sound waves' eigenvectors are (c1, normal, lift v, lift w); the shear waves' only v or w.
    slow_normal = middle - shift - sound
    fast_normal = middle - shift + sound
    coupling = (c.c2_slope - c.c2) * c.c1 * u
    slow_lift = fma(c.c2, slow_normal, coupling)
    fast_lift = fma(c.c2, fast_normal, coupling)
    slow_lift *= -inverse if table is None else 1.0 / (shift - sound)
    fast_lift *= inverse if table is None else 1.0 / (shift + sound)
    mass = jump[0] * (1 / c.c1)
    slow_part = 0.5 * inverse * (fast_normal * mass - jump[1])
    fast_part = mass - slow_part
    lifted = -abs(middle) * fma(slow_part, slow_lift, fast_part * fast_lift)
    spreading = 0.5 * s.fastest * (right[1] - left[1])
    slow_part *= maximum(spreading, abs(fma(c.drift, u, -sound)))
    fast_part *= maximum(spreading, abs(fma(c.drift, u, sound)))
    lifted += fma(slow_part, slow_lift, fast_part * fast_lift)
    a = _exact(left, local(left[0], s, table))
    b = _exact(right, local(right[0], s, table))
    flux = (
        0.5 * (a[0] + b[0] - c.c1 * (slow_part + fast_part)),
        0.5 * (a[1] + b[1] - fma(slow_part, slow_normal, fast_part * fast_normal)),
        0.5 * (a[2] + b[2] - fma(lifted, v, abs(middle) * jump[2])),
        0.5 * (a[3] + b[3] - fma(lifted, w, abs(middle) * jump[3])),
    )
    # A cell that loses no more than this through each face keeps a non-negative density.
    unsafe = (2.0 * flux[0] > fma(s.fastest, left[0], a[0])) | (
        2.0 * flux[0] < fma(-s.fastest, right[0], b[0])
    )
    if table is not None:
        unsafe = unsafe | (c.widened > 0.0) | (abs(shift) > 0.75 * sound) | (c.c1 <= 0.0)
    if any_lane(unsafe):
        safe = hlle(left, right, s, table)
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
