"""f as a sum of harmonics of the heading, in which every term is a sparse matrix.

The harmonics Y are orthonormal, with ΔY_i = −λ_i Y_i. Turning along the gradient of a harmonic φ
with Δφ = −μφ needs no derivative, since 2 ∇Y·∇φ = Δ(Yφ) − YΔφ − φΔY. So −∇·(f ∇φ) has the matrix

    ½ (λ_i − λ_j + μ) ∫ Y_i φ Y_j,

on the circle and on the sphere alike. With curvature, each Hermite degree has its own harmonics.
"""

import math

import numpy as np

from kinpde.grid.velocity.circle import VelocitySpace
from kinpde.grid.velocity.sphere import Sphere


class Expansion:
    """`analysis` (mode, value) takes f's values to its modes, and `synthesis` takes them back.

    The first mode is the density. `laplacian` holds −λ, and `degrees` the Hermite degree.
    """

    def __init__(self, space: VelocitySpace | Sphere) -> None:
        self._count = space.n_hermite
        if isinstance(space, Sphere):
            at_nodes = self._basis = space.basis
            self._weights = space.weights
            self._headings = space.velocities
            orders = np.sqrt(np.arange(at_nodes.shape[1])).astype(int)
            self._eigenvalues = orders * (orders + 1.0)
        else:
            at_nodes = _waves(space.theta, space.n_theta // 2)
            finer = VelocitySpace(4 * space.n_theta)  # It integrates three factors exactly.
            self._basis = _waves(finer.theta, space.n_theta // 2)
            self._weights = finer.weights
            self._headings = finer.velocities
            self._eigenvalues = ((np.arange(at_nodes.shape[1]) + 1) // 2) ** 2.0
        scale = at_nodes[0, 0]
        weights = space.weights[: len(at_nodes)]
        self.analysis = self._for_each_degree(at_nodes.T * weights / scale)
        self.synthesis = self._for_each_degree(at_nodes * scale)
        self.laplacian = -np.tile(self._eigenvalues, self._count)
        self.degrees = np.repeat(np.arange(self._count), len(self._eigenvalues))
        self.components = self._headings.shape[1]

    def _for_each_degree(self, matrix: np.ndarray) -> np.ndarray:
        return np.kron(np.eye(self._count), matrix)

    def _harmonics(self, fold: int) -> np.ndarray:
        """The components of the heading, or of e^(i fold θ): (component, node)."""
        if fold == 1:
            return self._headings.T
        wave = (self._headings @ [1, 1j]) ** fold
        return np.array([wave.real, wave.imag])

    def _times(self, values: np.ndarray) -> np.ndarray:
        return (self._basis.T * (self._weights * values)) @ self._basis

    def products(self, fold: int = 1) -> list[np.ndarray]:
        """Multiplication by each of those components."""
        return [self._for_each_degree(self._times(values)) for values in self._harmonics(fold)]

    def turnings(self, fold: int = 1) -> list[np.ndarray]:
        """For each component of a unit vector e^(i fold θ̄), turning at the rate sin fold(θ̄ − θ)."""
        own = fold * (fold + self.components - 2)
        factors = (np.subtract.outer(self._eigenvalues, self._eigenvalues) + own) / (2 * fold)
        return [self._for_each_degree(factors * self._times(v)) for v in self._harmonics(fold)]

    def derivative(self) -> np.ndarray:
        """∂θ, on the circle."""
        size = len(self._eigenvalues)
        cosines = np.arange(1, size, 2)
        matrix = np.zeros((size, size))
        matrix[cosines, cosines + 1] = (cosines + 1) // 2
        return self._for_each_degree(matrix - matrix.T)

    def raising(self) -> np.ndarray:
        """What takes the Hermite degree q − 1 to q, times √q."""
        steps = np.diag(np.sqrt(np.arange(1.0, self._count)), -1)
        return np.kron(steps, np.eye(len(self._eigenvalues)))


def _waves(theta: np.ndarray, count: int) -> np.ndarray:
    """1, cos θ, sin θ, cos 2θ and so on, below the wave number `count`: (angle, mode)."""
    phases = np.outer(theta, np.arange(1, count))
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=2).reshape(len(theta), -1)
    return np.c_[np.full(len(theta), math.sqrt(0.5)), waves] / math.sqrt(math.pi)
