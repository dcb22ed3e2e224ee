"""Alignment by curvature control: persistent turning walkers."""

import math
from dataclasses import astuple
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from kinpde.coefficients.ptwa_gci import ptwa
from kinpde.coefficients.vicsek_gci import Coefficients
from kinpde.core.section import Positive, Section
from kinpde.models.alignment import Alignment, AngularCalculus, Collisions
from kinpde.models.terms.base import Term
from kinpde.models.terms.curvature import Curvature


class Dimensional(Section):
    """dx = c τ dt, dθ = c κ dt, dκ = a (ν κ̄ − κ) dt + b dB: Degond and Motsch, (2.1)–(2.3)."""

    c: Positive
    a: Positive
    nu: Positive
    b: Positive


class Ptwa(Alignment):
    """dθ = κ dt/ε, dκ = λ (sin(θ̄ − θ) − κ) dt/ε + α √(2/ε) dB.

    Degond and Motsch, "A macroscopic model for a system of swarming agents using curvature
    control", (2.6)–(2.9). Lengths are in units of 1/ν and times in units of 1/(c ν).
    """

    name: Literal["ptwa"] = "ptwa"
    lam: Positive | None = None
    alpha: Positive | None = None
    dimensional: Dimensional | None = None

    temperature_keys: ClassVar[str] = "(model.alpha/model.lam)²"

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
    def curvature(self) -> Curvature:
        """At equilibrium κ has the standard deviation α/√λ."""
        lam, alpha = self.scaled
        return Curvature(lam, alpha / math.sqrt(lam))

    @property
    def terms(self) -> list[Term]:
        return [*super().terms, self.curvature]

    @property
    def alignment_time(self) -> float:
        """The shortest of the times of damping, of swinging and of free turning."""
        lam = self.curvature.damping
        return self.epsilon / max(lam, math.sqrt(lam), self.curvature.spread)

    def collisions(self, calculus: AngularCalculus) -> Collisions:
        """Q f = −κ ∂θ f + λ sin(θ − θ̄) ∂κ f + λ ∂κ(κ f) + α² ∂κ² f."""
        lam, spread = astuple(self.curvature)
        modes, degrees = astuple(calculus)
        raising = np.diag(np.sqrt(np.arange(1.0, degrees)), -1)
        damping = np.kron(np.diag(lam * np.arange(degrees)), np.eye(2 * modes - 1))
        free = -spread * np.kron(raising + raising.T, calculus.derivative) - damping
        alignment = -lam / spread * np.kron(raising, calculus.times(np.sin))
        return Collisions(free, alignment, min((spread * modes) ** 2 / lam, spread * modes))

    def coefficients(self) -> Coefficients:
        return ptwa(*self.scaled)

    def at_temperature(self, temperature: float) -> "Ptwa":
        lam = self.scaled[0]
        return Ptwa(lam=lam, alpha=lam * math.sqrt(temperature))
