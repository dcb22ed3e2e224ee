"""Aligning particles under any law.

A step measures the crowd once and then holds it: half of the noise and the tumbling, the exact
alignment and the flight, and the other half. Spin turns everyone alike, so it commutes with these.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from kinpde.compute.functions import cos_sin, exp, turn
from kinpde.compute.jit import inline, leaf
from kinpde.compute.lanes import WIDTH, Lanes, fma, load, maximum, splat, sqrt, store, where
from kinpde.compute.memory import aligned_zeros
from kinpde.compute.streams import normal_lanes, substream, uniform_lanes
from kinpde.core.formula import names_in
from kinpde.core.splitting import Clock, Operator, State, Variable, diagnostics
from kinpde.errors import refuse
from kinpde.models.law import CROWD, FORMULA_KEYS, Law
from kinpde.particles.box import Box
from kinpde.particles.flocks.alignment import Vector, steered, vector_at, wander
from kinpde.particles.flocks.open_ends import share_before_open_sides
from kinpde.particles.flocks.state import Flock, move
from kinpde.particles.state import bin_particles

_DEFAULT_STEP = 0.1  # of the time in which headings change
_RUNAWAY = 1e6  # A speed that has grown by this factor counts as infinite.
_PATCHES = 32  # of a side, over which the order of its reservoir is taken
_BLOCK = 16384  # particles whose formulas stay in the cache


class LawFlock(Flock):
    """`pace` holds the rate at which headings change, the top speed, its first value, the time."""

    law: Law

    def take_law(self, law: Law, radius: float | None) -> None:
        """Call this once, after building."""
        self.law, self.pace, self._doubled = law, np.zeros(4), np.empty((4, 0))
        ball = math.pi * radius**2 * (4 * radius / 3) ** (self.dimensions - 2) if radius else 1.0
        # On a strip, densities are per length.
        self._volume = ball / math.prod(self.box.sides[self.domain.ndim :]) if radius else 1.0
        self._crowd_radius = radius if law.names & CROWD else None
        if "density" in law.names:
            self.count_neighbours_too()

    def measure(self) -> None:
        """Fill `sums` with the neighbours' J and, if a formula needs it, their number."""
        if self.law.needs_neighbours:
            self.sort()
            self.sum_over_balls(self._with_doubled_angles() if self.law.fold == 2 else self.planes)

    def _with_doubled_angles(self) -> np.ndarray:
        if self._doubled.shape[1] != self.planes.shape[1]:
            self._doubled = aligned_zeros(4, self.planes.shape[1])
        self.for_each_group(_double, 2, self._doubled)
        return self._doubled

    def crowd(self, rows: slice, time: float) -> dict[str, Any]:
        """The variables of a formula for some particles, after `measure`."""
        variables: dict[str, Any] = dict(zip(self.domain.axes, self.planes[:, rows], strict=False))
        scale, sums = self.weight / self._volume, self.sums[:, rows]
        if self._crowd_radius:
            scale /= share_before_open_sides(
                self.domain, self.planes[:, rows], self._crowd_radius, self.dimensions
            )
        if "density" in self.law.names:
            variables["density"] = scale * sums[-1]
        if "flux" in self.law.names:
            variables["flux"] = scale * np.sqrt(
                np.einsum("ij,ij->j", *[sums[: self.dimensions]] * 2)
            )
        return variables | {"t": time}

    def entry_speeds(self, reservoir: np.ndarray, axis: int, time: float) -> Any:
        """Each has the density of the cell that it was drawn from, and the order near it."""
        n, domain = self.dimensions, self.domain
        density = np.r_[reservoir[-1, 1], reservoir[-1, 1:]]
        variables = dict(zip(domain.axes, reservoir, strict=False)) | {"t": time}
        if "flux" in names_in(self.law.speed):
            count, patch = round(_PATCHES ** (1 / max(1, domain.ndim - 1))), np.zeros(1, int)
            for other in set(range(domain.ndim)) - {axis}:
                share = (reservoir[other] - domain.lower[other]) / domain.sides[other]
                patch = count * patch + np.minimum(count * share, count - 1).astype(int)
            patch = np.broadcast_to(patch, density.shape)
            heading = (reservoir[n] + 1j * reservoir[n + 1]) ** self.law.fold
            parts = heading.real, heading.imag, *reservoir[n + 2 : 2 * n]
            size = np.hypot.reduce([np.bincount(patch, part) for part in parts])
            variables["flux"] = density * size[patch] / np.bincount(patch)[patch]
        return self.law.value("speed", variables | {"density": density})

    def top_speed(self) -> float:
        return float(self.pace[1])

    def speeds(self) -> np.ndarray | float:
        """Looking must not change the order of the particles, on which round-off depends."""
        if isinstance(self.law.speed, float):
            return self.law.speed
        if self.ranks.size > 1:  # Migration changes it anyway.
            self.measure()
            return self.law.value("speed", self.crowd(slice(self.count), float(self.pace[3])))
        kept = self.planes.copy()
        self.measure()
        found = self.law.value("speed", self.crowd(slice(self.count), float(self.pace[3])))
        by_identity = np.empty(self.ledger[0])
        by_identity[self.identities] = found
        self.planes[...] = kept
        return by_identity[self.identities]

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        found, summed = self.speeds(), self.ranks.sum
        frame, heading = super().frame(detailed, last), self.velocity
        if self.law.speed != 1:
            speeds = np.broadcast_to(found, self.count)
            sums = self.binned(np.array(speeds))
            mean = sums["density"].values / np.maximum(frame["density"].values, 1e-300)
            frame |= {"flux": sums["flux"], "speed": Variable(self.domain.axes, np.asarray(mean))}
            if total := summed(speeds.sum()):
                frame |= diagnostics(
                    polarisation=float(np.linalg.norm(summed(speeds @ heading))) / total
                )
            if "velocity" in frame:
                frame["velocity"] = self.by_identity(speeds[:, None] * heading)
        if self.law.fold == 2:
            doubled = self._with_doubled_angles()[2:, : self.count].T
            counts = bin_particles(self.domain, self.position, doubled)
            self.ranks.sum_in_place(counts)
            scale = self.weight / self.domain.cell_volume
            frame["nematic"] = Variable((*self.domain.axes, "component"), scale * counts[..., 1:])
        largest, n = (
            np.linalg.eigvalsh(summed(heading.T @ heading) / max(1, self.total()))[-1],
            self.dimensions,
        )
        return frame | diagnostics(nematic_order=max(0.0, (n * largest - 1) / (n - 1)))

    def adopt(self, old: State, clock: Clock) -> None:
        saved = old.snapshot()
        self.prepare({name: variable.values.shape for name, variable in saved.items()}, clock)
        for name, variable in super().snapshot().items():
            variable.values[...] = saved.get(name, variable).values
        self.pace[3] = clock.time

    def snapshot(self) -> dict[str, Variable]:
        return super().snapshot() | {"pace": Variable(("entry",), self.pace)}


