"""The collision time that a kinetic field is owed, and the true f that the field stands for.

Between two steps the field holds g = f − (Δt/2ε) Q(f), as in lattice Boltzmann methods. Closing it
in place at each frame would cost the step its second order, so f is worked out beside it.
"""

from collections.abc import Iterator

import numpy as np

from kinpde.compute.lanes import WIDTH
from kinpde.compute.memory import aligned_zeros
from kinpde.compute.ranks import row_blocks
from kinpde.grid.kinetic.arrays import ORDER, Arrays, contract
from kinpde.grid.kinetic.collision import OWN_FRAMES, Collision, Step
from kinpde.grid.kinetic.safeguards import bound_flux

# An edit of this share of a cell's mass is too abrupt to be spread over both sides of a collision.
_ABRUPT_EDIT = 0.1


class Lag:
    """`owed` is that time, and `time` is when the last step ended.

    `shown` holds the true f once a user may have changed it. The published schemes bring their own
    collision, so they have none here. They never lag, and their f is reported as it is.
    """

    def __init__(self, arrays: Arrays, collision: Collision | None) -> None:
        self._arrays = arrays
        self._collision = collision
        self._weights = arrays.space.moment_weights()
        self._closing: tuple[Step, np.ndarray] | None = None  # the step and its frames
        self.owed = np.zeros(())
        self.time = np.zeros(())
        self.shown: np.ndarray | None = None

    def reset(self, shown: bool = False) -> None:
        """Forget what was worked out from the field, which is about to change."""
        self._closing = None
        self.shown = aligned_zeros(*self._arrays.f.data.shape) if shown else None

    def show(self) -> np.ndarray:
        """The true f in an array that may be edited, and is laid out as the field's."""
        if self.owed and self.shown is None:
            shown = aligned_zeros(*self._arrays.f.data.shape)
            for cells in self.blocks():
                shown.reshape(len(shown), -1)[:, cells] = self._closed(cells)[0]
            self.shown = shown
        return self._arrays.f.data if self.shown is None else self.shown

    def blocks(self) -> list[slice]:
        """Whole groups of the storage's cells, so that no copy grows with the grid."""
        size, cells = self._arrays.f.flat.shape
        groups = row_blocks(cells // WIDTH, 8 * WIDTH * size)
        return [slice(WIDTH * block.start, WIDTH * block.stop) for block in groups]

    def true(self, cells: slice) -> tuple[np.ndarray, np.ndarray]:
        """A copy of the true f (component, cell) on such a block, and its moments."""
        if self.shown is None:
            return self._closed(cells)
        return self._bounded(self.shown.reshape(len(self.shown), -1)[:, cells].copy())

    def may_be_edited(self) -> bool:
        """False if the true f is known to be as the last step left it."""
        if self.shown is None:
            return True
        pairs = ((self._closed(cells)[0], self.true(cells)[0]) for cells in self.blocks())
        return not all(np.allclose(old, new, rtol=1e-9, atol=0) for old, new in pairs)

    def close(self) -> None:
        """Go on from the true f. Otherwise an abrupt edit would collide for the time still owed."""
        if self.shown is not None:
            self._arrays.f.data[...] = self.shown
            self.owed[...] = 0.0
            self.reset()

    def collided_copies(self, time: float, lengths: list[float]) -> Iterator[list[np.ndarray]]:
        """Block by block, the true f (component, cell), and that after local collisions."""
        assert self._collision
        method = self._collision.method
        inside = self._arrays.f.spread(self._arrays.inside)
        steps = [method.over(0.0, length, time) for length in lengths]
        for cells in self.blocks():
            f, moments = self.true(cells)
            copies = [f.copy() for _ in steps]
            for step, copy in zip(steps, copies, strict=True):
                method.apply(step, copy, OWN_FRAMES, moments, cells.start)
            yield [values[:, inside[cells]] for values in (f, *copies)]

    def collide(self, time: float, opening: float, will_lag: bool) -> None:
        """Close the lag, and open a transport by `opening`. The moments then show the result."""
        assert self._collision
        method = self._collision.method
        late_edits = self._absorb_edits()
        f = self._arrays.f.flat
        moments = self._arrays.moments.flat
        if self.owed:
            steps = [method.over(float(self.owed), opening, time)]
        else:
            steps = method.first_steps(opening, time, will_lag)
        for step in steps:
            method.apply(step, f, self._collision.frames(step), moments)
        if late_edits is not None:
            f += late_edits
            order = moments[ORDER].copy()
            contract(f, self._weights, moments)
            moments[ORDER] = order
        self.reset()

    def _closed(self, cells: slice) -> tuple[np.ndarray, np.ndarray]:
        f = self._arrays.f.flat[:, cells].copy()
        if self.owed and self._collision:
            if not self._closing:
                step = self._collision.method.over(float(self.owed), 0.0, float(self.time))
                self._closing = step, self._collision.frames(step)
            step, frames = self._closing
            moments = np.zeros((len(self._arrays.moments.data), f.shape[1]))
            self._collision.method.apply(step, f, frames[:, cells].copy(), moments, cells.start)
        return self._bounded(f)

    def _bounded(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moments = np.empty((len(self._arrays.moments.data), f.shape[1]))
        contract(f, self._weights, moments)
        if self._collision and bound_flux(f, moments, self._arrays.space.shares):
            contract(f, self._weights, moments)
        return f, moments

    def _absorb_edits(self) -> np.ndarray | None:
        """Carry changes of the true f into the field, and return what must follow the collision.

        A change of density scales the field. Of the rest, half goes before the collision and half
        after it, which is the trapezoidal rule for a source.
        """
        if self.shown is None:
            return None
        late = self.shown.reshape(len(self.shown), -1)
        field = self._arrays.f.flat
        shares = self._arrays.space.shares
        n = len(shares)
        edited = False
        for cells in self.blocks():
            old = self._closed(cells)[0]
            new = late[:, cells]
            edited = edited or not np.array_equal(old, new)
            old_mass = shares @ old[:n]
            mass = shares @ new[:n]
            scale = np.divide(mass, old_mass, out=np.ones_like(mass), where=old_mass > 0)
            rest = new - scale * old
            size = shares @ np.abs(rest[:n])
            abruptness = size / (_ABRUPT_EDIT * np.abs(mass) + size + 1e-300)
            later = 0.5 * self._arrays.smoothness[cells] * (1 - abruptness**2) * (scale > 0)
            new[...] = rest * later * (old_mass > 0)
            field[:, cells] = scale * field[:, cells] + (rest - new)
        return late if edited else None
