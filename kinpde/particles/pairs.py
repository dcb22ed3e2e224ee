"""The pair forces of a swarm, evaluated on a block of pairs at a time.

Every method gathers pairs into a block (quantity, slot), so each term is written once, on lanes.
Vectors always have three components; those that a problem lacks are zero.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
from kinpde.compute.numba_private import NumbaError
from kinpde.errors import InputError
from kinpde.models.swarm import Communication, Swarm
from kinpde.particles.box import PERIODIC, Box
from kinpde.splitting import Operator

SLOTS = 128
# Rows of a block. An agent's position, velocity and 1 − λ, and its partner's position and
# velocity, go in. `evaluate` turns THERE into the offset, and fills the other rows.
HERE, OWN, FOLLOWING, THERE, OTHER = 0, 3, 6, 7, 10
OFFSET, SQUARE, RATE, INFLUENCE, SIGHT, PUSH, ROWS = THERE, 13, 14, 15, 16, 17, 20

PairForce = Callable[[Any, Any, Any], Any]


class Terms(NamedTuple):
    """A swarm's pair terms as plain numbers; a term that is absent has zero strength."""

    dimensions: int
    led: bool
    reciprocal: bool  # whether a partner feels exactly the opposite force
    aligns_only: bool  # whether the force is just RATE (w − v)
    cucker_smale: tuple[float, ...]  # strength, scale², gamma
    motsch_tadmor: tuple[float, ...]
    own_influence: float  # Motsch–Tadmor's H(0)
    morse: tuple[float, ...]  # for attraction, then repulsion: strength/length, 1/length
    zones: tuple[float, ...]  # the three strengths, then core²
    zone_limits: tuple[float, ...]  # (from², to²) for each of the three
    cone: tuple[float, ...]  # the cosine at the rim, p1, p2
    stochastic_cone: bool
    noise: float
    periods: tuple[float, ...]  # 0 where an axis is not periodic
    own_force: int  # the address of the user's compiled force, or 0


class Interaction(Operator):
    """An operator that applies pair terms."""

    terms: Terms


def terms_of(model: Swarm, box: Box, own_force: int = 0) -> Terms:
    """`own_force` comes from `compiled_pair_force`."""

    def numbers(h: Communication | None) -> tuple[float, ...]:
        return (h.strength, h.scale**2, h.gamma) if h else (0.0, 1.0, 0.0)

    morse, zones, cone = (0.0,) * 4, (0.0,) * 4, (-2.0, 1.0, 1.0)
    limits: tuple[float, ...] = (0.0, math.inf) * 3
    if m := model.morse:
        pull, push = 1 / m.attraction_length, 1 / m.repulsion_length
        morse = (m.attraction * pull, pull, m.repulsion * push, push)
    if z := model.zones:
        zones = (z.repulsion, z.alignment, z.attraction, max(z.core**2, 1e-300))
        if z.radii:
            limits = tuple(r**2 for r in (0.0, z.radii[0], *z.radii[:2], *z.radii[1:]))
    if c := model.cone:
        cone = (math.cos(min(c.angle / 2, math.pi)) - 1e-12, c.p1, c.p2)
    periods = (*np.where(box.kinds == PERIODIC, box.sides, 0.0).tolist(), 0.0, 0.0)[:3]
    return Terms(
        len(box.sides),
        bool(model.leaders),
        not (model.motsch_tadmor or model.cone or model.leaders or own_force),
        not (
            model.motsch_tadmor
            or model.morse
            or model.zones
            or model.cone
            or model.noise
            or own_force
        ),
        numbers(model.cucker_smale),
        numbers(model.motsch_tadmor),
        model.motsch_tadmor.peak if model.motsch_tadmor else 0.0,
        morse,
        zones,
        limits,
        cone,
        bool(model.cone and model.cone.stochastic),
        model.noise,
        periods,
        own_force,
    )


# Kernels hold only the address, so the compiled code must live as long as the process.
_compiled_forces: list[Any] = []


def compiled_pair_force(force: PairForce) -> int:
    """Compile `force(offset, v, w) → (fx, fy, fz)` into a loop; return its address."""
    compiled = numba.njit(getattr(force, "py_func", force), error_model="numpy")

    def add_to_block(pointer: Any, count: int) -> None:
        b = numba.carray(pointer, (ROWS, SLOTS))
        for n in range(count):
            offset = b[OFFSET, n], b[OFFSET + 1, n], b[OFFSET + 2, n]
            own = b[OWN, n], b[OWN + 1, n], b[OWN + 2, n]
            x, y, z = compiled(offset, own, (b[OTHER, n], b[OTHER + 1, n], b[OTHER + 2, n]))
            b[PUSH, n] += b[FOLLOWING, n] * x
            b[PUSH + 1, n] += b[FOLLOWING, n] * y
            b[PUSH + 2, n] += b[FOLLOWING, n] * z

    try:
        loop = numba.cfunc("void(CPointer(float64), int64)", error_model="numpy")(add_to_block)
    except (NumbaError, TypeError, ValueError) as error:
        raise InputError(
            "pair_force must be a function that numba can compile, which takes three 3-tuples "
            f"(offset, v, w) and returns three numbers. numba says: {error}"
        ) from None
    _compiled_forces.append(loop)
    return _compiled_forces[-1].address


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


def tabulate(terms: Terms, offsets: np.ndarray, heading: float) -> np.ndarray:
    """For partners along a line: the rate, influence and push as seen, then the bare influence."""
    block, parts = new_block(), []
    block[OWN] = heading
    for first in range(0, len(offsets), SLOTS):
        part = offsets[first : first + SLOTS]
        block[THERE, : len(part)] = part
        evaluate(terms, block, len(part))
        seen = block[[RATE, INFLUENCE, PUSH]] * block[SIGHT]
        parts.append(np.vstack([seen, block[INFLUENCE]])[:, : len(part)])
    return np.hstack(parts)
