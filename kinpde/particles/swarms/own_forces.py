"""What a swarm's agents do without a partner: fly, propel themselves, and turn toward places."""

import math

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, kernel, leaf, nested
from kinpde.compute.lanes import WIDTH, splat, store
from kinpde.compute.steering import steer_one
from kinpde.core.splitting import Operator
from kinpde.models.leaders import Leaders
from kinpde.models.swarm import Propulsion, Roost
from kinpde.particles.box import OPEN, Box, confine
from kinpde.particles.box_tracer import Flights
from kinpde.particles.swarms.state import SwarmState


class Stream(Operator):
    """dx = v dt. This also keeps the state's time."""

    def advance(self, state: SwarmState, dt: float) -> None:
        state.time += dt
        if state.tracer and not state.model.frozen:
            departure, nothing = state.position.T.copy(), np.empty(0)
            state.position[...] += dt * state.velocity
            state.trace(Flights(departure, state.position.T, state.velocity.T, nothing, nothing))
        elif not state.model.frozen:
            threads.share(_stream, state.count, 0.5 * state.phase.size, state.phase, state.box, dt)


class Propel(Operator):
    """dv = (a − b|v|²) v dt, solved exactly, since Euler's method diverges at high speeds."""

    def __init__(self, propulsion: Propulsion) -> None:
        self._a, self._b = propulsion.a, propulsion.b

    def advance(self, state: SwarmState, dt: float) -> None:
        threads.share(_propel, state.count, 5.0 * state.count, state.velocity, self._a, self._b, dt)


class TurnToRoost(Operator):
    """The roosting force. It does no work, so the step is an exact turn at constant speed."""

    def __init__(self, roost: Roost) -> None:
        self._centre, self._factor = np.array(roost.centre), roost.strength / roost.radius**4

    def advance(self, state: SwarmState, dt: float) -> None:
        arguments = state.position, state.velocity, self._centre, self._factor * dt
        threads.share(_turn_to_roost, state.count, 25.0 * state.count, *arguments)


class Lead(Operator):
    """The leaders' pull toward sources and the centre of mass, then their self-propulsion."""

    def __init__(self, leaders: Leaders, dimensions: int) -> None:
        self._leaders = leaders
        self._sources = np.array(leaders.sources, float).reshape(-1, dimensions)

    def advance(self, state: SwarmState, dt: float) -> None:
        leaders, x = self._leaders, state.position
        centre = np.einsum("ij->j", x) / len(x) if leaders.centre_strength else x[0]
        threads.share(
            _lead,
            state.count,
            10.0 * state.count,
            x,
            state.velocity,
            state.label,
            self._sources,
            (leaders.source_strength, leaders.source_radius),
            centre,
            (leaders.centre_strength, leaders.centre_radius),
            leaders.softness,
            (leaders.propulsion * leaders.speed_squared, leaders.propulsion),
            dt,
        )


@kernel
def _stream(start: int, stop: int, phase: np.ndarray, box: Box, dt: float) -> None:
    work, dimensions = np.zeros((2, WIDTH)), len(box.sides)
    for first in range(start, stop, 512):  # in runs that stay cached from one axis to the next
        run = phase[first : min(first + 512, stop)]
        _stream_run(run[:, :dimensions], run[:, dimensions:], box, dt, work)


@inline
def _stream_run(x: np.ndarray, v: np.ndarray, box: Box, dt: float, work: np.ndarray) -> None:
    for axis in range(x.shape[1]):
        along, speed = x[:, axis], v[:, axis]
        for i in range(len(along)):
            along[i] += dt * speed[i]
        lower, upper = box.lower[axis], box.lower[axis] + box.sides[axis]
        for i in range(0 if box.kinds[axis] == OPEN else len(x)):
            if not lower <= x[i, axis] < upper:
                place, sense = confine(splat(x[i, axis]), box, axis)
                store(work, (0, 0), place)
                store(work, (1, 0), sense)
                x[i, axis], v[i, axis] = work[0, 0], work[1, 0] * v[i, axis]


@inline
def _square(vector: np.ndarray) -> float:
    total = 0.0
    for component in vector:
        total += component * component
    return total


@inline
def _logistic(a: float, b: float, dt: float) -> tuple[float, float]:
    """(p, q) such that the exact step divides v by √(p + q|v|²)."""
    return max(math.exp(-2 * a * dt), 1e-300), b * (-math.expm1(-2 * a * dt) / a if a else 2 * dt)


@inline
def _rescale(v: np.ndarray, logistic: tuple[float, float]) -> None:
    scale = 1.0 / math.sqrt(logistic[0] + logistic[1] * _square(v))
    for axis in range(len(v)):
        v[axis] *= scale


@leaf
def _propel(start: int, stop: int, v: np.ndarray, a: float, b: float, dt: float) -> None:
    logistic = _logistic(a, b, dt)
    for i in range(start, stop):
        _rescale(v[i], logistic)


@kernel
def _turn_to_roost(
    start: int, stop: int, x: np.ndarray, v: np.ndarray, centre: np.ndarray, factor: float
) -> None:
    _turn_each(x[start:stop], v[start:stop], centre, factor, np.empty((2, len(centre))))


@nested
def _turn_each(
    x: np.ndarray, v: np.ndarray, centre: np.ndarray, factor: float, work: np.ndarray
) -> None:
    heading, way = work[0], work[1]
    for i in range(len(x)):
        speed = math.sqrt(_square(v[i]))
        if speed == 0.0:
            continue
        for axis in range(len(centre)):
            heading[axis], way[axis] = v[i, axis] / speed, centre[axis] - x[i, axis]
        steer_one(heading, way, factor * speed * _square(way))
        for axis in range(len(centre)):
            v[i, axis] = speed * heading[axis]


@inline
def _pull(
    x: np.ndarray, v: np.ndarray, place: np.ndarray, impulse: float, radius: float, softness: float
) -> None:
    """Add impulse · φ toward a place, with the sigmoid (2.7); negative softness gives 1 − φ."""
    square = 0.0
    for axis in range(len(x)):
        square += (place[axis] - x[axis]) ** 2
    if square > 0.0:
        distance = math.sqrt(square)
        size = impulse / (distance * (1.0 + math.exp((distance - radius) / softness)))
        for axis in range(len(x)):
            v[axis] += size * (place[axis] - x[axis])


@leaf
def _lead(
    start: int,
    stop: int,
    x: np.ndarray,
    v: np.ndarray,
    label: np.ndarray,
    sources: np.ndarray,
    source_pull: tuple[float, float],
    centre: np.ndarray,
    centre_pull: tuple[float, float],
    softness: float,
    propulsion: tuple[float, float],
    dt: float,
) -> None:
    full = _logistic(propulsion[0], propulsion[1], dt)
    for i in range(start, stop):
        if label[i] == 0.0:
            continue
        time = label[i] * dt
        for n in range(len(sources) if source_pull[0] else 0):
            _pull(x[i], v[i], sources[n], time * source_pull[0], source_pull[1], softness)
        if centre_pull[0]:
            _pull(x[i], v[i], centre, time * centre_pull[0], centre_pull[1], -softness)
        _rescale(v[i], full if time == dt else _logistic(propulsion[0], propulsion[1], time))
