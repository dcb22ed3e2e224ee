"""Alignment: −∂θ(rate sin p(θ̄ − θ) f)/ε, where p θ̄ is the argument of J = ∫ e^(ipθ) f dθ."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from kinpde.core.coefficient import Coefficient
from kinpde.models.base import Use
from kinpde.models.terms.base import LawValue, Term, formula_uses


@dataclass(frozen=True)
class Align(Term):
    """p is 1 for polar and 2 for nematic symmetry."""

    rate: LawValue = 1.0
    symmetry: Literal["polar", "nematic"] = "polar"

    model = "vicsek"
    role = "turning"

    @property
    def fold(self) -> int:
        """p."""
        return 2 if self.symmetry == "nematic" else 1

    @property
    def coefficients(self) -> list[Coefficient]:
        return [Coefficient("model.rate", self.rate, 0.0)]

    def uses(self) -> Iterator[Use]:
        yield from super().uses()
        yield from formula_uses(*self.coefficients)
        if self.rate == 0:
            yield Use("no alignment", "model.rate", self.rate)
