"""Angular noise: σ ∂θ² f/ε."""

from collections.abc import Iterator
from dataclasses import dataclass

from kinpde.core.coefficient import Coefficient
from kinpde.models.base import Use
from kinpde.models.terms.base import LawValue, Term, formula_uses


@dataclass(frozen=True)
class Noise(Term):
    """On the sphere it is the Laplace–Beltrami operator."""

    sigma: LawValue

    model = "vicsek"
    role = "turning"

    @property
    def coefficients(self) -> list[Coefficient]:
        return [Coefficient("model.sigma", self.sigma, 0.0)]

    def uses(self) -> Iterator[Use]:
        yield from super().uses()
        yield from formula_uses(*self.coefficients)
