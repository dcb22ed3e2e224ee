"""Assign followers to the nearest leader that has room, in a periodic box."""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute.jit import inline, kernel, leaf
from kinpde.compute.lanes import WIDTH, load, minimum, prefetch, smallest, splat, where
from kinpde.particles.box import Box
from kinpde.particles.cells import cell_along, counting_sort

_LEADERS_PER_CELL = 1.5  # Three cells in a row then mostly fit one group of lanes.


class _Grid(NamedTuple):
    """The leaders that have room, sorted by cell."""

    shape: tuple[int, int]
    scales: tuple[float, float]  # cells per unit length
    starts: np.ndarray
    points: np.ndarray  # rows x, y and the leader's number; x is infinite once it is full
    places: np.ndarray  # each leader's column in `points`


@kernel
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
    `slots[identity]` is a particle's column in `planes`; the leaders' identities come last. The
    grid of leaders is made anew whenever half of them have filled, so a search stays short.
    """
    followers = len(leader_of)
    room = np.full(len(slots) - followers, capacity)
    leader_of[:] = -1
    follower = 0
    while follower < followers:
        free = np.flatnonzero(room)
        if len(free) == 0:
            return
        grid = _grid_of(planes, slots[followers:], free, box)
        follower = _fill(
            grid, planes, slots, room, visual_range, box, leader_of, follower, len(free) // 2
        )


@leaf
def _fill(
    grid: _Grid,
    planes: np.ndarray,
    slots: np.ndarray,
    room: np.ndarray,
    visual_range: float,
    box: Box,
    leader_of: np.ndarray,
    first: int,
    keep: int,
) -> int:
    """Assign followers from `first` until only `keep` leaders have room; return the next."""
    free = grid.points.shape[1] - WIDTH
    for follower in range(first, len(leader_of)):
        if free == keep:
            return follower
        soon = slots[min(follower + 8, len(leader_of))]
        prefetch(planes, (0, soon))
        prefetch(planes, (1, soon))
        x, y = planes[0, slots[follower]] - box.lower[0], planes[1, slots[follower]] - box.lower[1]
        leader = leader_of[follower] = _nearest(grid, x, y, visual_range, box.sides)
        if leader >= 0:
            room[leader] -= 1
            if room[leader] == 0:
                grid.points[0, grid.places[leader]] = np.inf
                free -= 1
    return len(leader_of)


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
                    dx, dy = (
                        load(points, (0, n)) - (x - x_image * sides[0]),
                        load(points, (1, n)) - y_seen,
                    )
                    square, number = dx * dx + dy * dy, load(points, (2, n))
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
