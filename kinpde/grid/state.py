"""What all states on a grid share: a field, the mass that has left, and how they report."""

from abc import abstractmethod

import numpy as np

from kinpde.grid.field import Field
from kinpde.splitting import State, Variable, diagnostics


class GridState(State):
    """A field with a mass ledger. Subclasses say how density and flux follow from it."""

    components: int  # of the flux

    def __init__(self, field: Field) -> None:
        self.field, self.domain = field, field.domain
        self.outflow = np.zeros(())
        self.initial_mass = np.array(self._integral(self.moments()[0]))

    @abstractmethod
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Density (*cells) and flux (*cells, component) on this rank."""

    def add_outflow(self, mass: float) -> None:
        """Record the mass that this rank lost through open sides; all ranks call this together."""
        if {"outflow", "unbounded"} & set(self.domain.boundary):
            self.outflow += self.field.ranks.sum(mass)

    def coordinates(self) -> dict[str, np.ndarray]:
        return {**self.domain.centres(), "component": np.arange(self.components)}

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        density, flux = self.moments()
        mass = float(self._integral(density))
        return {
            "density": self._variable(density),
            "flux": self._variable(flux, "component"),
            **diagnostics(
                mass=mass,
                outflow=float(self.outflow),
                mass_balance=float(
                    (mass + self.outflow - self.initial_mass) / (self.initial_mass or 1)
                ),
                polarisation=float(np.hypot.reduce(self._integral(flux), initial=0)) / (mass or 1),
            ),
        }

    def snapshot(self) -> dict[str, Variable]:
        return {
            "field": self._variable(self.field.interior, "value"),
            "outflow": Variable((), self.outflow),
            "initial_mass": Variable((), self.initial_mass),
        }

    def first_nonfinite(self) -> str | None:
        return self.field.locate_nonfinite()

    def _variable(self, values: np.ndarray, *axes: str) -> Variable:
        return Variable((*self.domain.axes, *axes), np.asarray(values), self.domain.ndim > 0)

    def _integral(self, values: np.ndarray) -> np.ndarray:
        # With space as the last and contiguous axis NumPy sums pairwise, which keeps the digits.
        flat = np.ascontiguousarray(np.reshape(values, (-1, *values.shape[self.domain.ndim :])).T)
        return self.field.ranks.sum(flat.sum(axis=-1) * self.domain.cell_volume)
