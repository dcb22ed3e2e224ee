"""The state of a kinetic alignment model."""

from collections.abc import Callable

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import kernel
from kinpde.compute.lanes import WIDTH, fma, load, prefetch, splat, store
from kinpde.compute.ranks import Ranks, row_blocks
from kinpde.grid.field import Field
from kinpde.grid.state import GridState
from kinpde.grid.velocity import VelocitySpace
from kinpde.models.domain import Domain
from kinpde.splitting import Variable, diagnostics


class KineticState(GridState):
    """The distribution f. `initial(rows)` gives its first components on those rows along x."""

    components = 2

    def __init__(
        self,
        domain: Domain,
        space: VelocitySpace,
        initial: Callable[[slice], np.ndarray],
        ranks: Ranks,
    ) -> None:
        self.space, self.theta = space, space.theta
        self.field = field = Field(domain, space.mirrors(), ranks)
        rows = np.atleast_2d(field.interior)
        for block in row_blocks(len(rows), rows[0].nbytes):
            values = initial(slice(field.own.start + block.start, field.own.start + block.stop))
            rows[block, ..., : values.shape[-1]] = values
        weights = space.weights[: space.n_theta, None]
        self._weights = weights * np.c_[np.ones(space.n_theta), space.velocities[: space.n_theta]]
        self._moments = np.zeros((3, *field.data.shape[1:]))
        super().__init__(field)

    @property
    def f(self) -> np.ndarray:
        """A writable view of shape (*cells, component); see `VelocitySpace`."""
        return self.field.interior

    def moment_planes(self) -> np.ndarray:
        """Density and the two flux components, as a view (3, *cells) that the next call reuses."""
        flat, out = self.field.data.reshape(self.space.size, -1), self._moments.reshape(3, -1)
        threads.share(_contract, flat.shape[1] // WIDTH, flat.size / 2, flat, self._weights, out)
        return self.field.inner(self._moments)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        planes = self.moment_planes()
        return np.array(planes[0]), np.stack(list(planes[1:]), axis=-1)

    def coordinates(self) -> dict[str, np.ndarray]:
        return {**super().coordinates(), "theta": self.theta, "kappa": self.space.kappa}

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        frame, space = super().frame(detailed, last), self.space
        curved = space.n_hermite > 1
        if detailed:
            frame["f"] = self._variable(self.f, *("theta", "kappa")[: 1 + curved])
            frame["f"].convert = space.to_values
        if curved:
            mass, first, second = (
                self._integral(
                    self.f[..., q * space.n_theta : (q + 1) * space.n_theta].sum(axis=-1)
                )
                for q in range(3)
            )
            variance = 1 + 2**0.5 * second / mass - (first / mass) ** 2 if mass else 0.0
            frame |= diagnostics(curvature_variance=space.spread**2 * variance)
        return frame


@kernel
def _contract(start: int, stop: int, f: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[moment] = Σ_s weights[s, moment] f[s], for three moments."""
    for group in range(start, stop):
        i = group * WIDTH
        density = x = y = splat(0.0)
        for s in range(len(weights)):
            prefetch(f, (s, i + 3 * WIDTH))
            value = load(f, (s, i))
            density = fma(weights[s, 0], value, density)
            x, y = fma(weights[s, 1], value, x), fma(weights[s, 2], value, y)
        store(out, (0, i), density)
        store(out, (1, i), x)
        store(out, (2, i), y)
