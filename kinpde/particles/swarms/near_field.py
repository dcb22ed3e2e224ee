"""The singular part of the zones' repulsion on a line, summed over all pairs on a mesh.

A sampled partner at distance r gives a kick of ε/r. On a line the variance of those kicks grows as
1/core, and it heats the swarm. So partners are sampled only for the force with a wide core R, and

    −repulsion (d/max(r, core)² − d/R²),    r < R,

is deposited, convolved and interpolated. The kernel is odd, so momentum is kept.
"""

from collections.abc import Callable

import numpy as np

from kinpde.compute.jit import inline, kernel
from kinpde.core.splitting import Operator
from kinpde.particles.swarms.state import SwarmState
from kinpde.particles.swarms.terms import Terms

FEWEST_AGENTS = 100  # With fewer, single pairs matter and a mesh would blur them.
_NODES = 128, 512  # across the length that the swarm would fill at its median density
_BLOCK = 64
_PROBES = 256


class NearRepulsion(Operator):
    """`soften(terms)` hands the sampled solver the pair terms that are left to it."""

    def __init__(self, terms: Terms, soften: Callable[[Terms], None]) -> None:
        self._terms, self._soften = terms, soften

    def advance(self, state: SwarmState, dt: float) -> None:
        terms = self._terms
        repulsion, *others, core_square = terms.zones
        lengths = core_square**0.5, terms.zone_limits[1] ** 0.5, terms.periods[0]
        radius = _kick(state.phase, repulsion * dt, *lengths)
        self._soften(terms._replace(zones=(repulsion, *others, max(core_square, radius**2))))


@inline
def _node(x: float, low: float, scale: float, nodes: int, margin: int) -> tuple[np.uint64, float]:
    place = (x - low) * scale
    whole = min(int(place), nodes - 1)
    return np.uint64(whole + margin), place - whole


@kernel
def _kick(phase: np.ndarray, impulse: float, core: float, limit: float, period: float) -> float:
    """Change the velocities, and return R, or 0 if no mesh fits this swarm."""
    x, count = phase[:, 0], len(phase)
    probes = np.sort(x[:: max(1, count // _PROBES)])
    length = np.median(np.diff(probes)) * len(probes) / np.log(2)
    low = high = total = x[0]
    for value in x:
        low, high, total = min(low, value), max(high, value), total + value
    across = min(max(_NODES[0], 8 * count**0.5), _NODES[1])
    radius = min(length / 2, limit, period / 2 if period else np.inf)
    spacing, extent = min(length / across, radius / 8), period or high - low
    if not (radius > 2 * core and np.isfinite(total) and extent / spacing < 2**19 + 4 * count):
        return 0.0
    nodes = int(extent / spacing) + 1
    spacing = period / nodes if period else spacing
    reach = int(radius / spacing)
    offsets = spacing * np.arange(1, reach + 1)
    push = offsets / np.maximum(offsets, core) ** 2 - offsets / radius**2
    # The first moment gives the force in a smooth density, so it is made exact.
    push[0] += (2 * (radius - core) / 3 - spacing * (push * offsets).sum()) / spacing**2
    push *= impulse / count
    mass, kicks = np.zeros(nodes + 2 * reach + 2), np.zeros(nodes + 2 * reach + 2)
    for value in x:
        node, share = _node(value, low, 1 / spacing, nodes, reach)
        mass[node] += 1 - share
        mass[node + np.uint64(1)] += share
    if period:
        mass[reach] += mass[reach + nodes]
        mass[reach + nodes :] = mass[reach : 2 * reach + 2].copy()
        mass[:reach] = mass[nodes : nodes + reach].copy()
    for first in range(reach, reach + nodes + 1, _BLOCK):  # Far groups leave most blocks empty.
        last = min(first + _BLOCK, reach + nodes + 1)
        part = kicks[first:last]
        for step in range(1, reach + 1 if mass[first:last].any() else 0):
            behind, ahead, size = mass[first - step :], mass[first + step :], push[step - 1]
            for n in range(len(part)):
                part[n] += size * (behind[n] - ahead[n])
    for i in range(count):
        node, share = _node(x[i], low, 1 / spacing, nodes, reach)
        phase[i, 1] += (1 - share) * kicks[node] + share * kicks[node + np.uint64(1)]
    return radius
