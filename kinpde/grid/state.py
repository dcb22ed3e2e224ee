"""What all states on a grid share: a field, the mass that has left, and how they report."""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.core.state import State, Variable, diagnostics
from kinpde.errors import NoticeText
from kinpde.grid.feedback import Feedback
from kinpde.grid.field import Field
from kinpde.grid.sides import OwnSide

# A deficit of this share of the peak density is no longer an error of truncation.
_UNPHYSICAL = 1e-3


class GridState(State):
    """A field with a mass ledger. Subclasses say how density and flux follow from it."""

    components: int  # of the flux
    speed_limit: float | None = None  # a bound on |flux|/density, if the model has one
    places_move = False

    def __init__(self, field: Field) -> None:
        self.field, self.domain, self.cell_volume = field, field.domain, field.domain.cell_volume
        # Beside walls the field holds means over the open part of each cell.
        self.fraction = self.domain.open_fraction(field.block)
        if self.fraction is not None:
            field.interior[self.fraction == 0] = 0.0
        self.outflow, self.added = np.zeros(()), np.zeros(())  # Users' operators add mass.
        self.initial_mass = np.array(self.integral(self.moments()[0]))
        self._unshared: defaultdict[str, float] = defaultdict(float)
        self.side_time = 0.0  # at which the boundaries are next asked
        sides = self.domain.each_side()
        self._is_open = any(boundary.rule not in ("wrap", "mirror") for _, _, boundary in sides)
        self.inflows: list[OwnSide] = []  # this rank's sides with a reservoir
        for axis, high, boundary in sides:
            if not boundary.rule and field.at_boundary(axis)[high]:
                field.beyond[axis].append(side := OwnSide(self, axis, high, boundary))
                self.inflows += [side] * boundary.feeds
                if boundary.name == "diffuse":
                    field.closed_sides.append(side)
        self.feedback = Feedback(self)

    def equilibrium(self, density: np.ndarray, heading: np.ndarray, **place: Any) -> np.ndarray:
        """The field's values (..., value) at rest about unit headings (..., component)."""
        raise NotImplementedError

    def places(self) -> np.ndarray:
        """The centres of this rank's cells, of shape (axis, *cells)."""
        return np.array(np.broadcast_arrays(*self.field.variables().values()))

    def quadrature(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The velocity and the weight of each of the field's values, if they are those of f."""
        return None, None

    @abstractmethod
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Density (*cells) and flux (*cells, component) on this rank."""

    def _present_density(self) -> np.ndarray:
        return self.moments()[0]

    def density_scales(self) -> tuple[float, float]:
        density = self.over_whole_cells(self._present_density())
        sums, peaks = zip(*self.field.ranks.gather((density.sum(), density.max())), strict=True)
        return float(sum(sums) / math.prod(self.domain.cells)), float(max(peaks))

    def add_outflow(self, mass: float) -> None:
        """Record the mass that this rank lost through open sides."""
        if self._is_open:
            self.count("outflow", mass)

    def count(self, ledger: str, amount: float) -> None:
        """Add this rank's share to a total. Ranks compare notes only in `total`."""
        if not amount:
            return
        if self.field.ranks.size == 1:
            getattr(self, ledger)[...] += amount
        else:
            self._unshared[ledger] += amount

    def total(self, ledger: str) -> np.ndarray:
        """Such a total, brought up to date. All ranks call this together."""
        if self.field.ranks.size > 1:
            getattr(self, ledger)[...] += self.field.ranks.sum(self._unshared.pop(ledger, 0.0))
        return getattr(self, ledger)

    def coordinates(self) -> dict[str, np.ndarray]:
        return {**self.domain.centres(), "component": np.arange(self.components)}

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        flux, speed = self.carried()
        density = self.moments()[0]
        mass = float(self.integral(density))
        moving = mass if speed is None else float(self.integral(speed * density))
        heading = self.integral(flux) if moving else self.integral(self.moments()[1])
        return {
            "density": self.cell_means(density),
            "flux": self.cell_means(flux, "component"),
            **({} if speed is None else {"speed": self._variable(np.array(speed))}),
            **diagnostics(
                mass=mass,
                outflow=float(self.total("outflow")),
                mass_balance=self.imbalance(density),
                polarisation=float(np.hypot.reduce(heading, initial=0)) / (moving or mass or 1),
            ),
        }

    def carried(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The flux ∫ v f dv, and the agents' speed in each cell unless it is 1."""
        return self.moments()[1], None

    def cell_means(self, values: np.ndarray, *axes: str) -> Variable:
        """A field as it is stored: its means over whole cells."""
        return self._variable(self.over_whole_cells(values), *axes)

    def over_whole_cells(self, values: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Values (*cells, ...) times each cell's open share."""
        return values if self.fraction is None else (values.T * self.fraction[rows].T).T

    def constants(self) -> dict[str, Variable]:
        return {} if self.fraction is None else {"open_fraction": self._variable(self.fraction)}

    def snapshot(self) -> dict[str, Variable]:
        return {
            "field": self._variable(self.field.interior, "value"),
            "outflow": Variable((), self.total("outflow")),
            "added": Variable((), self.added),
            "feedback": Variable(("entry",), self.feedback.record.values),
            "initial_mass": Variable((), self.initial_mass),
        }

    def first_nonfinite(self) -> str | None:
        return self.field.locate_nonfinite(self.field.data)

    def first_unphysical(self) -> str | None:
        density, flux = self.moments()
        deficit, what = -density, "negative density"
        bound = _UNPHYSICAL * max(self.field.ranks.gather(np.abs(density).max()))
        if self.speed_limit and not deficit.max() > bound:
            deficit = np.hypot.reduce(flux, axis=-1) / self.speed_limit - density
            what = "flux above the density"
        if not deficit.max() > bound:
            return None
        return f"{self.field.describe(int(deficit.argmax()))} ({what}, by {deficit.max():.3g})"

    def before_edit(self) -> None:
        self._mass_before_edit = self.integral(self.moments()[0])

    def after_edit(self) -> str | None:
        self.added += self.integral(self.moments()[0]) - self._mass_before_edit
        return self.first_unphysical()

    def imbalance(self, density: np.ndarray) -> float:
        """The mass that has been gained, over the initial mass."""
        gained = self.integral(density) + self.total("outflow") - self.initial_mass
        return float(gained / (self.initial_mass or 1))

    def check_balance(self, tolerance: float) -> Iterator[NoticeText]:
        """A notice if the scheme has gained or lost mass. Inflow may dwarf the initial mass."""
        gained = self.imbalance(self.moments()[0]) - self.added / (self.initial_mass or 1)
        if abs(gained) > tolerance * (
            1 + abs(self.outflow - self.added) / (self.initial_mass or 1)
        ):
            yield NoticeText(
                "mass_balance",
                f"the mass is out of balance by {gained:.2g} of itself; use the solver "
                "kinetic or macro with its projection and step left at their defaults",
            )

    def _variable(self, values: np.ndarray, *axes: str) -> Variable:
        return Variable((*self.domain.axes, *axes), np.asarray(values), self.field.block)

    def integral(self, values: np.ndarray) -> np.ndarray:
        """The integral over all ranks of values (*cells, ...)."""
        values = self.over_whole_cells(values)
        # With space as the last and contiguous axis NumPy sums pairwise, which keeps the digits.
        flat = np.ascontiguousarray(np.reshape(values, (-1, *values.shape[self.domain.ndim :])).T)
        return self.field.ranks.sum(flat.sum(axis=-1) * self.cell_volume)
