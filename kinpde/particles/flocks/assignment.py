"""Assign followers to the nearest leader that has room, in a periodic box."""

import math

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import kernel, leaf, nested
from kinpde.particles.box import Box
from kinpde.particles.flocks.strips import Strips, nearest, strips_of, withdraw

_BATCH = 128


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

    All look for their nearest leader in parallel. They then take their places in order, and only
    one whose leader has filled meanwhile looks again, so the result is the sequential one.
    """
    followers = len(leader_of)
    leaders = planes[:2].take(slots[followers:], axis=1) - box.lower[:, None]
    free = np.argsort(leaders[0])
    room = np.full(len(free), min(capacity, followers))
    # Without a visual range everyone finds a leader, until none has room.
    count = followers if capacity and visual_range < math.inf else min(followers, room.sum())
    choices, positions = leader_of[:count], np.empty((count, 2))
    reach, strips = min(visual_range, box.sides.sum()) ** 2, strips_of(leaders, free, box.sides)
    threads.share(
        _look, count, 20.0 * count, strips, reach, planes, slots, box.lower, positions, choices
    )
    _take_places(strips, reach, leaders, free, box.sides, positions, choices, room)
    leader_of[count:] = -1


@leaf
def _look(
    start: int,
    stop: int,
    strips: Strips,
    reach: float,
    planes: np.ndarray,
    slots: np.ndarray,
    lower: np.ndarray,
    positions: np.ndarray,
    choices: np.ndarray,
) -> None:
    followers = range(np.uint32(start), np.uint32(stop))
    for n in followers:
        slot = np.uint32(slots[n])
        positions[n, 0], positions[n, 1] = planes[0, slot] - lower[0], planes[1, slot] - lower[1]
    for n in followers:
        choices[n] = nearest(strips, positions[n, 0], positions[n, 1], reach)


@kernel
def _take_places(
    strips: Strips,
    reach: float,
    leaders: np.ndarray,
    free: np.ndarray,
    sides: np.ndarray,
    positions: np.ndarray,
    choices: np.ndarray,
    room: np.ndarray,
) -> None:
    left = len(free)
    for first in range(0, len(choices), _BATCH):
        if left == 0:
            choices[first:] = -1
            return
        if left < 0.6 * len(free):  # Leaders that are full only slow the search.
            free = free[room[free] > 0]
            strips = strips_of(leaders, free, sides)
        batch = choices[first : first + _BATCH]
        left -= _seat(strips, reach, positions[first:], batch, room)


@nested
def _seat(
    strips: Strips, reach: float, positions: np.ndarray, choices: np.ndarray, room: np.ndarray
) -> int:
    """Settle a batch of followers, and return how many leaders they fill."""
    filled = 0
    for n, leader in enumerate(choices):
        if leader >= 0 and room[np.uint32(leader)] == 0:
            leader = choices[n] = nearest(strips, positions[n, 0], positions[n, 1], reach)
        if leader >= 0:
            room[np.uint32(leader)] -= 1
            if room[np.uint32(leader)] == 0:
                withdraw(strips, leader)
                filled += 1
    return filled
