"""The kinetic state under an alignment law: its speed, and its nematic order."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kinpde.core.formula import names_in
from kinpde.core.state import Variable, diagnostics
from kinpde.errors import NoticeText
from kinpde.grid.kinetic.lagging import LaggingState
from kinpde.models.equilibria import equilibrium_concentration
from kinpde.models.law import CROWD, FORMULA_KEYS, Law


class LawState(LaggingState):
    """`felt` averages a field over the neighbourhood, if the law is not local.

    `past` holds the felt density and flux of the last step, and `pace` that step's length, the
    count of steps, the speed that limits the next, and the speed at the start.
    """

    law: Law
    felt: Callable[[np.ndarray], np.ndarray] | None = None

    def take_law(self, law: Law) -> None:
        """Call this once, after building."""
        self.law, self.pace = law, np.zeros(4)
        self.past = np.zeros((*self.field.cells, 2 * bool(names_in(law.speed) & CROWD)))

    def concentration(self, density: np.ndarray, place: dict[str, Any]) -> np.ndarray:
        return equilibrium_concentration(self.law, {**place, "density": density})

    def crowd(self, density: np.ndarray, order: np.ndarray | None, time: float) -> dict[str, Any]:
        """The variables of a formula, from ρ (*cells) and J (component, *cells)."""
        felt = self.felt or np.asarray
        variables = self.field.variables() | {"t": time, "density": np.maximum(felt(density), 0.0)}
        return variables | {
            "flux": 0.0 * density if order is None else np.hypot.reduce(felt(order))
        }

    def present_crowd(self) -> dict[str, Any]:
        """The same for the true f."""
        density, flux = self.moments()
        order = flux if self.fold == 1 else self._second_moments()
        return self.crowd(density, np.moveaxis(order, -1, 0), float(self.time))

    def check_law(self, time: float) -> None:
        """Refuse a law that is out of its range in the present state."""
        crowd = self.present_crowd()
        for key in FORMULA_KEYS:
            self.law.value(key, crowd, self.inside & (crowd["density"] > 1e-200))

    def _second_moments(self) -> np.ndarray:
        weights = self.space.moment_weights(2)[:, 1:]
        return self.reduced(lambda f: f @ weights)

    def carried(self) -> tuple[np.ndarray, np.ndarray | None]:
        if self.law.speed == 1:
            return super().carried()
        crowd = self.present_crowd()
        where = self.inside & (crowd["density"] > 0)
        speed = np.broadcast_to(self.law.value("speed", crowd, where), self.field.cells)
        return self.moments()[1] * speed[..., None], speed

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        frame = super().frame(detailed, last)
        mass = float(frame["diagnostics/mass"].values)
        if self.components == 3:
            space: Any = self.space
            products = np.einsum("s,si,sj->sij", space.weights, *[space.velocities] * 2)
            tensor = self.integral(self.reduced(lambda f: f @ products.reshape(-1, 9)))
            largest = np.linalg.eigvalsh(np.reshape(tensor, (3, 3)) / (mass or 1))[-1]
            return frame | diagnostics(nematic_order=max(0.0, (3 * largest - 1) / 2))
        second = self._second_moments()
        if self.fold == 2:
            frame["nematic"] = self.cell_means(second, "component")
        return frame | diagnostics(nematic_order=np.hypot(*self.integral(second)) / (mass or 1))

    def snapshot(self) -> dict[str, Variable]:
        saved = super().snapshot() | {"pace": Variable(("entry",), self.pace)}
        return saved | ({"past": self._variable(self.past, "value")} if self.past.size else {})

    def checks(self) -> Iterator[NoticeText]:
        """A notice where a local speed makes the equation ill-posed."""
        if self.felt or not self.domain.ndim or "density" not in names_in(self.law.speed):
            return
        crowd, density = self.present_crowd(), self.moments()[0]
        speed, slope = self.law.with_slope("speed", "density", crowd, np.zeros((), bool))
        jamming = self.integral(density * (speed + density * slope < -1e-6 * speed))
        if jamming > 0.01 * self.integral(density):
            yield (
                NoticeText(
                    "ill_posed_speed",
                    "the speed falls faster than the density rises, so clumps shrink to the size "
                    "of a cell; give model.radius and set solver.nonlocal = true",
                )
            )
