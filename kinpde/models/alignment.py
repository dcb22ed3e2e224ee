"""Agents that align their headings in continuous time: what solvers may ask of such a model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import create_model

from kinpde.coefficients.vicsek_gci import Coefficients
from kinpde.core.section import NonNegative, Positive
from kinpde.errors import refuse
from kinpde.models.base import Model, Use
from kinpde.models.law import Law
from kinpde.models.potentials import Potential
from kinpde.models.terms import keys_of, terms_from
from kinpde.models.terms.base import Term
from kinpde.models.terms.curvature import Curvature
from kinpde.models.terms.noise import Noise
from kinpde.models.terms.torque import Torque

T = TypeVar("T", bound=Term)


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


if TYPE_CHECKING:

    class _WithTerms(Model):
        potential: Potential | None

else:
    _WithTerms = create_model("_WithTerms", __base__=Model, **keys_of("alignment"))


class Alignment(_WithTerms):
    """∂t f + ω·∇f = Q(f)/ε, where Q turns headings toward the direction θ̄ of the flux."""

    epsilon: NonNegative = 1.0
    radius: Positive | None = None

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
        """Learn the domain's number of axes."""
        self._axes = axes
        if self.dimensions < axes:
            raise refuse("model.components", self.components, "must be 3 in a domain of three axes")

    @property
    def terms(self) -> list[Term]:
        """The terms of its equation. By default it aligns as Vicsek's does at its temperature."""
        return [Noise(self.temperature), *terms_from("alignment", self)]

    def term(self, kind: type[T]) -> T | None:
        """Its term of some kind, if it has one."""
        return next((term for term in self.terms if isinstance(term, kind)), None)

    @property
    def law(self) -> Law:
        """The terms that the collision and the flight take together."""
        return Law.of(*self.terms, components=self.dimensions)

    def uses(self) -> Iterator[Use]:
        yield from super().uses()
        for term in self.terms:
            yield from term.uses()
        if not self.curvature:
            yield Use("a torque on the heading", "model.name", self.name)
        if self.dimensions == 3:
            yield Use("three components", "model.components", 3)
        if not self.epsilon:
            yield Use("the limit ε = 0", "model.epsilon", 0)

    @property
    def temperature(self) -> float:
        """T of the von Mises law exp(cos θ / T) that is, or is nearest to, the equilibrium."""
        raise NotImplementedError

    @property
    def alignment_time(self) -> float:
        """The shortest time over which a heading changes."""
        raise NotImplementedError

    @property
    def curvature(self) -> Curvature | None:
        """None if the torque acts on the heading itself."""
        return self.term(Curvature)

    @property
    def has_own_matrices(self) -> bool:
        """Whether only `collisions` describes its Q, since that is no law's."""
        return bool(self.curvature or self.term(Torque))

    @property
    def has_von_mises_equilibrium(self) -> bool:
        """Whether the equilibrium is exactly exp(cos θ / `temperature`), at any density."""
        return self.law.turns_as_vicsek and not self.term(Torque)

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
