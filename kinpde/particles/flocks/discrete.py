"""The discrete-time Vicsek step with capacity-limited leaders: Wang's Algorithm 1."""

import math

import numpy as np

from kinpde.compute import threads
from kinpde.compute.functions import cos_sin, turn
from kinpde.compute.jit import inline, kernel, leaf
from kinpde.compute.lanes import WIDTH, fma, load, sqrt, where
from kinpde.compute.streams import bits, substream, two_uniforms, uniform_lanes
from kinpde.core.splitting import Operator
from kinpde.core.state import Clock, State, Variable, diagnostics
from kinpde.domain.box import Domain
from kinpde.errors import refuse
from kinpde.models.discrete import DiscreteVicsek, GuidingLeaders
from kinpde.particles.box import PERIODIC, Box, box_of
from kinpde.particles.flocks.assignment import assign
from kinpde.particles.flocks.state import Flock, move
from kinpde.particles.neighbours.cells import MISSING

_CANCELLED = 1e-24  # A squared sum of directions below this has none, and the old heading stays.
_RECORD = (
    "steps", "time_to_order", "streak", "finished", "turnover", "samples", "sum", "sum2", "sum4"
)  # fmt: skip


class LedFlock(Flock):
    """Followers, then leaders, by identity. `record` accumulates what the diagnostics need."""

    def __init__(
        self,
        domain: Domain,
        model: DiscreteVicsek,
        planes: np.ndarray,
        mass: float,
        seed: int,
    ) -> None:
        self.model, self.speed = model, model.speed
        self.followers = planes.shape[1] - model.leaders.count
        if model.leaders.count and model.leaders.placement != "random":
            planes[:2, self.followers :] = (
                domain.lower + _placement(model.leaders) * domain.sides
            ).T
            if domain.walls and not domain.arena.contains(planes[:2, self.followers :].T).all():
                raise refuse(
                    "model.leaders.placement", model.leaders.placement, "puts leaders inside a wall"
                )
        super().__init__(domain, box_of(domain), model.radius, planes, mass, seed)
        if model.noise_kind == "vectorial":
            self.count_neighbours_too()
        self.leader_of = np.full(self.followers, -1, np.int32)
        self._slots = np.empty(self.count, np.int32)
        self._numbers = np.zeros(len(_RECORD))
        self.record = self._numbers.view([(name, float) for name in _RECORD])[0]
        self.record["time_to_order"] = 0.0 if self.polarisation() >= model.threshold else np.nan

    @property
    def finished(self) -> bool:  # type: ignore[override]
        return bool(self.record["finished"])

    def adopt(self, old: State, clock: Clock) -> None:
        super().adopt(old, clock)
        if isinstance(old, LedFlock) and old.model.stop != self.model.stop:
            self.record["streak"] = self.record["finished"] = 0

    def slots(self) -> np.ndarray:
        """For each identity, the particle's present column in `planes`."""
        _invert(self.planes[-1], self._slots)
        return self._slots

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        frame, record, leaders = super().frame(detailed, last), self.record, self.model.leaders
        samples = record["samples"] or np.nan
        mean, square, fourth = (record[name] / samples for name in ("sum", "sum2", "sum4"))
        loads = np.bincount(self.leader_of + 1, minlength=leaders.count + 1)[1:]
        labels = (np.arange(self.count) >= self.followers).astype(np.int8)
        return frame | {
            "label": Variable(("particle",), labels),
            **diagnostics(
                time_to_order=record["time_to_order"],
                mean_polarisation=mean,
                susceptibility=self.count * (square - mean**2),
                binder=1 - fourth / (3 * square**2),
                leader_load=loads.sum() / max(1, leaders.count),
                largest_leader_load=loads.max(initial=0),
                turnover=record["turnover"],
            ),
        }

    def snapshot(self) -> dict[str, Variable]:
        return {
            **super().snapshot(),
            "leader_of": Variable(("follower",), self.leader_of),
            "record": Variable(("entry",), self._numbers),
        }


def _placement(leaders: GuidingLeaders) -> np.ndarray:
    """The leaders' places in the unit square, of shape (leader, 2)."""
    count, n = leaders.count, np.arange(leaders.count)
    if leaders.placement == "grid":
        rows = round(math.sqrt(count))
        row = n * rows // count
        first, length = np.searchsorted(row, row), np.bincount(row)[row]
        return np.stack([(n - first + 0.5) / length, (row + 0.5) / rows], axis=1)
    if leaders.placement == "periphery":  # evenly round a square, a twentieth of a side inside
        corners = np.array([[0.05, 0.95, 0.95, 0.05, 0.05], [0.05, 0.05, 0.95, 0.95, 0.05]])
        return np.stack([np.interp(4 * n / count, range(5), axis) for axis in corners], axis=1)
    angle = n * math.pi * (3 - math.sqrt(5))  # a sunflower fills the central disk evenly
    return 0.5 + 0.1 * np.sqrt(n / count)[:, None] * np.stack(
        [np.cos(angle), np.sin(angle)], axis=1
    )


