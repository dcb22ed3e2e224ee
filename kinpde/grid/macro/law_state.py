"""The macroscopic state under a law whose coefficients depend on the density."""

import numpy as np

from kinpde.coefficients.vicsek_gci import Coefficients
from kinpde.compute.ranks import Ranks
from kinpde.domain.box import Domain
from kinpde.errors import InputError
from kinpde.grid.macro.state import MacroState
from kinpde.models.closure import Closure, closure
from kinpde.models.equilibria import greatest_order
from kinpde.models.law import Law

_NODES_PER_OCTAVE = 64
_THINNEST = 1e-9  # of the initial peak; thinner gas takes the coefficients of this density


class LawMacroState(MacroState):
    """Coefficients are cubic interpolants on fixed nodes in log ρ, each worked out when needed."""

    def __init__(
        self, domain: Domain, law: Law, density: np.ndarray, heading: np.ndarray, ranks: Ranks
    ) -> None:
        self._law, self._octaves = law, dict[int, np.ndarray]()
        self.initial_peak = np.array(max(ranks.gather(density.max())))
        super().__init__(domain, Coefficients(1.0, 1.0, 1.0), density, heading, ranks)

    def _octave(self, number: int) -> np.ndarray:
        if number not in self._octaves:
            nodes = 2.0 ** (number + np.arange(_NODES_PER_OCTAVE) / _NODES_PER_OCTAVE)
            self._octaves[number] = np.array(closure(self._law, nodes))
        return self._octaves[number]

    def local(self, density: np.ndarray) -> Closure:
        floor = _THINNEST * float(self.initial_peak) or 1.0
        place = np.log2(np.clip(np.nan_to_num(density), floor, 1e100)) * _NODES_PER_OCTAVE
        node = np.floor(place).astype(int)
        low, high = (node.min() - 1) // _NODES_PER_OCTAVE, (node.max() + 2) // _NODES_PER_OCTAVE
        table = np.concatenate([self._octave(n) for n in range(low, high + 1)], axis=1)
        s, node = place - node, node - low * _NODES_PER_OCTAVE
        outer, inner = s * (s - 1) / 6, (s + 1) * (s - 2) / 2
        weights = -outer * (s - 2), inner * (s - 1), -inner * s, outer * (s + 1)
        return Closure(*np.sum([w * table[:, node + n - 1] for n, w in enumerate(weights)], 0))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        carried = self.local(self.density).c1 * self.density
        return self.density, carried[..., None] * self.direction

    def carried(self) -> tuple[np.ndarray, np.ndarray | None]:
        if self._law.speed == 1:
            return self.moments()[1], None
        density = np.maximum(self.density, _THINNEST * self.initial_peak)
        crowd = {
            "density": density,
            "flux": density * greatest_order(self._law, {"density": density}),
        }
        return self.moments()[1], np.broadcast_to(self._law.value("speed", crowd), density.shape)

    def mobility(self) -> np.ndarray:
        return self.field.spread(self.local(self.density).mobility)

    def require_valid(self) -> None:
        """Refuse a state for which this system does not hold. All ranks call this together."""
        c, (cos, sin), problem = self.local(self.density), np.moveaxis(self.direction, -1, 0), None
        cos, sin = (cos, sin) if self.domain.ndim == 1 else (0.0, 1.0)
        gap = ((c.slope - c.c2) * cos) ** 2 + 4 * c.c1 * c.pressure * sin**2
        for wrong, words in (
            (gap < 0, "the macroscopic system of this law is not hyperbolic"),
            (
                np.isnan(c.c1),
                "this law is at or below its ordering threshold, or out of its range,",
            ),
        ):
            if wrong.any():
                cell = int(wrong.argmax())
                where = f"density {self.density.flat[cell]:.4g}, in {self.field.describe(cell)}"
                problem = f"{words} at the {where}; use the solver kinetic"
        for found in filter(None, self.field.ranks.gather(problem)):
            raise InputError(found)
