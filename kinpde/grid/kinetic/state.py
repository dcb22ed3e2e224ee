"""The state of a kinetic alignment model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import kernel
from kinpde.compute.lanes import WIDTH, fma, load, minimum, prefetch, splat, store
from kinpde.compute.ranks import Ranks, row_blocks
from kinpde.core.state import Clock, State, Variable, diagnostics
from kinpde.domain.box import Domain
from kinpde.grid.field import Field, vector_mirrors
from kinpde.grid.state import GridState


class KineticState(GridState):
    """The distribution f. `initial(rows)` gives its first components on some own rows along x."""

    theta: np.ndarray  # on the circle; the sphere has `nodes` and `weights`
    speed_limit = 1.0
    temperature: float
    fold = 1  # of the order that the moments holds after a collision

    def __init__(
        self,
        domain: Domain,
        space: Any,
        initial: Callable[[slice], np.ndarray],
        ranks: Ranks,
    ) -> None:
        self.space, self.components = space, space.velocities.shape[1]
        vars(self).update(space.names())
        self.field = field = Field(domain, space.mirrors(), ranks)
        rows = np.atleast_2d(field.interior)
        for block in row_blocks(len(rows), rows[0].nbytes):
            values = initial(block)
            rows[block, ..., : values.shape[-1]] = values
        self._weights = space.moment_weights()
        mirrors = vector_mirrors(self.components + 2, 1, self.components)
        self.moment_field = field.companion(mirrors if self.fold == 1 else [mirrors[1]] * 2)
        super().__init__(field)

    @property
    def f(self) -> np.ndarray:
        """A writable view of shape (*cells, component); see `VelocitySpace`."""
        return self.field.interior

    def equilibrium(self, density: np.ndarray, heading: np.ndarray, **place: Any) -> np.ndarray:
        f = self.space.von_mises(density, heading, self.concentration(density, place), self.fold)
        return np.pad(f, [(0, 0)] * (f.ndim - 1) + [(0, self.space.size - f.shape[-1])])

    def concentration(self, density: np.ndarray, place: dict[str, Any]) -> np.ndarray:
        """κ of the equilibrium."""
        return np.asarray(1 / self.temperature)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        return self.space.velocities, self.space.weights

    def adopt(self, old: State, clock: Clock) -> None:
        """The true f carries over. Curvature is expanded anew if its spread has changed."""
        assert isinstance(old, KineticState)
        self.f[...] = self.space.converted(old.f, old.space)
        for name in ("outflow", "added", "initial_mass"):
            getattr(self, name)[...] = old.total(name)
        self.feedback.record.values[...] = old.feedback.record.values

    def measure_moments(self, f: np.ndarray, out: np.ndarray) -> None:
        """From f (component, cell): density, the flux's components, and the negative mass."""
        contract(f, self._weights, out)

    def moment_planes(self) -> np.ndarray:
        """Density and the flux's components, as a view (moment, *cells) that is reused."""
        self.measure_moments(self.field.flat, self.moment_field.flat)
        return self.field.inner(self.moment_field.data[:-1])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        planes = self.moment_planes()
        return planes[0, ...], np.moveaxis(planes[1:], 0, -1)

    def _present_density(self) -> np.ndarray:
        """Collisions keep it, so it needs none of those that the field is owed."""
        return self.field.inner(np.einsum("s,sij->ij", self.space.weights, self.field.data)[None])[
            0
        ]

    def coordinates(self) -> dict[str, np.ndarray]:
        return {**super().coordinates(), **self.space.coordinates()}

    def constants(self) -> dict[str, Variable]:
        return super().constants() | self.space.constants()

    def f_rows(self, rows: slice) -> np.ndarray:
        """f on some of this rank's rows along x, or all of it if there is no space."""
        return self.f[rows] if self.domain.ndim else self.f

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        frame, space = super().frame(detailed, last), self.space
        curved = space.n_hermite > 1
        if detailed:
            axes = (*self.domain.axes, *space.coordinates())[: self.domain.ndim + 1 + curved]
            frame["f"] = Variable(axes, self.field.interior, self.field.block)
            frame["f"].rows = lambda rows: self.over_whole_cells(
                space.to_values(self.f_rows(rows)), rows
            )
        if curved:
            mass, first, second = self.integral(self._curvature_moments())
            variance = 1 + 2**0.5 * second / mass - (first / mass) ** 2 if mass else 0.0
            frame |= diagnostics(curvature_variance=space.spread**2 * variance)
        return frame

    def _curvature_moments(self) -> np.ndarray:
        """The first three Hermite modes, summed over the angles: (*cells, 3)."""
        n = len(self.space.shares)
        return self.reduced(lambda f: f[..., : 3 * n].reshape(*f.shape[:-1], 3, n).sum(axis=-1))

    def reduced(self, reduce: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A function of the true f along its last axis, worked out a few rows at a time."""
        lines = np.atleast_2d(self.field.interior)
        blocks = row_blocks(len(lines), lines[0].nbytes)
        return np.concatenate([reduce(self.f_rows(rows)) for rows in blocks])


def contract(f: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[m] = Σ_s weights[s, m] f[s] for 3 or 4 m; then the same of max(−f, 0) for m = 0."""
    threads.share(_contract, f.shape[1] // WIDTH, len(weights) * f.shape[1] / 2, f, weights, out)


@kernel
def _contract(start: int, stop: int, f: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for group in range(start, stop):
        i = group * WIDTH
        density = x = y = z = negative = splat(0.0)
        for s in range(len(weights)):
            prefetch(f, (s, i + 3 * WIDTH))
            value = load(f, (s, i))
            density = fma(weights[s, 0], value, density)
            x, y = fma(weights[s, 1], value, x), fma(weights[s, 2], value, y)
            if len(out) > 4:
                z = fma(weights[s, 3], value, z)
            negative = fma(-weights[s, 0], minimum(0.0, value), negative)
        store(out, (0, i), density)
        store(out, (1, i), x)
        store(out, (2, i), y)
        store(out, (3, i), z)
        store(out, (len(out) - 1, i), negative)
