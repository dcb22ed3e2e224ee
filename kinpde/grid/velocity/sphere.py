"""Headings on the sphere: Lebedev's quadratures, and the real spherical harmonics on them."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from kinpde.coefficients.sphere_gci import legendre_moments, raising
from kinpde.core.state import Variable

# The number of nodes of each rule with positive weights, and the highest degree L that it carries:
# it integrates the product of any two such harmonics.
DEGREES = {
    14: 2, 26: 3, 38: 4, 50: 5, 86: 7, 110: 8, 146: 9, 170: 10, 194: 11, 302: 14, 350: 15, 434: 17,
    590: 20, 770: 23, 974: 26, 1202: 29, 1454: 32, 1730: 35, 2030: 38, 2354: 41, 2702: 44,
}  # fmt: skip


def headings_for(temperature: float, tail: float) -> int | None:
    """The fewest nodes for which the equilibrium's highest moment is below `tail`."""
    moments = legendre_moments(max(temperature, 1e-4), max(DEGREES.values()))
    return next((count for count, degree in DEGREES.items() if moments[degree - 1] < tail), None)


def harmonics(points: np.ndarray, highest: int) -> np.ndarray:
    """Orthonormal Y (point, l² + l + m): with cos mφ for m ≥ 0, and with sin |m|φ for m < 0."""
    x, y, z = points.T
    values, start = (
        np.empty((len(points), (highest + 1) ** 2)),
        np.full(len(z), (4 * math.pi) ** -0.5 + 0j),
    )
    for m in range(highest + 1):
        before, here = 0 * start, start * (math.sqrt(2) if m else 1)
        for degree in range(m, highest + 1):
            values[:, degree**2 + degree - m], values[:, degree**2 + degree + m] = (
                here.imag,
                here.real,
            )
            links = raising(np.array([degree, degree + 1]), m)
            before, here = here, (z * here - links[0] * before) / links[1]
        start = start * (x + 1j * y) * math.sqrt((2 * m + 3) / (2 * m + 2))
    return values


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy import integrate

    points, weights = integrate.lebedev_rule(2 * DEGREES[count] + 1)
    return np.ascontiguousarray(points.T) + 0.0, weights


@dataclass(frozen=True)
class Sphere:
    """f at the nodes of a quadrature that has the symmetry of the cube, so flat walls are exact.

    It serves where the circle's `VelocitySpace` does.
    """

    size: int

    key = "solver.headings"
    n_hermite = 1
    spread = 1.0

    @property
    def degree(self) -> int:
        """L."""
        return DEGREES[self.size]

    @property
    def velocities(self) -> np.ndarray:
        """The nodes (node, 3)."""
        return _rule(self.size)[0]

    nodes = velocities

    @property
    def weights(self) -> np.ndarray:
        """They sum to 4π."""
        return _rule(self.size)[1]

    @cached_property
    def shares(self) -> np.ndarray:
        """The weights, over the first one."""
        return self.weights / self.weights[0]

    @property
    def sharpest(self) -> float:
        """The largest concentration that is well resolved."""
        return self.degree**2 / 16

    @cached_property
    def basis(self) -> np.ndarray:
        """The harmonics at the nodes."""
        return harmonics(self.velocities, self.degree)

    def coordinates(self) -> dict[str, np.ndarray]:
        """The axis of a stored f."""
        return {"node": np.arange(self.size)}

    def constants(self) -> dict[str, Variable]:
        """What else a stored f needs."""
        return {
            "nodes": Variable(("node", "component"), self.velocities),
            "weights": Variable(("node",), self.weights),
        }

    def moment_weights(self, fold: int = 1) -> np.ndarray:
        """What sums f to ρ and the flux: (node, 4)."""
        return self.weights[:, None] * np.c_[np.ones(self.size), self.velocities]

    def find(self, points: np.ndarray) -> np.ndarray:
        """The numbers of the nodes at these points."""
        return (points @ self.velocities.T).argmax(axis=-1)

    def mirrors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Specular reflection in each axis."""
        return [
            (self.find(self.velocities * flip), np.ones(self.size)) for flip in 1 - 2 * np.eye(3)
        ]

    def von_mises(
        self, density: np.ndarray, heading: np.ndarray, kappa: np.ndarray, fold: int = 1
    ) -> np.ndarray:
        """ρ exp(κ ω·Ω) about headings (..., 3), normalised on the nodes."""
        cos = heading @ self.velocities.T
        f = np.exp(kappa[..., None] * (cos - cos.max(axis=-1, keepdims=True)))
        return f * (density / (f @ self.weights))[..., None]

    def to_values(self, components: np.ndarray) -> np.ndarray:
        """f as it is stored."""
        return components

    def converted(self, f: np.ndarray, old: Any) -> np.ndarray:
        """f from another rule's nodes, through the harmonics that both carry."""
        if old == self:
            return f
        count = (min(old.degree, self.degree) + 1) ** 2
        return f @ ((old.weights[:, None] * old.basis[:, :count]) @ self.basis[:, :count].T)
