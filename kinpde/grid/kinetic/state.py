"""The state of a kinetic alignment model."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kinpde.compute.lanes import WIDTH, padded
from kinpde.compute.ranks import row_blocks
from kinpde.core.record import Record
from kinpde.core.state import Clock, State, Variable, diagnostics
from kinpde.core.variables import CROWD
from kinpde.diagnostics.order_parameters import nematic_order
from kinpde.grid.field import Field
from kinpde.grid.kinetic.arrays import NEGATIVE, Arrays
from kinpde.grid.kinetic.collision import Collision
from kinpde.grid.kinetic.lag import Lag
from kinpde.grid.kinetic.turning import Turning
from kinpde.grid.state import GridState
from kinpde.models.equilibria import equilibrium_concentration
from kinpde.models.law import Law


class KineticState(GridState):
    """The distribution f. `initial(rows)` gives its first components on some own rows along x.

    `pace` and `past` are what the flight remembers, and `transient` what the step limit does.
    """

    speed_limit = 1.0

    def __init__(
        self,
        arrays: Arrays,
        law: Law,
        collision: Collision | None,
        initial: Callable[[slice], np.ndarray],
    ) -> None:
        self.arrays = arrays
        self.space = arrays.space
        self.components = arrays.components
        self.field: Field = arrays.f
        self.law = law
        self.collision = collision
        self.lag = Lag(arrays, collision)
        self.clipped = np.zeros(())
        self.transient = Record(since=0.0, first_step=math.inf, order=0.0, disturbed=0.0)
        speed = law.speed.constant or 0.0
        self.pace = Record(last_step=0.0, steps=0.0, fastest=speed, first_fastest=speed)
        self.past = np.zeros((*self.field.cells, len(CROWD) * bool(law.speed.names & CROWD)))
        self._turning: Turning | None = None
        self._totals: np.ndarray | None = None  # of the true f over this rank, while it is known
        rows = np.atleast_2d(self.field.interior)
        for block in row_blocks(len(rows), rows[0].nbytes):
            values = initial(block)
            rows[block, ..., : values.shape[-1]] = values
        super().__init__(self.field)

    theta = property(lambda self: self.space.theta, doc="The angles, on the circle.")
    nodes = property(lambda self: self.space.nodes, doc="The headings, on the sphere.")
    weights = property(lambda self: self.space.weights, doc="What sums f to the density.")

    @property
    def f(self) -> np.ndarray:
        """The true f, as a writable view of shape (*cells, component); see `VelocitySpace`."""
        self._totals = None
        return np.moveaxis(self.field.inner(self.lag.show()), 0, -1)

    def equilibrium(self, density: np.ndarray, heading: np.ndarray, **place: Any) -> np.ndarray:
        concentration = equilibrium_concentration(self.law, {**place, "density": density})
        f = self.space.von_mises(density, heading, concentration, self.law.fold)
        return np.pad(f, [(0, 0)] * (f.ndim - 1) + [(0, self.space.size - f.shape[-1])])

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        return self.space.velocities, self.space.weights

    def turn(self, force: np.ndarray, dt: float) -> None:
        """Turn the field's headings toward a force (axis, *cells)."""
        self._turning = self._turning or Turning(self.arrays)
        self._turning.turn(self.field.spread_planes(force), dt)

    def before_step(self, dt: float) -> None:
        self._totals = None

    def before_edit(self) -> None:
        self._totals = None
        self.lag.show()
        super().before_edit()

    def disturb(self) -> None:
        self.transient["disturbed"] = any(self.field.ranks.gather(self.lag.may_be_edited()))

    def _measure(self) -> np.ndarray:
        """Fill the moments from the true f, and return its sum over this rank at each heading."""
        if (totals := self._totals) is not None:
            return totals
        shares = self.field.spread(self.over_whole_cells(np.ones(self.field.cells)))
        totals = np.zeros(self.space.size)
        for cells in self.lag.blocks():
            f, self.arrays.moments.flat[:, cells] = self.lag.true(cells)
            totals += np.einsum("sc,c->s", f, shares[cells])
        # A user's code may hold a view of an f that does not lag, and change it at any time.
        self._totals = totals if self.lag.owed and self.lag.shown is None else None
        return totals

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        self._measure()
        planes = self.field.inner(self.arrays.moments.data[:NEGATIVE])
        return planes[0, ...], np.moveaxis(planes[1:], 0, -1)

    def _present_density(self) -> np.ndarray:
        """Collisions keep it, so it needs none of those that the field is owed."""
        return self.field.inner((self.space.weights @ self.field.flat)[None])[0]

    def felt(self, values: np.ndarray) -> np.ndarray:
        """What agents feel of numbers (*cells) or vectors (component, *cells)."""
        return self.collision.felt(values) if self.collision else values

    def crowd(self, density: np.ndarray, order: np.ndarray | None, time: float) -> dict[str, Any]:
        """The variables of a formula, from ρ (*cells) and J (component, *cells)."""
        flux = 0.0 * density if order is None else np.hypot.reduce(self.felt(order))
        crowd = {"density": np.maximum(self.felt(density), 0.0), "flux": flux}
        return self.field.variables() | {"t": time} | crowd

    def present_crowd(self) -> dict[str, Any]:
        """The same for the true f."""
        density, flux = self.moments()
        order = flux if self.law.fold == 1 else self._nematic()
        return self.crowd(density, np.moveaxis(order, -1, 0), float(self.lag.time))

    def check_law(self, time: float) -> dict[str, Any] | None:
        """Refuse a law that is out of its range in a new state. Returns the crowd of a formula."""
        if all(each.constant is not None for each in self.law.coefficients.values()):
            return None
        crowd = self.present_crowd()
        for coefficient in self.law.coefficients.values():
            coefficient.at(crowd, self.arrays.inside & (crowd["density"] > 1e-200))
        return crowd

    def carried(self) -> tuple[np.ndarray, np.ndarray | None]:
        if self.law.speed.constant == 1:
            return super().carried()
        crowd = self.present_crowd()
        speed = self.law.speed.at(crowd, self.arrays.inside & (crowd["density"] > 0))
        speed = np.broadcast_to(speed, self.field.cells)
        return self.moments()[1] * speed[..., None], speed

    def coordinates(self) -> dict[str, np.ndarray]:
        return {**super().coordinates(), **self.space.coordinates()}

    def constants(self) -> dict[str, Variable]:
        return super().constants() | self.space.constants()

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        frame = super().frame(detailed, last)
        space = self.space
        totals = self.field.ranks.sum(self._measure())
        frame |= diagnostics(nematic_order=nematic_order(space.velocities, space.weights * totals))
        if self.law.fold == 2:
            frame["nematic"] = self.cell_means(self._nematic(), "component")
        if detailed:
            axes = (*self.domain.axes, *space.coordinates())
            frame["f"] = Variable(axes, self.field.interior, self.field.block, self._stored_rows)
        if space.n_hermite > 1:
            mass, first, second = totals.reshape(space.n_hermite, -1).sum(axis=1)[:3]
            variance = 1 + 2**0.5 * second / mass - (first / mass) ** 2 if mass else 0.0
            frame |= diagnostics(curvature_variance=space.spread**2 * variance)
        return frame

    def _true_rows(self, rows: slice) -> np.ndarray:
        """The true f on some of this rank's rows along x, or all of it if there is no space."""
        places = self.field.flat_places(rows)
        first = places.min() // WIDTH * WIDTH
        f = self.lag.true(slice(first, padded(places.max() + 1)))[0]
        return np.moveaxis(f[:, places - first], 0, -1)

    def _stored_rows(self, rows: slice) -> np.ndarray:
        return self.over_whole_cells(self.space.to_values(self._true_rows(rows)), rows)

    def _nematic(self) -> np.ndarray:
        """∫ (cos 2θ, sin 2θ) f dθ, worked out a few rows at a time: (*cells, 2)."""
        weights = self.space.moment_weights(2)[:, 1:]
        lines = np.atleast_2d(self.field.interior)
        blocks = row_blocks(len(lines), lines[0].nbytes)
        return np.concatenate([self._true_rows(rows) @ weights for rows in blocks])

    def snapshot(self) -> dict[str, Variable]:
        saved = super().snapshot() | {
            "lag": Variable((), self.lag.owed),
            "time": Variable((), self.lag.time),
            "pace": Variable(("entry",), self.pace.values),
            "transient": Variable(("entry",), self.transient.values),
            "clipped": Variable((), self.total("clipped")),
            # Checkpoints know the smoothness by this name.
            "trust": self._variable(self.field.inner(self.arrays.smoothness[None])[0, ...]),
        }
        if self.past.size:
            saved["past"] = self._variable(self.past, "value")
        if self.lag.shown is not None:
            saved["shown"] = self._variable(self.f, "value")
        return saved

    def prepare(self, shapes: Mapping[str, tuple[int, ...]], clock: Clock) -> None:
        self._totals = None
        self.lag.reset(shown="shown" in shapes)
        if self.collision and "lag" not in shapes:  # Release 1.0.0 kept it in the clock.
            self.lag.owed[...] = clock.owed
            clock.owed = 0.0
            self.field.inner(self.arrays.smoothness[None])[...] = 0.0

    def adopt(self, old: State, clock: Clock) -> None:
        """The true f carries over. Curvature is expanded anew if its spread has changed."""
        assert isinstance(old, KineticState)
        self.f[...] = self.space.converted(old.f, old.space)
        for name in ("outflow", "added", "initial_mass"):
            getattr(self, name)[...] = old.total(name)
        self.feedback.record.values[...] = old.feedback.record.values
        self.transient.values[...] = old.transient.values
        self.lag.time[...] = clock.time

    def first_nonfinite(self) -> str | None:
        edited = None if self.lag.shown is None else self.field.locate_nonfinite(self.lag.shown)
        return edited or super().first_nonfinite()
