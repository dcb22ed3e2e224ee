"""Coefficients of the macroscopic system, from the generalized collision invariant (GCI) ψ.

∂t ρ + c1 ∇·(ρΩ) = 0,    ρ (∂t Ω + c2 Ω·∇Ω) + pressure (I − Ω⊗Ω) ∇ρ = 0.

SciPy is imported where it is used, so that listing cases does not wait for it.
"""

from kinpde.coefficients.ptwa_gci import PtwaCoefficients, ptwa
from kinpde.coefficients.vicsek_gci import Coefficients, vicsek

__all__ = ["Coefficients", "PtwaCoefficients", "ptwa", "vicsek"]
