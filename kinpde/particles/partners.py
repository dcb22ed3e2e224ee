"""Ways to give each agent one partner for a binary interaction."""

from collections.abc import Callable

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, kernel
from kinpde.particles.streams import below, bits
from kinpde.particles.swarm import SwarmState

# Fills an int32 array with each agent's partner. An agent that has none gets itself.
Draw = Callable[[SwarmState, np.ndarray], None]


def draw_independently(state: SwarmState, partners: np.ndarray) -> None:
    """Each agent picks one of the others, uniformly."""
    threads.share(_independent, state.count, 2.0 * state.count, state.streams.key(), partners)


def draw_pairs(state: SwarmState, partners: np.ndarray) -> None:
    """A uniform perfect matching. If the count is odd, a uniformly chosen agent sits out."""
    # The next velocities are not written yet, so their memory can hold the unmatched agents.
    pool = state.next_velocity.reshape(-1).view(np.int32)[: state.count]
    _match(state.streams.key(), pool, partners)


@inline
def other_than(agent: int, draw: np.uint64, count: int) -> np.int64:
    """A uniform choice among the `count` agents, except one."""
    choice = below(draw, count - 1)
    return choice + (choice >= agent)


@kernel
def _independent(start: int, stop: int, key: int, partners: np.ndarray) -> None:
    for i in range(start, stop):
        partners[i] = other_than(i, bits(key, i), len(partners))


@kernel
def _match(key: int, pool: np.ndarray, partners: np.ndarray) -> None:
    left = len(pool)
    for i in range(left):
        pool[i] = i
    if left % 2:
        idle = below(bits(key, left), left)
        left -= 1
        partners[idle], pool[idle] = idle, left
    for last in range(left - 1, 0, -2):  # The last agent in the pool takes any of those before it.
        place = np.uint32(below(bits(key, last), last))
        first, second = np.uint32(pool[last]), np.uint32(pool[place])
        pool[place] = pool[last - 1]
        partners[first], partners[second] = second, first
