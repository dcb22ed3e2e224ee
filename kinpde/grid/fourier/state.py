"""A kinetic state whose values are those at the cell centres. Its frames hold means over cells."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft

from kinpde.core.state import Variable
from kinpde.errors import NoticeText
from kinpde.grid.fourier.transforms import ball_factors, cell_mean_factors, filtered, wave_numbers
from kinpde.grid.kinetic.arrays import Arrays
from kinpde.grid.kinetic.state import KineticState
from kinpde.models.law import Law

_SHORT = 0.8  # of the largest wave number along an axis
_ROUGH = 1e-3  # the root mean square of shorter waves in the density, over its mean


class FourierState(KineticState):
    """`initial` values that are `means` over cells are turned into values at the centres."""

    def __init__(
        self,
        arrays: Arrays,
        law: Law,
        radius: float | None,
        initial: Callable[[slice], np.ndarray],
        means: bool,
    ) -> None:
        domain = arrays.f.domain
        self._cell_mean = cell_mean_factors(domain)
        self._ball = ball_factors(domain, radius, arrays.components) if radius else None
        shares = [
            np.abs(k) * h / math.pi
            for k, h in zip(wave_numbers(domain), domain.spacing, strict=True)
        ]
        self._is_short = np.max(np.broadcast_arrays(*shares), axis=0) > _SHORT
        self._roughest = 0.0
        self._has_warned = False
        super().__init__(arrays, law, None, initial)
        if means:
            self.f[...] = filtered(self.f, 1 / self._cell_mean)

    def felt(self, values: np.ndarray) -> np.ndarray:
        if self._ball is None:
            return values
        return filtered(values, self._ball, values.ndim - self.domain.ndim)

    def cell_means(self, values: np.ndarray, *axes: str) -> Variable:
        return super().cell_means(filtered(values, self._cell_mean), *axes)

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        frame = super().frame(detailed, last)
        if detailed:
            frame["f"] = self.cell_means(self.space.to_values(self.f), *self.space.coordinates())
        return frame

    def watch_roughness(self, density: np.ndarray) -> None:
        """Note how large the shortest waves are in the density at the centres."""
        waves = fft.rfftn(density.reshape(self.domain.cells))
        size = math.sqrt(2) * np.linalg.norm(waves[self._is_short]) / (abs(waves.flat[0]) or 1.0)
        self._roughest = max(self._roughest, float(size))

    def check_roughness(self) -> Iterator[NoticeText]:
        """A notice if the grid has not resolved the flow at some time."""
        self.watch_roughness(self.moments()[0])
        if self._roughest > _ROUGH:
            self._has_warned = True
            yield NoticeText(
                "unresolved_space",
                f"the shortest waves on the grid have reached {self._roughest:.1e} of the density, "
                "and the result may be off by more; raise domain.cells, or for jumps and shocks "
                "use the solver kinetic",
            )

    def first_unphysical(self) -> str | None:
        """Ripples that go below zero stop a run only after the notice that explains them."""
        place = super().first_unphysical()
        if place and not self._has_warned:
            self.watch_roughness(self.moments()[0])
            return None if self._roughest > _ROUGH else place
        return place
