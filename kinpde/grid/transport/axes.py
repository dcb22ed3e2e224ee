"""The general path of transport, one axis at a time, with the mass that crosses each side."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from kinpde.compute import threads
from kinpde.grid.field import Field
from kinpde.grid.state import GridState
from kinpde.grid.transport.axis_kernels import Taps, sweep


class AxisSweeps:
    """`faces` holds, per axis, further faces whose `fluxes` are kept.

    A subclass that advances some storage cells `elsewhere` reports their loss as `band_loss`.
    """

    band_loss = 0.0

    def __init__(
        self,
        state: GridState,
        velocities: np.ndarray,
        weights: np.ndarray,
        faces: list[np.ndarray] | None = None,
        elsewhere: ArrayLike = (),
    ) -> None:
        field = state.field
        axes = range(state.domain.ndim)
        self._weights = weights * state.cell_volume
        self._own_rates = velocities[:, : len(axes)] / state.domain.spacing
        self._orders = _orders(np.abs(self._own_rates), velocities.shape[1] == 3)
        self._sides = {
            (axis, high): field.side_faces(axis, high)
            for axis, high, boundary in state.domain.each_side()
            if boundary.rule not in ("wrap", "mirror") and field.at_boundary(axis)[high]
        }
        for (axis, high), at in self._sides.items():
            self._sides[axis, high] = at[~np.isin(at - high * field.strides[axis + 1], elsewhere)]
        self._closed = [
            (axis, high) for axis, high, side in state.domain.each_side() if side.closed
        ]
        self._velocities = velocities
        asked = [[faces[axis]] if faces else [] for axis in axes]
        for (axis, _), cells in self._sides.items():
            asked[axis].append(cells)
        self._lists = [np.unique(np.concatenate([np.empty(0, int), *part])) for part in asked]
        starts = np.cumsum([0, *map(len, self._lists)])
        self._taps = Taps(
            np.concatenate(self._lists), starts, np.zeros((len(velocities), starts[-1]))
        )
        self._side_taps = {side: self.taps_of(side[0], at) for side, at in self._sides.items()}

    def taps_of(self, axis: int, faces: np.ndarray) -> np.ndarray:
        """The columns of `fluxes` that belong to some faces."""
        return self._taps.starts[axis] + np.searchsorted(self._lists[axis], faces)

    @property
    def fluxes(self) -> np.ndarray:
        """What crossed each tapped face upward in the last step: (component, tap)."""
        return self._taps.fluxes

    def move(self, state: GridState, dt: float, speeds: np.ndarray | None, reverse: bool) -> float:
        """Fly, and return the mass that leaves this rank through open sides."""
        self._sweep(state, dt, speeds, reverse)
        return self._lost(state)

    def _sweep(self, state: GridState, dt: float, speeds: np.ndarray | None, reverse: bool) -> None:
        field, courants, taps = state.field, self._own_rates * dt, self._taps
        orders = self._orders[..., ::-1].copy() if reverse else self._orders
        for part in self._parts(field):
            f, own_taps = field.flat[part], taps._replace(fluxes=taps.fluxes[part])
            layout = np.array(field.cells), field.strides, courants[part], orders[part], own_taps
            threads.share(sweep, len(f), 1.0 * state.domain.ndim * f.size, f, speeds, *layout)

    def _parts(self, field: Field) -> Iterator[slice]:
        return field.ghosts_in_parts()

    def _lost(self, state: GridState) -> float:
        lost = self.band_loss
        for (axis, high), taps in self._side_taps.items():
            leaving = (1 if high else -1) * (self._weights @ self.fluxes[:, taps])
            if (axis, high) in self._closed:
                leaving = self._give_back(state, axis, high, leaving)
            lost += leaving.sum()
        return lost

    def _give_back(
        self, state: GridState, axis: int, high: bool, leaving: np.ndarray
    ) -> np.ndarray:
        """A closed side's ghosts cannot foresee the sweep along it. Return what slipped through."""
        f, cells = state.field.flat, self._sides[axis, high] - high * state.field.strides[axis + 1]
        values = f[:, cells]
        held, inward = (
            self._weights @ values,
            np.maximum(0, (1 - 2 * high) * self._velocities[:, axis]),
        )
        taken = np.clip(-leaving, 0, np.maximum(held, 0))
        values *= 1 - taken / np.maximum(held, 1e-300)
        inward *= (self._weights > 0) / (self._weights @ inward)
        values += np.outer(inward, np.maximum(leaving, 0))
        left, rest = np.minimum(leaving + taken, 0), (self._weights @ values).sum()
        if 0 < -left.sum() < rest:  # Where a cell had too little, the whole side pays.
            values, left = values * (1 + left.sum() / rest), 0 * left
        f[:, cells] = values
        return left


def _orders(speeds: np.ndarray, every: bool) -> np.ndarray:
    """The axes, fastest first: (component, variant, turn), with −1 in variants that are not needed.

    Where speeds tie, `every` order is taken and the results are averaged, so no axis is favoured.
    """
    axes = speeds.shape[1]
    orders = np.full((len(speeds), math.factorial(axes), axes), -1)
    for own, found in zip(speeds, orders, strict=True):
        falling = [
            order
            for order in itertools.permutations(range(axes))
            if all(
                own[a] >= own[b] * (1 - 1e-12 * every) and (own[a] or a < b)
                for a, b in itertools.pairwise(order)
            )
        ]
        count = len(falling) if every else 1
        found[:count] = falling[:count]
    return orders
