"""The equilibrium, the GCI and the coefficients of the Vicsek model."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from kinpde.coefficients.sphere_gci import sphere_c2
from kinpde.errors import refuse


@dataclass(frozen=True)
class Coefficients:
    """The speed c1 of the density, the speed c2 of the direction, and the pressure."""

    c1: float
    c2: float
    pressure: float


def require_positive(**values: object) -> None:
    """Refuse by name any value that is not a positive, finite number."""
    for name, value in values.items():
        number = isinstance(value, Real) and not isinstance(value, bool)
        if not (number and 0 < float(value) < math.inf):  # type: ignore[arg-type]
            raise refuse(name, value, "must be a positive, finite number")


def von_mises_modes(sigma: float, k: np.ndarray | int) -> np.ndarray:
    """⟨cos kθ⟩ = I_k(1/σ)/I_0(1/σ) under the equilibrium M ∝ exp(cos θ / σ)."""
    from scipy import special

    if sigma < 1e-8:  # SciPy gives NaN for such arguments, where M is Gaussian to round-off.
        return np.exp(-sigma * np.square(k) / 2)
    return special.ive(k, 1 / sigma) / special.ive(0, 1 / sigma)


def gci_modes(sigma: float, k: np.ndarray) -> np.ndarray:
    """Sine coefficients of ψ for k ≥ 1, up to a factor: (−1)ᵏ⁺¹ I_k(1/σ)/k.

    This is (3.10) of Gamba, Haack and Motsch in a form that cannot overflow.
    """
    return -((-1.0) ** k) * von_mises_modes(sigma, k) / k


def mean_cosine(kappa: Any, sphere: bool = False) -> np.ndarray:
    """⟨cos θ⟩ under exp(κ cos θ)."""
    from scipy import special

    if not sphere:
        return special.i1e(kappa) / special.i0e(kappa)
    large = np.maximum(kappa, 0.03)
    series = kappa / 3 - kappa**3 / 45 + 2 * kappa**5 / 945
    return np.where(kappa < 0.03, series, 1 / np.tanh(large) - 1 / large)


def vicsek(sigma: float, components: int = 2) -> Coefficients:
    """The coefficients for headings on the circle, or with three `components` on the sphere.

    The pressure is σ. On the circle c1 = I₁/I₀ and c2 = c1/(1 − I₀⁻²) − σ, with Bessel functions of
    1/σ. On the sphere c1 = coth(1/σ) − σ.
    """
    from scipy import special

    require_positive(sigma=sigma)
    if components not in (2, 3):
        raise refuse("components", components, "must be 2 or 3")
    if components == 3:
        return Coefficients(
            float(mean_cosine(np.float64(1 / sigma), True)), sphere_c2(sigma), float(sigma)
        )
    c1 = float(von_mises_modes(sigma, 1))
    z = 1 / sigma
    if sigma > 100:  # The closed form cancels; the next term is of order z⁷.
        return Coefficients(c1, 3 * z / 16 - z**3 / 2304 - z**5 / 3072, float(sigma))
    # ln I₀; its series keeps the digits that 1 − I₀⁻² would lose.
    series = sum((z / 2) ** (2 * k) / math.factorial(k) ** 2 for k in range(1, 12)) if z < 1 else 0
    log_i0 = math.log1p(series) if z < 1 else z + math.log(special.i0e(z))
    return Coefficients(c1, c1 / -math.expm1(-2 * log_i0) - sigma, float(sigma))
