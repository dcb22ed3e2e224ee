"""What all particle states share: binning onto the case's grid, and the stored particles."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from kinpde.compute.jit import leaf
from kinpde.compute.ranks import SERIAL, row_blocks
from kinpde.compute.streams import Streams
from kinpde.core.splitting import Clock, State, Variable
from kinpde.domain.box import Domain, with_cells
from kinpde.particles.walls import Tracer, has_tracer

if TYPE_CHECKING:
    from kinpde.particles.crossings import Crossings

_PER_BIN, _MOST_BINS = 8, 2**15  # where the peak density is estimated


class ParticleState(State):
    """Particles of equal mass. Each of the `ranks` holds some of them."""

    ranks = SERIAL
    optional = ("followed", "travel")  # those of the crossings
    crossings: "Crossings | None" = None

    def __init__(self, domain: Domain, mass: float, count: int, seed: int) -> None:
        self.domain, self.streams = domain, Streams(seed)
        self.initial_mass, self._initial_count = np.array(float(mass)), count
        self.tracer = Tracer(domain) if has_tracer(domain) else None

    @property
    @abstractmethod
    def position(self) -> np.ndarray:
        """A writable view of shape (particle, component)."""

    @property
    @abstractmethod
    def velocity(self) -> np.ndarray:
        """A writable view of shape (particle, component)."""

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

    def after_edit(self) -> str | None:
        if self.crossings:  # A user's code may have moved the agents faster than they fly.
            self.crossings.look()
        return None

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
    sums = np.zeros((math.prod(domain.cells), 1 + velocity.shape[1]))
    lower, upper = np.array(domain.lower, float), np.array(domain.upper, float)
    shares = np.empty(0) if shares is None else shares
    cells = np.array(domain.cells, int)
    _bin(position, velocity, shares, lower, upper, cells, cells / (upper - lower), sums)
    return sums.reshape(*domain.cells, -1)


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
