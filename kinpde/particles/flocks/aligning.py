"""The flock of an alignment model: the crowd that each agent sees, and its speed in a frame."""

import math
from typing import Any, NamedTuple

import numpy as np

from kinpde.compute.jit import leaf
from kinpde.compute.lanes import WIDTH, fma, load, minimum, splat, sqrt, store
from kinpde.compute.memory import aligned_zeros
from kinpde.compute.ranks import Ranks
from kinpde.core.coefficient import Coefficient
from kinpde.core.record import Record
from kinpde.core.state import Clock, State, Variable, diagnostics
from kinpde.core.variables import CROWD, Variables
from kinpde.diagnostics.order_parameters import tensor_order
from kinpde.errors import InputError
from kinpde.models.alignment import Alignment
from kinpde.models.problem import Problem
from kinpde.particles.box import Box
from kinpde.particles.flocks.open_ends import share_before_open_sides
from kinpde.particles.flocks.plain_step import vector_at
from kinpde.particles.flocks.state import Flock
from kinpde.particles.state import bin_particles

_PATCHES = 32  # of a side, over which the order of its reservoir is taken


class Crowd(NamedTuple):
    """What each column of the planes sees of the others within its radius."""

    neighbours: np.ndarray
    density: np.ndarray
    flux: np.ndarray


