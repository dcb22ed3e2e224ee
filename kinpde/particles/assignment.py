"""Assign followers to the nearest leader that has room, in a periodic box."""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, kernel, leaf
from kinpde.compute.lanes import WIDTH, Lanes, load, minimum, prefetch, smallest, splat, where
from kinpde.particles.box import Box
from kinpde.particles.cells import cell_along, counting_sort

_SMALLEST_BATCH = 256
_LEADERS_PER_CELL = 1.3  # Three cells in a row then mostly fit one group of lanes.


class _Grid(NamedTuple):
    """The leaders that have room, sorted by cell."""

    shape: tuple[int, int]
    scales: tuple[float, float]  # cells per unit length
    starts: np.ndarray
    points: np.ndarray  # rows x, y and the leader's number; x is infinite once it is full
    places: np.ndarray  # each leader's column in `points`


class _Search(NamedTuple):
    planes: np.ndarray
    slots: np.ndarray
    box: Box
    visual_range: float
    grid: _Grid


def assign(
    planes: np.ndarray,
    slots: np.ndarray,
    capacity: int,
    visual_range: float,
    box: Box,
    leader_of: np.ndarray,
) -> None:
    """Fill `leader_of[follower]` with a leader's number from 0, or with −1.

    Followers choose in the order of their identities, and a tie goes to the lower leader.
    `slots[identity]` is a particle's column in `planes`; the leaders' identities come last.

    A batch of followers looks for leaders in parallel. They then take their places in order, and
    only one whose leader has filled meanwhile looks again, so the result is the sequential one.
    """
    followers, first = len(leader_of), 0
    room = np.full(len(slots) - followers, min(capacity, followers))
    while first < followers and len(free := np.flatnonzero(room)):
        search = _Search(
            planes, slots, box, visual_range, _grid_of(planes, slots[followers:], free, box)
        )
        batch = leader_of[first : first + max(_SMALLEST_BATCH, room.sum() // 2)]
        threads.share(_look, len(batch), 60.0 * len(batch), search, first, batch)
        first += _take_places(search, first, batch, room, len(free))
    leader_of[first:] = -1


@inline
def _choice(search: _Search, follower: int) -> int:
    planes, slots, box, visual_range, grid = search
    x, y = planes[0, slots[follower]] - box.lower[0], planes[1, slots[follower]] - box.lower[1]
    leader = _nearest_if_adjacent(grid, x, y, visual_range)
    return leader if leader >= 0 else _nearest(grid, x, y, visual_range, box.sides)


@leaf
def _look(start: int, stop: int, search: _Search, first: int, batch: np.ndarray) -> None:
    for n in range(start, stop):
        soon = search.slots[first + min(n + 24, stop)]
        prefetch(search.planes, (0, soon))
        prefetch(search.planes, (1, soon))
        batch[n] = _choice(search, first + n)


@leaf
def _take_places(
    search: _Search, first: int, batch: np.ndarray, room: np.ndarray, free: int
) -> int:
    """Returns how many followers were dealt with; that is all, unless every leader has filled."""
    points, places = search.grid.points, search.grid.places
    for n in range(len(batch)):
        if batch[n] >= 0 and room[batch[n]] == 0:
            batch[n] = _choice(search, first + n)
        leader = batch[n]
        if leader >= 0:
            room[leader] -= 1
            if room[leader] == 0:
                points[0, places[leader]] = np.inf
                free -= 1
                if free == 0:
                    return n + 1
    return len(batch)


@kernel
def _grid_of(planes: np.ndarray, slots: np.ndarray, free: np.ndarray, box: Box) -> _Grid:
    side = math.sqrt(_LEADERS_PER_CELL * box.sides[0] * box.sides[1] / len(free))
    nx = min(max(1, int(box.sides[0] / side)), len(free))
    ny = min(max(1, int(box.sides[1] / side)), len(free))
    scales = nx / box.sides[0], ny / box.sides[1]
    keys, order = np.empty(len(free), np.int32), np.empty(len(free), np.int32)
    for n, leader in enumerate(free):
        column = cell_along(planes[0, slots[leader]], box.lower[0], scales[0], nx)
        keys[n] = cell_along(planes[1, slots[leader]], box.lower[1], scales[1], ny) * nx + column
    starts, places = np.empty(nx * ny + 1, np.int32), np.empty(len(slots), np.int32)
    counting_sort(keys, starts, order)
    points = np.full((3, len(free) + WIDTH), np.inf)
    for n in range(len(free)):
        leader = free[order[n]]
        points[2, n], places[leader] = leader, n
        for axis in range(2):
            points[axis, n] = planes[axis, slots[leader]] - box.lower[axis]
    return _Grid((nx, ny), scales, starts, points, places)


@inline
def _squares(points: np.ndarray, n: int, x: float, y: float) -> Lanes:
    dx, dy = load(points, (0, n)) - x, load(points, (1, n)) - y
    return dx * dx + dy * dy


@inline
def _nearest_if_adjacent(grid: _Grid, x: float, y: float, visual_range: float) -> int:
    """The usual case without a loop: three short runs of cells settle it. Otherwise −1."""
    (nx, ny), scales, starts, points, _ = grid
    u, v = x * scales[0], y * scales[1]
    if not (1 <= u < nx - 1 and 1 <= v < ny - 1):
        return -1
    corner = np.uint32((int(v) - 1) * nx + int(u) - 1)
    cells = corner, np.uint32(corner + nx), np.uint32(corner + 2 * nx)
    a, b, c = starts[cells[0]], starts[cells[1]], starts[cells[2]]
    longest = max(starts[cells[0] + 3] - a, starts[cells[1] + 3] - b, starts[cells[2] + 3] - c)
    below, level, above = (
        _squares(points, a, x, y),
        _squares(points, b, x, y),
        _squares(points, c, x, y),
    )
    least = smallest(minimum(minimum(below, level), above))
    covered = (1.5 - max(abs(u - int(u) - 0.5), abs(v - int(v) - 0.5))) / max(scales[0], scales[1])
    if longest > WIDTH or least >= min(covered, visual_range) ** 2:
        return -1
    leader = where(below == least, load(points, (2, a)), np.inf)
    leader = minimum(leader, where(level == least, load(points, (2, b)), np.inf))
    return int(smallest(minimum(leader, where(above == least, load(points, (2, c)), np.inf))))


@leaf
def _nearest(grid: _Grid, x: float, y: float, visual_range: float, sides: np.ndarray) -> int:
    """Search squares of cells, of doubling size, until no leader outside one could be nearer.

    A group of lanes may run past the square. That is harmless: it only offers more leaders.
    """
    (nx, ny), scales, starts, points, _ = grid
    column, row = cell_along(x, 0.0, scales[0], nx), cell_along(y, 0.0, scales[1], ny)
    best, leader, reach = splat(np.inf), splat(np.inf), 1
    while True:
        low, high = column - min(reach, nx), column + min(reach, nx) + 1
        for line in range(row - min(reach, ny), row + min(reach, ny) + 1):
            y_image = int(line >= ny) - int(line < 0)
            base, y_seen = (line - y_image * ny) * nx, y - y_image * sides[1]
            for x_image in range(-int(low < 0), 1 + int(high > nx)):
                n = starts[np.uint32(base + max(low - x_image * nx, 0))]
                last = starts[np.uint32(base + min(high - x_image * nx, nx))]
                while True:
                    square = _squares(points, n, x - x_image * sides[0], y_seen)
                    number = load(points, (2, n))
                    better = (square < best) | ((square == best) & (number < leader))
                    best, leader, n = (
                        minimum(square, best),
                        where(better, number, leader),
                        n + WIDTH,
                    )
                    if n >= last:
                        break
        least, covered = smallest(best), reach / max(scales[0], scales[1])
        if least < covered**2 or covered >= visual_range or reach >= max(nx, ny):
            return (
                int(smallest(where(best == least, leader, np.inf)))
                if least < visual_range**2
                else -1
            )
        reach *= 2
