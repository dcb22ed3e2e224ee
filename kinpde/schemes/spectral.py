"""The kinetic equation of an alignment model: finite volumes in space, spectral in velocity."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field

from kinpde.compute import memory
from kinpde.core.section import PositiveCount
from kinpde.core.splitting import Solver
from kinpde.errors import refuse
from kinpde.models.alignment import Alignment
from kinpde.models.base import Use
from kinpde.models.problem import Problem
from kinpde.models.terms.potential import PotentialTurn
from kinpde.schemes import Inputs
from kinpde.schemes.common import ALIGNMENT_TERMS, GridRecipe, check_radius

if TYPE_CHECKING:
    from kinpde.grid.kinetic.arrays import Headings
    from kinpde.grid.kinetic.state import KineticState
    from kinpde.grid.velocity.sphere import Sphere

# The equilibrium's highest Fourier mode may be at most this share of its mean.
_UNRESOLVED = 0.03
# On the sphere, the default makes it this small.
_ACCURATE, _FEWEST_HEADINGS = 2e-4, 146
# The published scheme divides by √M, which amplifies round-off by exp(1/σ).
_SMALLEST_PUBLISHED_SIGMA = 0.05
_HOMOGENEOUS_DT = 0.05
# Whoever drops the projection expects the mass to drift, but not by more than this.
_UNPROJECTED_DRIFT = 0.01


class Spectral(GridRecipe):
    """Transport and collision. `n_hermite` serves curvature control, and `headings` the sphere."""

    level: Literal["kinetic"] = "kinetic"
    method: Literal["spectral"] = "spectral"
    transport: Literal["limited_upwind", "upwind"] = "limited_upwind"
    collision: Literal["exponential", "implicit", "explicit"] = "exponential"
    projection: bool = True
    n_theta: Annotated[PositiveCount, Field(ge=4, multiple_of=2)] = 32
    n_hermite: Annotated[PositiveCount, Field(ge=3, le=128)] = 12
    headings: PositiveCount | None = None
    non_local: bool = Field(default=False, alias="nonlocal")

    scheme: ClassVar[str] = "kinetic"
    built_in = ALIGNMENT_TERMS

    @property
    def _is_published(self) -> bool:
        return self.collision != "exponential"

    @property
    def _order(self) -> int:
        return 2 if self.transport == "limited_upwind" else 1

    @property
    def column(self) -> tuple[str, str]:
        scheme = "published" if self._is_published else self.scheme
        return scheme, f"solver.collision = {self.collision!r}"

    def uses(self) -> Iterator[Use]:
        if self.transport == "upwind":
            yield Use("upwind transport", "solver.transport", self.transport)
        if self.non_local:
            yield Use("a non-local mean", "solver.nonlocal", True)
        if not self.projection:
            yield Use("no projection", "solver.projection", False)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        model = problem.model
        assert isinstance(model, Alignment)
        if model.law.fold == 2 and self.n_theta < 8:
            raise refuse("solver.n_theta", self.n_theta, "a nematic law needs at least 8")
        if self.non_local:
            check_radius(model.radius, problem)
        if self._is_published and model.temperature <= _SMALLEST_PUBLISHED_SIGMA:
            reason = (
                f"the published schemes need sigma > {_SMALLEST_PUBLISHED_SIGMA}, since they "
                "amplify round-off by exp(1/sigma); use the solver kinetic"
            )
            raise refuse("model.sigma", model.temperature, reason)
        if model.dimensions == 3:
            count = self._sphere(model).size
            return self.require_memory(problem, count + 12 + 60 * self.non_local)
        if self.headings:
            raise refuse(
                "solver.headings", self.headings, "is for three components; set solver.n_theta"
            )
        size = self.n_theta * (self.n_hermite if model.curvature else 1)
        memory.require(300.0 * size**2, "solver.n_theta", self.n_theta)
        self.require_memory(problem, size + 40 * self.non_local)

    def _sphere(self, model: Alignment) -> Sphere:
        """By default the nodes follow σ. Where the crowd decides it, the run is watched instead."""
        from kinpde.grid.velocity.sphere import DEGREES, Sphere, headings_for

        if self.n_theta != Spectral.model_fields["n_theta"].default:
            raise refuse(
                "solver.n_theta", self.n_theta, "is for two components; set solver.headings"
            )
        known = model.law.is_constant and model.law.rate
        least, accurate = (
            headings_for(model.temperature if known else 0.2, tail)
            for tail in (_UNRESOLVED, _ACCURATE)
        )
        if not least:
            raise refuse(
                "model.sigma",
                model.temperature,
                "is too small for any quadrature on the sphere; use macro or particles",
            )
        wanted = self.headings or max(_FEWEST_HEADINGS, accurate or max(DEGREES))
        if not (count := next((n for n in DEGREES if n >= wanted), None)):
            raise refuse("solver.headings", wanted, f"may be at most {max(DEGREES)}")
        if known and count < least:
            reason = f"too few for model.sigma = {model.temperature:g}; use at least {least}"
            raise refuse(
                "solver.headings", wanted, f"{reason}, or {accurate or max(DEGREES)} for accuracy"
            )
        return Sphere(count)

    def idle_keys(self, inputs: Inputs) -> dict[str, str]:
        problem = inputs.problem
        assert isinstance(problem.model, Alignment)
        idle = super().idle_keys(inputs)
        if not problem.model.curvature:
            idle["n_hermite"] = "this model has no curvature"
        if not problem.domain.ndim and not self._is_published:
            keys = ("cfl", "transport", "splitting", "nonlocal")
            idle |= dict.fromkeys(keys, "this problem has no space")
        return idle

    def pinned(self, problem: Problem) -> dict[str, Any]:
        assert isinstance(problem.model, Alignment)
        return {"headings": self._sphere(problem.model).size} if problem.components == 3 else {}

    def _check_resolution(self, model: Alignment) -> None:
        from kinpde.coefficients.vicsek_gci import von_mises_modes

        law = model.law
        if not (law.is_constant and law.rate):
            return  # The crowd decides, so the run is watched instead.
        enough = self.n_theta
        while von_mises_modes(law.fold * model.temperature, enough // (2 * law.fold)) > _UNRESOLVED:
            enough += 2 * (1 + enough // 32)
        if enough > self.n_theta:
            noise = model.temperature_keys if law.rate.constant == 1 else "model.sigma/model.rate"
            reason = f"too few angles for {noise} = {model.temperature:g}; use at least {enough}"
            raise refuse("solver.n_theta", self.n_theta, f"{reason}, or twice that for accuracy")

    @property
    def mass_tolerance(self) -> float:
        return super().mass_tolerance if self.projection else _UNPROJECTED_DRIFT

    def _headings(self, model: Alignment) -> Headings:
        from kinpde.grid.velocity.circle import VelocitySpace

        if model.dimensions == 3:
            return self._sphere(model)
        self._check_resolution(model)
        if model.curvature:
            return VelocitySpace(self.n_theta, self.n_hermite, model.curvature.spread)
        return VelocitySpace(self.n_theta)

    def build(self, inputs: Inputs) -> Solver:
        from kinpde.grid.field import Field as GridField
        from kinpde.grid.kinetic.arrays import Arrays
        from kinpde.grid.kinetic.checks import resolution
        from kinpde.grid.kinetic.collision import Collision
        from kinpde.grid.kinetic.state import KineticState
        from kinpde.initial.to_grid import distribution_rows

        model = inputs.problem.model
        domain = inputs.problem.domain
        assert isinstance(model, Alignment)
        space = self._headings(model)
        initial = distribution_rows(inputs.start, domain, space, model, inputs.block)
        arrays = Arrays(GridField(domain, space.mirrors(), inputs.ranks), space, model.law.fold)
        radius = model.radius if self.non_local and domain.ndim else None
        collision = None if self._is_published else Collision(model, arrays, radius)
        state = KineticState(arrays, model.law, collision, initial)
        solver = (self._published if self._is_published else self._uniformly_accurate)(model, state)
        if not domain.ndim:
            solver.dt = self.dt or _HOMOGENEOUS_DT
        # The published basis holds the equilibrium exactly, so only transport needs more angles.
        if domain.ndim or not self._is_published:
            solver.checks.append(partial(resolution, state, model.temperature))
        return solver

    def _uniformly_accurate(self, model: Alignment, state: KineticState) -> Solver:
        from kinpde.grid.kinetic.checks import checks_of
        from kinpde.grid.kinetic.flight import Flight
        from kinpde.grid.kinetic.step import KineticStep
        from kinpde.grid.kinetic.transients import Transients

        flight = None
        if state.domain.ndim:
            least_speed = 0.0 if self.dt else 1.0
            flight = Flight(state, self._order, self.safety, model.epsilon, least_speed)
        turn = PotentialTurn(model.potential) if model.potential else None
        transients = Transients(state, model.epsilon)
        step = KineticStep(state, flight, turn, transients, self.splitting == "strang")
        solver = self.assemble(state, [step])
        solver.limits += [transients] if model.epsilon else []
        solver.checks += checks_of(state)
        solver.begin = step.begin
        return solver

    def _published(self, model: Alignment, state: KineticState) -> Solver:
        from kinpde.grid.kinetic.published import PublishedCollision
        from kinpde.grid.transport.operator import Transport

        implicit = self.collision == "implicit"
        collision = PublishedCollision(model, state.theta, implicit, self.projection)
        collision.max_dt *= self.safety
        transport = [Transport(state, self._order, self.safety)] if state.domain.ndim else []
        return self.assemble(state, [collision, *transport])
