"""Curvature control: dθ = κ dt/ε, where κ relaxes toward sin(θ̄ − θ) and feels the noise."""

from collections.abc import Iterator
from dataclasses import dataclass

from kinpde.models.base import Use
from kinpde.models.terms.base import Term


@dataclass(frozen=True)
class Curvature(Term):
    """κ relaxes at the rate `damping`/ε, and has the deviation `spread` at equilibrium."""

    damping: float
    spread: float

    columns = ("curvature",)

    def uses(self) -> Iterator[Use]:
        yield Use("curvature control", "model.name", "ptwa")
