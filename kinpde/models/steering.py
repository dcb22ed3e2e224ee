"""Alignment by any torque on the heading. A new model of this kind needs only `torque`."""

from typing import ClassVar, Self

import numpy as np

from kinpde.coefficients.torque_gci import torque_coefficients
from kinpde.coefficients.vicsek_gci import Coefficients
from kinpde.core.section import Positive
from kinpde.models.alignment import Alignment, AngularCalculus, Collisions
from kinpde.models.terms.base import Term
from kinpde.models.terms.torque import Torque


class Steering(Alignment):
    """dθ = τ(θ̄ − θ) dt/ε + √(2σ/ε) dB, so that Q f = ∂θ(τ(θ − θ̄) f) + σ ∂θ² f."""

    sigma: Positive

    temperature_keys: ClassVar[str] = "model.sigma"

    def torque(self, offset: np.ndarray) -> np.ndarray:
        """τ, an odd and 2π-periodic function that rises through 0."""
        raise NotImplementedError

    @property
    def terms(self) -> list[Term]:
        return [*super().terms, Torque(self.name, self.torque, self.sigma)]

    @property
    def temperature(self) -> float:
        return self.sigma * 1e-6 / float(self.torque(np.array(1e-6)))

    @property
    def alignment_time(self) -> float:
        offsets = np.linspace(0, np.pi, 256)
        return self.epsilon / np.abs(np.gradient(self.torque(offsets), offsets)).max()

    def collisions(self, calculus: AngularCalculus) -> Collisions:
        derivative = calculus.derivative
        free = self.sigma * derivative @ derivative
        alignment = derivative @ calculus.times(self.torque)
        return Collisions(free, alignment, self.sigma * calculus.modes**2)

    def coefficients(self) -> Coefficients:
        return torque_coefficients(self.torque, self.sigma, self.temperature)

    def at_temperature(self, temperature: float) -> Self:
        return self.model_copy(update={"sigma": self.sigma * (temperature / self.temperature)})
