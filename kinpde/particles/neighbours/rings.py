"""The points of a tree about one centre, sorted into rings of equal width in the squared distance.

The rings' counts bound the distance r_k to the k-th nearest point, so nothing is selected.
"""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute.jit import inline, nested
from kinpde.compute.lanes import WIDTH, fma, lane_numbers, load, padded, store, where
from kinpde.compute.memory import aligned_zeros
from kinpde.particles.neighbours.cells import cell_along, counting_sort
from kinpde.particles.neighbours.kdtree import (
    SAFETY,
    Point,
    Search,
    Tree,
    least_node,
    new_search,
    within,
)

_RINGS = 128
_MOST_TRIALS = 8
SQUARE = 3  # the row of `points` after the three axes


class Rings(NamedTuple):
    """Work space, and then the listed points in the order of their rings."""

    search: Search
    keys: np.ndarray
    order: np.ndarray
    starts: np.ndarray  # of each ring
    points: np.ndarray  # (4, point): the offset from the centre, and its squared length
    places: np.ndarray  # in the tree


class Ball(NamedTuple):
    """What the rings tell."""

    inner: float  # at most r_k
    outer: float  # at least r_(k+1); the extra point allows for an agent being one of them
    scale: float  # rings per unit of squared distance
    listed: int  # of the points within outer + slack, and a few more


def new_rings(tree: Tree) -> Rings:
    """Room for any query of this tree."""
    size = padded(len(tree.agents)) + WIDTH
    keys, order, places = np.empty((3, size), np.int32)
    search = new_search.py_func(tree)  # NumPy does this without compiling.
    return Rings(
        search, keys, order, np.empty(_RINGS + 1, np.int32), aligned_zeros(4, size), places
    )


@inline
def ring_of(square: float, scale: float) -> np.uint32:
    """The ring of a squared distance."""
    return np.uint32(cell_along(square, 0.0, scale, _RINGS))


@inline
def _surely_enough(tree: Tree, at: Point, wanted: int) -> float:
    """A radius that holds so many points: it covers the least node about `at` that has them."""
    node, square = least_node(tree, at, wanted), 0.0
    for axis in range(3):
        low, high = tree.boxes[node, 0, axis], tree.boxes[node, 1, axis]
        square += max(at[axis] - low, high - at[axis]) ** 2
    return math.sqrt(square)


@nested
def list_rings(tree: Tree, at: Point, k: int, slack: float, guess: float, rings: Rings) -> Ball:
    """List all points within r_(k+1) + slack. A `guess` just above r_(k+1) saves time."""
    search, keys, order, starts, points, places = rings
    wanted = min(k + 1, len(tree.agents))
    enough = _surely_enough(tree, at, wanted)
    radius, inner, outer, scale = min(guess, enough), 0.0, 0.0, 0.0
    for trial in range(_MOST_TRIALS):
        bound = ((radius + slack) * (1 + 4 * SAFETY)) ** 2 + 1e-290
        count, scale = within(tree, at, bound, k, search), _RINGS / bound
        for n in range(count):
            keys[n] = ring_of(search.squares[n], scale)
        counting_sort(keys[:count], starts, order)
        if count < wanted:
            radius = enough
            continue
        inner = math.sqrt(keys[order[min(k, wanted) - 1]] / scale) * (1 - SAFETY)
        outer = enough = min(
            enough, math.sqrt((keys[order[wanted - 1]] + 1) / scale) * (1 + SAFETY)
        )
        coarse = 2 * (outer + slack) < radius + slack and trial < _MOST_TRIALS - 2
        if outer <= radius and not coarse:
            break
        radius = outer
    count = starts[ring_of((outer + slack) ** 2 * (1 + SAFETY), scale) + 1] + 0
    for n in range(count):
        places[n] = place = np.uint32(search.found[np.uint32(order[n])])
        for axis in range(3):
            points[axis, n] = tree.points[axis, place]
    for n in range(0, count, WIDTH):
        square = where(lane_numbers() < count - n, 0.0, math.inf)
        for axis in range(3):
            offset = where(square < math.inf, load(points, (axis, n)) - at[axis], 0.0)
            store(points, (axis, n), offset)
            square = fma(offset, offset, square)
        store(points, (SQUARE, n), square)
    return Ball(inner, outer, scale, count)
