"""Flight along the heading: −∇·(speed ω f)."""

from collections.abc import Iterator
from dataclasses import dataclass

from kinpde.core.coefficient import Coefficient
from kinpde.models.base import Use
from kinpde.models.terms.base import LawValue, Term, formula_uses


@dataclass(frozen=True)
class Speed(Term):
    """It is not divided by ε."""

    speed: LawValue = 1.0

    model = "vicsek"
    role = "flight"

    @property
    def coefficients(self) -> list[Coefficient]:
        return [Coefficient("model.speed", self.speed, 0.0)]

    def uses(self) -> Iterator[Use]:
        (speed,) = self.coefficients
        yield from super().uses()
        yield from formula_uses(speed)
        if speed.names - {"t"}:
            yield Use("a speed that varies by cell", speed.key, speed.value)
