"""Draw one partner, uniform over the k nearest, without listing them.

The distance r(x) to the k-th nearest point is 1-Lipschitz. So agents within δ of a centre c have
all their neighbours within r(c) + 2δ of it, and can share that list of candidates. Each agent
draws candidates until one has fewer than k others before it. For an agent e from the centre, a
candidate nearer than r(c) − e is accepted and one beyond r(c) + e refused without counting. For
the others, only the ring of candidates that could lie on either side needs to be counted.
"""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, kernel, leaf, nested
from kinpde.compute.lanes import WIDTH, fma, load, splat, total, where
from kinpde.compute.ranks import SERIAL, Ranks
from kinpde.compute.streams import below, bits, substream
from kinpde.compute.teamwork import share_rows
from kinpde.particles.neighbours.cells import counting_sort
from kinpde.particles.neighbours.kdtree import (
    SAFETY,
    Point,
    Search,
    Tree,
    as_triple,
    candidates,
    nearest,
    new_search,
    select,
)

_AGENTS_PER_GROUP = 64  # Fewer would not repay the search for their candidates.
_RINGS = 64


def draw_neighbours(
    x: np.ndarray, tree: Tree, k: int, key: int, partners: np.ndarray, team: Ranks = SERIAL
) -> None:
    """Fill `partners` with one neighbour for each agent at x (agent, axis)."""
    count = len(x)
    # Agents are grouped by the node that holds them, at a depth where nodes are small beside r.
    wanted = min(len(tree.spans) / 2, 28 * len(tree.agents) / k, count / _AGENTS_PER_GROUP)
    depth = int(math.log2(max(1, wanted)))
    starts, (order, drawn) = np.empty(2**depth + 1, np.int32), np.empty((2, count), np.int32)
    threads.share(_descend, count, 1.5 * depth * count, x, tree, depth, partners)
    counting_sort(partners, starts, order)
    arguments = x, tree, k, starts, order, key, drawn
    share_rows(team, drawn, _draw_in_groups, 2**depth, 250.0 * count, *arguments, starts=starts)
    partners[order] = drawn  # Threads that scattered these would fight over cache lines.


@leaf
def _descend(
    start: int, stop: int, x: np.ndarray, tree: Tree, depth: int, groups: np.ndarray
) -> None:
    axes, cuts = tree.axes, tree.cuts
    for first in range(start, stop, 128):
        nodes, points = groups[first : min(first + 128, stop)], x[first:]
        nodes[:] = 1
        for _ in range(depth):  # Level by level, so that the agents' chains of loads overlap.
            for n in range(len(nodes)):
                node = np.uint32(nodes[n])
                nodes[n] = 2 * node + (points[n, np.uint32(axes[node])] >= cuts[node])
        for n in range(len(nodes)):
            nodes[n] -= 2**depth


@inline
def _distance2(points: np.ndarray, n: int, at: Point) -> float:
    x, y, z = points[0, n] - at[0], points[1, n] - at[1], points[2, n] - at[2]
    return x * x + y * y + z * z


class _Ball(NamedTuple):
    """What is known about the neighbours of a group's centre."""

    centre: Point
    reach: float  # δ, the distance to the group's furthest agent
    inner: float  # r_k
    outer: float  # r_(k+1)
    scale: float  # rings per unit length
    k: int


class _Candidates(NamedTuple):
    """A group's candidates, sorted into rings of equal width about its centre."""

    points: np.ndarray
    agents: np.ndarray
    starts: np.ndarray  # of each ring
    rings: np.ndarray  # work space for sorting
    order: np.ndarray
    solid: bool  # whether there is a third axis


@inline
def _ring(distance: float, scale: float) -> int:
    return int(min(max(distance * scale, 0.0), _RINGS - 1))


@inline
def _sort_into_rings(
    tree: Tree, search: Search, count: int, scale: float, into: _Candidates
) -> None:
    for n in range(count):
        into.rings[n] = _ring(math.sqrt(search.squares[n]), scale)
    counting_sort(into.rings[:count], into.starts, into.order)
    for n in range(count):
        point = search.found[into.order[n]]
        into.agents[n] = tree.agents[point]
        for axis in range(3):
            into.points[axis, n] = tree.points[axis, point]
    into.points[:, count : count + WIDTH] = np.inf


@inline
def _is_neighbour(
    listed: _Candidates, span: tuple[int, int], choice: int, at: Point, agent: int, k: int
) -> bool:
    """Whether fewer than k candidates, the agent itself aside, come before the chosen one.

    Those before `span` are known to be closer, and those after it to be further.
    """
    points, agents = listed.points, listed.agents
    square, closer, within = _distance2(points, choice, at), splat(0.0), splat(0.0)
    for n in range(span[0], span[1], WIDTH):
        x, y = load(points, (0, n)) - at[0], load(points, (1, n)) - at[1]
        squares = fma(x, x, y * y)
        if listed.solid:
            z = load(points, (2, n)) - at[2]
            squares = fma(z, z, squares)
        closer += where(squares < square * (1 - SAFETY), 1.0, 0.0)
        within += where(squares <= square * (1 + SAFETY), 1.0, 0.0)
    if span[0] + total(within) <= k:
        return True
    if span[0] + total(closer) > k:
        return False
    before = 0  # Ties, or the agent itself, may decide.
    for n in range(span[1]):
        other = _distance2(points, n, at)
        earlier = other < square or (other == square and agents[n] < agents[choice])
        before += earlier and agents[n] != agent
    return before < k


