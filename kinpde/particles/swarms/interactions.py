"""The kernels of the binary methods, which evaluate a batch of pairs at a time."""

from typing import NamedTuple

import numpy as np

from kinpde.compute.jit import inline, kernel, nested
from kinpde.compute.lanes import WIDTH, fma, load, prefetch, splat, sqrt, store, where
from kinpde.compute.streams import below, bits, normal_lanes, substream, uniform_lanes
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
    fetch,
    new_block,
    put_agents,
    put_partners,
    take,
    take_agents,
)
from kinpde.particles.swarms.partners import draw_others, other_than
from kinpde.particles.swarms.terms import Terms

CERTAIN = 1 - 1e-9  # Round-off in Δt/ε must not cost a random number.


class Rule(NamedTuple):
    """How one interaction acts."""

    epsilon: float
    bound: float  # 0 in the strength form
    samples: int  # partners in the estimate of Motsch–Tadmor's H̄ over a topological ball
    own_share: float  # the agent's own share in H̄
    others: float  # the partners' share in a mean that counts the agent itself


class Step(NamedTuple):
    phase: np.ndarray
    label: np.ndarray
    out: np.ndarray  # receives the agents after they interact
    influence: np.ndarray
    terms: Terms
    rule: Rule
    key: int
    chance: float  # of interacting in this step


class _Batch(NamedTuple):
    """Work space for a block of interactions."""

    block: np.ndarray
    agents: np.ndarray
    partners: np.ndarray
    draws: np.ndarray  # which draw of the stream each slot uses
    signs: np.ndarray


@kernel
def _new_batch(agent: int) -> _Batch:
    """Slots that are not in use name an agent that the caller owns."""
    indices = np.full((3, SLOTS), agent, np.uint32)
    return _Batch(new_block(), indices[0], indices[1], indices[2], np.zeros(WIDTH))


@inline
def _fetch(step: Step, agents: np.ndarray) -> None:
    for agent in agents:
        fetch(step.phase, agent)


@inline
def _meet(step: Step, batch: _Batch, count: int, ahead: np.ndarray) -> None:
    """Evaluate the pairs. The next batch's rows are asked for a few at a time, so none waits."""
    part = len(ahead) // 4
    _fetch(step, ahead[:part])
    take_agents(batch.block, count, batch.agents, step.phase, step.label)
    take(batch.block, THERE, count, batch.partners, step.phase)
    _fetch(step, ahead[part : 2 * part])
    evaluate(step.terms, batch.block, count)
    _fetch(step, ahead[2 * part : 3 * part])


