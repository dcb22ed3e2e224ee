"""The Vicsek model in continuous time."""

from typing import Literal

import numpy as np

from kinpde.coefficients.vicsek_gci import Coefficients, gci_modes, vicsek
from kinpde.models.steering import Steering


class Vicsek(Steering):
    """dx = ω dt, dω = P(Ω dt/ε − ∇V dt + √(2σ/ε) dB), with P the projection across ω.

    Ω is the direction of the neighbours' flux. Gamba, Haack and Motsch, "Spectral method for a
    kinetic swarming model", (2.1) and (2.10).
    """

    name: Literal["vicsek"] = "vicsek"

    def torque(self, offset: np.ndarray) -> np.ndarray:
        return np.sin(offset)

    @property
    def is_von_mises(self) -> bool:
        return True

    @property
    def temperature(self) -> float:
        return self.sigma

    @property
    def alignment_time(self) -> float:
        return self.epsilon

    def coefficients(self) -> Coefficients:
        return vicsek(self.sigma)

    def gci_series(self, modes: int) -> np.ndarray:
        return np.r_[0.0, gci_modes(self.sigma, np.arange(1, modes))]
