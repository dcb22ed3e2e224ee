"""Uniform random partners: one each, a perfect matching, or a sample without repetition."""

from collections.abc import Callable

import numpy as np

from kinpde.compute.jit import inline, kernel, leaf
from kinpde.compute.streams import below, below_in_halves, bits, quick_bits
from kinpde.particles.swarms.state import SwarmState

# Fills an int32 array with each agent's partner.
Draw = Callable[[SwarmState, np.ndarray], None]


@inline
def other_than(agent: int, draw: np.uint64, count: int) -> np.int64:
    """A uniform choice among the `count` agents, except one."""
    choice = below(draw, count - 1)
    return choice + (choice >= agent)


@leaf
def draw_others(key: int, first: int, count: int, partners: np.ndarray) -> None:
    """Give the agents from `first` on a uniform partner each among `count`."""
    for n in range(len(partners)):
        choice = below_in_halves(quick_bits(key, first + n), count - 1)
        partners[n] = choice + (choice >= np.uint32(first + n))


@kernel
def match(key: int, pool: np.ndarray) -> None:
    """Make (pool[2n], pool[2n + 1]) a uniform perfect matching; an odd agent out comes last."""
    count = len(pool)
    for i in range(count):
        pool[i] = i
    if count % 2:
        idle = below(bits(key, count), count)
        pool[idle], pool[count - 1] = count - 1, idle
    for last in range(count - count % 2 - 1, 0, -2):  # The last one left takes any of the others.
        place, free = np.uint32(below(quick_bits(key, last), last)), np.uint32(last - 1)
        pool[place], pool[free] = pool[free], pool[place]


@inline
def sample_others(key: int, agent: int, count: int, table: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with distinct agents other than one, uniformly, by Floyd's algorithm.

    `table` is a hash set, whose length is a power of two above twice the sample's.
    """
    table[:] = -1
    for n in range(len(out)):
        top = count - 1 - len(out) + n
        choice = below(bits(key, n), top + 1)
        place = choice & (len(table) - 1)
        while table[place] >= 0:
            if table[place] == choice:
                choice, place = top, top - 1
            place = (place + 1) & (len(table) - 1)
        table[place] = choice
        out[n] = choice + (choice >= agent)
