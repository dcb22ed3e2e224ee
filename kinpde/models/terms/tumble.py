"""Tumbling: tumble (ρ/2π − f)/ε."""

from dataclasses import dataclass

from kinpde.core.coefficient import Coefficient
from kinpde.core.section import NonNegative
from kinpde.models.terms.base import Term


@dataclass(frozen=True)
class Tumble(Term):
    """At this rate an agent takes a new heading, which is uniformly random."""

    tumble: NonNegative = 0.0

    model = "vicsek"
    role = "turning"

    @property
    def coefficients(self) -> list[Coefficient]:
        return [Coefficient("model.tumble", self.tumble, 0.0)]
