"""Particles in a box without curved walls. Each flight is traced from side to side."""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, leaf
from kinpde.compute.streams import bits, substream, two_uniforms
from kinpde.domain.boundaries.base import Boundary
from kinpde.domain.boundaries.diffuse import Diffuse
from kinpde.domain.box import Domain
from kinpde.particles.box import OPEN, PERIODIC, REFLECT, Box

MOST_BOUNCES = 10_000  # in one step; after them a particle rests where it is
DIFFUSE = 3  # a kind of side, after those of a `Box`


class Flights(NamedTuple):
    """Straight flights from `departure` to `position`, which a tracer bends in place.

    The first three have the shape (component, particle), and `departure` may be overwritten.
    `identities` may be empty if they are the rows, and `curvature` if there is none.
    """

    departure: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    identities: np.ndarray
    curvature: np.ndarray


class _Sides(NamedTuple):
    """Both have the shape (axis, low or high)."""

    places: np.ndarray
    kinds: np.ndarray


def kind_of(side: Boundary) -> int:
    """What a tracer does at a side. It lets particles through a user's own, which acts later."""
    if type(side).crossed is Diffuse.crossed:
        return DIFFUSE
    if side.rule == "mirror":
        return REFLECT
    return PERIODIC if side.rule == "wrap" else OPEN


class BoxTracer:
    """Mirrors, diffuse and periodic sides, for any number of axes and components."""

    def __init__(self, domain: Domain, box: Box) -> None:
        places = np.stack([box.lower, box.lower + box.sides], axis=1)
        places[: domain.ndim, 1] = domain.upper
        kinds = np.full(places.shape, PERIODIC)
        for axis, high, side in domain.each_side():
            kinds[axis, int(high)] = kind_of(side)
        self._sides = _Sides(places, kinds)

    def trace(self, flights: Flights, key: int) -> None:
        """Bend the flights. Those that pass an open side are left beyond it."""
        count = flights.position.shape[1]
        threads.share(_trace, count, 3.0 * count, flights, self._sides, key)


@leaf
def _trace(start: int, stop: int, flights: Flights, sides: _Sides, key: int) -> None:
    position = flights.position
    for i in range(start, stop):
        outside = False
        size = 0.0
        for axis in range(len(position)):
            x = position[axis, i]
            outside |= (x < sides.places[axis, 0]) | (x > sides.places[axis, 1])
            size += abs(x)
        if outside and size < np.inf:
            _bounce(flights, i, sides, key)
            _wrap(position[:, i], sides)


@inline
def _wrap(x: np.ndarray, sides: _Sides) -> None:
    for axis in range(len(x)):
        lower = sides.places[axis, 0]
        upper = sides.places[axis, 1]
        if sides.kinds[axis, 0] == PERIODIC and not lower <= x[axis] <= upper:
            x[axis] = min(lower + (x[axis] - lower) % (upper - lower), upper)


@inline
def _first_side(
    here: np.ndarray, end: np.ndarray, sides: _Sides, closed: bool
) -> tuple[float, int]:
    """The share of a flight before its first closed (or open) side, and that axis; else −1."""
    earliest = np.inf
    met = -1
    for axis in range(len(here)):
        high = int(end[axis] > sides.places[axis, 1])
        kind = sides.kinds[axis, high]
        if not (high or end[axis] < sides.places[axis, 0]):
            continue
        if kind == PERIODIC or (kind != OPEN) != closed:
            continue
        way = end[axis] - here[axis]
        share = max(0.0, (sides.places[axis, high] - here[axis]) / way) if way else 0.0
        if share < earliest:
            earliest = share
            met = axis
    return earliest, met


@inline
def _bounce(flights: Flights, i: int, sides: _Sides, key: int) -> None:
    """The departure moves along to each place of contact."""
    here = flights.departure[:, i]
    end = flights.position[:, i]
    velocity = flights.velocity[:, i]
    stream = substream(key, np.int64(flights.identities[i]) if len(flights.identities) else i)
    for bounce in range(MOST_BOUNCES):
        share, axis = _first_side(here, end, sides, True)
        if axis < 0:
            return
        # A diffuse side must not send back a particle that has left through an open one.
        has_left = _first_side(here, end, sides, False)[0] < share
        high = int(end[axis] > sides.places[axis, 1])
        for other in range(len(here)):
            here[other] += min(share, 1.0) * (end[other] - here[other])
        here[axis] = sides.places[axis, high]
        if sides.kinds[axis, high] == DIFFUSE and not has_left:
            _scatter(here, end, velocity, axis, 1.0 - 2.0 * high, bits(stream, bounce))
            continue
        end[axis] = 2 * here[axis] - end[axis]
        velocity[axis] = -velocity[axis]
        if len(flights.curvature):
            flights.curvature[i] = -flights.curvature[i]
    for axis in range(len(here)):
        end[axis] = here[axis]


@inline
def _scatter(
    here: np.ndarray,
    end: np.ndarray,
    velocity: np.ndarray,
    axis: int,
    inward: float,
    draw: np.uint64,
) -> None:
    """Lambert's cosine law: the heading's part along the side is uniform in the unit ball."""
    components = len(here)
    left = 0.0
    speed = 0.0
    for other in range(components):
        left += (end[other] - here[other]) ** 2
        speed += velocity[other] ** 2
    first, second = two_uniforms(draw)
    sin = math.sqrt(first) if components == 3 else 2 * first - 1
    azimuth = 2 * math.pi * second if components == 3 else 0.0
    heading = (inward * math.sqrt(1 - sin * sin), sin * math.cos(azimuth), sin * math.sin(azimuth))
    for n in range(components):
        other = (axis + n) % components
        end[other] = here[other] + math.sqrt(left) * heading[n]
        velocity[other] = math.sqrt(speed) * heading[n]
