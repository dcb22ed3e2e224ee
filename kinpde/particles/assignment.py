"""Assign followers to the nearest leader that has room, in a periodic box."""

import math

import numpy as np

from kinpde.compute.jit import inline, kernel
from kinpde.particles.box import Box
from kinpde.particles.cells import cell_along, counting_sort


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
        shape, starts, leaders, points = _grid_of(planes, slots[followers:], free, box)
        to_fill = (len(free) + 1) // 2
        while follower < followers and to_fill:
            x = planes[0, slots[follower]] - box.lower[0]
            y = planes[1, slots[follower]] - box.lower[1]
            found = _nearest(x, y, visual_range, box.sides, shape, starts, leaders, points)
            if found >= 0:
                leader_of[follower] = leaders[found]
                room[leaders[found]] -= 1
                if room[leaders[found]] == 0:
                    points[found, 0] = np.inf
                    to_fill -= 1
            follower += 1


@kernel
def _grid_of(
    planes: np.ndarray, slots: np.ndarray, free: np.ndarray, box: Box
) -> tuple[tuple[int, int], np.ndarray, np.ndarray, np.ndarray]:
    """Sort the free leaders into cells that hold about one each."""
    side = math.sqrt(box.sides[0] * box.sides[1] / len(free))
    nx = min(max(1, int(box.sides[0] / side)), len(free))
    ny = min(max(1, int(box.sides[1] / side)), len(free))
    keys, order = np.empty(len(free), np.int32), np.empty(len(free), np.int32)
    for n, leader in enumerate(free):
        column = cell_along(planes[0, slots[leader]], box.lower[0], nx / box.sides[0], nx)
        row = cell_along(planes[1, slots[leader]], box.lower[1], ny / box.sides[1], ny)
        keys[n] = row * nx + column
    starts = np.empty(nx * ny + 1, np.int32)
    counting_sort(keys, starts, order)
    leaders, points = np.empty(len(free), np.int64), np.empty((len(free), 2))
    for n in range(len(free)):
        leaders[n] = free[order[n]]
        for axis in range(2):
            points[n, axis] = planes[axis, slots[leaders[n]]] - box.lower[axis]
    return (nx, ny), starts, leaders, points


@inline
def _nearest(
    x: float,
    y: float,
    visual_range: float,
    sides: np.ndarray,
    shape: tuple[int, int],
    starts: np.ndarray,
    leaders: np.ndarray,
    points: np.ndarray,
) -> int:
    """Search squares of doubling size until one holds a leader within its inscribed circle."""
    (nx, ny), found = shape, -1
    x_scale, y_scale = nx / sides[0], ny / sides[1]
    limit = min(visual_range, sides[0] + sides[1])
    radius = min(limit, 1.0 / min(x_scale, y_scale))
    while True:
        best = radius * radius
        half_x, half_y = min(radius, 0.5 * sides[0]), min(radius, 0.5 * sides[1])
        # Counting from the image below keeps these non-negative, so that they round down.
        low, high = int((x - half_x) * x_scale + nx), int((x + half_x) * x_scale + nx) + 1
        for line in range(int((y - half_y) * y_scale + ny), int((y + half_y) * y_scale + ny) + 1):
            y_image = (line >= ny) + (line >= 2 * ny)
            base, y_seen = (line - y_image * ny) * nx, y - (y_image - 1) * sides[1]
            for x_image in range(int(low >= nx), 2 + int(high > 2 * nx)):
                first = starts[base + min(max(low - x_image * nx, 0), nx)]
                last = starts[base + min(high - x_image * nx, nx)]
                x_seen = x - (x_image - 1) * sides[0]
                for n in range(np.uint32(first), np.uint32(last)):
                    square = (points[n, 0] - x_seen) ** 2 + (points[n, 1] - y_seen) ** 2
                    if square == best and found >= 0 and leaders[n] < leaders[found]:
                        found = np.int64(n)
                    found = np.int64(n) if square < best else found
                    best = min(best, square)
        if found >= 0 or radius >= limit:
            return found
        radius = min(limit, 2 * radius)
