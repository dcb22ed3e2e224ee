"""Continuous-time alignment at unit speed: the Vicsek model and curvature control."""

import math
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from kinpde.core.section import NonNegative, Positive, Real, Section


class DiskPotential(Section):
    """V(x) = strength · max(0, |x − centre| − radius)² / 2, which turns agents back to a disk."""

    kind: Literal["disk"] = "disk"
    centre: list[Real]
    radius: NonNegative
    strength: Real = 1.0

    def force(self, points: np.ndarray) -> np.ndarray:
        """−∇V at points of shape (axis, ...), in the same shape."""
        offset = (points.T - self.centre).T
        distance = np.sqrt((offset**2).sum(axis=0))
        excess = np.maximum(distance - self.radius, 0)
        return offset * (-self.strength * excess / np.maximum(distance, 1e-300))


class _Alignment(Section):
    epsilon: NonNegative = 1.0
    radius: Positive | None = None
    potential: DiskPotential | None = None


class Vicsek(_Alignment):
    """dx = ω dt, dω = P(Ω dt/ε − ∇V dt + √(2σ/ε) dB), with P the projection across ω.

    Ω is the direction of the neighbours' flux. Gamba, Haack and Motsch, "Spectral method for a
    kinetic swarming model", (2.1) and (2.10).
    """

    name: Literal["vicsek"] = "vicsek"
    sigma: Positive

    @property
    def temperature(self) -> float:
        """σ in the equilibrium exp(cos θ / σ)."""
        return self.sigma

    @property
    def alignment_time(self) -> float:
        """The time over which a heading relaxes."""
        return self.epsilon


class Dimensional(Section):
    """dx = c τ dt, dθ = c κ dt, dκ = a (ν κ̄ − κ) dt + b dB: Degond and Motsch, (2.1)–(2.3)."""

    c: Positive
    a: Positive
    nu: Positive
    b: Positive


class Ptwa(_Alignment):
    """dθ = κ dt/ε, dκ = λ (sin(θ̄ − θ) − κ) dt/ε + α √(2/ε) dB.

    Degond and Motsch, "A macroscopic model for a system of swarming agents using curvature
    control", (2.6)–(2.9). Lengths are in units of 1/ν and times in units of 1/(c ν).
    """

    name: Literal["ptwa"] = "ptwa"
    lam: Positive | None = None
    alpha: Positive | None = None
    dimensional: Dimensional | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.lam, self.alpha].count(None) != (2 if self.dimensional else 0):
            raise ValueError("give either lam and alpha, or dimensional = { c, a, nu, b }")
        return self

    @property
    def scaled(self) -> tuple[float, float]:
        """(λ, α). From dimensional parameters, λ = a/(c ν) and α² = b²/(2 c ν³)."""
        if given := self.dimensional:
            return given.a / (given.c * given.nu), given.b / math.sqrt(2 * given.c * given.nu**3)
        assert self.lam and self.alpha
        return self.lam, self.alpha

    @property
    def temperature(self) -> float:
        """α²/λ², which takes the place of σ in the equilibrium."""
        lam, alpha = self.scaled
        return (alpha / lam) ** 2

    @property
    def curvature_spread(self) -> float:
        """α/√λ, the standard deviation of κ at equilibrium."""
        lam, alpha = self.scaled
        return alpha / math.sqrt(lam)

    @property
    def alignment_time(self) -> float:
        """The shortest of the times of damping, of swinging and of free turning."""
        lam, _ = self.scaled
        return self.epsilon / max(lam, math.sqrt(lam), self.curvature_spread)


Alignment = Vicsek | Ptwa
