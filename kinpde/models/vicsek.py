"""The Vicsek model in continuous time, with any alignment law."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from kinpde.coefficients.vicsek_gci import Coefficients, gci_modes, vicsek
from kinpde.core.formula import formula_in
from kinpde.core.section import NonNegative, Real
from kinpde.errors import refuse
from kinpde.models.closure import closure
from kinpde.models.law import VARIABLES, Law
from kinpde.models.steering import Steering

_Term = Annotated[Any, formula_in(*VARIABLES, lowest=0)]


class Vicsek(Steering):
    """dx = speed ω dt, dω = P(rate Ω dt/ε − ∇V dt + √(2σ/ε) dB), with P the projection across ω.

    Ω is the direction of the neighbours' flux. Gamba, Haack and Motsch, "Spectral method for a
    kinetic swarming model", (2.1) and (2.10), have rate = speed = 1. `Law` has the other terms.
    """

    name: Literal["vicsek"] = "vicsek"
    sigma: _Term
    rate: _Term = 1.0
    speed: _Term = 1.0
    symmetry: Literal["polar", "nematic"] = "polar"
    spin: Real = 0.0
    tumble: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.sigma and self.rate and not self.tumble:
            reason = "should be greater than 0, unless agents tumble or the rate is 0"
            raise refuse("model.sigma", self.sigma, reason)
        if self.spin and not self.epsilon:
            raise refuse("model.spin", self.spin, "is infinitely fast at model.epsilon = 0")
        return self

    def _check_sphere(self) -> None:
        if self.spin:
            raise refuse("model.spin", self.spin, "has no axis to turn about on the sphere")
        if self.symmetry != "polar":
            raise refuse("model.symmetry", self.symmetry, "is offered only with two components")

    @property
    def terms(self) -> Law:
        """The law, also if it is the plain one."""
        fold = 1 + (self.symmetry == "nematic")
        return Law(self.sigma, self.rate, self.speed, fold, self.spin, self.tumble, self.dimensions)

    @property
    def law(self) -> Law | None:
        plain = self.terms.turns_as_vicsek and self.rate == self.speed == 1
        return None if plain else self.terms

    def torque(self, offset: np.ndarray) -> np.ndarray:
        return self.rate * np.sin(self.terms.fold * offset)

    @property
    def is_von_mises(self) -> bool:
        return self.terms.turns_as_vicsek

    @property
    def temperature(self) -> float:
        """Where the crowd decides it, this is a nominal 1."""
        law = self.terms
        if not (law.is_constant and self.rate):
            return 1.0
        return (self.sigma + self.tumble / law.fold**2) / self.rate

    @property
    def alignment_time(self) -> float:
        """Where the crowd decides it, the solver measures it."""
        known = isinstance(self.rate, float) and self.rate
        return self.epsilon / (self.terms.fold * self.rate) if known else math.inf

    def coefficients(self) -> Coefficients:
        """At unit speed, for a law of numbers."""
        if self.is_von_mises:
            return vicsek(self.temperature, self.dimensions)
        own = closure(replace(self.terms, speed=1.0), np.ones(1))
        return Coefficients(own.c1.item(), own.c2.item(), own.pressure.item())

    def gci_series(self, modes: int) -> np.ndarray:
        return np.r_[0.0, gci_modes(self.temperature, np.arange(1, modes))]
