"""The pair forces of a swarm, evaluated on a block of pairs at a time.

Every method gathers pairs into a block (quantity, slot), so each term is written once, on lanes.
Vectors always have three components; those that a problem lacks are zero.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir

from kinpde.compute.functions import exp, log, scratch
from kinpde.compute.jit import inline, intrinsic, kernel, leaf
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    fma,
    load,
    load_rows,
    maximum,
    prefetch,
    rint,
    splat,
    sqrt,
    store,
    where,
)
from kinpde.particles.swarms.terms import Terms

SLOTS = 128
# Rows of a block. An agent's position, velocity and 1 − λ, and its partner's position and
# velocity, go in. `evaluate` turns THERE into the offset, and fills the other rows.
HERE, OWN, FOLLOWING, THERE, OTHER = 0, 3, 6, 7, 10
OFFSET, SQUARE, RATE, INFLUENCE, SIGHT, PUSH, ROWS = THERE, 13, 14, 15, 16, 17, 20


@intrinsic
def _call(typing_context: Any, address: Any, block: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(block)(context, builder, args[1]).data
        kind = ir.FunctionType(ir.VoidType(), [data.type, args[2].type])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [data, args[2]])
        return context.get_dummy_value()

    return numba.void(numba.int64, block, numba.int64), emit


@kernel
def new_block() -> np.ndarray:
    """An empty block, with the values of the rows that a model may never write."""
    block = scratch(1, ROWS * SLOTS // WIDTH).reshape(ROWS, SLOTS)
    block[FOLLOWING] = block[SIGHT] = 1.0
    return block


@inline
def fetch(phase: np.ndarray, agent: int) -> None:
    """Ask for an agent's row ahead of its use."""
    prefetch(phase, (np.uint32(agent), 0))
    if phase.shape[1] == 6:  # Such rows may straddle two cache lines.
        prefetch(phase, (np.uint32(agent), 5))


@inline
def take(block: np.ndarray, row: int, count: int, agents: np.ndarray, phase: np.ndarray) -> None:
    """Copy agents' positions and velocities into the rows from HERE or from THERE.

    `agents` must hold valid indices up to a whole group of lanes.
    """
    dimensions = phase.shape[1] // 2
    for axis in range(dimensions):
        for n in range(0, count, WIDTH):
            x, v = load_rows(phase, agents, n, axis), load_rows(phase, agents, n, dimensions + axis)
            store(block, (row + axis, n), x)
            store(block, (row + 3 + axis, n), v)


@inline
def take_agents(
    block: np.ndarray, count: int, agents: np.ndarray, phase: np.ndarray, label: np.ndarray
) -> None:
    """Fill the agents' own rows."""
    take(block, HERE, count, agents, phase)
    for n in range(count if len(label) else 0):
        block[FOLLOWING, n] = 1.0 - label[agents[n]]


@inline
def put_agents(block: np.ndarray, count: int, agents: np.ndarray, phase: np.ndarray) -> None:
    """Write the agents' own rows back."""
    dimensions = phase.shape[1] // 2
    for axis in range(dimensions):
        x, v = np.uint32(axis), np.uint32(dimensions + axis)
        positions, velocities = block[HERE + axis], block[OWN + axis]
        for n in range(np.uint32(count)):
            agent, position, velocity = agents[n], positions[n], velocities[n]
            phase[agent, x], phase[agent, v] = position, velocity


@inline
def put_partners(block: np.ndarray, count: int, partners: np.ndarray, phase: np.ndarray) -> None:
    """Write the partners' velocities back."""
    dimensions = phase.shape[1] // 2
    for axis in range(dimensions):
        for n in range(np.uint32(count)):
            phase[partners[n], np.uint32(dimensions + axis)] = block[OTHER + axis, n]


@inline
def _dot(block: np.ndarray, first: int, second: int, n: int) -> Lanes:
    total = load(block, (first, n)) * load(block, (second, n))
    total = fma(load(block, (first + 1, n)), load(block, (second + 1, n)), total)
    return fma(load(block, (first + 2, n)), load(block, (second + 2, n)), total)


@inline
def nearest_image(offset: Lanes, period: float) -> Lanes:
    """An offset along one axis, whose period is 0 if it has none."""
    return offset - period * rint(offset * (1 / period)) if period else offset


@inline
def begin_rate(square: Lanes, h: tuple[float, ...]) -> Lanes:
    """H = strength/(scale² + r²)^γ takes two steps, since two short loops overlap better."""
    _, scale, gamma = h
    if gamma == 0.0:
        return splat(1.0)
    return 1.0 / sqrt(scale + square) if gamma == 0.5 else -gamma * log(scale + square)


@inline
def finish_rate(begun: Lanes, h: tuple[float, ...]) -> Lanes:
    """H, from the result of `begin_rate`."""
    strength, _, gamma = h
    return strength * (begun if gamma == 0.0 or gamma == 0.5 else exp(begun))


