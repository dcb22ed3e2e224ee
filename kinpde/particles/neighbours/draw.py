"""Draw one partner, uniform over the k nearest, without listing them.

The distance r(x) to the k-th nearest point is 1-Lipschitz. So agents within δ of a centre c have
all their neighbours within r(c) + 2δ of it, and can share that list of candidates. Each agent
draws candidates until one has fewer than k others before it. For an agent e from the centre, a
candidate nearer than r(c) − e is accepted and one beyond r(c) + e refused without counting. For
the others, only the rings of candidates that could lie on either side need to be counted.

A group draws in rounds, and sorts its agents by outcome, since no branch could predict that.
"""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute.jit import inline, kernel, leaf, nested
from kinpde.compute.lanes import WIDTH, fma, lanes_set, load, prefetch
from kinpde.compute.ranks import SERIAL, Ranks
from kinpde.compute.streams import below, bits, quick_bits, substream
from kinpde.compute.teamwork import share_rows
from kinpde.particles.neighbours.groups import Groups, corners, grouped
from kinpde.particles.neighbours.kdtree import (
    SAFETY,
    Point,
    Search,
    Tree,
    as_triple,
    nearest,
    new_search,
)
from kinpde.particles.neighbours.rings import SQUARE, Ball, Rings, list_rings, new_rings, ring_of

_FEWEST = 96  # agents in a group; fewer would not repay the search for their candidates
_GROUPS_PER_BALL = 16
_CHAIN = 16  # groups that take their guesses from one another, and so share a thread
_MOST_TIES = 8  # After so many, an agent is left to `_draw_from_lists`.
_WORTH_HALVING = 400, 400, 1500  # draws of a group, in one to three dimensions
_LEFT = -1
# Columns of what a group knows of each agent, after its offset from the centre
_APART, _SURE, _HOPELESS, _SQUARE = 3, 4, 5, 6
_AGENT, _STREAM, _LIMIT, _CHOICE, _FIRST, _LAST, _TIES = range(7)
_REFUSED, _DOUBTFUL = 0, 1  # verdicts; 2 is acceptance


