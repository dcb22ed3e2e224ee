"""Agents that have a heading, kept sorted by cell."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, leaf
from kinpde.compute.lanes import WIDTH, Lanes, load, padded, store
from kinpde.compute.memory import aligned_zeros
from kinpde.compute.ranks import SERIAL, Ranks
from kinpde.compute.steering import steer
from kinpde.core.state import Clock, Variable, diagnostics
from kinpde.domain.box import Domain
from kinpde.particles.box import OPEN, REFLECT, Box, confine
from kinpde.particles.box_tracer import Flights
from kinpde.particles.flocks.spread import Spread, drop_ghosts, remove_columns
from kinpde.particles.neighbours.cells import CellList
from kinpde.particles.sides import Sides
from kinpde.particles.state import ParticleState


def as_planes(
    position: np.ndarray, direction: np.ndarray, columns: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Rows of position, direction, the named `columns` that each agent carries, and identity."""
    return np.vstack([position.T, direction.T, *columns.values(), np.arange(len(position))])


class Flock(ParticleState):
    """`planes[quantity, particle]` as `as_planes` lays them out. Sorting permutes the particles.

    Without a `radius`, as in a homogeneous problem, everyone is everyone's neighbour.
    """

    speed = 1.0
    places_move = True
    start: np.ndarray | None = None  # how many there were at first, if not all that were drawn

    def __init__(
        self,
        domain: Domain,
        box: Box,
        radius: float | None,
        planes: np.ndarray,
        mass: float,
        seed: int,
        ranks: Ranks = SERIAL,
        columns: Sequence[str] = (),
    ) -> None:
        self.dimensions = len(box.sides)
        self.rows = {name: 2 * self.dimensions + n for n, name in enumerate(columns)}
        box = box._replace(odd_row=self.rows.get("curvature", 0))
        super().__init__(domain, box, mass, ranks.sum(planes.shape[1]), seed)
        self.ranks = ranks
        self.radius = radius
        # The particles find their blocks when they are first sorted.
        self._spread = (
            Spread(box, domain.ndim, radius, ranks) if radius and ranks.size > 1 else None
        )
        self._open_axes: list[int] = np.flatnonzero(box.kinds == OPEN).tolist()
        self.has_open_sides = bool(self._open_axes)  # or others that the kernels leave open
        self.sides = Sides(domain, box, traced=bool(self.tracer))
        self._cells = CellList(box, radius, max(1, planes.shape[1])) if radius else None
        self.planes = np.empty((len(planes), 0))
        self.count = 0
        self.sums = np.empty((self.dimensions, 0))
        self.append(planes)
        # How many particles there have ever been, and how many have left.
        self.ledger = np.array([self._initial_count, 0])
        self.reservoirs: dict[str, np.ndarray] = {}

    @property
    def position(self) -> np.ndarray:
        return self.planes[: self.dimensions, : self.count].T

    @property
    def velocity(self) -> np.ndarray:
        """The unit directions."""
        return self.planes[self.dimensions : 2 * self.dimensions, : self.count].T

    @property
    def curvature(self) -> np.ndarray:
        return self.column("curvature", self.planes[:, : self.count])

    def column(self, name: str, planes: np.ndarray) -> np.ndarray:
        """A view of what the agents in some planes carry under a name; empty if they do not."""
        return planes[self.rows[name]] if name in self.rows else np.empty(0)

    def places(self) -> np.ndarray:
        """The coordinates, of shape (axis, particle)."""
        return self.planes[: self.domain.ndim, : self.count]

    def turn(self, force: np.ndarray, dt: float) -> None:
        """dω = (I − ω⊗ω) force dt."""
        steer(self.velocity.T, force, dt)

    @property
    def identities(self) -> np.ndarray:
        """Each particle's row in stored frames."""
        return self.planes[-1, : self.count].astype(np.int64)

    @property
    def stored_rows(self) -> int:
        return int(self.ledger[0])

    def identities_of(self, rows: np.ndarray) -> np.ndarray:
        return self.planes[-1, rows].astype(np.int64)

    def admit(self, planes: np.ndarray) -> None:
        """Add particles that all ranks have drawn alike."""
        self.append(planes[:, self.ranks.rank :: self.ranks.size])

    def total(self) -> int:
        """The count over all ranks, which also settles how many have left."""
        count = self.ranks.sum(self.count)
        self.ledger[1] = self.ledger[0] - count
        return count

    def top_speed(self) -> float:
        return self.speed

    def append(self, planes: np.ndarray) -> None:
        """Add particles."""
        first = self.count
        self._resize(first + planes.shape[1])
        self.planes[:, first : self.count] = planes

    def _resize(self, count: int) -> None:
        if count + WIDTH > self.planes.shape[1]:
            kept = self.planes[:, : self.count]
            capacity = padded(count + count // 16) + WIDTH
            self.planes, self._spare = (aligned_zeros(len(kept), capacity) for _ in range(2))
            self.planes[:, : self.count] = kept
            self.sums = aligned_zeros(len(self.sums), capacity)
        self.count = count

    def thin_out(self, full_mass: float, mass: float) -> None:
        """Let all that were drawn weigh `full_mass`, and keep as many as weigh `mass`."""
        self.initial_mass[...] = full_mass
        kept = round(mass / self.weight)
        self.count = int((self.identities < kept).sum())
        self.start = np.array([kept])
        self.ledger[:] = (max(1, kept), not kept)

    def count_neighbours_too(self) -> None:
        """Give `sums` one more row, for the number of neighbours."""
        self.sums = aligned_zeros(self.dimensions + 1, self.planes.shape[1])

    def sort(self) -> None:
        """Bring the particles into cell order."""
        if self._spread:
            self._meet_other_ranks(self._spread)
        if self._cells:
            self._cells.sort(self.planes, self.count, self._spare)
            self.planes, self._spare = self._spare, self.planes

    def _meet_other_ranks(self, spread: Spread) -> None:
        """The ghosts that arrive stay until the neighbours have been summed."""
        if spread.is_balancing_due():
            assert self.radius
            spread.balance(self.position.T, total := self.total())
            self._cells = CellList(spread.box, self.radius, max(2, total // self.ranks.size))
        self.count, arrived = spread.exchange(self.planes, self.count)
        for planes in arrived:
            self.append(planes)

    def sum_neighbours(self) -> None:
        """Sort, then fill `sums` (component, particle) with the neighbours' summed directions."""
        self.sort()
        self.sum_over_balls(self.planes)

    def sum_over_balls(self, planes: np.ndarray) -> None:
        """The same for sorted planes that have other vectors in place of the directions."""
        n = self.dimensions
        if self._cells:
            self._cells.sum_directions(planes, self.sums, only_missing=False)
            if self._spread:
                self.count = drop_ghosts(self.planes, self.sums, self.count)
        else:
            self.sums[:n] = planes[n : 2 * n, : self.count].T.sum(axis=0)[:, None]
            self.sums[n:] = self.count

    def sum_missing(self) -> None:
        """The same for a flock that is sorted already, and only where `sums` is MISSING."""
        assert self._cells
        self._cells.sum_directions(self.planes, self.sums, only_missing=True)

    def for_each_group(
        self, kernel: Callable[..., None], nanoseconds_each: float, *args: object
    ) -> None:
        """Run `kernel(start, stop, planes, *args)` over all groups of lanes."""
        groups = padded(self.count) // WIDTH
        threads.share(kernel, groups, nanoseconds_each * self.count, self.planes, *args)

    def spare_planes(self) -> np.ndarray:
        """A copy of the planes for a trial, which lasts until the next flight or sort."""
        self._spare[...] = self.planes
        return self._spare

    @contextmanager
    def flight(self, trial: np.ndarray | None = None) -> Iterator[Box]:
        """Gives the box for a kernel that moves the particles. Walls then bend their flights.

        The kernel may move a `trial` copy of the planes instead.
        """
        if not self.tracer:
            yield self.box
            return
        n = self.dimensions
        planes = self.planes if trial is None else trial
        # The spare planes are free between two sorts.
        departure = self._spare[:n] if trial is None else np.empty_like(trial[:n])
        departure[...] = planes[:n]
        yield self.box._replace(kinds=np.full(n, OPEN))
        self.bend(departure[:, : self.count], planes[:, : self.count])

    def bend(self, departure: np.ndarray, planes: np.ndarray) -> None:
        """Trace some particles from where they were to where they would be without walls."""
        n = self.dimensions
        curvature = self.column("curvature", planes)
        self.trace(Flights(departure, planes[:n], planes[n : 2 * n], planes[-1], curvature))

    def meet_open_sides(self, time: float, carried: Sequence[np.ndarray] = ()) -> None:
        """Each boundary gets those that have crossed it. Whoever is then outside has left."""
        self.sides.meet(self, time, self.curvature if "curvature" in self.rows else None)
        for axis in self._open_axes:
            x = self.planes[axis, : self.count]
            gone = np.empty(self.count, np.int64)
            gone = gone[: _find_outside(x, self.domain.lower[axis], self.domain.upper[axis], gone)]
            if not len(gone):
                continue
            for values in (self.planes, *carried):
                if values.size:
                    remove_columns(np.atleast_2d(values), self.count, gone)
            self.ledger[1] += len(gone)
            self.count -= len(gone)

    def entry_speeds(self, reservoir: np.ndarray, axis: int, time: float) -> Any:
        """The speed of the particles beyond an open side: one number, or one for each."""
        return self.speed

    def polarisation(self) -> float:
        """The length of the mean direction."""
        return float(np.linalg.norm(self.ranks.sum(self.velocity.sum(axis=0)))) / max(
            1, self.total()
        )

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        self.confine_edits()
        frame = self.binned()
        count = max(1, self.total())
        frame["flux"].values *= self.speed
        mass = self.mass_of(frame)
        began = self._initial_count if self.start is None else self.start[0]
        outflow = self.weight * (self.ledger[1] - (self.ledger[0] - began))
        first_mass = self.weight * began if self.start is not None else self.initial_mass
        frame |= diagnostics(
            mass=mass,
            outflow=outflow,
            mass_balance=float((mass + outflow) / first_mass - 1) if began else mass + outflow,
            polarisation=self.polarisation(),
        )
        for name, row in self.rows.items():
            values = self.planes[row, : self.count]
            mean = self.ranks.sum(values.sum()) / count
            square = self.ranks.sum(((values - mean) ** 2).sum())
            frame |= diagnostics(**{f"{name}_variance": square / count})
            if detailed or last:
                frame[name] = self.by_identity(values)
        if detailed or last:
            frame |= self.stored_particles(self.speed * self.velocity)
        return frame

    def by_identity(self, values: np.ndarray) -> Variable:
        """One row for every particle there has been; those that have left are NaN."""
        rows = self.ranks.in_order(self.identities, values, self.stored_rows)
        split = (self.ranks.share(self.stored_rows),) * (self.ranks.size > 1)
        return Variable(("particle", "component")[: values.ndim], rows, split)

    def snapshot(self) -> dict[str, Variable]:
        split: tuple[slice, ...] = ()
        if self.ranks.size > 1:
            self.total()
            first = sum(self.ranks.gather(self.count)[: self.ranks.rank])
            split = (slice(first, first + self.count),)
        return {
            **super().snapshot(),
            "planes": Variable(("particle", "quantity"), self.planes[:, : self.count].T, split),
            "ledger": Variable(("entry",), self.ledger),
            **({} if self.start is None else {"start": Variable(("entry",), self.start)}),
            **{name: Variable(("quantity", "particle"), v) for name, v in self.reservoirs.items()},
        }

    def prepare(self, shapes: Mapping[str, tuple[int, ...]], clock: Clock) -> None:
        super().prepare(shapes, clock)
        self._resize(shapes["planes"][0])
        self.start = np.zeros(1, int) if "start" in shapes else None


@leaf
def _find_outside(x: np.ndarray, lower: float, upper: float, out: np.ndarray) -> int:
    found = 0
    for i in range(len(x)):
        if x[i] < lower or x[i] > upper:
            out[found] = i
            found += 1
    return found


@inline
def move(planes: np.ndarray, i: int, box: Box, axis: int, distance: Lanes, heading: Lanes) -> None:
    """Move particles i…i + 7 along an axis and store that component of their new direction."""
    dimensions = len(box.sides)
    x, sense = confine(load(planes, (axis, i)) + distance, box, axis)
    store(planes, (axis, i), x)
    store(planes, (dimensions + axis, i), sense * heading)
    if box.odd_row and box.kinds[axis] == REFLECT:
        store(planes, (box.odd_row, i), sense * load(planes, (box.odd_row, i)))
