"""Steps that are short enough to follow a law, a potential or an inflow that changes in time.

The limits of stability see only the present, so they would step over a pulse or a quick cycle.
Here each such term is bounded over the whole step and the whole box, by interval arithmetic.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kinpde.core.coefficient import Coefficient, names_in
from kinpde.core.intervals import Interval
from kinpde.core.splitting import StepLimit
from kinpde.core.state import State
from kinpde.core.variables import CROWD
from kinpde.domain.box import Domain, with_cells
from kinpde.domain.patches import mean_density
from kinpde.domain.probe import tiles
from kinpde.errors import NoticeText
from kinpde.models.alignment import Alignment
from kinpde.models.potentials import FormulaPotential
from kinpde.models.problem import Problem

_LARGEST_EFFECT = 0.01  # of a term's change within one step
_MOST_HALVINGS = 40
_FAR_TOO_LONG = 0.1  # the needed step over the given one
_LARGEST_TURN = 0.5  # by a force, in one step
_INFLOW_CELLS = 2  # over which an error in the entering mass soon spreads
_POINTS = 256
# Shares of a step at which a function without bounds is sampled, too uneven to match a cycle
_MOMENTS = np.r_[0, np.arange(1, 32) * (math.sqrt(5) - 1) / 2 % 1, 1]
# For each point: its shares of the box's sides, of the peak density, and its polarisation
_SHARES = np.outer(np.sqrt([2, 3, 7, 11, 13]), np.arange(1, 2 * _POINTS + 1)) % 1


class Variation(NamedTuple):
    """For each place: a value's largest `size` within a step, and by how much it can `change`."""

    size: np.ndarray
    change: np.ndarray


class Probe:
    """Follows a value, or its derivative `along` an axis, at points and on boxes that tile space.

    A pulse between the points still changes the bounds on its box. `fixed` coordinates place the
    probe on a side.
    """

    def __init__(
        self,
        value: Coefficient,
        domain: Domain,
        names: frozenset[str],
        along: str = "",
        fixed: dict[str, float] | None = None,
    ) -> None:
        self._value = value
        self._along = along
        self._sides = dict(zip(domain.axes, domain.sides, strict=True))
        fixed = fixed or {}
        names = names - fixed.keys()
        count = _POINTS if names & {*domain.axes, *CROWD} else 0
        self._places: dict[str, Any] = {}
        for axis, (name, box) in enumerate(tiles(domain, names).items()):
            points = domain.lower[axis] + domain.sides[axis] * _SHARES[axis, :count]
            self._places[name] = Interval(np.r_[points, box.low], np.r_[points, box.high])
        self._count = max((len(box.low) for box in self._places.values()), default=count + 1)
        for name, place in fixed.items():
            self._places[name] = Interval(*np.full((2, self._count), place))

    def variation(self, time: float, dt: float, peak: float) -> Variation:
        """Between `time` and `time + dt`, in crowds up to the `peak` density."""
        density = peak * _SHARES[3, : self._count] ** 2  # Most agents may live far below the peak.
        crowd = {"density": density, "flux": density * _SHARES[4, : self._count]}
        # The rows are the whole step, its start and its end.
        times = Interval([[time], [time], [time + dt]], [[time + dt], [time], [time + dt]])
        found = self._value.bounds(self._places | crowd | {"t": times}, self._along)
        if found is None or found.low.shape not in ((), *self._shapes()):
            return self._sampled(time + dt * _MOMENTS, crowd)
        found = found.broadcast_to((3, self._count))
        ends = found[1:]
        with np.errstate(invalid="ignore"):
            change = np.maximum(found.high[0] - ends.high, ends.low - found.low[0]).max(axis=0)
        # Where bounds say nothing even at an instant, the nearby points must speak.
        known = np.isfinite([ends.low, ends.high]).all(axis=(0, 1))
        size = np.maximum(np.abs(found.low[0]), np.abs(found.high[0]))
        size = np.nan_to_num(size, posinf=0.0)
        return Variation(size * known, np.where(known, np.nan_to_num(change), 0.0))

    def _shapes(self) -> list[tuple[int, ...]]:
        return [(self._count,), (3, 1), (3, self._count)]

    def _sampled(self, times: Iterable[float], crowd: dict[str, np.ndarray]) -> Variation:
        points = {name: box.middle for name, box in self._places.items()} | crowd
        values = np.array([self._at(points | {"t": time}) for time in times])
        return Variation(np.abs(values).max(axis=0), np.ptp(values, axis=0))

    def _at(self, variables: dict[str, Any]) -> np.ndarray:
        value = self._value.where_defined
        found = value(variables)
        if self._along:
            shift = 1e-4 * self._sides[self._along]
            shifted = value(variables | {self._along: variables[self._along] + shift})
            found = (shifted - found) / shift
        return np.broadcast_to(found, self._count)


def _is_followed(variation: Variation, dt: float, unit: float) -> bool:
    """`unit` is the product of value and time that has an effect of 1.

    Where a term is stiff, its change counts against its own size.
    """
    allowed = _LARGEST_EFFECT * (unit + dt * variation.size)
    return bool(np.all(dt * variation.change <= allowed))


