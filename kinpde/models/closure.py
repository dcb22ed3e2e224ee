"""The macroscopic system of a polar law, from its own equilibrium M(ρ) and its GCI ψ.

    ∂t ρ + ∇·(c1 ρ Ω) = 0,    ρ (∂t Ω + c2 Ω·∇Ω) + pressure (I − Ω⊗Ω) ∇ρ = ρ mobility (I − Ω⊗Ω) F

All coefficients are functions of ρ. Degond, Frouvelle and Liu, "Phase transitions, hysteresis, and
hyperbolicity for self-organized alignment dynamics", give them for laws without tumbling.

M and ψ solve Q M = 0 and Qᵀψ = sin θ (times cos φ on the sphere), which are tridiagonal in Fourier
modes and in spherical harmonics. With r = −∂θ M and ⟨·⟩ the integral against ψ,

    c2 = speed ⟨r cos θ⟩/⟨r⟩,    pressure = ⟨sin θ ∂ρ(speed ρ M)⟩/⟨r⟩.
"""

import math
from typing import NamedTuple

import numpy as np

from kinpde.coefficients.sphere_gci import generator_bands, raising
from kinpde.models.equilibria import greatest_order, tail_ratio
from kinpde.models.law import Law

_STEP = 2e-5  # of a central difference, relative to the density
_MOST_MODES = 2000
_COLDEST = (10 / _MOST_MODES) ** 2  # the σ/rate that they resolve, which ψ needs on the sphere


class LawValues(NamedTuple):
    """A law's formulas over some densities, and whether the equilibrium there has any order."""

    rate: np.ndarray
    sigma: np.ndarray
    speed: np.ndarray
    ordered: np.ndarray


class Closure(NamedTuple):
    """Each an array over densities, and NaN where there is no order. `slope` is d(c1 ρ)/dρ."""

    c1: np.ndarray
    slope: np.ndarray
    c2: np.ndarray
    pressure: np.ndarray
    mobility: np.ndarray


def values_at_rest(law: Law, densities: np.ndarray) -> LawValues:
    """The law's formulas in its most ordered equilibrium at each density."""
    flux = densities * greatest_order(law, {"density": densities})
    variables = {"density": densities, "flux": flux}
    values = (coefficient.where_defined(variables) for coefficient in law.coefficients.values())
    rate, sigma, speed = (np.broadcast_to(value, densities.shape) for value in values)
    return LawValues(rate, sigma, speed, flux > 0)


def closure(law: Law, densities: np.ndarray) -> Closure:
    """Derivatives in ρ are central differences along the branch of equilibria."""
    terms = values_at_rest(law, np.outer(densities, [1 - _STEP, 1, 1 + _STEP]))
    table = np.full((len(Closure._fields), len(densities)), np.nan)
    ordered = terms.ordered.all(axis=1)
    stencils = np.stack([terms.rate, terms.sigma, terms.speed], axis=1)[ordered]
    distinct, copies = np.unique(stencils, axis=0, return_inverse=True)
    if len(distinct):
        columns = np.array([_coefficients(law, *stencil) for stencil in distinct])
        table[:, ordered] = columns[copies.ravel()].T
    return Closure(*table)


def _coefficients(law: Law, rate: np.ndarray, sigma: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """The fields of `Closure` at one density, from the terms just below, at and just above it."""
    count = mode_count(rate[1], sigma[1])
    moments = np.array(
        [equilibrium_moments(law, r, s, count) for r, s in zip(rate, sigma, strict=True)]
    )
    carried = speed[:, None] * moments
    change = carried[1] + (carried[2] - carried[0]) / (2 * _STEP)  # ∂ρ(speed ρ M)
    psi = gci_series(law, rate[1], sigma[1], count)
    k = np.arange(1, count + 1)
    # In the basis of ψ: the size of a term of sin θ M, r itself, and the matrix of cos θ
    if law.components == 3:
        norm = np.sqrt(k * (k + 1) / (2 * k + 1))
        turned = norm * (2 * k + 1) * moments[1, 1:]
        links = raising(k[1:], 1)
    else:
        norm = np.full(count, 0.5)
        turned = k * moments[1, 1:]
        links = norm[1:]
    size = psi @ turned

    def against_sine(series: np.ndarray) -> float:
        return (psi * norm) @ (series[:-1] - np.append(series[2:], 0)) / size

    c2 = links @ (psi[1:] * turned[:-1] + psi[:-1] * turned[1:]) / size
    mobility = c2 + (law.components - 1) * against_sine(moments[1])
    return np.array([carried[1, 1], change[1], speed[1] * c2, against_sine(change), mobility])


def mode_count(rate: float, sigma: float) -> int:
    """How many modes resolve the equilibrium."""
    return min(_MOST_MODES, 32 + math.ceil(10 * math.sqrt(rate / max(sigma, 1e-300))))


def equilibrium_moments(law: Law, rate: float, sigma: float, count: int) -> np.ndarray:
    """⟨cos kθ⟩ under M for k = 0…count, or on the sphere ⟨P_k(cos θ)⟩."""
    k = np.arange(1, count + 1)
    square = k * (k + 1) if law.components == 3 else k**2
    pull = rate * (square / (2 * k + 1) if law.components == 3 else k / 2)
    decay = sigma * square + law.tumble
    decay[-1] += pull[-1] * tail_ratio(pull[-1], decay[-1])
    return np.append(1.0, _solve_tridiagonal(-pull[1:], decay, pull[:-1], pull * (k == 1)))


def gci_series(law: Law, rate: float, sigma: float, count: int) -> np.ndarray:
    """ψ for k = 1…count, up to a factor: in sines, or in orthonormal harmonics of order 1."""
    from scipy import special

    k = np.arange(1, count + 1)
    if law.components == 3:
        below, diagonal, above = -rate * generator_bands(k, 1, max(sigma / rate, _COLDEST))
    else:
        below = -rate * k / 2
        diagonal = sigma * k**2
        above = rate * k / 2
    diagonal = diagonal + law.tumble
    diagonal[-1] += above[-1] * tail_ratio(above[-1], diagonal[-1])
    psi = _solve_tridiagonal(above[:-1], diagonal, below[1:], 1.0 * (k == 1))
    # Without noise the sums over ψ alternate and converge slowly, unless they end smoothly.
    return psi * special.erfc(100 * k / count - 95) / 2


def _solve_tridiagonal(
    below: np.ndarray, diagonal: np.ndarray, above: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """A table takes thousands of small solves, for which SciPy's own checks would cost the most."""
    from scipy.linalg import lapack

    return lapack.dgtsv(below, diagonal, above, right)[3]