class DiscreteStep(Operator):
    """Equations 1 to 6. `steering`, if set, turns each leader by a further angle."""

    def __init__(self, model: DiscreteVicsek) -> None:
        self._model, self.max_dt = model, model.dt
        self.steering: np.ndarray | None = None

    def advance(self, state: LedFlock, dt: float) -> None:
        model, key = self._model, state.streams.key()
        if model.leaders.count:
            self._lead(state, key)
        else:
            state.sum_neighbours()
        vectorial = model.noise_kind == "vectorial"
        distance = model.speed * model.dt
        with state.flight() as box:
            state.for_each_group(_step, 7, state.sums, box, key, model.noise, vectorial, distance)
        self._observe(state)

    def _lead(self, state: LedFlock, key: int) -> None:
        """Fill `sums` with what each agent obeys: its leader, its neighbours or a meeting."""
        state.sort()
        leaders, slots = self._model.leaders, state.slots()
        self._assign(state, slots)
        leading = slots[state.followers :]
        headings = state.planes[2:4].take(leading, axis=1)
        orders = np.full((leaders.count + 1, 3), MISSING)
        orders[1:, :2], orders[1:, 2] = headings.T, 1.0
        arguments = state.planes[-1], state.leader_of, orders, state.sums
        threads.share(_follow, state.count, 3.0 * state.count, *arguments)
        state.sum_missing()
        meeting = leaders.interval != "never" and state.record["steps"] % leaders.interval == 0
        steering = np.zeros(leaders.count) if self.steering is None else self.steering
        chance = leaders.success if meeting else 0.0
        _confer(headings, leading, chance, key, steering, state.sums)

    def _assign(self, state: LedFlock, slots: np.ndarray) -> None:
        leaders, before = self._model.leaders, state.leader_of.copy()
        reach = leaders.visual_range or math.inf
        # In a box twice as long, nobody is nearer the other way round.
        box = state.box._replace(
            sides=state.box.sides * np.where(state.box.kinds == PERIODIC, 1, 2)
        )
        assign(state.planes, slots, leaders.capacity, reach, box, state.leader_of)
        changes = np.count_nonzero(state.leader_of != before) if state.record["steps"] else 0
        state.record["turnover"] = changes / max(1, state.followers)

    def _observe(self, state: LedFlock) -> None:
        model, record, polarisation = self._model, state.record, state.polarisation()
        record["steps"] += 1
        time, ordered = record["steps"] * model.dt, polarisation >= model.threshold
        if ordered and math.isnan(record["time_to_order"]):
            record["time_to_order"] = time
        if time > model.burn_in:
            for name, power in (("samples", 0), ("sum", 1), ("sum2", 2), ("sum4", 4)):
                record[name] += polarisation**power
        if model.stop and record["steps"] % model.stop.every == 0:
            record["streak"] = record["streak"] + 1 if ordered else 0
            record["finished"] = record["streak"] >= model.stop.window


@kernel
def _invert(identities: np.ndarray, slots: np.ndarray) -> None:
    for slot in range(len(slots)):
        slots[np.uint32(identities[slot])] = slot


@inline
def _obey(sums: np.ndarray, slot: int, x: float, y: float, voices: float) -> None:
    sums[0, slot], sums[1, slot] = x, y
    if len(sums) == 3:
        sums[2, slot] = voices


@leaf
def _follow(
    start: int,
    stop: int,
    identities: np.ndarray,
    leader_of: np.ndarray,
    orders: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Equation 1. `orders[1 + n]` is what leader n's followers hear, and row 0 is for the rest."""
    for slot in range(np.uint32(start), np.uint32(stop)):
        identity = np.uint32(identities[slot])
        row = np.uint32(1 + leader_of[identity] if identity < len(leader_of) else 0)
        _obey(sums, slot, orders[row, 0], orders[row, 1], orders[row, 2])


@kernel
def _confer(
    headings: np.ndarray,
    slots: np.ndarray,
    chance: float,
    key: int,
    steering: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Equations 3 to 5, for the leaders in these slots."""
    joined, common_x, common_y = np.zeros(len(slots), np.bool_), 0.0, 0.0
    for n in range(len(slots)):  # (4)
        joined[n] = two_uniforms(bits(substream(key, -1), n))[0] < chance
        common_x += joined[n] * headings[0, n]
        common_y += joined[n] * headings[1, n]
    voices = joined.sum()
    for n, slot in enumerate(slots):
        own_x, own_y = headings[0, n], headings[1, n]
        if joined[n]:  # (5)
            x, y, heard = common_x, common_y, float(voices)
        else:  # (3), in which a leader does not hear itself
            x, y, heard = sums[0, slot] - own_x, sums[1, slot] - own_y, sums[-1, slot] - 1
        if x * x + y * y < _CANCELLED:
            x, y, heard = own_x, own_y, 1.0
        if steering[n]:
            cos, sin = math.cos(steering[n]), math.sin(steering[n])
            x, y = x * cos - y * sin, x * sin + y * cos
        _obey(sums, slot, x, y, heard)


@leaf
def _step(
    start: int,
    stop: int,
    planes: np.ndarray,
    sums: np.ndarray,
    box: Box,
    key: int,
    noise: float,
    vectorial: bool,
    distance: float,
) -> None:
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        draw = uniform_lanes(key, planes[-1], i)[0] - 0.5
        cos, sin = cos_sin((2 * math.pi if vectorial else noise) * draw)
        x, y = load(sums, (0, i)), load(sums, (1, i))
        if vectorial:
            size = noise * load(sums, (2, i))
            x, y = fma(size, cos, x), fma(size, sin, y)
        cancelled = fma(x, x, y * y) < _CANCELLED
        x, y = where(cancelled, load(planes, (2, i)), x), where(cancelled, load(planes, (3, i)), y)
        if not vectorial:
            x, y = turn(x, y, cos, sin)
        scale = 1.0 / sqrt(fma(x, x, y * y))
        move(planes, i, box, 0, distance * scale * x, scale * x)
        move(planes, i, box, 1, distance * scale * y, scale * y)
