"""Euler steps with the mean force of many partners: all, a random sample, or the nearest.

A block holds a run of agents, and in each round every one of them meets one more partner.
"""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute.jit import inline, kernel, leaf, nested
from kinpde.compute.lanes import WIDTH, Lanes, fma, lane_numbers, load, maximum, sqrt, store, where
from kinpde.compute.streams import normal_lanes, substream, uniform_lanes
from kinpde.compute.teamwork import share_rows
from kinpde.particles.neighbours.kdtree import Tree, nearest, new_search
from kinpde.particles.swarms.pairs import (
    FOLLOWING,
    INFLUENCE,
    OTHER,
    OWN,
    PUSH,
    RATE,
    SIGHT,
    SLOTS,
    THERE,
    evaluate,
    new_block,
    put_agents,
    take,
    take_agents,
)
from kinpde.particles.swarms.partners import sample_others
from kinpde.particles.swarms.state import SwarmState
from kinpde.particles.swarms.terms import Interaction, Terms
from kinpde.particles.swarms.topological import Neighbourhoods

# Rows of the running sums. Those of Motsch–Tadmor's term wait to be divided by H̄.
_FORCE, _RATE, _RELATIVE_FORCE, _RELATIVE_RATE, _INFLUENCE, _SUMS = 0, 3, 4, 7, 8, 9


class _Step(NamedTuple):
    phase: np.ndarray
    label: np.ndarray
    out: np.ndarray
    terms: Terms
    key: int
    dt: float
    partners: int
    own_share: float  # An agent counts in a mean over everyone, but not in a smaller ball.


def _step_of(state: SwarmState, terms: Terms, dt: float, partners: int, own_share: float) -> _Step:
    agents = state.phase, state.label
    return _Step(*agents, state.next_phase, terms, state.streams.key(), dt, partners, own_share)


class MeanField(Interaction):
    """Algorithm 4.7 of Albi and Pareschi with so many `partners`, or the exact sum if None."""

    def __init__(self, terms: Terms, partners: int | None) -> None:
        self.terms, self._partners = terms, partners

    def advance(self, state: SwarmState, dt: float) -> None:
        count = state.count
        step = _step_of(state, self.terms, dt, self._partners or count - 1, 1 / count)
        kernel, each = (_with_sample, 15.0) if self._partners else (_with_all, 3.0)
        share_rows(state.team, step.out, kernel, count, each * count * step.partners, step)
        state.accept_next_phase()


class NearestMean(Interaction):
    """The microscopic system (2.1) of Albi and Ferrarese."""

    def __init__(self, terms: Terms, neighbourhoods: Neighbourhoods) -> None:
        self.terms, self._neighbourhoods = terms, neighbourhoods

    def advance(self, state: SwarmState, dt: float) -> None:
        tree, k = self._neighbourhoods.tree, self._neighbourhoods.k
        step = _step_of(state, self.terms, dt, k, 1 - self._neighbourhoods.others)
        work, position = state.count * (600.0 + 40 * k), self._neighbourhoods.position
        share_rows(state.team, step.out, _with_nearest, state.count, work, step, tree, position)
        state.accept_next_phase()


class _Work(NamedTuple):
    block: np.ndarray
    agents: np.ndarray
    sums: np.ndarray


@kernel
def _new_work() -> _Work:
    return _Work(new_block(), np.zeros(SLOTS, np.uint32), np.zeros((_SUMS, SLOTS)))


@leaf
def _begin(step: _Step, work: _Work, first: int, count: int) -> None:
    for n in range(count):
        work.agents[n] = first + n
    take_agents(work.block, count, work.agents, step.phase, step.label)
    work.sums[:] = 0.0


@inline
def _add(sums: np.ndarray, row: int, n: int, factor: Lanes, value: Lanes) -> None:
    store(sums, (row, n), fma(factor, value, load(sums, (row, n))))


