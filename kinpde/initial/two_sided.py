"""Headings about both ends of an axis, with a given flux and nematic order.

    f ∝ exp(κ cos 2(θ − θ̄)) (1 + lean · ω)

The second factor is odd, so it sets the flux and leaves density and nematic order alone.
"""

from typing import NamedTuple

import numpy as np

from kinpde.initial.start import unit_vectors, with_components
from kinpde.models.equilibria import concentration_of


class TwoSided(NamedTuple):
    """Per cell. Where the law does not `fit`, the flux is so large that a single peak serves."""

    fits: np.ndarray
    axis: np.ndarray
    kappa: np.ndarray
    lean: np.ndarray


def two_sided(heading: np.ndarray, nematic: np.ndarray) -> TwoSided:
    """From the means (..., 2) of (cos θ, sin θ) and of (cos 2θ, sin 2θ)."""
    order = np.minimum(np.hypot.reduce(nematic, axis=-1), 1 - 1e-9)
    angle = np.arctan2(nematic[..., 1], nematic[..., 0]) / 2
    flux = with_components(heading, 2) @ np.array([1, 1j]) * np.exp(-1j * angle)
    lean = (2 * flux.real / (1 + order) + 2j * flux.imag / (1 - order)) * np.exp(1j * angle)
    vectors = np.stack([lean.real, lean.imag], axis=-1)
    return TwoSided(np.abs(lean) <= 1, unit_vectors(angle), concentration_of(order), vectors)
