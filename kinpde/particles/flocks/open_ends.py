"""Open sides for a flock: particles leave, and others enter from a reservoir."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kinpde.core.splitting import Operator
from kinpde.domain.box import Domain
from kinpde.particles.flocks.state import Flock
from kinpde.particles.walls import Tracer

# Gives, for (state, random numbers, time, Δt), the particles that may enter, their speeds, and the
# depth of the layer that they fill.
Feed = Callable[[Flock, np.random.Generator, float, float], tuple[np.ndarray, Any, float]]


class OpenEnds(Operator):
    """Follows an operator that moves particles. Beyond an outflow side the initial state goes on.

    `reservoirs[axis, side]` holds planes of particles sampled next to that side (0 low, 1 high),
    with their cells' densities in the last row, and the mass that a layer of unit depth has there.
    Other sides may have `feeds` of their own. With `oblique`, those that enter also fly along the
    side for their part of the step, which a second-order step needs.
    """

    def __init__(
        self,
        mover: Operator,
        state: Flock,
        reservoirs: dict[tuple[int, int], tuple[np.ndarray, float]],
        feeds: dict[tuple[int, int], Feed],
        oblique: bool = False,
    ) -> None:
        self._mover = mover
        self._oblique = oblique
        self._feeds: dict[tuple[int, int], Feed] = {}
        for (axis, side), (planes, layer_mass) in reservoirs.items():
            planes[-1, 0] = layer_mass  # Identities are given on entry, so their row is free.
            state.reservoirs[f"reservoir_{axis}_{side}"] = planes
            self._feeds[axis, side] = partial(_from_reservoir, planes, axis)
        self._feeds |= feeds

    @property
    def max_dt(self) -> float:  # type: ignore[override]
        return self._mover.max_dt

    def advance(self, state: Flock, dt: float) -> None:
        self._mover.advance(state, dt)
        box, rng = state.box, state.streams.generator()
        for (axis, side), feed in self._feeds.items():
            new, speeds, fastest = feed(state, rng, state.now + dt / 2, dt)
            inward = (1 - 2 * side) * new[state.dimensions + axis]
            depth = dt * (speeds * inward - fastest * rng.random(len(inward)))
            new[axis] = box.lower[axis] + (box.sides[axis] - depth if side else depth)
            new = new[:, depth > 0]
            if state.tracer or self._oblique:
                new = _through_the_side(state, new, axis, side, self._oblique)
            new[-1] = state.ledger[0] + np.arange(new.shape[1])
            state.ledger[0] += new.shape[1]
            state.admit(new)
        state.meet_open_sides(state.now + dt)


def share_before_open_sides(
    domain: Domain, planes: np.ndarray, radius: float, dimensions: int
) -> Any:
    """How much of each particle's ball lies this side of them. The crowd goes on beyond."""
    hidden: dict[int, Any] = {}
    for axis, high, side in domain.each_side():
        if not side._crowd_goes_on:
            continue
        depth = domain.upper[axis] - planes[axis] if high else planes[axis] - domain.lower[axis]
        cap, near = np.zeros(len(depth)), np.flatnonzero(depth < radius)
        h = np.maximum(depth[near], 0) / radius
        if dimensions == 3:
            cap[near] = (1 - h) ** 2 * (2 + h) / 4
        else:
            cap[near] = (np.arccos(h) - h * np.sqrt(1 - h * h)) / math.pi
        hidden[axis] = hidden.get(axis, 0) + cap
    return math.prod(1 - cap for cap in hidden.values())


def _from_reservoir(
    reservoir: np.ndarray, axis: int, state: Flock, rng: np.random.Generator, time: float, dt: float
) -> tuple[np.ndarray, Any, float]:
    """Only those within reach of the side can cross it in this step."""
    speeds = state.entry_speeds(reservoir, axis, time)
    fastest = float(np.max(speeds))
    count = rng.poisson(reservoir[-1, 0] * dt * fastest / state.weight)
    rows = rng.integers(reservoir.shape[1], size=count)
    return reservoir[:, rows], speeds[rows] if np.ndim(speeds) else fastest, fastest


def _through_the_side(
    state: Flock, new: np.ndarray, axis: int, side: int, oblique: bool
) -> np.ndarray:
    """Those whose place of entry is open, after the walls have met them."""
    n = state.dimensions
    entry = new[:n].copy()
    entry[axis] = (state.domain.upper if side else state.domain.lower)[axis]
    if oblique:
        distance = (new[axis] - entry[axis]) / new[n + axis]
        new[:n] = entry + distance * new[n : 2 * n]
    if isinstance(state.tracer, Tracer):
        entering = state.tracer.arena.contains(entry.T)
        new = new.compress(entering, axis=1)
        entry = entry.compress(entering, axis=1)
    new[-1] = np.arange(new.shape[1])
    state.bend(entry, new)
    return new
