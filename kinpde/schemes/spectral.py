"""The kinetic equation of an alignment model: finite volumes in space, spectral in velocity."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Literal

from kinpde.core.splitting import Solver
from kinpde.errors import refuse
from kinpde.models.alignment import Alignment
from kinpde.models.base import Use
from kinpde.models.problem import Problem
from kinpde.models.terms.potential import PotentialTurn
from kinpde.schemes import Inputs
from kinpde.schemes.kinetic import KineticRecipe

if TYPE_CHECKING:
    from kinpde.grid.kinetic.state import KineticState

# The published scheme divides by √M, which amplifies round-off by exp(1/σ).
_SMALLEST_PUBLISHED_SIGMA = 0.05
_HOMOGENEOUS_DT = 0.05
# Whoever drops the projection expects the mass to drift, but not by more than this.
_UNPROJECTED_DRIFT = 0.01


class Spectral(KineticRecipe):
    """Transport and collision, in turn."""

    method: Literal["spectral"] = "spectral"
    transport: Literal["limited_upwind", "upwind"] = "limited_upwind"
    collision: Literal["exponential", "implicit", "explicit"] = "exponential"
    projection: bool = True
    scheme: ClassVar[str] = "kinetic"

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
        yield from super().uses()
        if self.transport == "upwind":
            yield Use("upwind transport", "solver.transport", self.transport)
        if not self.projection:
            yield Use("no projection", "solver.projection", False)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        model = problem.model
        assert isinstance(model, Alignment)
        if self._is_published and model.temperature <= _SMALLEST_PUBLISHED_SIGMA:
            reason = (
                f"the published schemes need sigma > {_SMALLEST_PUBLISHED_SIGMA}, since they "
                "amplify round-off by exp(1/sigma); use the solver kinetic"
            )
            raise refuse("model.sigma", model.temperature, reason)

    def idle_keys(self, inputs: Inputs) -> dict[str, str]:
        problem = inputs.problem
        idle = super().idle_keys(inputs)
        if not problem.domain.ndim and not self._is_published:
            keys = ("cfl", "transport", "splitting", "nonlocal")
            idle |= dict.fromkeys(keys, "this problem has no space")
        return idle

    @property
    def mass_tolerance(self) -> float:
        return super().mass_tolerance if self.projection else _UNPROJECTED_DRIFT

    def build(self, inputs: Inputs) -> Solver:
        from kinpde.grid.kinetic.checks import resolution
        from kinpde.grid.kinetic.collision import Collision
        from kinpde.grid.kinetic.state import KineticState

        model = inputs.problem.model
        domain = inputs.problem.domain
        assert isinstance(model, Alignment)
        arrays, initial = self.laid_out(inputs)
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
