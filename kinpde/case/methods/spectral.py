"""The kinetic equation of an alignment model: finite volumes in space, spectral in velocity."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from kinpde.case.methods import Setting
from kinpde.case.methods.common import GridRecipe, check_radius
from kinpde.case.problem import Problem
from kinpde.compute import memory
from kinpde.errors import refuse
from kinpde.models.alignment import Alignment, Ptwa, Vicsek
from kinpde.models.section import PositiveCount
from kinpde.splitting import Operator, Solver

# The equilibrium's highest Fourier mode may be at most this share of its mean.
_UNRESOLVED = 0.03
# The published scheme divides by √M, which amplifies round-off by exp(1/σ).
_SMALLEST_PUBLISHED_SIGMA = 0.05
_HOMOGENEOUS_DT = 0.05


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

    models: ClassVar[tuple[str, ...]] = ("vicsek", "ptwa")
    dimensions: ClassVar[tuple[int, ...]] = (0, 1, 2)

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
        size = self.n_theta * (self.n_hermite if isinstance(model, Ptwa) else 1)
        memory.require(300.0 * size**2, "solver.n_theta", self.n_theta)
        self.require_memory(problem, size + 24 * self.non_local)

    def _check_published(self, model: Alignment) -> None:
        if not isinstance(model, Vicsek):
            raise refuse(
                "model.name", model.name, "does not fit the published schemes; use kinetic"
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
            noise = "model.sigma" if isinstance(model, Vicsek) else "(model.alpha/model.lam)²"
            reason = f"too few angles for {noise} = {model.temperature:g}; use at least {enough}"
            raise refuse("solver.n_theta", self.n_theta, f"{reason}, or twice that for accuracy")

    def build(self, setting: Setting) -> Solver:
        from kinpde.case.initial.to_grid import distribution_rows
        from kinpde.grid.collision import NONLOCAL_STEP, ExponentialCollision
        from kinpde.grid.convolution import NeighbourhoodFlux
        from kinpde.grid.generators import generator, growth_rate
        from kinpde.grid.kinetic import KineticState
        from kinpde.grid.published import PublishedCollision
        from kinpde.grid.transport import Transport
        from kinpde.grid.velocity import VelocitySpace

        model, domain = setting.problem.model, setting.problem.domain
        assert isinstance(model, Alignment)
        self._check_resolution(model)
        space = VelocitySpace(self.n_theta)
        if isinstance(model, Ptwa):
            space = VelocitySpace(self.n_theta, self.n_hermite, model.curvature_spread)
        initial = distribution_rows(setting.start, domain, space, model.temperature)
        state = KineticState(domain, space, initial, setting.ranks)
        collision: Operator
        if self.collision == "exponential":
            modes, flux = generator(model, space), None
            if growth_rate(modes) > 1e-9:
                reason = f"with n_hermite = {self.n_hermite} the collision is unstable; add angles"
                raise refuse("solver.n_theta", self.n_theta, reason)
            if self.non_local and model.radius and domain.ndim:
                flux = NeighbourhoodFlux(state.field, model.radius)
            collision = ExponentialCollision(modes, self.n_theta, model.epsilon, flux)
            if flux:
                collision.max_dt = model.alignment_time * (1.0 if self.dt else NONLOCAL_STEP)
        else:
            assert isinstance(model, Vicsek)
            implicit = self.collision == "implicit"
            collision = PublishedCollision(model, space.theta, implicit, self.projection)
            collision.max_dt *= self.safety
        if not domain.ndim:
            solver = self.assemble(state, [collision])
            solver.dt = self.dt or _HOMOGENEOUS_DT
            return solver
        order = 2 if self.transport == "limited_upwind" else 1
        transport = Transport(state, space.velocities, space.weights, order, self.safety)
        return self.assemble(state, [collision, transport])
