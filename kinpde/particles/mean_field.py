"""Euler steps with the mean force of many partners: all, a random sample, or the nearest."""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.functions import scratch
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import WIDTH, Lanes, fma, lane_numbers, load, store, total, where
from kinpde.particles.kdtree import Tree, nearest, new_search
from kinpde.particles.pairs import (
    INFLUENCE,
    OTHER,
    OWN,
    PUSH,
    RATE,
    SIGHT,
    SLOTS,
    Terms,
    evaluate,
    gather,
    new_block,
)
from kinpde.particles.streams import below, bits, substream, two_uniforms
from kinpde.particles.swarm import SwarmState
from kinpde.particles.topological import Neighbourhoods
from kinpde.splitting import Operator


class _Step(NamedTuple):
    x: np.ndarray
    v: np.ndarray
    label: np.ndarray
    out: np.ndarray
    terms: Terms
    key: int
    dt: float
    own_share: float  # An agent counts among all N in a mean, but not among its own neighbours.


def _step_of(state: SwarmState, terms: Terms, dt: float, own_share: float) -> _Step:
    agents = state.position, state.velocity, state.label
    return _Step(*agents, state.next_velocity, terms, state.streams.key(), dt, own_share)


class MeanField(Operator):
    """Algorithm 4.7 of Albi and Pareschi with so many `partners`; with None, the exact sum (2.1)."""

    def __init__(self, terms: Terms, partners: int | None) -> None:
        self._terms, self._partners = terms, partners

    def advance(self, state: SwarmState, dt: float) -> None:
        step, count = _step_of(state, self._terms, dt, 1 / state.count), state.count
        if self._partners is None:
            threads.share(_with_all, count, 4.0 * count**2, step)
        else:
            threads.share(_with_sample, count, 12.0 * count * self._partners, step, self._partners)
        state.accept_next_velocity()


class NearestMean(Operator):
    """The microscopic system (2.1) of Albi and Ferrarese."""

    def __init__(self, terms: Terms, neighbourhoods: Neighbourhoods) -> None:
        self._terms, self._neighbourhoods = terms, neighbourhoods

    def advance(self, state: SwarmState, dt: float) -> None:
        tree, k = self._neighbourhoods.tree, self._neighbourhoods.k
        if tree is not None:
            step = _step_of(state, self._terms, dt, 0.0)
            threads.share(_with_nearest, state.count, state.count * (400.0 + 40 * k), step, tree, k)
            state.accept_next_velocity()


class _Work(NamedTuple):
    block: np.ndarray
    agents: np.ndarray
    sums: np.ndarray  # lanes of: three of force, three of weighted w − v, rate, two of influence
    lanes: np.ndarray


@kernel
def _new_work() -> _Work:
    return _Work(new_block(), np.zeros(SLOTS, np.int64), scratch(1, 9)[0], scratch(1, 2)[0])


@inline
def _add(sums: np.ndarray, row: int, factor: Lanes, value: Lanes) -> None:
    store(sums, (row, 0), fma(factor, value, load(sums, (row, 0))))


@kernel
def _advance_agent(step: _Step, i: int, partners: np.ndarray, work: _Work) -> None:
    x, v, label, out, terms, key, dt, own_share = step
    block, agents, sums, lanes = work
    dimensions, own_key = x.shape[1], substream(key, i)
    agents[:] = i
    sums[:] = 0.0
    for first in range(0, len(partners), SLOTS):
        count = min(SLOTS, len(partners) - first)
        gather(block, count, agents, partners[first:], x, v, label)
        evaluate(terms, block, count)
        for n in range(0, count, WIDTH):
            used = where(lane_numbers() < count - n, 1.0, 0.0)
            sight = used * load(block, (SIGHT, n))
            if terms.stochastic_cone:
                for lane in range(min(WIDTH, count - n)):
                    lanes[0, lane] = two_uniforms(bits(own_key, partners[first + n + lane]))[0]
                sight = where(load(lanes, (0, 0)) < sight, used, 0.0)
            rate, influence = load(block, (RATE, n)), load(block, (INFLUENCE, n))
            for axis in range(dimensions):
                gap = load(block, (OTHER + axis, n)) - load(block, (OWN + axis, n))
                _add(sums, axis, sight, fma(rate, gap, load(block, (PUSH + axis, n))))
                _add(sums, 3 + axis, sight, influence * gap)
            _add(sums, 6, sight, rate)
            _add(sums, 7, sight, influence)
            _add(sums, 8, used, influence)
    share = (1 - own_share) / len(partners)
    mean_influence = own_share * terms.own_influence + share * total(load(sums, (8, 0)))
    relative = (1.0 - label[i] if len(label) else 1.0) / max(mean_influence, 1e-300)
    rate = share * (total(load(sums, (6, 0))) + relative * total(load(sums, (7, 0))))
    for axis in range(dimensions):
        force = total(load(sums, (axis, 0))) + relative * total(load(sums, (3 + axis, 0)))
        out[i, axis] = v[i, axis] + dt * share * force
        if terms.noise:
            radius, turns = two_uniforms(bits(own_key, -1 - axis))
            spread = math.sqrt(-4 * terms.noise * rate * dt * math.log(radius))
            out[i, axis] += spread * math.cos(2 * math.pi * turns)


@kernel
def _with_all(start: int, stop: int, step: _Step) -> None:
    work, others = _new_work(), np.arange(len(step.x) - 1)
    others[start:] += 1
    for i in range(start, stop):
        _advance_agent(step, i, others, work)
        if i < len(others):
            others[i] = i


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


@kernel
def _with_sample(start: int, stop: int, step: _Step, size: int) -> None:
    work, partners = _new_work(), np.empty(size, np.int64)
    table = np.empty(2 ** int(math.log2(size) + 3), np.int32)
    for i in range(start, stop):
        sample_others(substream(substream(step.key, -1), i), i, len(step.x), table, partners)
        _advance_agent(step, i, partners, work)


@kernel
def _with_nearest(start: int, stop: int, step: _Step, tree: Tree, k: int) -> None:
    work, search = _new_work(), new_search(tree)
    for i in range(start, stop):
        _advance_agent(step, i, nearest(tree, step.x[i], i, k, search), work)