class Watch:
    """Coefficients that act together, as the rate, the noise and the tumbling do."""

    def __init__(self, values: Sequence[Coefficient], domain: Domain, unit: float, along: str = ""):
        names = names_in(*values)
        self.feels_crowd = bool(names & CROWD)
        self._probes = [Probe(value, domain, names, along) for value in values]
        self._unit = unit

    def follows(self, time: float, dt: float, mean: float, peak: float) -> bool:
        """Whether a step is short enough, in a crowd of this mean and peak density."""
        parts = [probe.variation(time, dt, peak) for probe in self._probes]
        size = sum(part.size for part in parts)
        change = sum(part.change for part in parts)
        return _is_followed(Variation(np.asarray(size), np.asarray(change)), dt, self._unit)


class InflowWatch:
    """The mass that enters, against what the box holds or is about to."""

    feels_crowd = True

    def __init__(self, domain: Domain, axis: int, high: bool) -> None:
        side = domain.ends(axis)[high]
        self._mean_density = partial(mean_density, side, domain, axis, high)
        self._crossing = domain.sides[axis]
        self._length = _INFLOW_CELLS * domain.spacing[axis]
        self._expected: dict[int, float] = {}
        fixed = {domain.axes[axis]: (domain.upper if high else domain.lower)[axis]}
        probes = [Probe(value, domain, side._names, fixed=fixed) for value in side._coefficients]
        self._density, *self._angles = probes

    def follows(self, time: float, dt: float, mean: float, peak: float) -> bool:
        """Whether a step is short enough, in a crowd of this mean and peak density."""
        size, change = self._density.variation(time, dt, peak)
        for angle in self._angles:
            change = change + size * np.minimum(2.0, angle.variation(time, dt, peak).change)
        held = max(mean, self._about_to_enter(int(time / self._crossing)))
        return _is_followed(Variation(size, change), dt, self._length * held)

    def _about_to_enter(self, crossings: int) -> float:
        """The reservoir's mean density over this and the next time of crossing the box."""
        if crossings not in self._expected:
            start = crossings * self._crossing
            self._expected = {crossings: self._mean_density(start, start + 2 * self._crossing)}
        return self._expected[crossings]


class GivenStep:
    """A step that the user has chosen stands, but gets a notice where it is far too long."""

    def __init__(self, limits: list[StepLimit]) -> None:
        self._limits = limits
        self._notices: list[NoticeText] = []

    def __call__(self, time: float, dt: float) -> float:
        now = time
        while not self._notices and now < time + dt:
            longest = min(limit(now, dt) for limit in self._limits)
            if longest < _FAR_TOO_LONG * dt:
                self._notices.append(
                    NoticeText(
                        "coarse_step",
                        f"solver.dt steps over a quick change near t = {now:.3g}; leave it out, "
                        "and the steps will follow the change",
                    )
                )
            now += longest
        return math.inf

    def checks(self) -> list[NoticeText]:
        """The notice, if there is one."""
        return self._notices


def _watches(model: Alignment, domain: Domain) -> list[Watch | InflowWatch]:
    """One for each role in which some term depends on the time, and for each such inflow."""
    cell = min(domain.spacing, default=math.inf)
    # A jump in a stiff law is located no more closely than the flight needs.
    turning = max(model.epsilon, 1e-3 * min(domain.spacing, default=1.0))
    units = {"turning": turning, "flight": cell, "potential": 1.0, "source": 1.0}
    watches: list[Watch | InflowWatch] = []
    for role, unit in units.items():
        together = [each for term in model.terms if term.role == role for each in term.coefficients]
        names = names_in(*together)
        axes = sorted(names & {*domain.axes}) if role == "potential" else [""]
        watches += [Watch(together, domain, unit, along) for along in axes if "t" in names]
    for axis, high, side in domain.each_side():
        if "t" in side._names:
            watches.append(InflowWatch(domain, axis, high))
    return watches


def step_limits(problem: Problem, state: State) -> list[StepLimit]:
    """The limits on a default step from the settings that change in time."""
    model = problem.model
    domain = problem.domain
    if not isinstance(model, Alignment):
        return []
    limits: list[StepLimit] = []
    if isinstance(model.potential, FormulaPotential) and model.potential.changes:
        points = np.array(with_cells(domain, 4096).points())
        force = partial(model.potential.force, points, domain)
        limits.append(lambda time, dt: _LARGEST_TURN / (np.abs(force(time)).max() or 1e-300))
    if watches := _watches(model, domain):
        limits.append(partial(_longest_step, watches, state))
    return limits


def _longest_step(
    watches: list[Watch | InflowWatch], state: State, time: float, dt: float
) -> float:
    feels_crowd = any(watch.feels_crowd for watch in watches)
    mean, peak = state.density_scales() if feels_crowd else (1.0, 1.0)
    for halvings in range(_MOST_HALVINGS):
        step = dt / 2**halvings
        is_round_off = step < 1e-13 * time
        if is_round_off or all(watch.follows(time, step, mean, peak) for watch in watches):
            break
    return step if halvings else math.inf
