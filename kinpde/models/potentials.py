"""External potentials V, which turn agents along −∇V."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from kinpde.core.coefficient import Coefficient
from kinpde.core.formula import formula_in
from kinpde.core.section import NonNegative, Positive, Real, Section
from kinpde.core.variables import AXES
from kinpde.domain.box import Domain, with_cells
from kinpde.errors import NoticeText

_FINE = 65536  # cells, on which a formula is examined


class Potential(Section):
    """Points have the shape (axis, ...)."""

    @property
    def changes(self) -> bool:
        """Whether V may differ from one step to the next."""
        return False

    def force(self, points: np.ndarray, domain: Domain, time: float) -> np.ndarray:
        """−∇V, in the shape of the points."""
        raise NotImplementedError

    def steepest(self, domain: Domain) -> float:
        """The largest component of the force at time zero."""
        return float(np.abs(self.force(np.array(domain.points()), domain, 0.0)).max())

    def checks(self, domain: Domain) -> Iterator[NoticeText]:
        """A notice if the force does not tell the whole of V."""
        yield from ()


class DiskPotential(Potential):
    """V(x) = strength · max(0, |x − centre| − radius)² / 2, which turns agents back to a disk."""

    kind: Literal["disk"] = "disk"
    centre: list[Real]
    radius: NonNegative
    strength: Real = 1.0

    def force(self, points: np.ndarray, domain: Domain, time: float) -> np.ndarray:
        offset = (points.T - self.centre).T
        distance = np.sqrt((offset**2).sum(axis=0))
        excess = np.maximum(distance - self.radius, 0)
        return offset * (-self.strength * excess / np.maximum(distance, 1e-300))


class FormulaPotential(Potential):
    """V as a formula in place and time. Its gradient is a central difference."""

    kind: Literal["formula"] = "formula"
    value: Annotated[Any, formula_in(*AXES, "t")]

    @property
    def coefficient(self) -> Coefficient:
        """V."""
        return Coefficient("model.potential.value", self.value)

    @property
    def changes(self) -> bool:
        return self.coefficient.changes

    def _at(self, points: np.ndarray, time: float) -> np.ndarray:
        variables = dict(zip(AXES, points, strict=False)) | {"t": time}
        return np.broadcast_to(self.coefficient.at(variables), points.shape[1:])

    def force(self, points: np.ndarray, domain: Domain, time: float) -> np.ndarray:
        force = np.zeros(points.shape)
        for axis in (axis for axis in range(len(points)) if AXES[axis] in self.coefficient.names):
            step, low, high = 1e-6 * domain.sides[axis], points.copy(), points.copy()
            low[axis] = np.maximum(points[axis] - step, domain.lower[axis])
            high[axis] = np.minimum(points[axis] + step, domain.upper[axis])
            width = np.maximum(high[axis] - low[axis], step)
            force[axis] = (self._at(low, time) - self._at(high, time)) / width
        return force

    def steepest(self, domain: Domain) -> float:
        return max(super().steepest(domain), super().steepest(with_cells(domain, _FINE)))

    def checks(self, domain: Domain) -> Iterator[NoticeText]:
        grid = with_cells(domain, _FINE)
        points = np.array(grid.points())
        values, force = self._at(points, 0.0), self.force(points, domain, 0.0)
        for axis, step in enumerate(grid.spacing):
            drops, along = -np.diff(values, axis=axis), np.moveaxis(force[axis], axis, 0)
            work = np.moveaxis(along[1:] + along[:-1], 0, axis) * (step / 2)
            if np.abs(drops - work).max() > 0.2 * np.ptp(values) > 0:
                yield NoticeText(
                    "potential_jump",
                    "the potential jumps, which exerts no force; smooth model.potential.value",
                )
                return


class WallPotential(Potential):
    """V = strength · max(0, range − d)² / 2, with d the distance from a wall or a closed side."""

    kind: Literal["walls"] = "walls"
    range: Positive
    strength: Real = 1.0

    def force(self, points: np.ndarray, domain: Domain, time: float) -> np.ndarray:
        from kinpde.domain.walls.distance import from_sides

        if domain.walls:
            return self.strength * _wall_distance(domain.arena, self.range)(points)
        return self.strength * from_sides(domain, self.range, points)

    def steepest(self, domain: Domain) -> float:
        return abs(self.strength) * self.range


@lru_cache(maxsize=1)
def _wall_distance(arena: Any, reach: float) -> Any:
    from kinpde.domain.walls.distance import WallDistance

    return WallDistance(arena, reach)


def _with_kind(table: Any) -> Any:
    return {"kind": "disk", **table} if isinstance(table, dict) else table


AnyPotential = Annotated[
    DiskPotential | FormulaPotential | WallPotential,
    Field(discriminator="kind"),
    BeforeValidator(_with_kind),
]
