"""What keeps the kinetic step physical: a sensor for jumps, and a floor under the density.

Both read the moments of the collided cells, with their ghosts: ρ, ρΩ, and the negative mass.
"""

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, kernel, leaf
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    fma,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
)
from kinpde.grid.field import GHOSTS
from kinpde.grid.kinetic.arrays import Arrays

# Fourth differences of ρ and ρΩ, over ρ. Up to the first a cell takes the Cayley form alone, and
# about the second it takes half of each form.
_SMOOTH, _ROUGH = 0.01, 0.3
# Strong shocks take none of that form. It reflects an entering stream into negative values, and
# clipping those breaks the GCI, which moves the shock. The share is 0 from an excess of 1/√this on.
_CUT_OFF = 0.1
# The weight returns by this much a step. At once, it would flicker and leave ripples at a shock.
_RECOVERY = 0.1
# Higher Hermite modes of a clipped cell may be this many times its mass.
_LARGEST_CURVATURE_MODES = 30.0


def safeguard(arrays: Arrays, retained: float) -> float:
    """Set `smoothness`, and clip f so that the next transport leaves no negative density.

    Transport leaves a cell at least the share `retained` of its positive values. So the density
    stays positive if the cells of a block of 3ᵈ together hold no more negative mass than that. Only
    the excess is clipped, since a spectral f is more accurate with its small negative values.
    Returns the density that was moved, summed over this rank's cells.
    """
    field = arrays.f
    arrays.moments.fill_ghosts()
    steps = field.strides[1:-1] // field.data.shape[2]  # in rows, along the axes across them
    layout = field.lines, steps, field.columns, arrays.space.shares, arrays.space.weights[0]
    share = retained / 3**field.domain.ndim
    smoothness = arrays.smoothness.reshape(field.data.shape[1:])
    moved = np.zeros(field.rows)
    arguments = field.data, arrays.moments.data, *layout, share, smoothness, moved
    threads.share(_safeguard, field.rows, 5.0 * smoothness.size, *arguments)
    return float(moved.sum())


@leaf
def clip(f: np.ndarray, shares: np.ndarray, allowed: float) -> float:
    """Shrink one cell's negative values to the sum `allowed`, and return the sum that was moved.

    f moves toward max(f − level, 0), the nearest positive values of the same mass. The level also
    removes the positive ripples of a truncated series, which would otherwise heat the swarm. Sums
    are weighted by the headings' `shares`.
    """
    mass = negative = higher = level = 0.0
    for s, share in enumerate(shares):
        mass, negative = mass + share * f[s], negative - share * min(f[s], 0.0)
    if not negative > allowed:
        return 0.0
    mass, above = max(mass, 0.0), -1.0  # Only round-off can be negative.
    while True:  # Michelot's algorithm
        count = total = 0.0
        for s, share in enumerate(shares):
            count, total = count + share * (f[s] > level), total + share * f[s] * (f[s] > level)
        if count in (0.0, above):
            break
        level, above = max(level, (total - mass) / count), count
    kept = allowed / negative
    for s in range(len(shares)):
        f[s] = kept * f[s] + (1 - kept) * max(f[s] - level, 0.0)
    for s in range(len(shares), len(f)):
        higher += abs(f[s])
    if higher > _LARGEST_CURVATURE_MODES * mass:
        for s in range(len(shares), len(f)):
            f[s] *= _LARGEST_CURVATURE_MODES * mass / higher
    return negative - allowed


@kernel
def bound_flux(f: np.ndarray, moments: np.ndarray, shares: np.ndarray) -> bool:
    """Clip those cells of f (component, cell) in which |flux| > ρ > 0. Were there any?"""
    found = False
    for i in range(f.shape[1]):
        if moments[-1, i] > 0:
            size = 0.0
            for part in range(1, len(moments) - 1):
                size = np.hypot(size, moments[part, i])
            if size > moments[0, i] >= 0:
                found = clip(f[:, i], shares, 0.0) > 0 or found
    return found


@inline
def _roughness(moments: np.ndarray, i: int, j: int, across: int, scale: Lanes) -> Lanes:
    """Squared, along a row or else between rows that lie `across` apart.

    The fourth difference vanishes in the middle of a shock, so the fourth power of the slope,
    which is as small in smooth flow, is counted with it.
    """
    along = int(across == 0)
    fourth_squared = splat(0.0)
    slope_squared = splat(0.0)
    for moment in range(len(moments) - 1):
        plane = moments[moment]
        behind = load(plane, (i - across, j - along))
        ahead = load(plane, (i + across, j + along))
        far = load(plane, (i - 2 * across, j - 2 * along))
        far += load(plane, (i + 2 * across, j + 2 * along))
        fourth = scale * fma(6.0, load(plane, (i, j)), fma(-4.0, behind + ahead, far))
        fourth_squared = fma(fourth, fourth, fourth_squared)
        slope = 0.5 * scale * (ahead - behind)
        slope_squared = fma(slope, slope, slope_squared)
    steepness = slope_squared * slope_squared
    return fma(steepness, steepness, fourth_squared)


@inline
def _least_nearby(moments: np.ndarray, i: int, j: int, steps: np.ndarray) -> Lanes:
    least, reach, far = (
        load(moments, (0, i, j)),
        min(1, len(steps)),
        steps[0] if len(steps) > 1 else 0,
    )
    for layer in range(i - far, i + far + 1, max(1, far)):
        for row in range(layer - reach, layer + reach + 1):
            for column in range(j - 1, j + 2):
                least = minimum(least, load(moments, (0, row, column)))
    return maximum(0.0, least)


@kernel
def _safeguard(
    start: int,
    stop: int,
    f: np.ndarray,
    moments: np.ndarray,
    lines: np.ndarray,
    steps: np.ndarray,
    columns: int,
    shares: np.ndarray,
    weight: float,
    share: float,
    smoothness: np.ndarray,
    moved: np.ndarray,
) -> None:
    allowance, negative = np.empty(WIDTH), moments[-1]
    for row in range(start, stop):
        i = lines[row]
        for j in range(GHOSTS, GHOSTS + columns, WIDTH):
            scale = 1.0 / (abs(load(moments, (0, i, j))) + 1e-300)
            square = _roughness(moments, i, j, 0, scale)
            for axis in range(len(steps)):
                square += _roughness(moments, i, j, steps[axis], scale)
            excess = maximum(0.0, sqrt(square) - _SMOOTH) * (1 / _ROUGH)
            recovered = load(smoothness, (i, j)) + _RECOVERY
            earned = (1 + _CUT_OFF) / fma(excess, excess, 1.0) - _CUT_OFF
            store(smoothness, (i, j), minimum(recovered, maximum(0.0, earned)))
            allowed = share * _least_nearby(moments, i, j, steps)
            if any_lane(load(negative, (i, j)) > allowed):
                store(allowance, 0, allowed)
                for lane in range(min(WIDTH, GHOSTS + columns - j)):
                    if negative[i, j + lane] > allowance[lane]:
                        cell = f[:, i, j + lane]
                        moved[row] += weight * clip(cell, shares, allowance[lane] / weight)
