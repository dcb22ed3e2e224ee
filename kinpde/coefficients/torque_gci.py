"""The macroscopic coefficients for any torque τ on the circle, by Fourier collocation."""

import math
from collections.abc import Callable

import numpy as np

from kinpde.coefficients.vicsek_gci import Coefficients


def torque_coefficients(
    torque: Callable[[np.ndarray], np.ndarray], sigma: float, temperature: float
) -> Coefficients:
    """c1 = ⟨cos θ⟩, c2 = ⟨τ ψ cos θ⟩/⟨τ ψ⟩ and the pressure σ ⟨ψ sin θ⟩/⟨τ ψ⟩.

    The means are under M ∝ exp(−∫τ/σ), and the GCI solves σ ψ″ − τ ψ′ = −sin θ. The `temperature`
    only sets the resolution.
    """
    count = min(2000, 64 + math.ceil(12 / math.sqrt(temperature)))
    k, theta = np.arange(1, count), np.arange(1, count) * (math.pi / count)
    sines, cosines = np.sin(np.outer(theta, k)), np.cos(np.outer(theta, k))
    tau = torque(theta)
    operator = sigma * k**2 * sines + tau[:, None] * k * cosines
    psi = sines @ np.linalg.solve(operator, np.sin(theta))
    nodes = np.r_[0.0, theta, math.pi]
    exponent = np.cos(np.outer(nodes, k)) @ (2 / count * (tau @ sines) / k) / sigma
    law = np.exp(exponent - exponent.max()) * np.r_[0.5, np.ones(count - 1), 0.5]
    weight = law[1:-1] * psi / (law[1:-1] * psi @ tau)
    c1, c2 = law @ np.cos(nodes) / law.sum(), weight @ (tau * np.cos(theta))
    return Coefficients(float(c1), float(c2), float(sigma * weight @ np.sin(theta)))