class _Step(NamedTuple):
    dt: float
    h: float  # Δt/ε
    tumbles: float  # the chance of one in half a step
    spin: float  # the angle of half a step
    fold: int
    key: int


class FollowLaw(Operator):
    """The default step follows the rates and the speed. A `given` one yields only to the speed.

    The crowds that are `entering`, as functions of time, count as well. `feature` is the length
    over which the law varies in place.
    """

    def __init__(
        self,
        state: LawFlock,
        epsilon: float,
        radius: float | None,
        given: float | None,
        entering: Sequence[Callable[[float], dict[str, Any]]] = (),
        feature: float = math.inf,
    ) -> None:
        self._state, self._epsilon, self._given, self._entering = state, epsilon, given, entering
        self._reach = (
            radius
            if radius and state.law.needs_neighbours
            else min(state.domain.sides, default=math.inf) / 10
        )
        self._reach, self._terms = min(self._reach, feature / 2), np.empty((3, 0))

    @property
    def _fine(self) -> float:
        turning, fastest = self._state.pace[:2]
        turning = max(turning, 1.0 * bool(self._state.law.names or not turning))
        return min(_DEFAULT_STEP * self._epsilon / turning, self._reach / (2 * fastest or 1e-300))

    @property
    def max_dt(self) -> float:  # type: ignore[override]
        _, fastest, first, _ = self._state.pace
        if not self._given:
            return self._fine
        return min(self._given, max(self._given * first, self._reach / 2) / (fastest or 1e-300))

    def doubts(self) -> Iterator[str]:
        """A notice if the given step is coarse."""
        if self._given and self.max_dt > 3 * self._fine:
            yield coarse_step(self._fine)

    def measure(self, time: float) -> None:
        """Work out each particle's rate, σ and speed, and from them the pace."""
        state, law, pace = self._state, self._state.law, self._state.pace
        state.measure()
        if self._terms.shape[1] != state.planes.shape[1]:
            self._terms = np.zeros((3, state.planes.shape[1]))
        squares, fastest = np.zeros(2), 0.0
        for first in range(0, state.count, _BLOCK):
            rows = slice(first, min(first + _BLOCK, state.count))
            crowd = state.crowd(rows, time)
            for row, key in enumerate(FORMULA_KEYS):
                self._terms[row, rows] = values = law.value(key, crowd)
                if key == "speed":
                    fastest = max(fastest, float(values.max()))
                else:
                    squares[row] += (
                        values @ values if values.ndim else values**2 * (rows.stop - first)
                    )
        count = state.count
        if state.ranks.size > 1 and (law.names or not pace[3]):  # All ranks must take equal steps.
            parts = np.array(state.ranks.gather([*squares, count, fastest]))
            squares, count, fastest = parts[:, :2].sum(axis=0), parts[:, 2].sum(), parts[:, 3].max()
        elif state.ranks.size > 1:
            return
        rate, noise = np.sqrt(squares / max(1, count))
        for crowd in (beyond(time) for beyond in self._entering):
            terms = [law.value(key, crowd, crowd["density"] > 0).max() for key in FORMULA_KEYS]
            rate, noise, fastest = np.maximum([rate, noise, fastest], terms)
        turning = max(
            law.fold * rate,
            0.4 * law.fold**2 * (state.dimensions - 1) * noise,
            law.tumble,
            0.4 * abs(law.spin),
        )
        if fastest > _RUNAWAY * max(1.0, pace[2]) and pace[3]:
            place = state.planes[: state.domain.ndim, self._terms[2, : state.count or 1].argmax()]
            raise refuse("model.speed", str(law.speed), f"has grown to {fastest:.3g} at {place}")
        for entry, value in enumerate((turning, fastest)):
            if not 0.8 * pace[entry] < value <= pace[entry]:  # Steps stay equal while they can.
                pace[entry] = value * (1.05 if law.names else 1.0)
        pace[2] = pace[2] if pace[3] else pace[1]

    def advance(self, state: LawFlock, dt: float) -> None:
        law, h = state.law, dt / self._epsilon
        self.measure(state.now + dt / 2)
        step = _Step(
            dt, h, -math.expm1(-law.tumble * h / 2), law.spin * h / 2, law.fold, state.streams.key()
        )
        with state.flight() as box:
            follow = _follow if state.dimensions == 2 else _follow_on_sphere
            state.for_each_group(follow, 15, state.sums, self._terms, box, step)
        state.pace[3] = state.now + dt


