"""The kinetic equation of an alignment model: finite volumes in space, spectral in velocity."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field

from kinpde.compute import memory
from kinpde.core.formula import names_in
from kinpde.core.section import PositiveCount
from kinpde.core.splitting import Check, Solver
from kinpde.errors import refuse
from kinpde.models.alignment import Alignment
from kinpde.models.law import Law
from kinpde.models.problem import Problem
from kinpde.models.vicsek import Vicsek
from kinpde.schemes import Inputs
from kinpde.schemes.common import GridRecipe, check_radius

if TYPE_CHECKING:
    from kinpde.compute.ranks import Ranks
    from kinpde.domain.box import Domain
    from kinpde.grid.kinetic.state import KineticState
    from kinpde.grid.transport import Transport
    from kinpde.grid.velocity.sphere import Sphere

    _Layout = tuple[Domain, Any, Callable[[slice], Any], Ranks]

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

    family: ClassVar[str] = "alignment"
    dimensions: ClassVar[tuple[int, ...]] = (0, 1, 2, 3)
    takes_any_boundary: ClassVar[bool] = True
    takes_walls: ClassVar[bool] = True

    def check(self, problem: Problem) -> None:
        super().check(problem)
        model = problem.model
        assert isinstance(model, Alignment)
        if model.law and names_in(model.law.speed) - {"t"} and self.transport == "upwind":
            raise refuse("solver.transport", "upwind", "cannot take a speed that varies by cell")
        rough = any(side.name == "diffuse" for _, _, side in problem.domain.each_side())
        if (problem.domain.walls or rough) and self.transport == "upwind":
            reason = "takes no curved or diffuse walls; use the solver kinetic"
            raise refuse("solver.transport", "upwind", reason)
        if model.law and model.law.fold == 2 and self.n_theta < 8:
            raise refuse("solver.n_theta", self.n_theta, "a nematic law needs at least 8")
        if self.non_local:
            check_radius(model.radius, problem)
        if self.collision != "exponential":
            self._check_published(model)
        elif not self.projection:
            reason = (
                "the exponential step always projects; use kinetic_implicit or kinetic_explicit"
            )
            raise refuse("solver.projection", False, reason)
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
        if self.transport == "upwind":
            raise refuse("solver.transport", "upwind", "is for two components")
        known = not model.law or (model.law.is_constant and model.law.rate)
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
        if not problem.domain.ndim and self.collision == "exponential":
            keys = ("cfl", "transport", "splitting", "nonlocal")
            idle |= dict.fromkeys(keys, "this problem has no space")
        return idle

    def pinned(self, problem: Problem) -> dict[str, Any]:
        assert isinstance(problem.model, Alignment)
        return {"headings": self._sphere(problem.model).size} if problem.components == 3 else {}

    def _check_published(self, model: Alignment) -> None:
        if model.dimensions == 3:
            raise refuse("model.components", 3, "does not fit the published schemes; use kinetic")
        if not isinstance(model, Vicsek):  # They are written in its own basis.
            raise refuse(
                "model.name", model.name, "does not fit the published schemes; use kinetic"
            )
        for key in ("rate", "speed", "symmetry", "spin", "tumble", "potential"):
            if (value := getattr(model, key)) != Vicsek.model_fields[key].default:
                shown = getattr(value, "kind", value)
                raise refuse(
                    f"model.{key}", shown, "does not fit the published schemes; use kinetic"
                )
        if model.law:
            raise refuse(
                "model.sigma", model.sigma, "the published schemes need a number; use kinetic"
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

        enough, law = self.n_theta, model.law
        if law and not (law.is_constant and law.rate):
            return  # The crowd decides, so the run is watched instead.
        fold = law.fold if law else 1
        while von_mises_modes(fold * model.temperature, enough // (2 * fold)) > _UNRESOLVED:
            enough += 2 * (1 + enough // 32)
        if enough > self.n_theta:
            noise = "model.sigma/model.rate" if law else model.temperature_keys
            reason = f"too few angles for {noise} = {model.temperature:g}; use at least {enough}"
            raise refuse("solver.n_theta", self.n_theta, f"{reason}, or twice that for accuracy")

    def build(self, inputs: Inputs) -> Solver:
        from kinpde.grid.kinetic.resolution import Resolution
        from kinpde.grid.kinetic.state import KineticState
        from kinpde.grid.velocity.circle import VelocitySpace
        from kinpde.initial.to_grid import distribution_rows

        model, domain = inputs.problem.model, inputs.problem.domain
        assert isinstance(model, Alignment)
        space: Any = VelocitySpace(self.n_theta)
        if model.dimensions == 3:
            space = self._sphere(model)
        else:
            self._check_resolution(model)
        if model.curvature:
            space = VelocitySpace(self.n_theta, self.n_hermite, model.curvature.spread)
        initial = distribution_rows(inputs.start, domain, space, model, inputs.block)
        make = self._uniformly_accurate if self.collision == "exponential" else self._published
        solver = make(model, (domain, space, initial, inputs.ranks))
        assert isinstance(solver.state, KineticState)
        solver.state.temperature = model.temperature
        if not domain.ndim:
            solver.dt = self.dt or _HOMOGENEOUS_DT
        # The published basis holds the equilibrium exactly, so only transport needs more angles.
        if model.dimensions == 3:
            from kinpde.grid.kinetic.sphere import unresolved

            solver.checks.append(partial(unresolved, solver.state))
        elif domain.ndim or self.collision == "exponential":
            solver.checks.append(Resolution(solver.state, model.temperature))
        return solver

    @property
    def mass_tolerance(self) -> float:
        return super().mass_tolerance if self.projection else _UNPROJECTED_DRIFT

    def _transport(self, state: KineticState, general: bool = False) -> Transport | None:
        from kinpde.grid.transport import Transport

        order, space = 2 if self.transport == "limited_upwind" else 1, state.space
        if not state.domain.ndim:
            return None
        if state.domain.walls:
            from kinpde.grid.walls.kinetic import WalledTransport

            return WalledTransport(state, self.safety)
        if (
            general
            or state.components == 3
            or any(side.closed and not side.rule for _, _, side in state.domain.each_side())
        ):
            from kinpde.grid.general_transport import GeneralTransport

            return GeneralTransport(state, space.velocities, space.weights, self.safety)
        return Transport(state, space.velocities, space.weights, order, self.safety)

    def _collision(self, model: Alignment, space: Any, local: bool) -> Any:
        if model.dimensions == 3:
            from kinpde.grid.kinetic.sphere import SphereCollision

            return SphereCollision(
                model.law or Law(model.temperature, components=3), space, model.epsilon, local
            )
        if (law := model.law) and (not law.turns_as_vicsek or "flux" in law.names):
            from kinpde.grid.kinetic.law_collision import LawCollision

            return LawCollision(law, space, model.epsilon, local)
        from kinpde.grid.kinetic.collision import Collision
        from kinpde.grid.kinetic.generators import generator, growth_rate

        if growth_rate(modes := generator(model, space)) > 1e-9:
            key = "n_hermite" if model.curvature else "n_theta"
            reason = "is too few for this model, so the collision is unstable; raise it by half"
            raise refuse(f"solver.{key}", getattr(self, key), reason)
        return Collision(modes, self.n_theta, model.epsilon, local)

    def _uniformly_accurate(self, model: Alignment, layout: _Layout) -> Solver:
        from kinpde.grid.kinetic.flight import Flight
        from kinpde.grid.kinetic.lagging import LaggingState
        from kinpde.grid.kinetic.law_state import LawState
        from kinpde.grid.kinetic.step import KineticStep, heavy_clipping
        from kinpde.grid.kinetic.transients import Transients
        from kinpde.grid.kinetic.turning import Turning

        domain, law = layout[0], model.law
        radius = model.radius if self.non_local and domain.ndim else None
        state = (LawState if law else LaggingState)(
            *layout, self._collision(model, layout[1], not radius)
        )
        checks: list[Check] = [partial(heavy_clipping, state)]
        if radius:
            from kinpde.grid.kinetic.neighbourhood import NeighbourhoodFrames

            state.find_frames = frames = NeighbourhoodFrames(state, radius)
            checks.append(frames.checks)
        transport = self._transport(state, bool(law and names_in(law.speed) - {"t"}))
        flight: Flight | None = None
        turning: Any = None
        if law and isinstance(state, LawState):
            state.felt = frames.sum_over if radius else None
            state.take_law(law)
            checks.append(state.checks)
            if transport:
                flight = Flight(
                    state, transport, self.safety, model.epsilon, 0.0 if self.dt else 1.0
                )
        if model.potential and model.dimensions == 3:
            from kinpde.grid.kinetic.sphere import SphereTurning

            turning = SphereTurning(state, model.potential)
        elif model.potential:
            turning = Turning(state, model.potential)
        transients = Transients(state)
        grows = law and "flux" in law.turning_names and model.epsilon
        watch = transients.follow_growth if grows else None
        step = KineticStep(transport, self.splitting == "strang", flight, turning, watch)
        solver = self.assemble(state, [step])
        solver.limits += [transients] if model.epsilon else []
        solver.checks += checks
        if isinstance(state, LawState):
            solver.begin = flight.begin if flight else state.check_law
        return solver

    def _published(self, model: Alignment, layout: _Layout) -> Solver:
        from kinpde.grid.kinetic.published import PublishedCollision
        from kinpde.grid.kinetic.state import KineticState

        assert isinstance(model, Vicsek)
        state, implicit = KineticState(*layout), self.collision == "implicit"
        collision = PublishedCollision(model, state.theta, implicit, self.projection)
        collision.max_dt *= self.safety
        return self.assemble(state, list(filter(None, [collision, self._transport(state)])))