@inline
def _measure(terms: Terms, block: np.ndarray, count: int) -> None:
    """The offsets, to the nearest image, and their squared lengths."""
    for axis in range(terms.dimensions):
        period = terms.periods[axis]
        for n in range(0, count, WIDTH):
            offset = load(block, (THERE + axis, n)) - load(block, (HERE + axis, n))
            offset = nearest_image(offset, period)
            store(block, (OFFSET + axis, n), offset)
            before = load(block, (SQUARE, n)) if axis else splat(0.0)
            store(block, (SQUARE, n), fma(offset, offset, before))


@inline
def _communicate(block: np.ndarray, count: int, row: int, h: tuple[float, ...]) -> None:
    """block[row] = H(r)."""
    for n in range(0, count, WIDTH):
        store(block, (row, n), begin_rate(load(block, (SQUARE, n)), h))
    for n in range(0, count, WIDTH):
        store(block, (row, n), finish_rate(load(block, (row, n)), h))


@inline
def _within(square: Lanes, limits: tuple[float, ...], zone: int, value: Lanes) -> Lanes:
    return where((square >= limits[2 * zone]) & (square < limits[2 * zone + 1]), value, 0.0)


@inline
def _push(terms: Terms, block: np.ndarray, count: int) -> None:
    """Morse's and the zones' forces along the offset, and the zones' alignment."""
    morse, zones, limits = terms.morse, terms.zones, terms.zone_limits
    for n in range(0, count, WIDTH):
        square, following, pull = load(block, (SQUARE, n)), load(block, (FOLLOWING, n)), splat(0.0)
        if morse[1]:
            r = sqrt(square)
            slope = morse[0] * exp(-morse[1] * r) - morse[2] * exp(-morse[3] * r)
            pull = following * where(r > 0.0, slope / r, 0.0)
        if zones[3]:
            pull -= _within(square, limits, 0, zones[0] / maximum(zones[3], square))
            pull += _within(square, limits, 2, zones[2] * following)
            store(
                block,
                (RATE, n),
                load(block, (RATE, n)) + _within(square, limits, 1, splat(zones[1])),
            )
        for axis in range(terms.dimensions):
            store(block, (PUSH + axis, n), pull * load(block, (OFFSET + axis, n)))


@leaf
def evaluate(terms: Terms, block: np.ndarray, count: int) -> None:
    """Fill a block. The force is SIGHT [(RATE + FOLLOWING · INFLUENCE/H̄)(w − v) + PUSH].

    Coincident agents exert no push, and are inside each other's cone. So is everyone, for an agent
    at rest.
    """
    _measure(terms, block, count)
    _communicate(block, count, RATE, terms.cucker_smale)
    if terms.own_influence:
        _communicate(block, count, INFLUENCE, terms.motsch_tadmor)
    if terms.morse[1] or terms.zones[3] or terms.own_force:
        _push(terms, block, count)
    if terms.own_force:
        _call(terms.own_force, block, count)
    for n in range(0, count if terms.led else 0, WIDTH):
        store(block, (RATE, n), load(block, (FOLLOWING, n)) * load(block, (RATE, n)))
    cosine, inside, outside = terms.cone
    for n in range(0, count if cosine > -2.0 else 0, WIDTH):
        rim = cosine * sqrt(load(block, (SQUARE, n)) * _dot(block, OWN, OWN, n))
        store(block, (SIGHT, n), where(_dot(block, OFFSET, OWN, n) >= rim, inside, outside))


def evaluate_all(terms: Terms, agents: np.ndarray, partners: np.ndarray, label: Any) -> np.ndarray:
    """The rows of a block for any number of pairs, given as rows of position and velocity."""
    count, dimensions = len(agents), agents.shape[1] // 2
    rows = np.zeros((ROWS, count + -count % SLOTS + WIDTH))  # Rows a power of two apart collide.
    rows[SIGHT], rows[FOLLOWING, :count] = 1.0, 1.0 - label
    for first, phase in ((HERE, agents.T), (THERE, partners.T)):
        rows[first : first + dimensions, :count] = phase[:dimensions]
        rows[first + 3 : first + 3 + dimensions, :count] = phase[dimensions:]
    if not terms.own_force:
        evaluate(terms, rows, count)
    for first in range(0, count if terms.own_force else 0, SLOTS):  # It expects a plain block.
        block = rows[:, first : first + SLOTS].copy()
        evaluate(terms, block, min(SLOTS, count - first))
        rows[:, first : first + SLOTS] = block
    return rows[:, :count]


def tabulate(terms: Terms, offsets: np.ndarray, heading: float) -> np.ndarray:
    """For partners along a line: the rate, influence and push as seen, then the bare influence."""
    agents, partners = np.zeros((2, len(offsets), 2))
    agents[:, 1], partners[:, 0] = heading, offsets
    block = evaluate_all(terms, agents, partners, 0.0)
    return np.vstack([block[[RATE, INFLUENCE, PUSH]] * block[SIGHT], block[INFLUENCE]])