def groups_for(x: np.ndarray, members: int, finest: int | None = None) -> Groups:
    """Groups that are small beside a ball of so many of the agents at x."""
    most = max(_FEWEST, members // _GROUPS_PER_BALL)
    return grouped(x, most, min(4 * most, finest or 4 * most))


def draw_neighbours(
    x: np.ndarray,
    tree: Tree,
    k: int,
    key: int,
    partners: np.ndarray,
    groups: Groups | None = None,
    team: Ranks = SERIAL,
) -> None:
    """Fill `partners` with one neighbour for each agent at x (agent, axis)."""
    order, starts = groups or groups_for(x, k * len(x) // len(tree.agents))
    drawn, chains = np.empty(len(x), np.int32), np.r_[starts[:-1:_CHAIN], len(x)]
    largest = int(np.diff(starts).max())

    def draw(start: int, stop: int) -> None:
        members, pending, doubtful, verdicts = np.empty((4, largest + 1), np.uint32)
        work = _Work(
            np.empty((largest, x.shape[1])),
            np.empty((largest, 8)),
            np.empty((largest, 8), np.int64),
            members,
            pending,
            doubtful,
            verdicts,
            np.empty((64, 2), np.int64),
        )
        own = starts[start * _CHAIN : stop * _CHAIN + 1]
        _draw_in_groups(x, tree, k, order, own, key, new_rings(tree), work, drawn)

    work = (100.0 * len(x) + 500.0 * len(tree.agents)) * bool(_draw_in_groups.overloads)
    share_rows(team, drawn, draw, len(chains) - 1, work, starts=chains)
    if drawn.min() == _LEFT:
        _draw_from_lists(x, tree, k, order, key, new_search(tree), drawn)
    _scatter(drawn, order, partners)  # Threads that did this would fight over cache lines.


class _Work(NamedTuple):
    local: np.ndarray  # the group's positions
    reals: np.ndarray
    integers: np.ndarray
    members: np.ndarray
    pending: np.ndarray
    doubtful: np.ndarray
    verdicts: np.ndarray
    stack: np.ndarray


@leaf
def _scatter(values: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(values)):
        out[np.uint32(places[n])] = values[n]


@inline
def _square_to(points: np.ndarray, n: int, at: Point) -> float:
    x, y, z = points[0, n] - at[0], points[1, n] - at[1], points[2, n] - at[2]
    return x * x + y * y + z * z


@inline
def _count_closer(
    points: np.ndarray, span: tuple[int, int], at: Point, square: float, slack: float
) -> tuple[int, int]:
    """How many are surely closer than a squared distance, and how many may be.

    Those before `span` are known to be closer, and those after it to be further.
    """
    # |p − a|² = |p|² − 2 a·p + |a|²
    first, last = span[0] & -WIDTH, span[1]  # Aligned loads are twice as quick.
    level = square - (at[0] ** 2 + at[1] ** 2 + at[2] ** 2)
    surely = perhaps = first
    for n in range(first, last, WIDTH):
        value = fma(-2 * at[0], load(points, (0, n)), load(points, (SQUARE, n)))
        value = fma(-2 * at[1], load(points, (1, n)), value)
        value = fma(-2 * at[2], load(points, (2, n)), value) if at[2] else value
        surely += lanes_set(value < level - slack)
        perhaps += lanes_set(value <= level + slack)
    return surely, perhaps


@nested
def _comes_early(tree: Tree, places: np.ndarray, place: int, at: Point, agent: int, k: int) -> bool:
    """Whether fewer than k come before a point, where ties or the agent itself may decide."""
    square, chosen, before = _square_to(tree.points, place, at), tree.agents[place], 0
    for other in places:
        theirs, name = _square_to(tree.points, other, at), tree.agents[other]
        before += (theirs < square or (theirs == square and name < chosen)) and name != agent
    return before < k


@inline
def _keep(members: np.ndarray, count: int, verdicts: np.ndarray, kind: int, out: np.ndarray) -> int:
    """List the members that have one verdict. Alone in its loop, this waits for no other work."""
    kept = 0
    for n in range(count):
        out[np.uint64(kept)] = members[n]
        kept += verdicts[n] == kind
    return kept


@nested
def _draw_each(
    tree: Tree, rings: Rings, ball: Ball, k: int, count: int, work: _Work, out: np.ndarray
) -> None:
    """Draw for so many `pending` members."""
    local, reals, integers, _, pending, doubtful, verdicts, _ = work
    attempt, slack = 0, 1e3 * SAFETY / ball.scale
    while count:
        for n in range(count):
            m = pending[n]
            draw = quick_bits(integers[m, _STREAM], attempt)
            integers[m, _CHOICE] = below(draw, integers[m, _LIMIT])
        for n in range(count):
            m = pending[n]
            choice = np.uint64(integers[m, _CHOICE])
            square = _square_to(rings.points, choice, (reals[m, 0], reals[m, 1], reals[m, 2]))
            out[m] = partner = tree.agents[np.uint32(rings.places[choice])]
            possible = (square <= reals[m, _HOPELESS]) & (partner != integers[m, _AGENT])
            reals[m, _SQUARE], verdicts[n] = square, possible << (square < reals[m, _SURE])
        checks = _keep(pending, count, verdicts, _DOUBTFUL, doubtful)
        count = _keep(pending, count, verdicts, _REFUSED, pending)
        for m in doubtful[:checks]:
            distance, apart = math.sqrt(reals[m, _SQUARE]), reals[m, _APART]
            inner = distance - apart
            integers[m, _FIRST] = rings.starts[ring_of(inner * abs(inner), ball.scale)]
            last = rings.starts[ring_of((distance + apart) ** 2, ball.scale) + np.uint32(1)]
            integers[m, _LAST] = last if last < ball.listed else ball.listed
        for n in range(checks):
            m = doubtful[n]
            at, square = (reals[m, 0], reals[m, 1], reals[m, 2]), reals[m, _SQUARE]
            span = integers[m, _FIRST], integers[m, _LAST]
            surely, perhaps = _count_closer(rings.points, span, at, square, slack)
            # If this one is refused, so is whatever lies further.
            reals[m, _HOPELESS], verdicts[n] = square + slack, perhaps <= k
            if (surely <= k) & (k < perhaps):
                listed, place = rings.places[: ball.listed], rings.places[integers[m, _CHOICE]]
                agent, integers[m, _TIES] = integers[m, _AGENT], integers[m, _TIES] + 1
                verdicts[n] = _comes_early(tree, listed, place, as_triple(local[m]), agent, k)
                if not verdicts[n] and integers[m, _TIES] > _MOST_TIES:
                    out[m], verdicts[n] = _LEFT, 1
        count += _keep(doubtful, checks, verdicts, _REFUSED, pending[count:])
        attempt += 1


@inline
def _halve(local: np.ndarray, members: np.ndarray, axis: int, cut: float) -> int:
    front = 0
    for n in range(len(members)):
        member = members[n]
        members[n], members[front] = members[front], member
        front += local[member, axis] < cut
    return front


@nested
def _draw_in_group(
    tree: Tree, k: int, size: int, guess: float, rings: Rings, work: _Work, out: np.ndarray
) -> float:
    """Returns a guess of r for the next group."""
    local, reals, integers, members, pending, _, _, stack = work
    depth, stack[0, 0], stack[0, 1] = 1, 0, size
    while depth:
        depth -= 1
        first, part = stack[depth, 0], members[stack[depth, 0] : stack[depth, 1]]
        low, high = corners(local, part)
        centre = 0.5 * (low[0] + high[0]), 0.5 * (low[1] + high[1]), 0.5 * (low[2] + high[2])
        reach = 0.0
        for m in part:
            a, b, c = as_triple(local[m])
            reals[m, 0], reals[m, 1], reals[m, 2] = a - centre[0], b - centre[1], c - centre[2]
            reals[m, _APART] = math.sqrt(reals[m, 0] ** 2 + reals[m, 1] ** 2 + reals[m, 2] ** 2)
            reach = reals[m, _APART] if reals[m, _APART] > reach else reach
        ball = list_rings(tree, centre, k, 2 * reach * (1 + 4 * SAFETY), guess, rings)
        guess, waste = 1.15 * ball.outer, ball.listed / (k + 1)
        if waste > 3 and reach == 0.0:  # Many ties
            for m in part:
                out[m] = _LEFT
            continue
        if (
            waste > 3
            and len(part) * waste > _WORTH_HALVING[local.shape[1] - 1]
            and depth < len(stack) - 2
        ):
            sides = high[0] - low[0], high[1] - low[1], high[2] - low[2]
            axis = 0 if sides[0] >= max(sides[1], sides[2]) else 1 if sides[1] >= sides[2] else 2
            middle = _halve(local, part, axis, centre[axis])
            if 0 < middle < len(part):
                stack[depth + 1, 0], stack[depth + 1, 1] = first + middle, first + len(part)
                stack[depth, 1], depth = first + middle, depth + 2
                continue
        for n, m in enumerate(part):
            reals[m, _APART] = apart = reals[m, _APART] + SAFETY * (ball.outer + reach)
            reals[m, _SURE] = max(0.0, ball.inner - apart) ** 2
            reals[m, _HOPELESS] = (ball.outer + apart) ** 2
            limit = rings.starts[ring_of((ball.outer + 2 * apart) ** 2, ball.scale) + 1]
            integers[m, _LIMIT], pending[n] = min(ball.listed, limit), m
        _draw_each(tree, rings, ball, k, len(part), work, out)
    return guess


@leaf
def _draw_in_groups(
    x: np.ndarray,
    tree: Tree,
    k: int,
    order: np.ndarray,
    starts: np.ndarray,
    key: int,
    rings: Rings,
    work: _Work,
    drawn: np.ndarray,
) -> None:
    """drawn[n] becomes the partner of agent order[n]."""
    guess, integers = math.inf, work.integers
    for group in range(len(starts) - 1):
        first, size = starts[group], starts[group + 1] - starts[group]
        for m in range(size):
            agent, work.members[m] = order[np.uint64(first + m)], m
            integers[m, _AGENT], integers[m, _STREAM] = agent, quick_bits(key, agent)
            integers[m, _TIES] = 0
            prefetch(x, (order[np.uint64(min(first + m + 64, len(order) - 1))], 0))
            for axis in range(x.shape[1]):
                work.local[m, axis] = x[np.uint32(agent), axis]
        guess = guess if group % _CHAIN else math.inf
        guess = _draw_in_group(tree, k, size, guess, rings, work, drawn[first:])


@kernel
def _draw_from_lists(
    x: np.ndarray,
    tree: Tree,
    k: int,
    order: np.ndarray,
    key: int,
    search: Search,
    drawn: np.ndarray,
) -> None:
    """Agents at one point share their k nearest; one that is among them takes the next instead."""
    point, shared, following = (math.nan, 0.0, 0.0), search.found[:0], 0
    for n, agent in enumerate(order):
        if drawn[n] != _LEFT:
            continue
        if as_triple(x[agent]) != point:
            point, with_next = as_triple(x[agent]), nearest(tree, x[agent], -1, k + 1, search).sum()
            shared = nearest(tree, x[agent], -1, k, search)
            following = with_next - shared.sum() if k < len(tree.agents) else _LEFT
        attempt = 0
        while drawn[n] == _LEFT:
            choice = shared[below(bits(substream(key, agent), attempt), k)]
            drawn[n], attempt = following if choice == agent else choice, attempt + 1
