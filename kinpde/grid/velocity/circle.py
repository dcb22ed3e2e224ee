"""The discrete velocities of the alignment models: angles, times Hermite modes in curvature."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kinpde.coefficients.ptwa_gci import hermite
from kinpde.core.state import Variable


@dataclass(frozen=True)
class VelocitySpace:
    """f(θ, κ) = Σ_q f_q(θ) P_q(κ/spread) N(κ), sampled at θ_s = (s + ½) Δθ.

    Component q · n_theta + s holds f_q(θ_s). The Vicsek model is the case of a single mode.
    """

    n_theta: int
    n_hermite: int = 1
    spread: float = 1.0

    @property
    def size(self) -> int:
        """The number of components."""
        return self.n_theta * self.n_hermite

    key = "solver.n_theta"

    @cached_property
    def shares(self) -> np.ndarray:
        """The headings' weights, over the first one's."""
        return np.ones(self.n_theta)

    @property
    def sharpest(self) -> float:
        """The largest concentration that is well resolved."""
        return self.n_theta**2 / 64

    def coordinates(self) -> dict[str, np.ndarray]:
        """The axes of a stored f."""
        return {"theta": self.theta} | ({"kappa": self.kappa} if self.n_hermite > 1 else {})

    def constants(self) -> dict[str, Variable]:
        """What else a stored f needs."""
        return {}

    @cached_property
    def theta(self) -> np.ndarray:
        """The angles. None points along a wall, and reflections map them onto each other."""
        return (np.arange(self.n_theta) + 0.5) * (2 * math.pi / self.n_theta)

    @cached_property
    def kappa(self) -> np.ndarray:
        """Evenly spaced curvatures on which f is reported."""
        reach = max(6.0, 2 * math.sqrt(self.n_hermite))
        return self.spread * np.linspace(-reach, reach, max(33, 2 * self.n_hermite + 1))

    def hermite_functions(self, kappa: np.ndarray) -> np.ndarray:
        """P_q N, of shape (n_hermite, kappa)."""
        x = kappa / self.spread
        gaussian = np.exp(-(x**2) / 2) / (self.spread * math.sqrt(2 * math.pi))
        return hermite(x, self.n_hermite).T * gaussian

    @cached_property
    def velocities(self) -> np.ndarray:
        """(cos θ, sin θ) of every component.

        Mirror images agree to the last bit. Transport compares speeds to order its sweeps, and a
        wall would leak if round-off gave an angle and its image different orders.
        """
        n = self.n_theta
        steps = 4 * np.arange(n) + 2  # θ in units of π/2n
        from_x_axis = np.minimum(steps % (2 * n), -steps % (2 * n))
        sizes = np.sin(np.stack([n - from_x_axis, from_x_axis], 1) * (math.pi / (2 * n)))
        signs = np.stack([np.cos(self.theta), np.sin(self.theta)], 1)
        return np.tile(np.copysign(sizes, signs), (self.n_hermite, 1))

    @cached_property
    def weights(self) -> np.ndarray:
        """Each component's share of the density."""
        return np.where(np.arange(self.size) < self.n_theta, 2 * math.pi / self.n_theta, 0.0)

    def moment_weights(self, fold: int = 1) -> np.ndarray:
        """What sums f over the angles to ρ and to both parts of ∫ e^(i fold θ) f dθ: (theta, 3)."""
        x, y = self.velocities[: self.n_theta].T
        wave = np.c_[x, y] if fold == 1 else np.c_[x * x - y * y, 2 * x * y]
        return self.weights[0] * np.c_[np.ones(self.n_theta), wave]

    def mirrors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Specular reflection in x and in y: θ → π − θ or −θ, and κ → −κ."""
        mode, s = np.divmod(np.arange(self.size), self.n_theta)
        return [
            (mode * self.n_theta + (turn - 1 - s) % self.n_theta, (-1.0) ** mode)
            for turn in (self.n_theta // 2, 0)
        ]

    def von_mises(
        self, density: np.ndarray, heading: np.ndarray, kappa: np.ndarray, fold: int = 1
    ) -> np.ndarray:
        """ρ exp(κ cos fold(θ − θ̄)) about headings (..., component), normalised: (..., theta)."""
        angle = np.arctan2(heading[..., 1], heading[..., 0])
        cos = np.cos(fold * (self.theta - angle[..., None]))
        # A law that is far sharper than the angles must not underflow at all of them.
        peak = np.where(kappa[..., None] > 1e3, cos.max(axis=-1, keepdims=True), 1.0)
        f = np.exp(kappa[..., None] * (cos - peak))
        return f * (density / (f.sum(axis=-1) * self.weights[0]))[..., None]

    def converted(self, components: np.ndarray, old: Any) -> np.ndarray:
        """(..., size) from a basis of another spread, with the same moments of κ."""
        if old == self:
            return components
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.n_hermite)
        new = hermite(nodes * old.spread / self.spread, self.n_hermite)
        change = new.T @ (weights[:, None] / weights.sum() * hermite(nodes, self.n_hermite))
        modes = components.reshape(*components.shape[:-1], self.n_hermite, self.n_theta)
        return (change @ modes).reshape(components.shape)

    def to_values(self, components: np.ndarray) -> np.ndarray:
        """(..., size) as f on (..., theta), or on (..., theta, kappa) if there is curvature."""
        if self.n_hermite == 1:
            return components
        modes = components.reshape(*components.shape[:-1], self.n_hermite, self.n_theta)
        return np.swapaxes(modes, -1, -2) @ self.hermite_functions(self.kappa)

    def from_values(self, values: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """The inverse of `to_values`, by least squares, for f on any curvatures."""
        modes = np.swapaxes(values @ np.linalg.pinv(self.hermite_functions(kappa)), -1, -2)
        return modes.reshape(*modes.shape[:-2], self.size)
