"""One problem as it looks in a mirror, after a turn, or in other units."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class View:
    """The plane is mirrored in x, then turned by so many `quarters`. The box is centred on 0.

    Lengths and times are multiplied by `stretch`, and densities by `weight`.
    """

    mirrored: bool = False
    quarters: int = 0
    stretch: float = 1.0
    weight: float = 1.0

    @property
    def handedness(self) -> int:
        """−1 in a mirror, and otherwise 1."""
        return -1 if self.mirrored else 1

    @property
    def matrix(self) -> np.ndarray:
        """What takes a vector of three components into this view, apart from the stretch."""
        quarter = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
        return np.linalg.matrix_power(quarter, self.quarters) @ np.diag([self.handedness, 1, 1])

    def image(self, axis: int) -> tuple[int, int]:
        """The axis that one of the problem's own becomes, and −1 if it is reversed."""
        new = int(np.abs(self.matrix[:, axis]).argmax())
        return new, int(self.matrix[new, axis])

    def point(self, own: list[float]) -> list[float]:
        """A place in this view."""
        return (self.stretch * self.matrix[: len(own), : len(own)] @ own).tolist()

    def formula(self, template: str) -> str:
        """A formula whose variables stand in braces, as in "sin({x})", in this view's variables."""
        variables = {"t": f"(t/{self.stretch})"}
        for name in ("density", "flux"):
            variables[name] = f"({name}/{self.weight})"
        for axis, name in enumerate("xyz"):
            new, sign = self.image(axis)
            variables[name] = f"({'xyz'[new]}/{sign * self.stretch})"
        return template.format(**variables)

    def angle(self, template: str) -> str:
        """The same for a formula that gives an angle."""
        turn = math.pi * (self.mirrored + self.quarters / 2)
        return f"{turn} + {self.handedness}*({self.formula(template)})"

    def restored(self, density: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """The density and the flux of this view as the problem's own: (*cells, 1 + component)."""
        components = flux.shape[-1]
        own_flux = flux @ self.matrix[:components, :components]
        moments = np.concatenate([density[..., None], own_flux], axis=-1) / self.weight
        images = [self.image(axis) for axis in range(density.ndim)]
        moments = moments.transpose([*(new for new, _ in images), density.ndim])
        return moments[tuple(slice(None, None, sign) for _, sign in images)]
