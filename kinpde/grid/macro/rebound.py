"""Frees a crowd that a corner, or a crowd coming the other way, holds in a single cell.

In the kinetic equation Ω is the direction of the mass flux itself, so a crowd cannot head into a
corner and stay there: its agents bounce off, and leave in a vortex. A cell has no room for that.
Its reflected agents are aligned again with the rest at every stage, so it keeps heading into the
corner and swallows all that arrives. The kinetic flux does not help, and neither does a finer grid.

So a cell that is stuck is reflected as a whole in what it is stuck against. With n the outward
normal of a face, and a prime for the cell beyond it, that obstacle is

    b = Σ n min((Ω·n)⁺, (ρ′/ρ)(−Ω′·n)⁺).

A cell is stuck if Ω·b > BLOCKED and it is SPIKE times as dense as a neighbour along two axes. A
front or a sheet of high density is not, as its agents can turn along it. Mass is not touched.
"""

import numpy as np

from kinpde.compute.jit import inline, leaf
from kinpde.compute.lanes import WIDTH, any_lane, fma, load, maximum, minimum, splat
from kinpde.grid.field import GHOSTS, Field

# At 0.7, crowds still stuck between the volumes along a disk's wall. At 0.5, a crowd that meets a
# flat wall at 45° would count as stuck.
BLOCKED = 0.6
SPIKE = 2.0


class Rebound:
    """Finds the stuck cells as a step begins, when ghosts are filled, and turns them as it ends."""

    def __init__(self, field: Field, regular: np.ndarray) -> None:
        """`regular` is 0 in the band along walls, which is left out, and empty without walls."""
        self._field = field
        self._regular = regular.ravel()
        self._strides = field.strides[1:].copy()
        self._starts = field.lines * field.data.shape[2] + GHOSTS  # of the rows, in `flat`
        self._steep = np.zeros(field.rows, bool)
        self._cells = np.empty(WIDTH, int)
        self._obstacles = np.empty((WIDTH, 3))
        self._count = 0

    def find(self, possible: bool) -> None:
        """The ghosts must be filled. The caller may already know that none is `possible`."""
        self._count = 0
        if not possible:
            return
        flat = self._field.flat
        layout = self._starts, self._field.columns, self._strides, self._steep
        if not _mark_steep_rows(flat[0], *layout):
            return
        while True:
            self._count = _find_stuck(flat, *layout, self._regular, self._cells, self._obstacles)
            if self._count < len(self._cells):
                return
            self._cells = np.empty(2 * self._count, int)
            self._obstacles = np.empty((2 * self._count, 3))

    def apply(self) -> float:
        """Reflect those that still head into their obstacle. Returns the sum of their densities."""
        if not self._count:
            return 0.0
        cells = self._cells[: self._count]
        _turn_back(self._field.flat, cells, self._obstacles)
        return float(self._field.flat[0, cells].sum())


@inline
def reflect(direction: np.ndarray, obstacle: np.ndarray) -> None:
    """Mirror a direction in place, if it heads into the obstacle."""
    along = 0.0
    square = 0.0
    for part in range(len(direction)):
        along += direction[part] * obstacle[part]
        square += obstacle[part] * obstacle[part]
    if along > 0:
        for part in range(len(direction)):
            direction[part] -= 2 * along / square * obstacle[part]


@inline
def held_back(outward: float, opposing: float) -> float:
    """The part of a cell's speed `outward` through a face that an opposing flux cancels."""
    return max(0.0, min(outward, opposing))


@leaf
def _mark_steep_rows(
    density: np.ndarray, starts: np.ndarray, columns: int, strides: np.ndarray, steep: np.ndarray
) -> bool:
    """A quick pass that clears most rows. Of any two axes, one is not the first."""
    found = False
    for row in range(len(starts)):
        excess = splat(0.0)
        for axis in range(1, len(strides)):
            step = strides[axis]
            for cell in range(starts[row], starts[row] + columns, WIDTH):
                least = minimum(load(density, cell - step), load(density, cell + step))
                excess = maximum(excess, fma(-SPIKE, least, load(density, cell)))
        steep[row] = any_lane(excess > 0.0)
        found |= steep[row]
    return found


@leaf
def _find_stuck(
    flat: np.ndarray,
    starts: np.ndarray,
    columns: int,
    strides: np.ndarray,
    steep: np.ndarray,
    regular: np.ndarray,
    cells: np.ndarray,
    obstacles: np.ndarray,
) -> int:
    """Returns their count, even if `cells` and `obstacles` (cell, axis) cannot hold them all."""
    count = 0
    for row in range(len(starts)):
        for cell in range(starts[row], starts[row] + columns * steep[row]):
            density = flat[0, cell]
            steep_axes = 0
            for step in strides:
                steep_axes += density > SPIKE * min(flat[0, cell - step], flat[0, cell + step])
            if steep_axes < 2 or (len(regular) and not regular[cell]):
                continue
            # Once the list is full it is worked out anew, so its last entry may be overwritten.
            slot = min(count, len(cells) - 1)
            obstacles[slot, 2] = 0.0
            blocked = 0.0
            for axis in range(len(strides)):
                u = flat[1 + axis, cell]
                sense = 1 if u > 0 else -1
                ahead = cell + sense * strides[axis]
                opposing = -sense * flat[1 + axis, ahead] * flat[0, ahead] / density
                obstacles[slot, axis] = sense * held_back(abs(u), opposing)
                blocked += u * obstacles[slot, axis]
            if blocked > BLOCKED:
                cells[slot] = cell
                count += 1
    return count


@leaf
def _turn_back(flat: np.ndarray, cells: np.ndarray, obstacles: np.ndarray) -> None:
    for number in range(len(cells)):
        reflect(flat[1:, cells[number]], obstacles[number])