class AligningFlock(Flock):
    """`pace` holds the rate at which headings change, the top speed, its first value, the time.

    `newcomers` holds the first identity that entered in the last step, and the time for which
    such agents have yet to turn.
    """

    def __init__(
        self,
        problem: Problem,
        box: Box,
        radius: float | None,
        planes: np.ndarray,
        mass: float,
        ranks: Ranks,
    ) -> None:
        model = problem.model
        assert isinstance(model, Alignment)
        columns = [name for term in model.terms for name in term.columns]
        super().__init__(problem.domain, box, radius, planes, mass, problem.seed, ranks, columns)
        self.law = law = model.law
        self.pace = Record(turning=0.0, fastest=0.0, first_fastest=0.0, time=0.0)
        self.newcomers = Record(first=0.0, owed=0.0)
        self._doubled = np.empty((4, 0))
        self.crowd = Crowd(*np.empty((3, 0)))
        ball = math.pi * radius**2 * (4 * radius / 3) ** (self.dimensions - 2) if radius else 1.0
        # On a strip, densities are per length.
        self._volume = ball / math.prod(self.box.sides[self.domain.ndim :]) if radius else 1.0
        self.feels_crowd = bool(law.names & CROWD)
        if self.feels_crowd:
            self.count_neighbours_too()

    def measure(self) -> None:
        """Fill `sums` with the neighbours' J and, if a formula needs it, fill `crowd`."""
        if self.law.needs_neighbours:
            self.sort()
            self.sum_over_balls(self._with_doubled_angles() if self.law.fold == 2 else self.planes)
        if self.feels_crowd:
            self._measure_crowd()

    def _measure_crowd(self) -> None:
        """An agent is certain to be in its own ball, so counting it would bias the density.

        Without space the ball holds the whole mass, which is known exactly.
        """
        if len(self.crowd.density) != self.planes.shape[1]:
            self.crowd = Crowd(*aligned_zeros(3, self.planes.shape[1]))
        own = 1.0 if self.radius else 0.0
        scale = self.weight / self._volume
        self.for_each_group(_see_others, 2, self.sums, self.crowd, self.law.fold, own, scale)
        if self.radius and self.has_open_sides:
            planes = self.planes[:, : self.count]
            share = share_before_open_sides(self.domain, planes, self.radius, self.dimensions)
            self.crowd.density[: self.count] /= share
            self.crowd.flux[: self.count] /= share

    def _with_doubled_angles(self) -> np.ndarray:
        if self._doubled.shape[1] != self.planes.shape[1]:
            self._doubled = aligned_zeros(4, self.planes.shape[1])
        self.for_each_group(_double, 2, self._doubled)
        return self._doubled

    def variables(self, places: np.ndarray, rows: slice, time: float) -> dict[str, Any]:
        """Those of a formula, for some columns of `places` (axis, particle), after `measure`."""
        variables: dict[str, Any] = dict(zip(self.domain.axes, places[:, rows], strict=False))
        if self.feels_crowd:
            variables["density"] = self.crowd.density[rows]
            variables["flux"] = self.crowd.flux[rows]
        return variables | {"t": time}

    def value(
        self, coefficient: Coefficient, variables: Variables, where: np.ndarray | None = None
    ) -> np.ndarray:
        """Its values. Where a formula such as 1/density fails a lone agent, that sees itself."""
        try:
            return coefficient.at(variables, where)
        except InputError:
            if not coefficient.names & CROWD:
                raise
        failed = (variables["density"] == 0) & coefficient.is_undefined(variables)
        own = self.weight / self._volume
        alone = {name: np.where(failed, own, variables[name]) for name in CROWD}
        return coefficient.at({**variables, **alone}, where)

    def entry_speeds(self, reservoir: np.ndarray, axis: int, time: float) -> Any:
        """Each has the density of the cell that it was drawn from, and the order near it."""
        if self.law.speed.constant is not None:
            return self.law.speed.constant
        n = self.dimensions
        domain = self.domain
        density = np.r_[reservoir[-1, 1], reservoir[-1, 1:]]
        variables = dict(zip(domain.axes, reservoir, strict=False)) | {"t": time}
        if "flux" in self.law.speed.names:
            count = round(_PATCHES ** (1 / max(1, domain.ndim - 1)))
            patch = np.zeros(1, int)
            for other in set(range(domain.ndim)) - {axis}:
                share = (reservoir[other] - domain.lower[other]) / domain.sides[other]
                patch = count * patch + np.minimum(count * share, count - 1).astype(int)
            patch = np.broadcast_to(patch, density.shape)
            heading = (reservoir[n] + 1j * reservoir[n + 1]) ** self.law.fold
            parts = heading.real, heading.imag, *reservoir[n + 2 : 2 * n]
            size = np.hypot.reduce([np.bincount(patch, part) for part in parts])
            variables["flux"] = density * size[patch] / np.bincount(patch)[patch]
        return self.law.speed.at(variables | {"density": density})

    def top_speed(self) -> float:
        return self.pace["fastest"] or self.law.speed.constant or 0.0

    def speeds(self) -> np.ndarray | float:
        """Looking must not change the order of the particles, on which round-off depends."""
        if self.law.speed.constant is not None:
            return self.law.speed.constant
        if self.ranks.size > 1:  # Migration changes it anyway.
            return self._measured_speeds()
        kept = self.planes.copy()
        found = self._measured_speeds()
        by_identity = np.empty(self.ledger[0])
        by_identity[self.identities] = found
        self.planes[...] = kept
        return by_identity[self.identities]

    def _measured_speeds(self) -> np.ndarray:
        self.measure()
        variables = self.variables(self.planes, slice(self.count), self.pace["time"])
        return self.value(self.law.speed, variables)

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        self.confine_edits()
        found = self.speeds()
        summed = self.ranks.sum
        frame = super().frame(detailed, last)
        heading = self.velocity
        if self.law.speed.constant != 1:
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
        return frame | diagnostics(nematic_order=tensor_order(summed(heading.T @ heading)))

    def adopt(self, old: State, clock: Clock) -> None:
        saved = old.snapshot()
        self.prepare({name: variable.values.shape for name, variable in saved.items()}, clock)
        for name, variable in super().snapshot().items():
            variable.values[...] = saved.get(name, variable).values
        self.pace["time"] = clock.time
        if "newcomers" in saved:
            self.newcomers.values[:] = saved["newcomers"].values

    def snapshot(self) -> dict[str, Variable]:
        saved = super().snapshot() | {"pace": Variable(("entry",), self.pace.values)}
        if self.has_open_sides:
            saved["newcomers"] = Variable(("entry",), self.newcomers.values)
        return saved


@leaf
def _double(start: int, stop: int, planes: np.ndarray, out: np.ndarray) -> None:
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        x = load(planes, (2, i))
        y = load(planes, (3, i))
        store(out, (0, i), load(planes, (0, i)))
        store(out, (1, i), load(planes, (1, i)))
        store(out, (2, i), x * x - y * y)
        store(out, (3, i), 2.0 * x * y)


@leaf
def _see_others(
    start: int,
    stop: int,
    planes: np.ndarray,
    sums: np.ndarray,
    crowd: Crowd,
    fold: int,
    own: float,
    scale: float,
) -> None:
    """Take the share `own` of each agent out of its sums, and scale them to densities."""
    components = len(sums) - 1
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        heading = vector_at(planes, components, components, i)
        if fold == 2:
            x, y, z = heading
            heading = (x * x - y * y, 2.0 * x * y, z)
        square = splat(0.0)
        for axis in range(components):
            part = load(sums, (axis, i)) - own * heading[axis]
            square = fma(part, part, square)
        others = load(sums, (components, i)) - own
        store(crowd.neighbours, i, others)
        store(crowd.density, i, scale * others)
        store(crowd.flux, i, scale * minimum(others, sqrt(square)))  # despite round-off
