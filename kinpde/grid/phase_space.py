"""The mean-field equation of a swarm in one space and one velocity dimension.

    ∂t f + v ∂x f + ∂v((A − B v + S(v)) f) = σ B ∂v² f

Albi and Pareschi, (3.12)–(3.14). A and B are convolutions of density and flux. With a perception
cone they take one value for agents that move left and another for those that move right.
"""

from collections.abc import Iterator

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import kernel
from kinpde.compute.lanes import WIDTH, load, splat, store, where
from kinpde.compute.ranks import Ranks
from kinpde.core.splitting import Operator
from kinpde.core.state import Variable, diagnostics
from kinpde.domain.box import Domain
from kinpde.errors import NoticeText
from kinpde.grid.convolution import Convolution
from kinpde.grid.field import Field
from kinpde.grid.limiters import half_slope
from kinpde.grid.state import GridState
from kinpde.models.swarm import Swarm

_AT_THE_EDGE, _OFF_THE_GRID = 1e-3, 1e-2  # shares of the mass


class PhaseState(GridState):
    """f on cells of x and v. The velocities `v` are symmetric about zero and even in number."""

    components = 1

    def __init__(
        self, domain: Domain, v: np.ndarray, own_f: np.ndarray, outside: float, ranks: Ranks
    ) -> None:
        self.v, self.dv = v, v[1] - v[0]
        self.field = Field(domain, [(np.arange(len(v))[::-1], np.ones(len(v)))], ranks)
        self.f[...] = own_f
        super().__init__(self.field)
        self.outflow += outside
        self.initial_mass += outside

    @property
    def f(self) -> np.ndarray:
        """A writable view of shape (x, v)."""
        return self.field.interior

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        return self.v[:, None], np.full(len(self.v), self.dv)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.dv * self.f.sum(axis=1), self.dv * np.einsum("xv,v->x", self.f, self.v)[:, None]

    def check_range(self) -> Iterator[NoticeText]:
        """Notices for mass that has reached the end of the velocities, or left the grid."""
        ends = self.dv * self.integral(self.f[:, [0, -1]]).sum() / (self.initial_mass or 1)
        if ends > _AT_THE_EDGE:
            yield NoticeText(
                "velocity_range",
                f"{ends:.1%} of the mass has reached the end of the velocity range, which "
                "holds it back; raise solver.max_speed",
            )
        if (outside := self.total("outflow") / (self.initial_mass or 1)) > _OFF_THE_GRID:
            yield NoticeText(
                "off_the_grid",
                f"{outside:.1%} of the mass is outside the grid, where it no longer interacts; "
                "widen domain.lower and domain.upper",
            )

    def coordinates(self) -> dict[str, np.ndarray]:
        return {**super().coordinates(), "v": self.v}

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        frame, weights = super().frame(detailed, last), self.integral(self.f)
        weights = weights / (weights.sum() or 1.0)
        mean, speed = weights @ self.v, weights @ np.abs(self.v)
        if detailed or last:
            frame["f"] = self._variable(self.f, "v")
        frame["diagnostics/mass_outside"] = frame.pop("diagnostics/outflow")
        return frame | diagnostics(
            polarisation=abs(mean) / (speed or 1.0),
            speed=speed,
            mean_velocity_x=mean,
            velocity_variance=weights @ (self.v - mean) ** 2,
        )