@nested
def _interact(step: Step, batch: _Batch, count: int, ahead: np.ndarray, recoil: bool) -> None:
    """Write each agent's new velocity and, with `recoil`, the opposite change of its partner's."""
    _, _, out, influence, terms, rule, key, chance = step
    block, agents, partners, draws, signs = batch
    _meet(step, batch, count, ahead)
    for n in range(count if len(influence) else 0):
        mean = (influence[agents[n]] + block[INFLUENCE, n]) / rule.samples
        mean += rule.own_share * (terms.own_influence - mean)
        block[RATE, n] += block[FOLLOWING, n] * block[INFLUENCE, n] / max(mean, 1e-300)
    for n in range(0, count, WIDTH):
        sight, strength = load(block, (SIGHT, n)), splat(rule.epsilon * rule.others)
        if chance < CERTAIN:
            strength = where(uniform_lanes(substream(key, 0), draws, n)[0] < chance, strength, 0.0)
        if terms.stochastic_cone:
            sight = where(uniform_lanes(substream(key, 1), draws, n)[0] < sight, 1.0, 0.0)
        rate = sight * load(block, (RATE, n))
        if rule.bound:
            height = rule.bound * uniform_lanes(substream(key, 1), draws, n)[1]
            rate = where(height < rate, rule.bound, 0.0)
        for axis in range(terms.dimensions):
            own, push = load(block, (OWN + axis, n)), sight * load(block, (PUSH + axis, n))
            change = strength * fma(rate, load(block, (OTHER + axis, n)) - own, push)
            if terms.noise:
                for lane in range(WIDTH):
                    signs[lane] = np.sign(np.int64(partners[n + lane]) - np.int64(agents[n + lane]))
                normal = normal_lanes(substream(key, 2 + axis), draws, n)[0] * load(signs, 0)
                change += sqrt(2 * terms.noise * strength * rate) * normal
            store(block, (OWN + axis, n), own + change)
            store(block, (OTHER + axis, n), load(block, (OTHER + axis, n)) - change)
    put_agents(block, count, agents, out)
    if recoil:
        put_partners(block, count, partners, out)
    _fetch(step, ahead[len(ahead) // 4 * 3 :])


@inline
def _count_up(out: np.ndarray, first: int, count: int) -> None:
    for n in range(count):
        out[n] = first + n


@inline
def _copy(values: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(values)):
        out[n] = values[n]


@kernel
def nanbu_sweep(
    start: int, stop: int, step: Step, partners: np.ndarray, key: int, moments: bool
) -> None:
    _nanbu_batches(start, step, partners[:stop], key, moments, _new_batch(start))


@nested
def _nanbu_batches(
    start: int, step: Step, partners: np.ndarray, key: int, moments: bool, batch: _Batch
) -> None:
    """With a key, partners are drawn here, one batch ahead."""
    for first in range(start - SLOTS, len(partners), SLOTS):
        ahead = partners[first + SLOTS : first + 2 * SLOTS]
        if key:
            draw_others(key, first + SLOTS, len(step.phase), ahead)
        if first < start:
            continue
        part = partners[first : first + SLOTS]
        _count_up(batch.agents, first, len(part))
        _count_up(batch.draws, first, len(part))
        _copy(part, batch.partners)
        for n in range(0, SLOTS * step.phase.shape[1], WIDTH):  # the agents' own rows, in order
            prefetch(step.phase, (first + 2 * SLOTS, n))
            prefetch(step.out, (first + SLOTS, n))
        if moments:
            _meet(step, batch, len(part), ahead)
            for n in range(len(part)):
                step.influence[first + n] += batch.block[INFLUENCE, n]
        else:
            _interact(step, batch, len(part), ahead, False)


@inline
def _add_pair(batch: _Batch, slot: int, i: int, j: int, draw: int, recoil: bool) -> int:
    """Returns the next free slot. Without recoil, each agent of the pair needs one."""
    first, second = np.uint32(slot), np.uint32(slot + 1)
    batch.agents[first], batch.partners[first], batch.draws[first] = i, j, draw
    if recoil:
        return slot + 1
    batch.agents[second], batch.partners[second], batch.draws[second] = j, i, draw
    return slot + 2


@kernel
def in_pairs(start: int, stop: int, step: Step, pool: np.ndarray) -> None:
    _pair_batches(start, stop, step, pool, _new_batch(pool[2 * start]))


@nested
def _pair_batches(start: int, stop: int, step: Step, pool: np.ndarray, batch: _Batch) -> None:
    recoil = step.terms.reciprocal
    for first in range(2 * start, 2 * stop, SLOTS):
        part, count = pool[first : min(first + SLOTS, 2 * stop)], 0
        for n in range(0, len(part), 2):
            count = _add_pair(
                batch, count, part[np.uint32(n)], part[np.uint32(n + 1)], first + n, recoil
            )
        _interact(step, batch, count, pool[first + SLOTS : first + 2 * SLOTS], recoil)


@kernel
def bird_sequence(step: Step, pairs: int) -> None:
    _bird_batches(step, pairs, _new_batch(0), np.zeros(2**15, np.uint8))


@nested
def _bird_batches(step: Step, pairs: int, batch: _Batch, last_seen: np.ndarray) -> None:
    """Pairs that share no agent commute, so a batch takes them until an agent may be in it."""
    choices, agents, count, serial = substream(step.key, -1), len(step.phase), 0, 1
    recoil = step.terms.reciprocal
    for pair in range(pairs + 1):
        i = below(bits(choices, 2 * pair), agents)
        j = other_than(i, bits(choices, 2 * pair + 1), agents)
        clash = last_seen[i % 2**15] == serial or last_seen[j % 2**15] == serial
        if clash or count == SLOTS or pair == pairs:
            _interact(step, batch, count, batch.agents[:0], recoil)
            count, serial = 0, serial % 255 + 1
        last_seen[i % 2**15] = last_seen[j % 2**15] = serial
        count = _add_pair(batch, count, i, j, pair, recoil)
        fetch(step.phase, i)
        fetch(step.phase, j)