def coarse_step(fine: float) -> str:
    """The notice for a step of aligning particles that is far above its default."""
    return (
        "the step is coarse for the turning of the agents or for their radius; lower "
        f"solver.dt to {fine:.2g}, its default"
    )


@leaf
def _double(start: int, stop: int, planes: np.ndarray, out: np.ndarray) -> None:
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        x, y = load(planes, (2, i)), load(planes, (3, i))
        store(out, (0, i), load(planes, (0, i)))
        store(out, (1, i), load(planes, (1, i)))
        store(out, (2, i), x * x - y * y)
        store(out, (3, i), 2.0 * x * y)


@inline
def _scatter(x: Lanes, y: Lanes, angle: Lanes, draw: Lanes, chance: float) -> tuple[Lanes, Lanes]:
    """Turn by an angle, or with some chance to anywhere."""
    cos, sin = cos_sin(where(draw < chance, draw * (2 * math.pi / (chance + 1e-300)), angle))
    return turn(x, y, cos, sin)


@inline
def _aligned(
    x: Lanes, y: Lanes, a: Lanes, b: Lanes, decay: Lanes, fold: int
) -> tuple[Lanes, Lanes]:
    """tan(p(θ − θ̄)/2) shrinks by `decay`; (a, b) points along e^(ipθ̄)."""
    square = fma(a, a, b * b)
    scale = where(square < 1e-24, 0.0, 1.0 / sqrt(square))
    a, b, gone = scale * a, scale * b, 1.0 - decay
    if fold == 1:
        pull = gone * fma(gone, fma(x, a, y * b), 1.0 + decay)
        x, y = fma(pull, a, 2.0 * decay * x), fma(pull, b, 2.0 * decay * y)
    else:
        a, b = turn(a, b, x, -y)  # the heading mirrored in the axis
        x, y = fma(gone, a, (1.0 + decay) * x), fma(gone, b, (1.0 + decay) * y)
    scale = 1.0 / sqrt(fma(x, x, y * y))
    return scale * x, scale * y