@nested
def _add_round(step: _Step, work: _Work, count: int, number: int, idle: int) -> None:
    """Add the partners that the block holds. In the slot `idle` an agent meets itself."""
    terms, (block, agents, sums) = step.terms, work
    evaluate(terms, block, count)
    if terms.aligns_only:  # An agent's alignment with itself is zero anyway.
        for axis in range(terms.dimensions):
            for n in range(0, count, WIDTH):
                gap = load(block, (OTHER + axis, n)) - load(block, (OWN + axis, n))
                _add(sums, _FORCE + axis, n, load(block, (RATE, n)), gap)
        return
    for n in range(0, count, WIDTH):
        used, sight = where(lane_numbers() == idle - n, 0.0, 1.0), load(block, (SIGHT, n))
        if terms.stochastic_cone:
            sight = where(
                uniform_lanes(substream(step.key, number), agents, n)[0] < sight, 1.0, 0.0
            )
        sight, rate, influence = sight * used, load(block, (RATE, n)), load(block, (INFLUENCE, n))
        for axis in range(terms.dimensions):
            gap = load(block, (OTHER + axis, n)) - load(block, (OWN + axis, n))
            force = where(used > 0.0, fma(rate, gap, load(block, (PUSH + axis, n))), 0.0)
            _add(sums, _FORCE + axis, n, sight, force)
            if terms.own_influence:
                _add(sums, _RELATIVE_FORCE + axis, n, sight, influence * gap)
        if terms.noise or terms.own_influence:
            _add(sums, _RATE, n, sight, rate)
            _add(sums, _RELATIVE_RATE, n, sight, influence)
            _add(sums, _INFLUENCE, n, used, influence)


@nested
def _finish(step: _Step, work: _Work, count: int) -> None:
    terms, (block, agents, sums) = step.terms, work
    share = (1 - step.own_share) / step.partners
    for n in range(0, count, WIDTH):
        mean = fma(share, load(sums, (_INFLUENCE, n)), step.own_share * terms.own_influence)
        relative = load(block, (FOLLOWING, n)) / maximum(1e-300, mean)
        rate = share * fma(relative, load(sums, (_RELATIVE_RATE, n)), load(sums, (_RATE, n)))
        for axis in range(terms.dimensions):
            force = fma(
                relative, load(sums, (_RELATIVE_FORCE + axis, n)), load(sums, (_FORCE + axis, n))
            )
            velocity = fma(step.dt * share, force, load(block, (OWN + axis, n)))
            if terms.noise:
                normal = normal_lanes(substream(step.key, -2 - axis), agents, n)[0]
                velocity += sqrt(2 * terms.noise * step.dt * rate) * normal
            store(block, (OWN + axis, n), velocity)
    put_agents(block, count, agents, step.out)


@kernel
def _with_all(start: int, stop: int, step: _Step) -> None:
    work = _new_work()
    for first in range(start, stop, SLOTS):
        _with_each(step, work, first, min(SLOTS, stop - first))


@nested
def _with_each(step: _Step, work: _Work, first: int, count: int) -> None:
    dimensions = step.terms.dimensions
    _begin(step, work, first, count)
    for j in range(len(step.phase)):
        for axis in range(dimensions):
            position, velocity = step.phase[j, axis], step.phase[j, dimensions + axis]
            for n in range(0, SLOTS, WIDTH):
                store(work.block, (THERE + axis, n), position)
                store(work.block, (OTHER + axis, n), velocity)
        _add_round(step, work, count, j, j - first)
    _finish(step, work, count)


@nested
def _with_listed(step: _Step, work: _Work, first: int, count: int, partners: np.ndarray) -> None:
    """Advance a run of agents whose partners are the columns of a table (round, slot)."""
    _begin(step, work, first, count)
    for number in range(len(partners)):
        take(work.block, THERE, count, partners[number], step.phase)
        _add_round(step, work, count, number, -1)
    _finish(step, work, count)


@kernel
def _with_sample(start: int, stop: int, step: _Step) -> None:
    work, partners = _new_work(), np.zeros((step.partners, SLOTS), np.uint32)
    table, key = np.empty(2 ** int(math.log2(step.partners) + 3), np.int32), substream(step.key, -1)
    for first in range(start, stop, SLOTS):
        count = min(SLOTS, stop - first)
        for n in range(count):
            sample_others(
                substream(key, first + n), first + n, len(step.phase), table, partners[:, n]
            )
        _with_listed(step, work, first, count, partners)


@kernel
def _with_nearest(start: int, stop: int, step: _Step, tree: Tree, x: np.ndarray) -> None:
    work, search, partners = (
        _new_work(),
        new_search(tree),
        np.zeros((step.partners, SLOTS), np.uint32),
    )
    for first in range(start, stop, SLOTS):
        count = min(SLOTS, stop - first)
        for n in range(count):
            for number, agent in enumerate(
                nearest(tree, x[first + n], first + n, step.partners, search)
            ):
                partners[number, n] = agent
        _with_listed(step, work, first, count, partners)
