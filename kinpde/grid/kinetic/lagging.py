"""A kinetic state whose collisions lag behind its transport, and the true f that it stands for.

Between two steps the field holds g = f − (Δt/2ε) Q(f), as in lattice Boltzmann methods. Closing it
in place at each frame would cost the step its second order, so f is worked out beside it.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kinpde.compute.lanes import WIDTH, padded
from kinpde.compute.memory import aligned_zeros
from kinpde.compute.ranks import Ranks, row_blocks
from kinpde.core.record import Record
from kinpde.core.state import Clock, State, Variable
from kinpde.domain.box import Domain
from kinpde.grid.kinetic.safeguards import bound_flux
from kinpde.grid.kinetic.state import KineticState

OWN_FRAMES = np.empty((0, 0))
# An edit of this share of a cell's mass is too abrupt to be spread over both sides of a collision.
_ABRUPT_EDIT = 0.1


class LaggingState(KineticState):
    """`lag` is the collision time that the field is owed, and `smoothness` each cell's smoothness.

    `find_frames(step)` gives the frames of a non-local flux; all ranks call it together.
    """

    def __init__(
        self,
        domain: Domain,
        space: Any,
        initial: Callable[[slice], np.ndarray],
        ranks: Ranks,
        collision: Any,
    ) -> None:
        self.collision, self.lag, self.clipped = collision, np.zeros(()), np.zeros(())
        self.find_frames: Callable[[Any], np.ndarray] = lambda step: OWN_FRAMES
        self._shown: np.ndarray | None = None  # the true f, once a user may have changed it
        self._closing: tuple[Any, np.ndarray] | None = None
        self._measured, self.fold = False, collision.fold
        self.time = np.zeros(())  # at which the last step ended
        self.transient = Record(since=0.0, first_step=math.inf, order=0.0, disturbed=0.0)
        super().__init__(domain, space, initial, ranks)
        self.smoothness = np.ones((1, *self.field.data.shape[1:]))
        if hasattr(collision, "attach"):
            collision.attach(self.field, self.inside)

    @cached_property
    def inside(self) -> np.ndarray:
        """The cells that agents can reach."""
        return np.ones(self.field.cells, bool) if self.fraction is None else self.fraction > 0

    @property
    def f(self) -> np.ndarray:
        """The true f, as a writable view of shape (*cells, component)."""
        self._show()
        data = self.field.data if self._shown is None else self._shown
        return np.moveaxis(self.field.inner(data), 0, -1)

    def before_edit(self) -> None:
        self._show()
        super().before_edit()

    def disturb(self) -> None:
        if self._shown is None:
            edited = True
        else:
            pairs = ((self._closed(cells)[0], self._true(cells)[0]) for cells in self._blocks())
            edited = not all(np.allclose(old, new, rtol=1e-9, atol=0) for old, new in pairs)
        self.transient["disturbed"] = any(self.field.ranks.gather(edited))

    def close_lag(self) -> None:
        """Go on from the true f. Otherwise an abrupt edit would collide for the time still owed."""
        if self._shown is not None:
            self.field.data[...] = self._shown
            self.lag[...] = 0.0
            self._shown = self._closing = None

    def collided_copies(self, time: float, lengths: list[float]) -> Iterator[list[np.ndarray]]:
        """Block by block, the true f (component, cell) after local collisions of these lengths."""
        inside = self.field.spread(self.inside)
        steps = [self.collision.over(0.0, length, time) if length else None for length in lengths]
        for cells in self._blocks():
            f, moments = self._true(cells)
            copies = [f.copy() for _ in steps]
            for step, copy in zip(steps, copies, strict=True):
                if step:
                    rough = np.zeros(f.shape[1])
                    self.collision.apply(step, copy, rough, OWN_FRAMES, moments, cells.start)
            yield [copy[:, inside[cells]] for copy in copies]

    def _show(self) -> None:
        self._measured = False
        if self.lag and self._shown is None:
            shown = aligned_zeros(*self.field.data.shape)
            for cells in self._blocks():
                shown.reshape(len(shown), -1)[:, cells] = self._closed(cells)[0]
            self._shown = shown

    def moment_planes(self) -> np.ndarray:
        if not self._measured:
            for cells in self._blocks():
                self.moment_field.flat[:, cells] = self._true(cells)[1]
            self._measured = bool(self.lag) and self._shown is None
        return self.field.inner(self.moment_field.data[:-1])

    def f_rows(self, rows: slice) -> np.ndarray:
        places = self.field.flat_places(rows)
        first = places.min() // WIDTH * WIDTH
        f = self._true(slice(first, padded(places.max() + 1)))[0]
        return np.moveaxis(f[:, places - first], 0, -1)

    def collide(self, opening: float, lagging: bool = True) -> None:
        """Close the lag, and open a transport by `opening`. The moments then shows the result.

        `lagging` says whether this step will leave a lag in its turn.
        """
        late_edits = self._absorb_edits()
        f, moments = self.field.flat, self.moment_field.flat
        if self.lag:
            steps = [self.collision.over(float(self.lag), opening, self.now)]
        else:
            steps = self.collision.afresh(self, opening, lagging)
        for step in steps:
            self.collision.apply(step, f, self.smoothness.ravel(), self.find_frames(step), moments)
        if late_edits is not None:
            f += late_edits
            direction = moments[1:-1].copy()
            self.measure_moments(f, moments)
            moments[1:-1] = direction
        self._closing, self._measured = None, False

    def snapshot(self) -> dict[str, Variable]:
        saved = super().snapshot() | {
            "lag": Variable((), self.lag),
            "time": Variable((), self.time),
            "transient": Variable(("entry",), self.transient.values),
            "clipped": Variable((), self.total("clipped")),
            "trust": self._variable(self.field.inner(self.smoothness)[0, ...]),
        }
        if self._shown is not None:
            saved["shown"] = self._variable(self.f, "value")
        return saved

    def prepare(self, shapes: Mapping[str, tuple[int, ...]], clock: Clock) -> None:
        self._shown = aligned_zeros(*self.field.data.shape) if "shown" in shapes else None
        self._closing, self._measured = None, False
        if "lag" not in shapes:  # Release 1.0.0 kept it in the clock.
            self.lag[...], clock.owed = clock.owed, 0.0
            self.field.inner(self.smoothness)[...] = 0.0

    def adopt(self, old: State, clock: Clock) -> None:
        super().adopt(old, clock)
        self.time[...] = clock.time
        if isinstance(old, LaggingState):
            self.transient.values[...] = old.transient.values

    def first_nonfinite(self) -> str | None:
        edited = None if self._shown is None else self.field.locate_nonfinite(self._shown)
        return edited or super().first_nonfinite()

    def _blocks(self) -> list[slice]:
        size, cells = self.field.flat.shape
        groups = row_blocks(cells // WIDTH, 8 * WIDTH * size)
        return [slice(WIDTH * block.start, WIDTH * block.stop) for block in groups]

    def _true(self, cells: slice) -> tuple[np.ndarray, np.ndarray]:
        """f (component, cell) on whole groups of the storage's cells, and its moments."""
        if self._shown is None:
            return self._closed(cells)
        return self._bounded(self._shown.reshape(len(self._shown), -1)[:, cells].copy())

    def _closed(self, cells: slice) -> tuple[np.ndarray, np.ndarray]:
        f = self.field.flat[:, cells].copy()
        if self.lag:
            if not self._closing:
                step = self.collision.over(float(self.lag), 0.0, float(self.time))
                self._closing = step, self.find_frames(step)
            step, frames = self._closing
            smoothness, moments = (
                self.smoothness.ravel()[cells],
                np.zeros((len(self.moment_field.data), f.shape[1])),
            )
            self.collision.apply(step, f, smoothness, frames[:, cells].copy(), moments, cells.start)
        return self._bounded(f)

    def _bounded(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moments = np.empty((len(self.moment_field.data), f.shape[1]))
        self.measure_moments(f, moments)
        if bound_flux(f, moments, self.space.shares):
            self.measure_moments(f, moments)
        return f, moments

    def _absorb_edits(self) -> np.ndarray | None:
        """Carry changes of the true f into the field, and return what must follow the collision.

        A change of density scales the field. Of the rest, half goes before the collision and half
        after it, which is the trapezoidal rule for a source.
        """
        if self._shown is None:
            return None
        late, self._shown = self._shown.reshape(len(self._shown), -1), None
        shares, edited = self.space.shares, False
        n = len(shares)
        for cells in self._blocks():
            old, new = self._closed(cells)[0], late[:, cells]
            edited = edited or not np.array_equal(old, new)
            old_mass, mass = shares @ old[:n], shares @ new[:n]
            scale = np.divide(mass, old_mass, out=np.ones_like(mass), where=old_mass > 0)
            rest = new - scale * old
            size = shares @ np.abs(rest[:n])
            abruptness = size / (_ABRUPT_EDIT * np.abs(mass) + size + 1e-300)
            new[...] = rest * (
                0.5 * self.smoothness.ravel()[cells] * (1 - abruptness**2) * (scale > 0)
            )
            new *= old_mass > 0
            self.field.flat[:, cells] = scale * self.field.flat[:, cells] + (rest - new)
        return late if edited else None
