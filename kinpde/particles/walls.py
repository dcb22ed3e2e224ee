"""Particles among curved walls. Each flight is traced from wall to wall, so none slips through."""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, leaf, nested
from kinpde.compute.streams import bits, substream, two_uniforms
from kinpde.domain.box import Domain
from kinpde.particles.box import OPEN, Box
from kinpde.particles.box_tracer import DIFFUSE, MOST_BOUNCES, BoxTracer, Flights, kind_of

_BUCKETS = 256  # along the longer axis


class _Walls(NamedTuple):
    pieces: np.ndarray  # (piece, 6): start, unit tangent, length, whether diffuse
    starts: np.ndarray  # bucket n holds members[starts[n] : starts[n + 1]]
    members: np.ndarray
    clearance: np.ndarray  # (bucket along x, along y): a flight this short meets nothing
    origin: tuple[float, float]
    scale: float  # buckets per length
    lower: tuple[float, float]  # of the periodic axes; the others are infinite
    upper: tuple[float, float]
    margin: float  # Particles turn this far from a wall.


def tracer_of(domain: Domain, box: Box) -> "Tracer | BoxTracer | None":
    """None if the kernels' own mirrors and periodic sides are enough."""
    if domain.walls:
        return Tracer(domain)
    sides = [side for _, _, side in domain.each_side()]
    if DIFFUSE not in map(kind_of, sides):
        return None
    # The planar tracer knows two components, and takes any closed side for one of kinpde's own.
    planar = domain.ndim == len(box.sides) == 2
    own = any(side.closed and kind_of(side) == OPEN for side in sides)
    return Tracer(domain) if planar and not own else BoxTracer(domain, box)


class Tracer:
    """For two axes and two components. It also serves the box's closed and periodic sides."""

    def __init__(self, domain: Domain) -> None:
        from scipy import ndimage  # Runs without walls need not wait for it.

        from kinpde.domain.walls.arena import subdivided

        self.arena = arena = domain.arena
        pieces, diffuse = arena.pieces()
        corners = np.r_[[domain.lower, domain.upper], pieces.reshape(-1, 2)]
        origin, extent = corners.min(axis=0), np.ptp(corners, axis=0)
        scale, margin = _BUCKETS / extent.max(), 1e-11 * np.abs(corners).max()
        shape = (extent * scale).astype(int) + 1
        short, source = subdivided(pieces, 0.9 / scale)
        ends = (np.sort(short, axis=1) - origin + [[-4 * margin], [4 * margin]]) * scale
        index = np.clip(np.floor(ends), 0, shape - 1).astype(int)
        buckets = [index[:, i, 0] * shape[1] + index[:, j, 1] for i in (0, 1) for j in (0, 1)]
        bucket, members = np.unique([np.ravel(buckets), np.tile(source, 4)], axis=1)
        counts, wraps = (
            np.bincount(bucket, minlength=shape.prod()),
            [domain.wraps(0), domain.wraps(1)],
        )
        free = counts.reshape(shape) == 0
        for axis in np.flatnonzero(wraps):
            np.moveaxis(free, axis, 0)[[0, -2, -1] if shape[axis] > 1 else 0] = False
        spans = pieces[:, 1] - pieces[:, 0]
        lengths = np.hypot(*spans.T)
        self._walls = _Walls(
            np.c_[pieces[:, 0], spans / lengths[:, None], lengths, diffuse],
            np.r_[0, np.cumsum(counts)],
            np.ascontiguousarray(members),
            np.maximum(ndimage.distance_transform_edt(free) - 1.5, 0).astype(np.float32)
            / np.float32(scale),
            tuple(origin),
            scale,
            tuple(np.where(wraps, domain.lower, -np.inf)),
            tuple(np.where(wraps, domain.upper, np.inf)),
            margin,
        )

    def trace(self, flights: Flights, key: int) -> None:
        """Bend the flights. Those that pass an open side are left beyond it."""
        count = flights.position.shape[1]
        # numba types a plain tuple more quickly, which counts in a small flock.
        threads.share(_trace, count, 3.0 * count, tuple(flights), self._walls, key)


