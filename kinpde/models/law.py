"""An alignment law: how the rate, the noise and the speed depend on the crowd.

    ∂t f + ∇·(speed ω f) = [−∂θ((rate sin p(θ̄ − θ) + spin) f) + σ ∂θ² f + tumble (ρ/2π − f)]/ε

p θ̄ is the argument of J = ∫ e^(ipθ) f dθ, and `flux` in a formula is |J|.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kinpde.core.formula import AXES, Value, evaluate, names_in

VARIABLES = ("density", "flux", *AXES, "t")
FORMULA_KEYS = ("rate", "sigma", "speed")
CROWD = frozenset({"density", "flux"})


@dataclass(frozen=True)
class Law:
    """`fold` is p: 1 for polar and 2 for nematic symmetry. Headings have so many `components`."""

    sigma: Value
    rate: Value = 1.0
    speed: Value = 1.0
    fold: int = 1
    spin: float = 0.0
    tumble: float = 0.0
    components: int = 2

    @cached_property
    def turning_names(self) -> frozenset[str]:
        """The variables of the rate and the noise."""
        return names_in(self.rate, self.sigma)

    @property
    def names(self) -> frozenset[str]:
        """The variables of all its formulas."""
        return names_in(self.rate, self.sigma, self.speed)

    @property
    def is_constant(self) -> bool:
        """Whether the rate and the noise are numbers."""
        return isinstance(self.rate, float) and isinstance(self.sigma, float)

    @property
    def turns_as_vicsek(self) -> bool:
        """Whether all cells share one collision operator, with a von Mises equilibrium."""
        plain = self.is_constant and self.fold == 1 and not (self.spin or self.tumble)
        return plain and bool(self.rate and self.sigma)

    @property
    def needs_neighbours(self) -> bool:
        """Whether agents feel one another at all."""
        return bool(self.rate or self.names & CROWD)

    def value(
        self, key: str, variables: Mapping[str, Any], where: np.ndarray | None = None
    ) -> np.ndarray:
        """`rate`, `sigma` or `speed`. None of them may be negative."""
        return evaluate(f"model.{key}", getattr(self, key), variables, 0.0, where)

    def with_slope(
        self, key: str, along: str, variables: Mapping[str, Any], where: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, and its derivative in `density` or `flux` by a forward difference."""
        value = self.value(key, variables, where)
        if along not in names_in(getattr(self, key)):
            return value, np.zeros(())
        step = 1e-8 * variables["density"] + 1e-300
        moved = {**variables, along: variables[along] + step}
        return value, (self.value(key, moved, np.zeros((), bool)) - value) / step
