"""What all particle states share: binning onto the case's grid, and the stored particles."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kinpde.compute.jit import leaf
from kinpde.compute.ranks import SERIAL, row_blocks
from kinpde.compute.streams import Streams
from kinpde.core.state import Clock, State, Variable
from kinpde.domain.box import Domain, with_cells
from kinpde.errors import NoticeText
from kinpde.particles.box import PERIODIC, Box
from kinpde.particles.box_tracer import BoxTracer, Flights
from kinpde.particles.walls import tracer_of

if TYPE_CHECKING:
    from kinpde.particles.crossings import Crossings

_PER_BIN, _MOST_BINS = 8, 2**15  # where the peak density is estimated
_PROBES = 2048  # agents on each rank that are tested against curved walls


class _Places(NamedTuple):
    """Where the agents were before a user's code got them."""

    identities: np.ndarray
    position: np.ndarray  # (component, particle)


class ParticleState(State):
    """Particles of equal mass. Each of the `ranks` holds some of them."""

    ranks = SERIAL
    optional = ("followed", "travel")  # those of the crossings
    crossings: "Crossings | None" = None

    def __init__(self, domain: Domain, box: Box, mass: float, count: int, seed: int) -> None:
        self.domain = domain
        self.box = box
        self.streams = Streams(seed)
        self.initial_mass = np.array(float(mass))
        self._initial_count = count
        self.tracer = tracer_of(domain, box)  # None where the kernels confine their own flights
        self._any_tracer = self.tracer or BoxTracer(domain, box)
        self._before_edit: _Places | None = None

    @property
    @abstractmethod
    def position(self) -> np.ndarray:
        """A writable view of shape (particle, component)."""

    @property
    @abstractmethod
    def velocity(self) -> np.ndarray:
        """A writable view of shape (particle, component)."""

    @property
    def curvature(self) -> np.ndarray:
        """A writable view of shape (particle,), or an empty array if agents have none."""
        return np.empty(0)

    @property
    def stored_rows(self) -> int:
        """How many particles there have ever been, on all ranks."""
        return self._initial_count

    @property
    def weight(self) -> float:
        """The mass of one particle."""
        return float(self.initial_mass) / self._initial_count

    def coordinates(self) -> dict[str, np.ndarray]:
        return {**self.domain.centres(), "component": np.arange(self.velocity.shape[1])}

    def constants(self) -> dict[str, Variable]:
        fraction = self.domain.open_fraction()
        return {} if fraction is None else {"open_fraction": Variable(self.domain.axes, fraction)}

    def snapshot(self) -> dict[str, Variable]:
        return {
            "uses": Variable((), self.streams.uses),
            "initial_mass": Variable((), self.initial_mass),
            **(self.crossings.snapshot() if self.crossings else {}),
        }

    def prepare(self, shapes: Mapping[str, tuple[int, ...]], clock: Clock) -> None:
        if self.crossings and "followed" in shapes:
            self.crossings.resize(self.ranks.sum(shapes["followed"][0]))

    def density_scales(self) -> tuple[float, float]:
        bins = with_cells(self.domain, min(_MOST_BINS, 1 + self._initial_count // _PER_BIN))
        counts = bin_particles(bins, self.position, self.velocity)[..., 0].copy()
        self.ranks.sum_in_place(counts)
        density = counts * (self.weight / bins.cell_volume)
        return float(density.mean()), float(density.max())

    def top_speed(self) -> float:
        """A bound on any velocity component in the coming step."""
        return float(max(self.velocity.max(), -self.velocity.min()))

    def before_step(self, dt: float) -> None:
        if self.crossings:
            self.crossings.before_step(dt * self.top_speed())

    def before_edit(self) -> None:
        identities = self.identities_of(np.arange(len(self.position)))
        self._before_edit = _Places(identities, self.position.T.copy())

    def after_edit(self) -> str | None:
        if self._before_edit:
            self.confine(self._departure(self._before_edit))
            self._before_edit = None
        if self.crossings:  # A user's code may have moved the agents faster than they fly.
            self.crossings.look()
        return None

    def confine_edits(self) -> None:
        """Before a look at a state that a user's code still holds, confine what it has moved."""
        if self._before_edit:
            self.after_edit()
            self.before_edit()

    def _departure(self, before: _Places) -> np.ndarray:
        """The earlier places in the present order of the rows, which a sort may have changed."""
        identities = self.identities_of(np.arange(len(self.position)))
        if np.array_equal(identities, before.identities):
            return before.position
        departure = self.position.T.copy()
        _, now, then = np.intersect1d(identities, before.identities, return_indices=True)
        departure[:, now] = before.position[:, then]
        return departure

    def confine(self, departure: np.ndarray) -> None:
        """Let walls and sides act on agents that have come straight from `departure`.

        It has the shape (component, particle). Agents are mirrored, scattered, wrapped or removed
        as after a flight. Those that have not moved stay untouched. All ranks call this together.
        """
        position = self.position.T
        lower = self.box.lower[:, None]
        sides = self.box.sides[:, None]
        outside = (position < lower) | (position > lower + sides)
        moved = (position != departure).any(axis=0) & np.isfinite(position).all(axis=0)
        # A box is convex, so a move that ends inside it has met no side.
        rows = np.flatnonzero(moved if self.domain.walls else moved & outside.any(axis=0))
        if not self.ranks.sum(len(rows)):
            return
        start = departure.take(rows, axis=1)
        end = position.take(rows, axis=1)
        if self.domain.walls:
            # A move that the user has wrapped round a periodic axis went the short way.
            wrapped = (self.box.kinds == PERIODIC)[:, None] & ~outside[:, rows]
            end -= wrapped * sides * np.rint((end - start) / sides)
        curved = rows if len(self.curvature) else rows[:0]
        flights = Flights(
            departure=start,
            position=end,
            velocity=self.velocity.T.take(rows, axis=1),
            identities=self.identities_of(rows).astype(float),
            curvature=self.curvature[curved],
        )
        self.trace(flights)
        self.position[rows] = flights.position.T
        self.velocity[rows] = flights.velocity.T
        self.curvature[curved] = flights.curvature
        self.meet_open_sides(self.now)

    def trace(self, flights: Flights) -> None:
        """Bend flights at walls and at closed sides, and wrap them round periodic ones."""
        self._any_tracer.trace(flights, self.streams.key() if self.tracer else 0)

    def meet_open_sides(self, time: float, carried: Sequence[np.ndarray] = ()) -> None:
        """Deal with the agents beyond the other sides. By default space goes on there.

        The `carried` arrays (..., particle) keep their columns in step with the agents.
        """

    def check_balance(self) -> Iterator[NoticeText]:
        """A notice if mass is neither in the domain nor counted as gone. For all ranks together."""
        domain = self.domain
        position = self.position
        lost = np.zeros(len(position), bool)
        for axis, high, side in domain.each_side():
            slack = 1e-9 * domain.sides[axis]
            if side.rule != "empty" and high:
                lost |= position[:, axis] > domain.upper[axis] + slack
            elif side.rule != "empty":
                lost |= position[:, axis] < domain.lower[axis] - slack
        count = np.count_nonzero(lost)
        if domain.walls:
            stride = 1 + len(position) // _PROBES
            walled = ~domain.arena.contains(position[::stride]) & ~lost[::stride]
            count += stride * np.count_nonzero(walled)
        if count := self.ranks.sum(count):
            share = min(1.0, count / self.ranks.sum(len(position)))
            yield NoticeText(
                "mass_balance",
                f"the mass is out of balance by {-share:.2g} of itself, since agents lie "
                "beyond a wall or a side; move them only in an operator or through sim.state",
            )

    def by_identity(self, values: np.ndarray) -> Variable:
        """Values of the particles, in the rows that they have in stored frames."""
        return Variable(("particle", "component")[: values.ndim], values)

    def stored_particles(self, velocity: np.ndarray) -> dict[str, Variable]:
        """The datasets of a detailed frame."""
        stored = {
            "position": self.by_identity(self.position),
            "velocity": self.by_identity(velocity),
        }
        return stored | ({"crossings": self.crossings.counted()} if self.crossings else {})

    def binned(self, shares: np.ndarray | None = None, prefix: str = "") -> dict[str, Variable]:
        """Density and flux per cell, in the kinetic solver's units; `shares` weights particles."""
        sums = bin_particles(self.domain, self.position, self.velocity, shares)
        self.ranks.sum_in_place(sums)
        sums *= self.weight / self.domain.cell_volume
        return {
            f"{prefix}density": Variable(self.domain.axes, sums[..., 0]),
            f"{prefix}flux": Variable((*self.domain.axes, "component"), sums[..., 1:]),
        }

    def mass_of(self, frame: dict[str, Variable]) -> float:
        """The mass that binning found on the grid."""
        return float(frame["density"].values.sum() * self.domain.cell_volume)

    def identities_of(self, rows: np.ndarray) -> np.ndarray:
        """The numbers that these rows of `position` have in stored frames."""
        return rows

    def first_nonfinite(self) -> str | None:
        for block in row_blocks(len(self.position), 8 * self.position.shape[1]):
            x, v = self.position[block], self.velocity[block]
            # Squares, since a particle whose distances overflow is lost as well.
            if not math.isfinite(np.einsum("ij,ij", x, x) + np.einsum("ij,ij", v, v)):
                size = np.nan_to_num(np.abs(np.c_[x, v]), nan=np.inf, posinf=np.inf).max(axis=1)
                row = int(size.argmax())
                place = f"position {x[row].tolist()}, velocity {v[row].tolist()}"
                return f"particle {self.identities_of(np.array(block.start + row))} ({place})"
        return None


def bin_particles(
    domain: Domain, position: np.ndarray, velocity: np.ndarray, shares: np.ndarray | None = None
) -> np.ndarray:
    """The count and the summed velocity in each cell, of shape (*cells, 1 + component)."""
    return bin_in_box(domain.lower, domain.upper, domain.cells, position, velocity, shares)


def bin_in_box(
    lower: Sequence[float],
    upper: Sequence[float],
    cells: Sequence[int],
    position: np.ndarray,
    velocity: np.ndarray,
    shares: np.ndarray | None = None,
) -> np.ndarray:
    """The same for a box of any number of axes."""
    sums = np.zeros((math.prod(cells), 1 + velocity.shape[1]))
    low = np.array(lower, float)
    high = np.array(upper, float)
    counts = np.array(cells, int)
    shares = np.empty(0) if shares is None else shares
    _bin(position, velocity, shares, low, high, counts, counts / (high - low), sums)
    return sums.reshape(*cells, -1)


@leaf
def _bin(
    position: np.ndarray,
    velocity: np.ndarray,
    shares: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    cells: np.ndarray,
    scale: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in range(len(position)):
        cell = 0
        for axis in range(len(cells)):
            if not lower[axis] <= position[i, axis] <= upper[axis]:
                break
            index = int((position[i, axis] - lower[axis]) * scale[axis])
            cell = cell * cells[axis] + min(index, cells[axis] - 1)
        else:
            share = shares[i] if len(shares) else 1.0
            sums[cell, 0] += share
            for component in range(velocity.shape[1]):
                sums[cell, 1 + component] += share * velocity[i, component]
