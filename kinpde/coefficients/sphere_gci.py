"""The coefficients of the Vicsek model with headings on the sphere."""

import math

import numpy as np

_COLD = 1e-5  # Below it, the expansion in σ is exact to round-off.


def raising(degree: np.ndarray, order: int) -> np.ndarray:
    """⟨Y_l^m, cos θ Y_(l−1)^m⟩ for orthonormal harmonics."""
    return np.sqrt(np.maximum(degree**2 - order**2, 0) / np.abs(4.0 * degree**2 - 1))


def generator_bands(degree: np.ndarray, order: int, sigma: float) -> np.ndarray:
    """Row l of Q in the frame of Ω: its entries at l − 1, l and l + 1."""
    below, above = (degree + 1) * raising(degree, order), -degree * raising(degree + 1, order)
    return np.array([below, -sigma * degree * (degree + 1), above])


def legendre_moments(sigma: float, count: int) -> np.ndarray:
    """⟨P_l(cos θ)⟩ under exp(cos θ / σ), for l = 1…count."""
    degree, ratios = np.arange(1.0, count + 40 + 4 / math.sqrt(sigma)), [0.0]
    # Each moment over the one before it is a continued fraction.
    for below, middle, above in generator_bands(degree, 0, sigma).T[::-1].tolist():
        ratios.append(-below / (middle + above * ratios[-1]))
    return (np.cumprod(ratios[:0:-1]) / np.sqrt(2 * degree + 1))[:count]


def sphere_c2(sigma: float) -> float:
    """⟨ψ, cos θ r⟩/⟨ψ, r⟩, with r the turned equilibrium and the GCI from Qᵀψ = sin θ cos φ."""
    from scipy import linalg

    if sigma < _COLD:
        return 1 - 2 * sigma + sigma**2 / 3
    degree = np.arange(1.0, 30 + 10 / math.sqrt(sigma))
    psi = linalg.solve_banded((1, 1), generator_bands(degree, 1, sigma), 1.0 * (degree == 1))
    turned = np.sqrt(degree * (degree + 1) * (2 * degree + 1)) * legendre_moments(
        sigma, len(degree)
    )
    links = raising(degree[1:], 1)
    return float(links @ (psi[1:] * turned[:-1] + psi[:-1] * turned[1:]) / (psi @ turned))