@leaf
def _follow(
    start: int,
    stop: int,
    planes: np.ndarray,
    sums: np.ndarray,
    terms: np.ndarray,
    box: Box,
    step: _Step,
) -> None:
    half_cos, half_sin = (
        splat(math.cos(step.spin)),
        splat(math.sin(step.spin)),
    )
    chord = 0.5 * step.dt * (math.sin(step.spin) / step.spin if step.spin else 1.0)
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        spread, draws = sqrt(step.h * load(terms, (1, i))), (splat(1.0), splat(1.0))
        first, second = normal_lanes(step.key, planes[-1], i)
        if step.tumbles:
            draws = uniform_lanes(substream(step.key, -1), planes[-1], i)
        x, y = _scatter(
            load(planes, (2, i)), load(planes, (3, i)), spread * first, draws[0], step.tumbles
        )
        decay = exp(maximum(-12.0, -step.fold * step.h * load(terms, (0, i))))
        u, v = _aligned(x, y, load(sums, (0, i)), load(sums, (1, i)), decay, step.fold)
        dx, dy = turn(x + u, y + v, half_cos, half_sin)
        u, v = _scatter(u, v, fma(spread, second, 2 * step.spin), draws[1], step.tumbles)
        length = chord * load(terms, (2, i))
        move(planes, i, box, 0, length * dx, u)
        move(planes, i, box, 1, length * dy, v)


@inline
def _scatter_on_sphere(
    heading: Vector,
    spread: Lanes,
    chance: float,
    key: int,
    identities: np.ndarray,
    i: int,
) -> Vector:
    p, q = normal_lanes(key, identities, i)
    x, y, z = wander(heading, p, q, spread)
    if chance:
        draw, turns = uniform_lanes(substream(key, -1), identities, i)
        height, (cos, sin) = fma(2 / chance, draw, -1.0), cos_sin(2 * math.pi * turns)
        level, tumbled = sqrt(maximum(0.0, 1.0 - height * height)), draw < chance
        return (
            where(tumbled, level * cos, x),
            where(tumbled, level * sin, y),
            where(tumbled, height, z),
        )
    return x, y, z


@leaf
def _follow_on_sphere(
    start: int,
    stop: int,
    planes: np.ndarray,
    sums: np.ndarray,
    terms: np.ndarray,
    box: Box,
    step: _Step,
) -> None:
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        # The Gaussian step whose mean cosine is exp(−σ h), as a series in what is lost
        lost = 1.0 - exp(-step.h * load(terms, (1, i)))
        spread = sqrt(maximum(0.0, lost * fma(lost, fma(lost, 7 / 45, 1 / 3), 1.0)))
        first = _scatter_on_sphere(
            vector_at(planes, 3, 3, i), spread, step.tumbles, step.key, planes[-1], i
        )
        second = steered(
            first, vector_at(sums, 0, 3, i), exp(maximum(-12.0, -step.h * load(terms, (0, i))))
        )
        last = _scatter_on_sphere(
            second, spread, step.tumbles, substream(step.key, -2), planes[-1], i
        )
        for axis in range(3):
            move(
                planes,
                i,
                box,
                axis,
                0.5 * step.dt * load(terms, (2, i)) * (first[axis] + second[axis]),
                last[axis],
            )