@inline
def _bucket(x: float, axis: int, walls: _Walls) -> int:
    place = (x - walls.origin[axis]) * walls.scale
    return int(min(place, walls.clearance.shape[axis] - 1.0)) if place > 0.0 else 0


@nested
def _first_hit(x: float, y: float, dx: float, dy: float, walls: _Walls) -> tuple[float, int]:
    """The share of a flight that passes before it meets a wall, and that piece; else (1, −1)."""
    earliest, met, margin = 1.0, -1, walls.margin
    low, high = _bucket(min(y, y + dy), 1, walls), _bucket(max(y, y + dy), 1, walls)
    for i in range(_bucket(min(x, x + dx), 0, walls), _bucket(max(x, x + dx), 0, walls) + 1):
        row = i * walls.clearance.shape[1]
        for member in range(walls.starts[row + low], walls.starts[row + high + 1]):
            n = walls.members[member]
            px, py, tx, ty, length, _ = walls.pieces[n]
            height, sinking = tx * (y - py) - ty * (x - px), ty * dx - tx * dy
            if sinking <= 0 or height < -0.01 * margin or height - sinking >= margin:
                continue
            share, along, run = (
                max(0.0, (height - margin) / sinking),
                tx * (x - px) + ty * (y - py),
                tx * dx + ty * dy,
            )
            first, last = along + share * run, along + min(1.0, max(0.0, height / sinking)) * run
            if (
                share < earliest
                and max(first, last) >= -margin
                and min(first, last) <= length + margin
            ):
                earliest, met = share, n
    return earliest, met


@inline
def _until_side(x: float, dx: float, axis: int, walls: _Walls) -> float:
    return ((walls.upper[axis] if dx > 0 else walls.lower[axis]) - x) / dx if dx else np.inf


@leaf
def _trace(start: int, stop: int, flights: tuple[np.ndarray, ...], walls: _Walls, key: int) -> None:
    departure, position, velocity, identities, curvature = flights
    for i in range(start, stop):
        x, y = departure[0, i], departure[1, i]
        dx, dy = position[0, i] - x, position[1, i] - y
        clear = walls.clearance[_bucket(x, 0, walls), _bucket(y, 1, walls)]
        if not clear * clear <= dx * dx + dy * dy < np.inf:
            continue
        u, v = velocity[0, i], velocity[1, i]
        for bounce in range(MOST_BOUNCES):
            share, met = _first_hit(x, y, dx, dy, walls)
            across, along = _until_side(x, dx, 0, walls), _until_side(y, dy, 1, walls)
            wrapping = min(across, along) < share
            share = max(0.0, min(share, across, along))
            x, y, dx, dy = x + share * dx, y + share * dy, (1 - share) * dx, (1 - share) * dy
            if wrapping and across <= along:
                x = walls.lower[0] if dx > 0 else walls.upper[0]
            elif wrapping:
                y = walls.lower[1] if dy > 0 else walls.upper[1]
            elif met < 0:
                break
            elif walls.pieces[met, 5]:
                stream = substream(key, np.int64(identities[i]) if len(identities) else i)
                sin = 2 * two_uniforms(bits(stream, bounce))[0] - 1  # Lambert's law
                tx, ty, cos = walls.pieces[met, 2], walls.pieces[met, 3], math.sqrt(1 - sin * sin)
                a, b = sin * tx - cos * ty, sin * ty + cos * tx
                left, speed = math.hypot(dx, dy), math.hypot(u, v)
                dx, dy, u, v = left * a, left * b, speed * a, speed * b
            else:
                tx, ty = walls.pieces[met, 2], walls.pieces[met, 3]
                a, b = tx * tx - ty * ty, 2 * tx * ty
                dx, dy, u, v = a * dx + b * dy, b * dx - a * dy, a * u + b * v, b * u - a * v
                if len(curvature):
                    curvature[i] = -curvature[i]
        position[0, i], position[1, i], velocity[0, i], velocity[1, i] = x, y, u, v
