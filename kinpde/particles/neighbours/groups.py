"""Agents in Morton's order, cut into compact groups.

The order halves the bounding box along its longest side, again and again, so it cuts through gaps
first: a flock that lies apart is one run of it. A crowded cell is ordered anew in its own box.
"""

from typing import NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, leaf
from kinpde.particles.neighbours.cells import cell_along, counting_sort
from kinpde.particles.neighbours.kdtree import Point, as_triple

_MOST_BITS = 16  # so that the counts stay in the cache
_RUN = 8192


class Groups(NamedTuple):
    """Group n is order[starts[n] : starts[n + 1]]."""

    order: np.ndarray
    starts: np.ndarray


def grouped(x: np.ndarray, most: int, finest: int) -> Groups:
    """For finite positions (agent, axis). Groups are halved while they hold over `most` agents.

    The order tells places apart until a cell holds no more than `finest`.
    """
    order = np.arange(len(x), dtype=np.int32)
    cuts, crowded = [np.array([0, len(x)])], [(0, len(x))]
    while crowded:
        first, last = crowded.pop()
        if (starts := _sort(x, order[first:last])) is None:
            continue
        middle = np.arange(1, len(starts) - 1)
        half = middle & -middle  # Each boundary halves the cells within this distance.
        cuts.append(first + starts[middle[starts[middle + half] - starts[middle - half] > most]])
        cells = np.flatnonzero(np.diff(starts) > finest).tolist()
        crowded += [(first + starts[cell], first + starts[cell + 1]) for cell in cells]
    return Groups(order, np.unique(np.concatenate(cuts)))


def _sort(x: np.ndarray, agents: np.ndarray) -> np.ndarray | None:
    """Order some agents in place, and return where each cell starts; None if they coincide."""
    count = len(agents)
    boxes = np.empty((-(-count // _RUN), 2, 3))
    threads.share(_find_boxes, len(boxes), 3.0 * count, x, agents, boxes)
    low = boxes[:, 0].min(axis=0)
    if not (sides := boxes[:, 1].max(axis=0) - low).any():
        return None
    bits, cell, axes = min(_MOST_BITS, count.bit_length()), sides.tolist(), []
    for _ in range(bits):
        axes.append(cell.index(max(cell)))
        cell[axes[-1]] /= 2
    # Along each axis, what a cell's index adds to its key
    tables, shape = np.zeros((3, 2**bits), np.int32), np.ones(3, np.int64)
    for bit, axis in enumerate(reversed(axes)):
        tables[axis, shape[axis] : 2 * shape[axis]] = tables[axis, : shape[axis]] + 2**bit
        shape[axis] *= 2
    scales = shape / np.maximum(sides, 1e-300)
    starts, (keys, places) = np.empty(2**bits + 1, np.int32), np.empty((2, count), np.int32)
    threads.share(_find_keys, count, 4.0 * count, x, agents, low, scales, shape, tables, keys)
    counting_sort(keys, starts, places)
    agents[:] = places if count == len(x) else agents[places]
    return starts if np.diff(starts).max() < count else None


@inline
def corners(x: np.ndarray, agents: np.ndarray) -> tuple[Point, Point]:
    """Those of the box around some agents."""
    low = high = as_triple(x[agents[0]])
    for agent in agents:
        a, b, c = as_triple(x[np.uint32(agent)])
        low = _less(a, low[0]), _less(b, low[1]), _less(c, low[2])
        high = -_less(-a, -high[0]), -_less(-b, -high[1]), -_less(-c, -high[2])
    return low, high


@inline
def _less(a: float, b: float) -> float:
    return a if a < b else b


@leaf
def _find_boxes(start: int, stop: int, x: np.ndarray, agents: np.ndarray, out: np.ndarray) -> None:
    for run in range(start, stop):
        low, high = corners(x, agents[run * _RUN : (run + 1) * _RUN])
        for axis in range(3):
            out[run, 0, axis], out[run, 1, axis] = low[axis], high[axis]


@leaf
def _find_keys(
    start: int,
    stop: int,
    x: np.ndarray,
    agents: np.ndarray,
    low: np.ndarray,
    scales: np.ndarray,
    shape: np.ndarray,
    tables: np.ndarray,
    keys: np.ndarray,
) -> None:
    for first in range(start, stop, 1024):  # in runs that stay cached from one axis to the next
        part, rows = keys[first : min(first + 1024, stop)], agents[first:]
        part[:] = 0
        for axis in range(x.shape[1]):
            along, table, lower, scale = x[:, axis], tables[axis], low[axis], scales[axis]
            for n in range(len(part)):
                cell = cell_along(along[np.uint32(rows[n])], lower, scale, shape[axis])
                part[n] += table[np.uint32(cell)]
