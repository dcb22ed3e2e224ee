"""Topological neighbourhoods: one partner, uniform over the k nearest, without listing them.

The distance r(x) to the k-th nearest point is 1-Lipschitz. So agents within δ of a centre c have
all their neighbours within r(c) + 2δ of it, and can share that list of candidates. Each agent
draws candidates until one has fewer than k others before it. For an agent e from the centre, a
candidate nearer than r(c) − e is accepted and one beyond r(c) + e refused without counting.
"""

import math

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import WIDTH, splat, total, where
from kinpde.particles.cells import counting_sort
from kinpde.particles.kdtree import (
    SAFETY,
    Search,
    Tree,
    as_triple,
    build,
    candidates,
    nearest,
    new_search,
    select,
    squares_from,
)
from kinpde.particles.streams import below, bits, substream
from kinpde.particles.swarm import SwarmState
from kinpde.splitting import Operator

_AGENTS_PER_GROUP = 64  # Fewer would not repay the search for their candidates.


class Neighbourhoods(Operator):
    """Builds, each step, the tree over a fresh subsample; k = ρ* times its size."""

    def __init__(self, count: int, topological_mass: float, subsample: int) -> None:
        self._size = subsample
        self.k = min(max(1, round(topological_mass * self._size)), count - 1)
        self.tree: Tree | None = None
        self._groups = self._order = np.empty(0, np.int32)

    def advance(self, state: SwarmState, dt: float) -> None:
        if self._size == state.count:
            chosen = np.arange(state.count)
        else:
            chosen = state.streams.generator().choice(state.count, self._size, False, shuffle=False)
        # A swarm that has diverged has no neighbourhoods; the run's own check will stop it.
        finite = math.isfinite(np.vdot(state.position, state.position) * 8)
        self.tree = build(state.position, chosen) if finite else None

    def draw(self, state: SwarmState, partners: np.ndarray) -> None:
        """Give each agent a partner that is uniform over its k nearest in the tree."""
        count, x, tree = state.count, state.position, self.tree
        if tree is None:
            partners[:] = np.arange(count)
            return
        if len(self._groups) != count:
            self._groups, self._order = np.empty((2, count), np.int32)
        # Agents are grouped by the node that holds them, at a depth where nodes are small beside r.
        wanted = min(len(tree.spans) / 2, 14 * self._size / self.k, count / _AGENTS_PER_GROUP)
        depth = int(math.log2(max(1, wanted)))
        starts = np.empty(2**depth + 1, np.int32)
        threads.share(_descend, count, 1.5 * depth * count, x, tree, depth, self._groups)
        counting_sort(self._groups, starts, self._order)
        arguments = x, tree, self.k, starts, self._order, state.streams.key(), partners
        threads.share(_draw_in_groups, 2**depth, 80.0 * count, *arguments)

    def means(self, state: SwarmState, agents: np.ndarray) -> np.ndarray:
        """The mean position and velocity of some agents' neighbours: (2, agent, component)."""
        means = np.zeros((2, len(agents), state.position.shape[1]))
        if self.tree is not None:
            arguments = state.position, state.velocity, self.tree, self.k, agents, means
            threads.share(_means, len(agents), len(agents) * (400.0 + 40 * self.k), *arguments)
        return means


@kernel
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
def _distance2(points: np.ndarray, n: int, at: tuple[float, float, float]) -> float:
    x, y, z = points[0, n] - at[0], points[1, n] - at[1], points[2, n] - at[2]
    return x * x + y * y + z * z


@inline
def _is_neighbour(
    points: np.ndarray,
    agents: np.ndarray,
    choice: int,
    at: tuple[float, float, float],
    agent: int,
    k: int,
) -> bool:
    """Whether fewer than k candidates, the agent itself aside, come before the chosen one."""
    square, closer, tied = _distance2(points, choice, at), splat(0.0), splat(0.0)
    for n in range(0, len(agents), WIDTH):
        squares = squares_from(points, n, at)
        closer += where(squares < square, 1.0, 0.0)
        tied += where(squares == square, 1.0, 0.0)
    if total(closer) + total(tied) <= k:
        return True
    if total(closer) > k:
        return False
    before = 0
    for n in range(len(agents)):
        other = _distance2(points, n, at)
        earlier = other < square or (other == square and agents[n] < agents[choice])
        before += earlier and agents[n] != agent
    return before < k


@inline
def _bounds(
    points: np.ndarray, members: np.ndarray
) -> tuple[tuple[float, float, float], float, int]:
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
def _apart(a: tuple[float, float, float], b: tuple[float, float, float]) -> float:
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
    partners: np.ndarray,
) -> None:
    search, size = new_search(tree), len(tree.agents) + WIDTH
    points, agents = np.empty((3, size)), np.empty(size, np.int64)
    largest = np.diff(starts[start : stop + 1]).max()
    local, values = np.empty((largest, x.shape[1])), np.empty(largest)
    members, stack = np.empty(largest, np.int64), np.empty((64, 2), np.int64)
    for group in range(start, stop):
        group_agents = order[starts[group] : starts[group + 1]]
        for n, agent in enumerate(group_agents):
            members[n] = n
            for axis in range(x.shape[1]):
                local[n, axis] = x[agent, axis]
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
            if wasteful and len(part) * count > _AGENTS_PER_GROUP * k:
                for n, member in enumerate(part):
                    values[n] = local[member, longest]
                select(values[: len(part)], part, len(part) // 2)
                middle = first + len(part) // 2
                stack[depth, 1], stack[depth + 1, 0], stack[depth + 1, 1] = middle, middle, last
                depth += 2
                continue
            for n in range(count):
                agents[n] = tree.agents[search.found[n]]
                for axis in range(3):
                    points[axis, n] = tree.points[axis, search.found[n]]
            points[:, count : count + WIDTH] = np.inf
            for member in part:
                agent, at = group_agents[member], as_triple(local[member])
                offset = math.sqrt(_apart(at, centre)) + SAFETY * (outer + reach)
                sure, hopeless = max(0.0, inner - offset) ** 2, (outer + offset) ** 2
                stream, attempt = substream(key, agent), 0
                while True:
                    choice = below(bits(stream, attempt), count)
                    square, attempt = _distance2(points, choice, at), attempt + 1
                    if square > hopeless or agents[choice] == agent:
                        continue
                    if square < sure or _is_neighbour(points, agents[:count], choice, at, agent, k):
                        break
                partners[agent] = agents[choice]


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
        partners[agent] = following if choice == agent else choice


@kernel
def _means(
    start: int,
    stop: int,
    x: np.ndarray,
    v: np.ndarray,
    tree: Tree,
    k: int,
    agents: np.ndarray,
    means: np.ndarray,
) -> None:
    search = new_search(tree)
    for n in range(start, stop):
        neighbours = nearest(tree, x[agents[n]], agents[n], k, search)
        for j in neighbours:
            for axis in range(x.shape[1]):
                means[0, n, axis] += x[j, axis] / len(neighbours)
                means[1, n, axis] += v[j, axis] / len(neighbours)
