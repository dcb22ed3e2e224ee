"""The kinetic equation of an alignment model: finite volumes in space, spectral in velocity."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field

from kinpde.compute import memory
from kinpde.core.section import PositiveCount
from kinpde.core.splitting import Solver
from kinpde.errors import refuse
from kinpde.models.alignment import Alignment
from kinpde.models.problem import Problem
from kinpde.models.vicsek import Vicsek
from kinpde.schemes import Setting
from kinpde.schemes.common import GridRecipe, check_radius

if TYPE_CHECKING:
    from kinpde.compute.ranks import Ranks
    from kinpde.domain.box import Domain
    from kinpde.grid.kinetic.state import KineticState
    from kinpde.grid.transport import Transport
    from kinpde.grid.velocity.circle import VelocitySpace

    _Layout = tuple[Domain, VelocitySpace, Callable[[slice], Any], Ranks]

# The equilibrium's highest Fourier mode may be at most this share of its mean.
_UNRESOLVED = 0.03
# The published scheme divides by √M, which amplifies round-off by exp(1/σ).
_SMALLEST_PUBLISHED_SIGMA = 0.05
_HOMOGENEOUS_DT = 0.05
# Whoever drops the projection expects the mass to drift, but not by more than this.
_UNPROJECTED_DRIFT = 0.01


class Spectral(GridRecipe):
    """Transport and collision. `n_hermite` serves curvature control alone."""

    level: Literal["kinetic"] = "kinetic"
    method: Literal["spectral"] = "spectral"
    transport: Literal["limited_upwind", "upwind"] = "limited_upwind"
    collision: Literal["exponential", "implicit", "explicit"] = "exponential"
    projection: bool = True
    n_theta: Annotated[PositiveCount, Field(ge=4, multiple_of=2)] = 32
    n_hermite: Annotated[PositiveCount, Field(ge=3, le=128)] = 12
    non_local: bool = Field(default=False, alias="nonlocal")

    family: ClassVar[str] = "alignment"
    dimensions: ClassVar[tuple[int, ...]] = (0, 1, 2)
    takes_any_boundary: ClassVar[bool] = True

    def check(self, problem: Problem) -> None:
        super().check(problem)
        model = problem.model
        assert isinstance(model, Alignment)
        if model.potential:
            raise refuse("model.potential", model.potential.kind, "is for macro and particles only")
        if self.non_local:
            check_radius(model.radius, problem)
        if self.collision != "exponential":
            self._check_published(model)
        elif not self.projection:
            reason = (
                "the exponential step always projects; use kinetic_implicit or kinetic_explicit"
            )
            raise refuse("solver.projection", False, reason)
        size = self.n_theta * (self.n_hermite if model.curvature else 1)
        memory.require(300.0 * size**2, "solver.n_theta", self.n_theta)
        self.require_memory(problem, size + 40 * self.non_local)

    def _check_published(self, model: Alignment) -> None:
        if not isinstance(model, Vicsek):  # They are written in its own basis.
            raise refuse(
                "model.name", model.name, "does not fit the published schemes; use kinetic"
            )
        if not model.epsilon:
            raise refuse(
                "model.epsilon", 0, "the published schemes have no such limit; use kinetic"
            )
        if self.non_local:
            raise refuse("solver.nonlocal", True, "the published schemes are local; use kinetic")
        if model.sigma <= _SMALLEST_PUBLISHED_SIGMA:
            reason = (
                f"the published schemes need sigma > {_SMALLEST_PUBLISHED_SIGMA}, since they "
                "amplify round-off by exp(1/sigma); use the solver kinetic"
            )
            raise refuse("model.sigma", model.sigma, reason)

    def _check_resolution(self, model: Alignment) -> None:
        from kinpde.coefficients.vicsek_gci import von_mises_modes

        enough = self.n_theta
        while von_mises_modes(model.temperature, enough // 2) > _UNRESOLVED:
            enough += 2 * (1 + enough // 32)
        if enough > self.n_theta:
            noise = model.temperature_keys
            reason = f"too few angles for {noise} = {model.temperature:g}; use at least {enough}"
            raise refuse("solver.n_theta", self.n_theta, f"{reason}, or twice that for accuracy")

    def build(self, setting: Setting) -> Solver:
        from kinpde.grid.kinetic.resolution import Resolution
        from kinpde.grid.kinetic.state import KineticState
        from kinpde.grid.velocity.circle import VelocitySpace
        from kinpde.initial.to_grid import distribution_rows

        model, domain = setting.problem.model, setting.problem.domain
        assert isinstance(model, Alignment)
        self._check_resolution(model)
        space = VelocitySpace(self.n_theta)
        if model.curvature:
            space = VelocitySpace(self.n_theta, self.n_hermite, model.curvature.spread)
        initial = distribution_rows(setting.start, domain, space, model.temperature)
        make = self._uniformly_accurate if self.collision == "exponential" else self._published
        solver = make(model, (domain, space, initial, setting.ranks))
        assert isinstance(solver.state, KineticState)
        solver.state.temperature = model.temperature
        if not domain.ndim:
            solver.dt = self.dt or _HOMOGENEOUS_DT
        # The published basis holds the equilibrium exactly, so only transport needs more angles.
        if domain.ndim or self.collision == "exponential":
            solver.doubts.append(Resolution(solver.state, model.temperature))
        return solver

    @property
    def mass_tolerance(self) -> float:
        return super().mass_tolerance if self.projection else _UNPROJECTED_DRIFT

    def _transport(self, state: KineticState) -> Transport | None:
        from kinpde.grid.transport import Transport

        order, space = 2 if self.transport == "limited_upwind" else 1, state.space
        if not state.domain.ndim:
            return None
        return Transport(state, space.velocities, space.weights, order, self.safety)

    def _uniformly_accurate(self, model: Alignment, layout: _Layout) -> Solver:
        from kinpde.grid.kinetic.collision import Collision
        from kinpde.grid.kinetic.generators import generator, growth_rate
        from kinpde.grid.kinetic.lagging import LaggingState
        from kinpde.grid.kinetic.step import KineticStep, heavy_clipping

        domain, modes = layout[0], generator(model, layout[1])
        if growth_rate(modes) > 1e-9:
            reason = f"with n_hermite = {self.n_hermite} the collision is unstable; add angles"
            raise refuse("solver.n_theta", self.n_theta, reason)
        radius = model.radius if self.non_local and domain.ndim else None
        state = LaggingState(*layout, Collision(modes, self.n_theta, model.epsilon, not radius))
        step = KineticStep(self._transport(state), self.splitting == "strang")
        solver = self.assemble(state, [step])
        solver.doubts.append(partial(heavy_clipping, state))
        if radius:
            from kinpde.grid.kinetic.neighbourhood import NeighbourhoodFrames

            state.find_frames = frames = NeighbourhoodFrames(state, radius, modes.rotated)
            solver.doubts.append(frames.doubts)
        return solver

    def _published(self, model: Alignment, layout: _Layout) -> Solver:
        from kinpde.grid.kinetic.published import PublishedCollision
        from kinpde.grid.kinetic.state import KineticState

        assert isinstance(model, Vicsek)
        state, implicit = KineticState(*layout), self.collision == "implicit"
        collision = PublishedCollision(model, state.theta, implicit, self.projection)
        collision.max_dt *= self.safety
        return self.assemble(state, list(filter(None, [collision, self._transport(state)])))
