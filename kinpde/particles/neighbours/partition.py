"""All agents in a tree that halves boxes, not counts, so that it cuts through gaps first."""

from typing import NamedTuple

import numpy as np

from kinpde.compute.jit import inline, kernel


class Partition(NamedTuple):
    """Node 0 is the root. Groups that lie apart are runs of `agents`."""

    points: np.ndarray  # (axis, place)
    agents: np.ndarray  # the agent at each place
    spans: np.ndarray  # (node, 2): its first place and the one after its last
    boxes: np.ndarray  # (node, 2, axis): the corners around its points
    children: np.ndarray  # (node,): the first of two, or 0 for a leaf


@inline
def _extent(values: np.ndarray) -> tuple[float, float]:
    # Two chains, since each comparison waits for the last.
    low = high = other_low = other_high = values[-1]
    for n in range(len(values) // 2):
        even, odd = values[np.uint64(2 * n)], values[np.uint64(2 * n + 1)]
        low, high = even if even < low else low, even if even > high else high
        other_low = odd if odd < other_low else other_low
        other_high = odd if odd > other_high else other_high
    return min(low, other_low), max(high, other_high)


@inline
def _move_forward(values: np.ndarray, keys: np.ndarray, cut: float) -> int:
    """Move the values whose keys are below the cut to the front, without a branch."""
    front = np.uint64(0)
    for n in range(np.uint64(len(values))):
        value, is_below = values[n], keys[n] < cut
        values[n], values[front] = values[front], value
        front += np.uint64(is_below)
    return np.int64(front)  # type: ignore[return-value]


@kernel
def partition(position: np.ndarray, most_agents: int, widest: float) -> Partition:
    """Split until a leaf has at most so many agents, or no side above `widest`."""
    count, dimensions = position.shape
    points, agents = np.ascontiguousarray(position.T), np.arange(count).astype(np.int32)
    capacity = 1024 + 8 * count // (most_agents + 1)
    spans, children = np.empty((capacity, 2), np.int32), np.empty(capacity, np.int32)
    boxes, node, nodes = np.empty((capacity, 2, dimensions)), 0, 1
    spans[0, 0], spans[0, 1] = 0, count
    while node < nodes:
        first, last, axis, side = spans[node, 0], spans[node, 1], 0, widest
        for other in range(dimensions):
            low, high = _extent(points[other, first:last])
            boxes[node, 0, other], boxes[node, 1, other] = low, high
            if high - low > side:
                axis, side = other, high - low
        children[node] = 0
        if last - first > most_agents and side > widest and nodes + 2 <= capacity:
            keys, cut = points[axis, first:last], boxes[node, 0, axis] + side / 2
            _move_forward(agents[first:last], keys, cut)
            for other in range(dimensions):
                if other != axis:
                    _move_forward(points[other, first:last], keys, cut)
            middle = first + _move_forward(keys, keys, cut)
            if first < middle < last:
                spans[nodes, 0], spans[nodes, 1] = first, middle
                spans[nodes + 1, 0], spans[nodes + 1, 1] = middle, last
                children[node], nodes = nodes, nodes + 2
        node += 1
    return Partition(points, agents, spans[:nodes], boxes[:nodes], children[:nodes])