def stencil_offsets(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The offsets to all partners' cells, and the length that each stands for."""
    cells, step = domain.cells[0], domain.spacing[0]
    periodic = domain.boundary[0] == "periodic"
    reach = cells // 2 if periodic else cells - 1
    lengths = np.full(2 * reach + 1, step)
    if periodic and cells % 2 == 0:
        lengths[[0, -1]] /= 2  # The farthest cell is reached both ways round.
    return step * np.arange(-reach, reach + 1), lengths


class Drift(Operator):
    """The part in v, by limited upwind fluxes and Heun's method. No mass crosses the ends of v.

    `table` is (heading, quantity, offset), at `stencil_offsets`. For left and right it holds the
    alignment rate, Motsch–Tadmor's influence and the push as the cone weights them, then the
    influence itself.
    """

    def __init__(self, state: PhaseState, model: Swarm, table: np.ndarray, cfl: float) -> None:
        rate, influence, push, bare = table.transpose(1, 0, 2)
        influence, bare = (values / (bare.max() or 1.0) for values in (influence, bare))
        stencils = np.vstack([rate, rate, influence, influence, push, bare[:1]])
        stencils *= stencil_offsets(state.domain)[1]
        self._convolve = Convolution(state.field, stencils)
        self._noise = model.noise
        self._faces = (state.v[1:] + state.v[:-1]) / 2
        a, b = (model.propulsion.a, model.propulsion.b) if model.propulsion else (0.0, 0.0)
        self._propulsion = (a - b * self._faces**2) * self._faces
        fastest_rate = rate.max() + (influence.max() > 0)
        speed = 2 * state.v[-1] * fastest_rate + np.abs(push).max() + np.abs(self._propulsion).max()
        self.max_dt = cfl / (
            2 * speed / state.dv + 2 * model.noise * fastest_rate / state.dv**2 or 1e-300
        )
        self._drift = np.zeros((4, *state.field.data.shape[1:]))
        self._start = np.empty_like(state.field.data)

    def advance(self, state: PhaseState, dt: float) -> None:
        data = state.field.data
        self._start[...] = data
        for _ in range(2):
            self._update_drift(state)
            arguments = self._drift[:, 0], self._faces, self._propulsion, self._noise, state.dv, dt
            threads.share(_euler, data.shape[2] // WIDTH, 2.0 * data.size, data[:, 0], *arguments)
        data += self._start
        data *= 0.5

    def _update_drift(self, state: PhaseState) -> None:
        """Rows A left, A right, B left, B right."""
        density, flux = (
            moment.reshape(-1) / (state.initial_mass or 1) for moment in state.moments()
        )
        sums = self._convolve(np.stack([flux, flux, density, density] * 2 + [density] * 3))
        # Where there is no mass within reach, H̄ is the transform's round-off.
        relative = np.where(sums[10] > 1e-12, 1 / np.maximum(sums[10], 1e-12), 0.0)
        drift = state.field.inner(self._drift)
        drift[...] = sums[:4] + relative * sums[4:8]
        drift[:2] += sums[8:10]


@kernel
def _euler(
    start: int,
    stop: int,
    f: np.ndarray,
    drift: np.ndarray,
    faces: np.ndarray,
    propulsion: np.ndarray,
    noise: float,
    dv: float,
    dt: float,
) -> None:
    last = len(f) - 1
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        entering, slope, here = splat(0.0), splat(0.0), load(f, (0, i))
        for k in range(last):
            ahead, beyond = load(f, (k + 1, i)), load(f, (min(k + 2, last), i))
            next_slope = half_slope(ahead - here, beyond - ahead)
            right = 0.5 * (1 + np.sign(2 * k + 1 - last))  # The face at v = 0 takes the mean.
            pull = (1 - right) * load(drift, (0, i)) + right * load(drift, (1, i))
            rate = (1 - right) * load(drift, (2, i)) + right * load(drift, (3, i))
            speed = pull - faces[k] * rate + propulsion[k]
            leaving = speed * where(speed > 0.0, here + slope, ahead - next_slope)
            rate_here = load(drift, (2 + (2 * k > last), i))
            rate_ahead = load(drift, (2 + (2 * k + 2 > last), i))
            leaving -= (noise / dv) * (rate_ahead * ahead - rate_here * here)
            store(f, (k, i), here + (dt / dv) * (entering - leaving))
            entering, slope, here = leaving, next_slope, ahead
        store(f, (last, i), here + (dt / dv) * entering)
