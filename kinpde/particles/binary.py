"""Binary-interaction Monte Carlo: Algorithms 4.1 to 4.6 of Albi and Pareschi.

An interaction changes v by ε times the pair force, and each agent has one per time ε. In the
acceptance–rejection form, an alignment of rate H becomes one of rate `bound` that happens with
probability H/bound. The noise of (3.14) adds a normal step of variance 2σεH.
"""

from typing import Any, NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.functions import scratch
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import WIDTH, fma, load, splat, sqrt, store, where
from kinpde.particles.pairs import (
    FOLLOWING,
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
from kinpde.particles.partners import Draw, draw_independently, draw_pairs, other_than
from kinpde.particles.streams import below, bits, normal_lanes, substream, uniform_lanes
from kinpde.particles.swarm import SwarmState
from kinpde.splitting import Operator


class Rule(NamedTuple):
    """How one interaction acts."""

    epsilon: float
    bound: float  # 0 in the strength form
    samples: int  # partners in the estimate of Motsch–Tadmor's mean influence H̄
    own_share: float  # the agent's own share in H̄
    symmetric: bool  # Both agents use the same draws, which keeps momentum.


class _Binary(Operator):
    def __init__(self, state: SwarmState, terms: Terms, rule: Rule, survey: Draw) -> None:
        self._terms, self._rule, self._survey, self.max_dt = terms, rule, survey, rule.epsilon
        self._partners = np.empty(0, np.int32)
        self._influence = np.zeros(state.count if terms.own_influence else 0)

    def _scratch_partners(self, state: SwarmState) -> np.ndarray:
        if len(self._partners) != state.count:
            self._partners = np.empty(state.count, np.int32)
        return self._partners

    def _common_arguments(self, state: SwarmState) -> tuple[Any, ...]:
        """Also sums H over all samples but one. The last is the actual partner, so H/H̄ is bounded."""
        agents = state.position, state.velocity, state.label
        self._influence[:] = 0.0
        for _ in range(self._rule.samples - 1 if len(self._influence) else 0):
            self._survey(state, self._scratch_partners(state))
            arguments = *agents, self._partners, self._terms, self._influence
            threads.share(_add_influence, state.count, 15.0 * state.count, *arguments)
        return *agents, self._influence, self._terms, self._rule, state.streams.key()


class Nanbu(_Binary):
    """All agents interact at once, each with probability Δt/ε."""

    def __init__(self, state: SwarmState, terms: Terms, rule: Rule, draw: Draw) -> None:
        super().__init__(state, terms, rule, draw_independently if draw is draw_pairs else draw)
        self._draw = draw

    def advance(self, state: SwarmState, dt: float) -> None:
        common = self._common_arguments(state)
        self._draw(state, self._scratch_partners(state))
        arguments = *common, self._partners, dt / self._rule.epsilon, state.next_velocity
        threads.share(_nanbu, state.count, 15.0 * state.count, *arguments)
        state.accept_next_velocity()


class Bird(_Binary):
    """Pairs interact one after another, 2ε/N apart or, if `exponential`, that far on average."""

    def __init__(self, state: SwarmState, terms: Terms, rule: Rule, exponential: bool) -> None:
        super().__init__(state, terms, rule, draw_independently)
        self._exponential = exponential

    def advance(self, state: SwarmState, dt: float) -> None:
        expected = state.count * dt / (2 * self._rule.epsilon)
        if self._exponential:  # Exponential waits put a Poisson number of events into the step.
            pairs = int(state.streams.generator().poisson(expected))
        else:
            pairs = int(state.pairs_owed + expected + 1e-6)
            state.pairs_owed += expected - pairs
        _bird(*self._common_arguments(state), pairs)


class _Batch(NamedTuple):
    """Work space for a block of interactions."""

    block: np.ndarray
    agents: np.ndarray
    partners: np.ndarray
    draws: np.ndarray  # which draw of the stream each slot uses
    lanes: np.ndarray


@kernel
def _new_batch() -> _Batch:
    indices = np.zeros((3, SLOTS), np.int64)
    return _Batch(new_block(), indices[0], indices[1], indices[2], scratch(1, 3)[0])


@kernel
def _interact(
    batch: _Batch,
    count: int,
    x: np.ndarray,
    v: np.ndarray,
    label: np.ndarray,
    influence: np.ndarray,
    terms: Terms,
    rule: Rule,
    key: int,
    chance: float,
    out: np.ndarray,
) -> None:
    """Write each agent's velocity after its interaction into `out`."""
    block, agents, partners, draws, work = batch
    gather(block, count, agents, partners, x, v, label)
    evaluate(terms, block, count)
    for n in range(count if len(influence) else 0):
        mean = (influence[agents[n]] + block[INFLUENCE, n]) / rule.samples
        mean += rule.own_share * (terms.own_influence - mean)
        block[RATE, n] += block[FOLLOWING, n] * block[INFLUENCE, n] / max(mean, 1e-300)
    for n in range(0, count, WIDTH):
        sight, rate, strength = load(block, (SIGHT, n)), load(block, (RATE, n)), splat(rule.epsilon)
        if chance < 1 - 1e-9:
            strength = where(
                uniform_lanes(substream(key, 0), draws, n, work)[0] < chance, strength, 0.0
            )
        if terms.stochastic_cone:
            sight = where(uniform_lanes(substream(key, 1), draws, n, work)[0] < sight, 1.0, 0.0)
        rate *= sight
        if rule.bound:
            height = rule.bound * uniform_lanes(substream(key, 1), draws, n, work)[1]
            rate = where(height < rate, rule.bound, 0.0)
        for axis in range(x.shape[1]):
            own, push = load(block, (OWN + axis, n)), sight * load(block, (PUSH + axis, n))
            change = strength * fma(rate, load(block, (OTHER + axis, n)) - own, push)
            if terms.noise:
                for lane in range(WIDTH):
                    work[2, lane] = 1.0 if agents[n + lane] < partners[n + lane] else -1.0
                normal = normal_lanes(substream(key, 2 + axis), draws, n, work)[0] * load(
                    work, (2, 0)
                )
                change += sqrt(2 * terms.noise * strength * rate) * normal
            store(block, (OWN + axis, n), own + change)
    for n in range(count):
        for axis in range(x.shape[1]):
            alone = agents[n] == partners[n]
            out[agents[n], axis] = v[agents[n], axis] if alone else block[OWN + axis, n]


@inline
def _fill_in_order(batch: _Batch, first: int, stop: int, partners: np.ndarray, shared: bool) -> int:
    count = min(SLOTS, stop - first)
    for n in range(count):
        batch.agents[n], batch.partners[n] = first + n, partners[first + n]
        batch.draws[n] = min(first + n, partners[first + n]) if shared else first + n
    return count


@kernel
def _add_influence(
    start: int,
    stop: int,
    x: np.ndarray,
    v: np.ndarray,
    label: np.ndarray,
    partners: np.ndarray,
    terms: Terms,
    influence: np.ndarray,
) -> None:
    batch = _new_batch()
    for first in range(start, stop, SLOTS):
        count = _fill_in_order(batch, first, stop, partners, False)
        gather(batch.block, count, batch.agents, batch.partners, x, v, label)
        evaluate(terms, batch.block, count)
        for n in range(count):
            influence[first + n] += batch.block[INFLUENCE, n]


@kernel
def _nanbu(
    start: int,
    stop: int,
    x: np.ndarray,
    v: np.ndarray,
    label: np.ndarray,
    influence: np.ndarray,
    terms: Terms,
    rule: Rule,
    key: int,
    partners: np.ndarray,
    chance: float,
    out: np.ndarray,
) -> None:
    batch = _new_batch()
    for first in range(start, stop, SLOTS):
        count = _fill_in_order(batch, first, stop, partners, rule.symmetric)
        _interact(batch, count, x, v, label, influence, terms, rule, key, chance, out)


@kernel
def _bird(
    x: np.ndarray,
    v: np.ndarray,
    label: np.ndarray,
    influence: np.ndarray,
    terms: Terms,
    rule: Rule,
    key: int,
    pairs: int,
) -> None:
    """Pairs that share no agent commute, so a batch takes them until an agent may be in it."""
    batch, choices, count = _new_batch(), substream(key, -1), 0
    last_seen, serial = np.zeros(2**15, np.uint8), 1
    for pair in range(pairs + 1):
        i = below(bits(choices, 2 * pair), len(x))
        j = other_than(i, bits(choices, 2 * pair + 1), len(x))
        clash = last_seen[i % 2**15] == serial or last_seen[j % 2**15] == serial
        if clash or count == SLOTS or pair == pairs:
            _interact(batch, count, x, v, label, influence, terms, rule, key, 1.0, v)
            count, serial = 0, serial % 255 + 1
        last_seen[i % 2**15] = last_seen[j % 2**15] = serial
        batch.agents[count], batch.partners[count], batch.draws[count] = i, j, pair
        batch.agents[count + 1], batch.partners[count + 1], batch.draws[count + 1] = j, i, pair
        count += 2
