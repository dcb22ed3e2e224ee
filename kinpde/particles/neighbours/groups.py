"""Agents in Morton's order, cut into compact groups.

The order halves the bounding box along its longest side, again and again, so it cuts through gaps
first: a flock that lies apart is one run of it. A crowded cell is ordered anew in its own box.
"""

from typing import NamedTuple

import numpy as np

from kinpde.compute.jit import inline, leaf
from kinpde.particles.neighbours.cells import cell_along, counting_sort
from kinpde.particles.neighbours.kdtree import Point, as_triple

_MOST_BITS = 16  # so that the counts stay in the cache
_RUN = 1024  # agents that stay cached from one axis to the next


class Groups(NamedTuple):
    """Group n is order[starts[n] : starts[n + 1]]."""

    order: np.ndarray
    starts: np.ndarray


def grouped(x: np.ndarray, most: int, finest: int) -> Groups:
    """For finite positions (agent, axis). Groups are halved while they hold over `most` agents.

    The order tells places apart until a cell holds no more than `finest`.
    """
    order, begins = np.arange(len(x), dtype=np.int32), np.zeros(len(x) + 1, bool)
    cells = 2 ** min(_MOST_BITS, len(x).bit_length())
    keys, places, crowded = np.empty((3, len(x) + 2), np.int32)
    tables, starts = np.zeros((3, cells), np.int32), np.empty(cells + 1, np.int32)
    work = _Work(keys, places, crowded, tables, starts, np.empty((3, 3)), np.empty(_MOST_BITS, int))
    begins[[0, -1]] = True
    _order_and_cut(x, most, finest, order, begins, work)
    return Groups(order, np.flatnonzero(begins))


class _Work(NamedTuple):
    keys: np.ndarray
    places: np.ndarray
    crowded: np.ndarray  # the first and the last of each run that is still to be ordered
    tables: np.ndarray  # along each axis, what a cell's index adds to its key
    starts: np.ndarray  # of each cell
    box: np.ndarray  # per axis: the lower end, the length, and the number of cells
    axes: np.ndarray  # that are halved, in turn


@leaf
def _order_and_cut(
    x: np.ndarray, most: int, finest: int, order: np.ndarray, begins: np.ndarray, work: _Work
) -> None:
    crowded, starts, waiting = work.crowded, work.starts, 2
    crowded[0], crowded[1] = 0, len(order)
    while waiting:
        waiting -= 2
        first, agents = crowded[waiting], order[crowded[waiting] : crowded[waiting + 1]]
        cells = _lay_out_cells(x, agents, work)
        _sort(x, agents, cells, work)
        for cell in range(cells):
            half = cell & -cell  # Each boundary halves the cells within this distance.
            if starts[cell + half] - starts[cell - half] > most:
                begins[first + starts[cell]] = True
            if finest < starts[cell + 1] - starts[cell] < len(agents):
                crowded[waiting] = first + starts[cell]
                crowded[waiting + 1] = first + starts[cell + 1]
                waiting += 2


@inline
def _lay_out_cells(x: np.ndarray, agents: np.ndarray, work: _Work) -> int:
    """Fill the box and the tables for some agents, and return the number of cells."""
    box, tables, axes, (low, high), bits = work.box, work.tables, work.axes, corners(x, agents), 0
    for axis in range(3):
        box[axis, 0], box[axis, 1], box[axis, 2] = low[axis], high[axis] - low[axis], 1
    while bits < _MOST_BITS and len(agents) >> bits:
        a, b, c = box[0, 1] / box[0, 2], box[1, 1] / box[1, 2], box[2, 1] / box[2, 2]
        axes[bits] = 0 if a >= b and a >= c else 1 if b >= c else 2
        box[axes[bits], 2] *= 2
        bits += 1
    box[0, 2] = box[1, 2] = box[2, 2] = 1
    for bit in range(bits):
        axis = axes[bits - 1 - bit]
        known = np.int64(box[axis, 2])
        for index in range(known):
            tables[axis, known + index] = tables[axis, index] + (1 << bit)
        box[axis, 2] *= 2
    return 1 << bits


@inline
def _sort(x: np.ndarray, agents: np.ndarray, cells: int, work: _Work) -> None:
    keys, places = work.keys[: len(agents)], work.places[: len(agents)]
    for first in range(0, len(agents), _RUN):
        part, rows = keys[first : first + _RUN], agents[first:]
        for axis in range(x.shape[1]):
            table, lower, count = work.tables[axis], work.box[axis, 0], work.box[axis, 2]
            scale = count / max(work.box[axis, 1], 1e-300)
            for n in range(len(part)):
                cell = cell_along(x[np.uint32(rows[n]), axis], lower, scale, count)
                part[n] = table[np.uint32(cell)] + (part[n] if axis else 0)
    counting_sort(keys, work.starts[: cells + 1], places)
    for n in range(len(agents)):
        keys[n] = agents[np.uint32(places[n])]
    for n in range(len(agents)):
        agents[n] = keys[n]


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
