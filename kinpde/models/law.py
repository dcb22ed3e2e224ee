"""An alignment law: the terms that the collision and the flight take together.

    ∂t f + ∇·(speed ω f) = [−∂θ((rate sin p(θ̄ − θ) + spin) f) + σ ∂θ² f + tumble (ρ/2π − f)]/ε

p θ̄ is the argument of J = ∫ e^(ipθ) f dθ, and `flux` in a formula is |J|.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from kinpde.core.coefficient import Coefficient, names_in
from kinpde.core.variables import CROWD
from kinpde.models.terms.align import Align
from kinpde.models.terms.base import Term
from kinpde.models.terms.noise import Noise
from kinpde.models.terms.speed import Speed
from kinpde.models.terms.spin import Spin
from kinpde.models.terms.tumble import Tumble

LAW_TERMS = (Align, Noise, Speed, Spin, Tumble)


@dataclass(frozen=True)
class Law:
    """`fold` is p: 1 for polar and 2 for nematic symmetry. Headings have so many `components`."""

    rate: Coefficient
    sigma: Coefficient
    speed: Coefficient
    fold: int
    spin: float
    tumble: float
    components: int

    @classmethod
    def of(cls, *terms: Term, components: int = 2) -> Self:
        """The law of some terms. Those that are missing have their defaults, and σ is 0."""

        def found(default: Term) -> Term:
            return next((term for term in terms if type(term) is type(default)), default)

        align, noise, speed, spin, tumble = map(
            found, [Align(), Noise(0.0), Speed(), Spin(), Tumble()]
        )
        assert isinstance(align, Align) and isinstance(spin, Spin) and isinstance(tumble, Tumble)
        return cls(
            rate=align.coefficients[0],
            sigma=noise.coefficients[0],
            speed=speed.coefficients[0],
            fold=align.fold,
            spin=spin.spin,
            tumble=tumble.tumble,
            components=components,
        )

    @cached_property
    def coefficients(self) -> dict[str, Coefficient]:
        """Those that may be formulas, by name."""
        return {"rate": self.rate, "sigma": self.sigma, "speed": self.speed}

    @cached_property
    def turning_names(self) -> frozenset[str]:
        """The variables of the rate and the noise."""
        return names_in(self.rate, self.sigma)

    @cached_property
    def names(self) -> frozenset[str]:
        """The variables of all its formulas."""
        return self.turning_names | self.speed.names

    @property
    def is_constant(self) -> bool:
        """Whether the rate and the noise are numbers."""
        return self.rate.constant is not None and self.sigma.constant is not None

    @property
    def turns_as_vicsek(self) -> bool:
        """Whether all cells share one collision operator, with a von Mises equilibrium."""
        is_plain = self.is_constant and self.fold == 1 and not (self.spin or self.tumble)
        return is_plain and bool(self.rate and self.sigma)

    @property
    def needs_neighbours(self) -> bool:
        """Whether agents feel one another at all."""
        return bool(self.rate or self.names & CROWD)
