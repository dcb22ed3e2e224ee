"""Agents that align their headings in continuous time: what solvers may ask of such a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from kinpde.coefficients.vicsek_gci import Coefficients
from kinpde.core.section import NonNegative, Positive
from kinpde.errors import refuse
from kinpde.models.base import Model
from kinpde.models.law import Law
from kinpde.models.potentials import AnyPotential


class Curvature(NamedTuple):
    """A turning rate κ that relaxes at the rate `damping`/ε, with the deviation `spread`."""

    damping: float
    spread: float


@dataclass(frozen=True)
class AngularCalculus:
    """Matrices on the waves e^(ik(θ − θ̄)), |k| < `modes`, from which a model builds its Q.

    With curvature, Q acts on as many sets of waves as there are Hermite `degrees`.
    """

    modes: int
    degrees: int

    @property
    def derivative(self) -> np.ndarray:
        """∂θ."""
        return np.diag(1j * np.arange(1 - self.modes, self.modes))

    def times(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Multiplication by an odd function of θ − θ̄."""
        count, k = 8 * self.modes, np.arange(1 - self.modes, self.modes)
        series = np.fft.fft(function(np.arange(count) * (2 * np.pi / count))).imag / count
        # Rounding makes a plain sine exact.
        size = np.abs(series).max() or 1.0
        series = float(f"{size:.14g}") * (series / size).round(14)
        return 1j * series[np.subtract.outer(k, k)]


class Collisions(NamedTuple):
    """Q = `free` + `alignment` with θ̄ frozen, and the decay rate of the mode k = `modes`."""

    free: np.ndarray
    alignment: np.ndarray
    nyquist_rate: float


class Alignment(Model):
    """∂t f + ω·∇f = Q(f)/ε, where Q turns headings toward the direction θ̄ of the flux."""

    epsilon: NonNegative = 1.0
    radius: Positive | None = None
    potential: AnyPotential | None = None

    components: Literal[2, 3] | None = None
    _axes: int = 0  # of the domain that it is posed on

    fixed: ClassVar[tuple[str, ...]] = ("components",)
    family: ClassVar[str] = "alignment"
    temperature_keys: ClassVar[str]  # as a message names them

    @property
    def dimensions(self) -> int:
        """The components of a heading: 2 on the circle, 3 on the sphere."""
        return self.components or max(2, self._axes)

    def pose(self, axes: int) -> None:
        """Learn the domain's number of axes, and refuse what has no meaning there."""
        self._axes = axes
        if self.dimensions < axes:
            raise refuse("model.components", self.components, "must be 3 in a domain of three axes")
        if self.dimensions == 3:
            self._check_sphere()

    def _check_sphere(self) -> None:
        what = "curvature control" if self.curvature else self.name
        raise refuse("model.name", self.name, f"{what} is a model in the plane")

    @property
    def temperature(self) -> float:
        """T of the von Mises law exp(cos θ / T) that is, or is nearest to, the equilibrium."""
        raise NotImplementedError

    @property
    def is_von_mises(self) -> bool:
        """Whether the torque is a sine, so that the equilibrium is exactly that law."""
        return True

    @property
    def alignment_time(self) -> float:
        """The shortest time over which a heading changes."""
        raise NotImplementedError

    @property
    def curvature(self) -> Curvature | None:
        """None if the torque acts on the heading itself."""
        return None

    @property
    def law(self) -> Law | None:
        """None unless the model departs from a fixed turning rule at unit speed."""
        return None

    def collisions(self, calculus: AngularCalculus) -> Collisions:
        """Q as matrices."""
        raise NotImplementedError

    def coefficients(self) -> Coefficients:
        """c1, c2 and the pressure of the limit ε → 0."""
        raise NotImplementedError

    def at_temperature(self, temperature: float) -> "Alignment":
        """The same model with more or less noise."""
        raise NotImplementedError

    def gci_series(self, modes: int) -> np.ndarray | None:
        """The first sine coefficients of the GCI, up to a factor, if they have a closed form."""
        return None
