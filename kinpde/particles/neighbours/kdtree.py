"""A balanced k-d tree, and exact nearest neighbours with ties broken by index.

SciPy's tree cannot be called from compiled code, and returns a table of all neighbours.
"""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute.jit import inline, kernel, leaf, nested
from kinpde.compute.lanes import WIDTH, Lanes, load, store

Point = tuple[float, float, float]
SAFETY = 1e-12  # Relative slack on distance bounds, for round-off.


class Tree(NamedTuple):
    """Node n has children 2n and 2n + 1, which halve its points; the root is node 1."""

    points: np.ndarray  # (3, padded), in the tree's order
    agents: np.ndarray  # the agent at each point
    spans: np.ndarray  # (node, 2): its first point and the one after its last
    boxes: np.ndarray  # (node, 2, 3): the corners around its points
    axes: np.ndarray  # (node,): the axis that splits it
    cuts: np.ndarray


class Search(NamedTuple):
    """Work space for queries. `found` and `squares` list candidates and their squared distances."""

    found: np.ndarray
    squares: np.ndarray
    values: np.ndarray
    spare: np.ndarray
    stack: np.ndarray


@nested
def select(values: np.ndarray, items: np.ndarray, rank: int) -> None:
    """Reorder both arrays so that `values[rank]` is in its sorted place, as np.partition does."""
    low, high = 0, len(values)
    while high - low > 1:
        a, b, c = values[low], values[(low + high) // 2], values[high - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        middle = _partition(values, items, low, high, pivot)
        if middle == low:  # The pivot is the least value, so set all its copies aside.
            middle = _partition(values, items, low, high, np.nextafter(pivot, np.inf))
            if rank < middle or middle == low:
                return
        low, high = (low, middle) if rank < middle else (middle, high)


@inline
def _partition(values: np.ndarray, items: np.ndarray, low: int, high: int, pivot: float) -> int:
    front = np.uint64(low)
    for n in range(np.uint64(low), np.uint64(high)):  # No branch, since it could not be predicted.
        value, item = values[n], items[n]
        values[n], items[n] = values[front], items[front]
        values[front], items[front] = value, item
        front += np.uint64(value < pivot)
    return np.int64(front)  # type: ignore[return-value]


def build(position: np.ndarray, chosen: np.ndarray) -> Tree:
    """The tree over the chosen agents; a leaf holds at most WIDTH of them."""
    count, dimensions = len(chosen), position.shape[1]
    nodes = 2 ** (1 + max(0, math.ceil(math.log2(count / WIDTH))))
    gathered, order = np.ascontiguousarray(position[chosen].T), np.arange(count)
    spans, boxes = np.zeros((nodes, 2), np.int64), np.zeros((nodes, 2, 3))
    axes, cuts, points = np.zeros(nodes, np.int64), np.zeros(nodes), np.zeros((3, count + WIDTH))
    _split(gathered, order, np.empty(count), spans, boxes, axes, cuts)
    points[:dimensions, :count] = gathered.take(order, axis=1)
    return Tree(points, chosen[order].astype(np.int64), spans, boxes, axes, cuts)


@leaf
def _split(
    points: np.ndarray,
    order: np.ndarray,
    values: np.ndarray,
    spans: np.ndarray,
    boxes: np.ndarray,
    axes: np.ndarray,
    cuts: np.ndarray,
) -> None:
    spans[1, 1] = len(order)
    for node in range(1, len(spans)):
        first, last = spans[node, 0], spans[node, 1]
        widest = -1.0
        for axis in range(len(points)):
            low, high = np.inf, -np.inf
            for n in order[first:last]:
                x = points[axis, np.uint32(n)]
                low, high = x if x < low else low, x if x > high else high
            boxes[node, 0, axis], boxes[node, 1, axis] = low, high
            if high - low > widest:
                axes[node], widest = axis, high - low
        if 2 * node < len(spans):
            for n in range(first, last):
                values[n] = points[axes[node], order[n]]
            middle = (first + last) // 2
            select(values[first:last], order[first:last], middle - first)
            cuts[node] = values[middle]
            spans[2 * node, 0], spans[2 * node, 1] = first, middle
            spans[2 * node + 1, 0], spans[2 * node + 1, 1] = middle, last


@kernel
def new_search(tree: Tree) -> Search:
    """Work space that suffices for any query of this tree."""
    size = len(tree.agents) + WIDTH
    found, spare, stack = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(64, np.int64)
    return Search(found, np.empty(size), np.empty(size), spare, stack)


@inline
def as_triple(point: np.ndarray) -> Point:
    """A point of any dimension, with zeros for the axes that it lacks."""
    return point[0], point[1] if len(point) > 1 else 0.0, point[2] if len(point) > 2 else 0.0


@inline
def _squares_from(points: np.ndarray, n: int, at: Point) -> Lanes:
    """Squared distances to points n…n + 7, rounded exactly as plain arithmetic rounds them."""
    x, y, z = (
        load(points, (0, n)) - at[0],
        load(points, (1, n)) - at[1],
        load(points, (2, n)) - at[2],
    )
    return x * x + y * y + z * z


@inline
def least_node(tree: Tree, at: Point, wanted: int) -> int:
    """The deepest node about a place that holds so many points."""
    node = 1
    while 2 * node < len(tree.spans):
        child = 2 * node + (at[tree.axes[node]] >= tree.cuts[node])
        if tree.spans[child, 1] - tree.spans[child, 0] < wanted:
            break
        node = child
    return node


@nested
def within(tree: Tree, at: Point, bound: float, k: int, search: Search) -> int:
    """List the points up to this squared distance, of which about k are expected. How many?"""
    points, _, spans, boxes, _, _ = tree
    found, squares, values, _, stack = search
    leaves, count, depth, stack[0] = len(spans) // 2, 0, 1, 1
    while depth:
        depth -= 1
        node, gap = stack[depth], 0.0
        for axis in range(3):
            gap += max(boxes[node, 0, axis] - at[axis], at[axis] - boxes[node, 1, axis], 0.0) ** 2
        first, last = spans[node, 0], spans[node, 1]
        if gap > bound:
            continue
        if node < leaves and last - first > max(3 * WIDTH, k // 2):
            stack[depth], stack[depth + 1] = 2 * node + 1, 2 * node
            depth += 2
            continue
        for n in range(0, last - first, WIDTH):
            store(values, n, _squares_from(points, first + n, at))
        for n in range(last - first):
            found[np.uint32(count)], squares[np.uint32(count)] = first + n, values[n]
            count += values[n] <= bound
    return count


@kernel
def nearest(tree: Tree, point: np.ndarray, agent: int, k: int, search: Search) -> np.ndarray:
    """The k agents nearest to a point, `agent` excepted, as a view that the next query reuses."""
    found, squares, values, spare, _ = search
    at, wanted, count = as_triple(point), min(k + 1, len(tree.agents)), 0
    node = least_node(tree, at, wanted)
    first, size = tree.spans[node, 0], tree.spans[node, 1] - tree.spans[node, 0]
    for n in range(0, size, WIDTH):
        store(values, n, _squares_from(tree.points, first + n, at))
    select(values[:size], spare, wanted - 1)  # Any node's points give an upper bound.
    for n in range(within(tree, at, values[wanted - 1] * (1 + SAFETY), k, search)):
        found[count], squares[count] = tree.agents[found[n]], squares[n]
        count += found[count] != agent
    if count <= k:
        return found[:count]
    select(squares[:count], found, k - 1)
    limit, closer, tied = squares[k - 1], 0, 0
    for n in range(count):
        if squares[n] < limit:
            found[closer] = found[n]
            closer += 1
        elif squares[n] == limit:
            values[tied] = spare[tied] = found[n]
            tied += 1
    select(values[:tied], spare, k - closer - 1)
    for n in range(closer, k):
        found[n] = spare[n - closer]
    return found[:k]
