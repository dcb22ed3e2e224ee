"""Spin: −∂θ(spin f)/ε."""

from dataclasses import dataclass

from kinpde.core.section import Real
from kinpde.models.terms.base import Term


@dataclass(frozen=True)
class Spin(Term):
    """Every agent turns anticlockwise at the same rate."""

    spin: Real = 0.0

    model = "vicsek"