@inline
def _draw_one(listed: _Candidates, ball: _Ball, at: Point, agent: int, key: int) -> int:
    offset = math.sqrt(_apart(at, ball.centre)) + SAFETY * (ball.outer + ball.reach)
    sure, hopeless = max(0.0, ball.inner - offset) ** 2, (ball.outer + offset) ** 2
    scale, k = ball.scale, ball.k
    count, attempt = listed.starts[_ring(ball.outer + 2 * offset, scale) + 1], 0
    while True:
        choice = below(bits(key, attempt), count)
        square, attempt = _distance2(listed.points, choice, at), attempt + 1
        if square > hopeless or listed.agents[choice] == agent:
            continue
        if square < sure:
            return listed.agents[choice]
        inner, outer = (
            _ring(math.sqrt(square) - offset, scale),
            _ring(math.sqrt(square) + offset, scale),
        )
        if _is_neighbour(
            listed, (listed.starts[inner], listed.starts[outer + 1]), choice, at, agent, k
        ):
            return listed.agents[choice]
        hopeless = square  # Whatever is further cannot be a neighbour either.


@inline
def _bounds(points: np.ndarray, members: np.ndarray) -> tuple[Point, float, int]:
    """The middle of the members' bounding box, their largest distance from it, its longest axis."""
    low = high = as_triple(points[members[0]])
    for member in members:
        x, y, z = as_triple(points[member])
        low = min(low[0], x), min(low[1], y), min(low[2], z)
        high = max(high[0], x), max(high[1], y), max(high[2], z)
    centre = 0.5 * (low[0] + high[0]), 0.5 * (low[1] + high[1]), 0.5 * (low[2] + high[2])
    sides, reach = (high[0] - low[0], high[1] - low[1], high[2] - low[2]), 0.0
    for member in members:
        reach = max(reach, _apart(as_triple(points[member]), centre))
    longest = 0 if sides[0] >= max(sides[1], sides[2]) else 1 if sides[1] >= sides[2] else 2
    return centre, math.sqrt(reach), longest


@inline
def _apart(a: Point, b: Point) -> float:
    return (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2


@kernel
def _draw_in_groups(
    start: int,
    stop: int,
    x: np.ndarray,
    tree: Tree,
    k: int,
    starts: np.ndarray,
    order: np.ndarray,
    key: int,
    drawn: np.ndarray,
) -> None:
    """drawn[n] becomes the partner of agent order[n]."""
    search, size = new_search(tree), len(tree.agents) + WIDTH
    rings, order_work, ring_starts = (
        np.empty(size, np.int32),
        np.empty(size, np.int32),
        np.empty(_RINGS + 1, np.int32),
    )
    listed = _Candidates(
        np.empty((3, size)),
        np.empty(size, np.int64),
        ring_starts,
        rings,
        order_work,
        x.shape[1] == 3,
    )
    largest = np.diff(starts[start : stop + 1]).max()
    local, values = np.empty((largest, x.shape[1])), np.empty(largest)
    members, stack = np.empty(largest, np.int64), np.empty((64, 2), np.int64)
    for group in range(start, stop):
        group_agents = order[starts[group] : starts[group + 1]]
        partners = drawn[starts[group] : starts[group + 1]]
        for n in range(len(group_agents)):
            members[n] = n
            for axis in range(x.shape[1]):
                local[n, axis] = x[group_agents[n], axis]
        depth, stack[0, 0], stack[0, 1] = min(1, len(group_agents)), 0, len(group_agents)
        while depth:
            depth -= 1
            first, last = stack[depth, 0], stack[depth, 1]
            part = members[first:last]
            centre, reach, longest = _bounds(local, part)
            count, inner, outer = candidates(tree, centre, k, 2 * reach, search)
            wasteful = count > 3 * k + 2 * WIDTH
            if wasteful and reach == 0.0:  # Many ties: list the neighbours instead.
                _draw_coincident(tree, local[part[0]], group_agents, part, k, search, key, partners)
                continue
            if wasteful and len(part) * (1 + 16 / k) > 3 * _AGENTS_PER_GROUP:  # Halving pays.
                for n, member in enumerate(part):
                    values[n] = local[member, longest]
                select(values[: len(part)], part, len(part) // 2)
                middle = first + len(part) // 2
                stack[depth, 1], stack[depth + 1, 0], stack[depth + 1, 1] = middle, middle, last
                depth += 2
                continue
            ball = _Ball(centre, reach, inner, outer, _RINGS / (outer + 2 * reach + 1e-300), k)
            _sort_into_rings(tree, search, count, ball.scale, listed)
            _draw_each(listed, ball, local, group_agents, part, key, partners)


@nested
def _draw_each(
    listed: _Candidates,
    ball: _Ball,
    local: np.ndarray,
    agents: np.ndarray,
    members: np.ndarray,
    key: int,
    partners: np.ndarray,
) -> None:
    for member in members:
        agent = agents[member]
        partners[member] = _draw_one(
            listed, ball, as_triple(local[member]), agent, substream(key, agent)
        )


@kernel
def _draw_coincident(
    tree: Tree,
    point: np.ndarray,
    agents: np.ndarray,
    members: np.ndarray,
    k: int,
    search: Search,
    key: int,
    partners: np.ndarray,
) -> None:
    """Agents at one point share their k nearest; one that is among them takes the next instead."""
    with_next = nearest(tree, point, -1, k + 1, search).sum()
    shared = nearest(tree, point, -1, k, search)
    following = with_next - shared.sum()
    for member in members:
        agent = agents[member]
        choice = shared[below(bits(key, agent), k)]
        partners[member] = following if choice == agent else choice
