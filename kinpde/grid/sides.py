"""Ghost cells at the sides whose boundaries are written in Python."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kinpde.domain.boundaries.base import Boundary, GridSide
from kinpde.domain.patches import Patches
from kinpde.errors import InputError
from kinpde.grid.field import GHOSTS, Field

if TYPE_CHECKING:
    from kinpde.grid.state import GridState


class OwnSide:
    """Calling it fills one side's ghosts, and the corners with the axes that were filled before."""

    def __init__(self, state: GridState, axis: int, high: bool, boundary: Boundary) -> None:
        field, domain = state.field, state.domain
        self._state, self._boundary, self.axis = state, boundary, axis
        count, (partner, sign) = field.cells[axis], field.mirrors[axis]
        layers = np.arange(GHOSTS)
        depth = np.minimum(layers, count - 1)
        self._inside = GHOSTS + (count - 1 - depth if high else depth)
        self._ghosts = GHOSTS + (count + layers if high else -1 - layers)
        # A user's side sees the ghosts of earlier axes only. A diffuse one closes all its corners.
        last = domain.ndim if boundary.name == "diffuse" else axis
        self._along = [
            slice(None) if other <= last else slice(GHOSTS, -GHOSTS) for other in range(domain.ndim)
        ]
        place = (domain.upper if high else domain.lower)[axis]
        lines = {}
        for other, (name, centres) in enumerate(domain.centres().items()):
            first = field.block[other].start
            index = np.arange(first - GHOSTS, first + field.cells[other] + GHOSTS)
            mode: Any = "wrap" if domain.wraps(other) else "clip"
            if other != axis:
                lines[name] = centres.take(index[self._along[other]], mode=mode)
        points = dict(zip(lines, np.meshgrid(*lines.values(), indexing="ij"), strict=True))
        self._side: GridSide = GridSide(
            axis,
            high,
            place,
            0.0,
            {**points, domain.axes[axis]: np.array(place)},
            lambda values: sign * values[..., partner],
            lambda density, heading: state.equilibrium(
                np.asarray(density), np.asarray(heading), **self._side.points, t=self._side.time
            ),
            *state.quadrature(),
            self._entering,
        )
        widths = dict(zip(domain.axes, domain.spacing, strict=True))
        self._faces = Patches(boundary, domain, self._side.points, {n: widths[n] for n in points})

    def crowd(self, time: float) -> dict[str, Any]:
        """The place, the time and the density of the reservoir, at each face."""
        return self._side.points | {"t": time, "density": self._faces.at(time).crowd}

    def _lines(self, field: Field) -> np.ndarray:
        return np.moveaxis(field.with_ghosts()[tuple(self._along)], self.axis, 0)

    def impose(self, companion: Field, values: np.ndarray, where: np.ndarray) -> None:
        """Give another field's ghosts one number at each of some faces."""
        lines = self._lines(companion)[..., 0]
        lines[self._ghosts] = np.where(where, values, lines[self._ghosts])

    def _entering(self) -> np.ndarray:
        """Under a law, a door's agents are as ordered on a face that it half covers."""
        density, crowd, heading = self._faces.at(self._side.time)
        if self._side.velocities is None:
            return self._side.equilibrium(density, heading)
        covered = np.divide(density, crowd, out=np.ones(np.shape(crowd)), where=crowd > 0)
        return self._side.equilibrium(crowd, heading) * covered[..., None]

    def __call__(self) -> None:
        state = self._state
        lines = self._lines(state.field)
        self._side.time, inside = state.side_time, lines[self._inside]
        values = np.asarray(self._boundary.ghosts(inside, self._side), float)
        try:
            lines[self._ghosts] = values
        except ValueError:
            name = type(self._boundary).__name__
            raise InputError(
                f"{name}.ghosts gave the shape {values.shape}, and {inside.shape} is needed"
            ) from None
