"""Motsch–Tadmor alignment without sampling its normalisation.

The force Σ_j H_ij (v_j − v_i)/Σ_j H_ij is the mean of v_j − v_i over partners that are drawn in
proportion to H_ij. Such a draw is exact by rejection: a tree bounds H over whole nodes, a node is
picked by its count times that bound, and one of its agents is accepted with chance H/bound.
"""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, kernel, leaf, nested
from kinpde.compute.streams import below, bits, substream, two_uniforms
from kinpde.core.splitting import Operator
from kinpde.models.swarm import Communication, Swarm
from kinpde.particles.box import Box
from kinpde.particles.neighbours.partition import Partition, partition
from kinpde.particles.swarms.binary import Nanbu
from kinpde.particles.swarms.interactions import Rule
from kinpde.particles.swarms.state import SwarmState
from kinpde.particles.swarms.terms import terms_of

_LEAF = 16
_SHARED_TRIES = 24  # with a leaf's common list, before an agent makes a tighter one of its own
_LOOSENESS = 4.0  # of H over a node that is listed whole


class _Law(NamedTuple):
    """H/H(0) = (1 + r²/scale²)^−gamma."""

    inverse_square: float
    gamma: float
    ratio: float  # of 1 + r²/scale², over which H falls by `_LOOSENESS`
    periods: tuple[float, ...]


class _Offers(NamedTuple):
    spans: np.ndarray
    bounds: np.ndarray
    running: np.ndarray  # the sum of count × bound so far


class RelativeAlignment(Operator):
    """In each of so many `rounds`, every agent aligns at rate 1 with one drawn partner."""

    def __init__(self, model: Swarm, box: Box, count: int, rounds: int) -> None:
        h = model.motsch_tadmor
        assert h
        unit = Swarm(cucker_smale=Communication(gamma=0), cone=model.cone, leaders=model.leaders)
        self._terms = terms_of(unit.model_copy(update={"noise": model.noise}), box)
        self._rounds, self._partners = rounds, np.empty(count, np.int32)
        ratio = math.exp(min(math.log(_LOOSENESS) / (h.gamma or 1e-9), 600))
        self._law = _Law(h.scale**-2, h.gamma, ratio, self._terms.periods)
        self._widest = 0.5 * h.scale * math.sqrt((ratio - 1) / len(box.sides))

    def advance(self, state: SwarmState, dt: float) -> None:
        tree = partition(state.position, _LEAF, self._widest)
        leaves = np.flatnonzero(tree.children == 0)
        leaves = leaves[np.argsort(tree.spans[leaves, 0])]

        def draw(state: SwarmState, partners: np.ndarray) -> None:
            arguments = tree, leaves, self._law, state.streams.key(), self._partners
            threads.share(_draw, state.count, 100.0 * state.count, *arguments)
            partners[tree.agents] = self._partners

        step = Nanbu(state.count, self._terms, Rule(dt / self._rounds, 0.0, 1, 0.0, 1.0), draw)
        for _ in range(self._rounds):
            step.advance(state, dt / self._rounds)


@inline
def _apart(offset: float, period: float) -> float:
    return abs(offset - period * np.rint(offset / period)) if period else abs(offset)


@inline
def _weight(law: _Law, square: float) -> float:
    base = 1 + law.inverse_square * square
    if law.gamma == 0.5:
        return 1 / math.sqrt(base)
    return 1 / base if law.gamma == 1 else base**-law.gamma


@inline
def _pair_weight(tree: Partition, law: _Law, i: int, j: int) -> float:
    square = 0.0
    for axis in range(len(tree.points)):
        square += _apart(tree.points[axis, j] - tree.points[axis, i], law.periods[axis]) ** 2
    return _weight(law, square)


@inline
def _offer(offers: _Offers, count: int, first: int, last: int, bound: float) -> int:
    offers.spans[count, 0], offers.spans[count, 1], offers.bounds[count] = first, last, bound
    offers.running[count] = (offers.running[count - 1] if count else 0.0) + (last - first) * bound
    return count + 1


@nested
def _list_offers(
    tree: Partition, law: _Law, box: np.ndarray, place: int, stack: np.ndarray, offers: _Offers
) -> int:
    """Cover all agents with nodes, as seen from a box. With a `place`, near leaves are opened."""
    count, depth, stack[0], least = 0, 1, 0, 1.0
    while depth:
        depth -= 1
        node, near, far, smaller = stack[depth], 0.0, 0.0, place < 0
        first, last = tree.spans[node, 0], tree.spans[node, 1]
        for axis in range(box.shape[1]):
            low, high = tree.boxes[node, 0, axis], tree.boxes[node, 1, axis]
            between = _apart((low + high - box[0, axis] - box[1, axis]) / 2, law.periods[axis])
            reach = (high - low + box[1, axis] - box[0, axis]) / 2
            near, far = near + max(between - reach, 0.0) ** 2, far + (between + reach) ** 2
            smaller = smaller and high - low <= box[1, axis] - box[0, axis]
        bound = _weight(law, near * (1 - 1e-12))
        tight = not 1 + law.inverse_square * far > law.ratio * (1 + law.inverse_square * near)
        whole = tight or smaller or (last - first) * bound < 0.05 * least
        if not whole and tree.children[node]:
            stack[depth], stack[depth + 1] = tree.children[node], tree.children[node] + 1
            depth += 2
        elif not whole and place >= 0:
            for j in range(first, last):
                count = _offer(offers, count, j, j + 1, _pair_weight(tree, law, place, j))
        else:
            count = _offer(offers, count, first, last, bound)
            least += tight * (last - first) * bound / _LOOSENESS
    return count


@leaf
def _try(
    tree: Partition, law: _Law, offers: _Offers, count: int, i: int, key: int, tries: int
) -> int:
    """A place drawn in proportion to H from place i, or −1 if all tries were refused."""
    for attempt in range(tries):
        pick, height = two_uniforms(bits(key, 2 * attempt))
        target, low, size = pick * offers.running[count - 1], 0, count
        while size > 1:
            half = size >> 1
            low, size = low + half * (offers.running[low + half - 1] <= target), size - half
        first, last = offers.spans[low, 0], offers.spans[low, 1]
        j = first + below(bits(key, 2 * attempt + 1), last - first)
        if not height * offers.bounds[low] > _pair_weight(tree, law, i, j):
            return j
    return -1


@kernel
def _new_offers(size: int) -> _Offers:
    return _Offers(np.empty((size, 2), np.int32), np.empty(size), np.empty(size))


@kernel
def _draw(
    start: int, stop: int, tree: Partition, leaves: np.ndarray, law: _Law, key: int, out: np.ndarray
) -> None:
    shared, own = _new_offers(len(tree.spans)), _new_offers(len(out))
    stack, point = np.empty(len(tree.spans) + 2, np.int32), np.empty((2, len(tree.points)))
    for node in leaves:
        first, last = max(start, tree.spans[node, 0]), min(stop, tree.spans[node, 1])
        count = _list_offers(tree, law, tree.boxes[node], -1, stack, shared) if first < last else 0
        for i in range(first, last):
            stream = substream(key, tree.agents[i])
            j = _try(tree, law, shared, count, i, stream, _SHARED_TRIES)
            if j < 0:
                for axis in range(point.shape[1]):
                    point[0, axis] = point[1, axis] = tree.points[axis, i]
                listed = _list_offers(tree, law, point, i, stack, own)
                j = _try(tree, law, own, listed, i, substream(stream, -1), 10**6)
            out[i] = tree.agents[j if j >= 0 else i]
