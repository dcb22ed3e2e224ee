"""The base of all boundaries, and what a solver tells them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np

from kinpde.core.coefficient import Coefficient, names_in

Rule = Literal["wrap", "mirror", "extend", "empty"]


@dataclass
class Side:
    """The low or the `high` end of an `axis`, at the coordinate `place`, at some `time`."""

    axis: int
    high: bool
    place: float
    time: float

    @property
    def outward(self) -> float:
        """The sign of the outward normal."""
        return 1.0 if self.high else -1.0


@dataclass
class GridSide(Side):
    """Values on a grid have the shape (layer, *cells along the side, value); layer 0 is nearest.

    The values are f at each of the `velocities` (value, component), whose `weights` sum f to the
    density. For `macro` they are ρ and the components of Ω, and `velocities` is None.
    """

    points: dict[str, np.ndarray]  # the coordinates along the side
    mirror: Callable[[np.ndarray], np.ndarray]  # values as a mirror in this side shows them
    equilibrium: Callable[[np.ndarray, np.ndarray], np.ndarray]  # values from density and heading
    velocities: np.ndarray | None
    weights: np.ndarray | None
    _entering: Callable[[], np.ndarray]  # the values of the reservoir, as means over each face


@dataclass
class ParticleSide(Side):
    """`random` is seeded by the run."""

    random: np.random.Generator

    def reflect(self, position: np.ndarray, velocity: np.ndarray) -> None:
        """Mirror particles (particle, component) in this side, in place."""
        position[:, self.axis] = 2 * self.place - position[:, self.axis]
        velocity[:, self.axis] *= -1


class Boundary:
    """One side of the box. Define `ghosts` for the grid solvers, and `crossed` for particles.

    What a boundary keeps or adds is counted in the diagnostic `outflow`.
    """

    name: ClassVar[str] = ""  # in a case file
    # A side that kernels know needs neither method.
    rule: ClassVar[Rule | None] = None
    closed: ClassVar[bool] = False  # whether no mass may pass
    levels: ClassVar[tuple[str, ...]] = ("kinetic", "macro", "particle")

    def ghosts(self, inside: np.ndarray, side: GridSide) -> np.ndarray:
        """The values in the two layers of cells beyond the side, from the two `inside` it."""
        raise NotImplementedError

    def crossed(self, position: np.ndarray, velocity: np.ndarray, side: ParticleSide) -> Any:
        """Change in place the particles that are past the side, and return which of them stay."""
        raise NotImplementedError

    @property
    def _coefficients(self) -> list[Coefficient]:
        """The settings of the `reservoir`: its density, and then its angles."""
        return []

    @property
    def _names(self) -> frozenset[str]:
        """The variables that `reservoir` depends on."""
        return names_in(*self._coefficients)

    @property
    def _crowd_goes_on(self) -> bool:
        """Whether a mean over the neighbours counts a crowd beyond this side."""
        return not self.closed and self.rule != "empty"

    def reservoir(self, variables: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The density and the unit heading (..., 3) of an equilibrium beyond the side."""
        raise NotImplementedError

    @property
    def feeds(self) -> bool:
        """Whether it has such a reservoir, from which particles enter."""
        return type(self).reservoir is not Boundary.reservoir

    def serves(self, level: str) -> bool:
        """Whether this boundary has a meaning at a level."""
        method = "crossed" if level == "particle" else "ghosts"
        defined = getattr(type(self), method) is not getattr(Boundary, method)
        return level in self.levels and bool(self.rule or defined)

    @classmethod
    def from_keys(cls, keys: dict[str, Any]) -> Self:
        """From a case's table, without its `kind`."""
        for key in keys:
            raise ValueError(f"{key}: unknown key; {cls.name} takes none")
        return cls()

    def setting(self) -> Any:
        """As a case holds it."""
        return self.name
