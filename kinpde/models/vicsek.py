"""The Vicsek model in continuous time, with any alignment law."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import create_model, model_validator

from kinpde.coefficients.vicsek_gci import Coefficients, gci_modes, vicsek
from kinpde.core.coefficient import Coefficient
from kinpde.errors import refuse
from kinpde.models.closure import closure
from kinpde.models.steering import Steering
from kinpde.models.terms import keys_of, terms_from
from kinpde.models.terms.base import Term

if TYPE_CHECKING:
    _WithTerms = Steering
else:
    _WithTerms = create_model("_WithTerms", __base__=Steering, **keys_of("vicsek"))


class Vicsek(_WithTerms):
    """dx = speed ω dt, dω = P(rate Ω dt/ε − ∇V dt + √(2σ/ε) dB), with P the projection across ω.

    Ω is the direction of the neighbours' flux. Gamba, Haack and Motsch, "Spectral method for a
    kinetic swarming model", (2.1) and (2.10), have rate = speed = 1.
    Its other keys are those of its terms.
    """

    name: Literal["vicsek"] = "vicsek"

    @model_validator(mode="after")
    def _check(self) -> Self:
        law = self.law
        if law.rate and not (law.sigma or law.tumble):
            raise law.sigma.refusal(
                "should be greater than 0, unless agents tumble or the rate is 0"
            )
        if law.spin and not self.epsilon:
            raise refuse("model.spin", law.spin, "is infinitely fast at model.epsilon = 0")
        return self

    @property
    def terms(self) -> list[Term]:
        return [*terms_from("vicsek", self), *terms_from("alignment", self)]

    def torque(self, offset: np.ndarray) -> np.ndarray:
        law = self.law
        return law.rate.at({}) * np.sin(law.fold * offset)

    @property
    def temperature(self) -> float:
        """Where the crowd decides it, this is a nominal 1."""
        law = self.law
        if not (law.rate.constant and law.is_constant):
            return 1.0
        return (self.sigma + law.tumble / law.fold**2) / law.rate.constant

    @property
    def alignment_time(self) -> float:
        """Where the crowd decides it, the solver measures it."""
        law = self.law
        return self.epsilon / (law.fold * law.rate.constant) if law.rate.constant else math.inf

    def coefficients(self) -> Coefficients:
        """At unit speed, for a law of numbers."""
        law = self.law
        if law.turns_as_vicsek:
            return vicsek(self.temperature, self.dimensions)
        own = closure(replace(law, speed=Coefficient(law.speed.key, 1.0)), np.ones(1))
        return Coefficients(own.c1.item(), own.c2.item(), own.pressure.item())

    def gci_series(self, modes: int) -> np.ndarray:
        return np.r_[0.0, gci_modes(self.temperature, np.arange(1, modes))]
