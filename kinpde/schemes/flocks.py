"""Particles of constant speed that align within a radius, in continuous or discrete time."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Literal

from kinpde.compute.blocks import most_ranks
from kinpde.core.section import Positive
from kinpde.core.splitting import Check, Solver
from kinpde.errors import NoticeText, refuse
from kinpde.models.alignment import Alignment
from kinpde.models.discrete import DiscreteVicsek
from kinpde.models.problem import Problem
from kinpde.models.terms.potential import PotentialTurn
from kinpde.schemes import Inputs
from kinpde.schemes.common import ALIGNMENT_TERMS, ParticleRecipe, check_radius

_STRIP_RADII = 10
_NEARLY_EMPTY = 0.1  # of the density that flows in


def _on_a_strip(problem: Problem) -> bool:
    return 0 < problem.domain.ndim < problem.components


class Aligning(ParticleRecipe):
    """The stochastic system in 2D or 3D. A 1D case runs on a periodic strip."""

    method: Literal["alignment"] = "alignment"
    dt: Positive | None = None
    strip_width: Positive | None = None

    scheme: ClassVar[str] = "particles"
    built_in = ALIGNMENT_TERMS

    def pinned(self, problem: Problem) -> dict[str, Any]:
        return {"strip_width": self._width(problem)} if _on_a_strip(problem) else {}

    def idle_keys(self, inputs: Inputs) -> dict[str, str]:
        if _on_a_strip(inputs.problem):
            return {}
        return {"strip_width": "only a domain with fewer axes than components runs on a strip"}

    def _width(self, problem: Problem) -> float:
        radius = getattr(problem.model, "radius", None) if problem.domain.ndim else None
        return self.strip_width or (_STRIP_RADII * radius if radius else 1.0)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        model, domain = problem.model, problem.domain
        assert isinstance(model, Alignment)
        if domain.ndim and model.law.needs_neighbours:
            radius = check_radius(model.radius, problem)
            if _on_a_strip(problem) and self._width(problem) < 2 * radius:
                raise refuse("solver.strip_width", self.strip_width, "must be at least two radii")
        if self.dt and self.dt > model.alignment_time:
            reason = (
                f"is too large for the alignment rate: at model.epsilon = {model.epsilon:g} "
                f"it may be at most {model.alignment_time:.4g}"
            )
            raise refuse("solver.dt", self.dt, reason)

    def is_divided(self, problem: Problem) -> bool:
        return True

    def check_ranks(self, problem: Problem, size: int) -> None:
        from kinpde.particles.flocks.balance import room_in_radii

        model, domain = problem.model, problem.domain
        assert isinstance(model, Alignment)
        super().check_ranks(problem, size)
        if (
            model.radius
            and (most := most_ranks(room_in_radii(domain.sides, model.radius), size)) < size
        ):
            reason = f"leaves no room for {size} blocks that are one radius wide; use {most} ranks"
            raise refuse("model.radius", model.radius, reason)

    def build(self, inputs: Inputs) -> Solver:
        from kinpde.initial.inflow import InflowFeed
        from kinpde.initial.start import Fields, Sample
        from kinpde.initial.to_particles import flock_sample, reservoirs
        from kinpde.particles.box import box_of
        from kinpde.particles.flocks.aligning import AligningFlock
        from kinpde.particles.flocks.open_ends import OpenEnds
        from kinpde.particles.flocks.turning import Turning

        problem = inputs.problem
        model, domain = problem.model, problem.domain
        assert isinstance(model, Alignment)
        radius = model.radius if domain.ndim and model.law.needs_neighbours else None
        box = box_of(domain, model.dimensions, self._width(problem))
        feeds: dict[tuple[int, int], Any] = {
            (axis, int(high)): InflowFeed(problem, box, axis, high, side)
            for axis, high, side in domain.each_side()
            if side.feeds
        }
        start, empty = inputs.start, False
        if feeds and isinstance(start, Fields) and not start.density.any():
            start, empty = replace(start, density=start.density + 1), True
        planes, mass = flock_sample(start, problem, box, self.particles, inputs.ranks)
        state = AligningFlock(problem, box, radius, planes, mass, inputs.ranks)
        if feeds and not isinstance(start, Sample):
            # In a box that is yet to fill, `particles` is how many it will hold.
            entering = max(feed.peak_density(problem.frames()[-1]) for feed in feeds.values())
            full = entering * math.prod(domain.sides)
            if empty or mass < _NEARLY_EMPTY * full:
                state.thin_out(full or mass, mass * (not empty))
        self.count_crossings(state, problem)
        turning = Turning(model, state, self.dt, [feed.crowd for feed in feeds.values()])
        *operators, mover = turning.operators
        if model.potential:
            operators.append(PotentialTurn(model.potential))
        if state.has_open_sides:
            beyond = reservoirs(inputs.start, problem, box)
            mover = OpenEnds(mover, state, beyond, feeds, turning.enters_obliquely)
        checks: list[Check] = [state.check_balance, turning.checks]
        operators.append(mover)
        return Solver(state, operators, "strang", turning.dt, checks, turning.begin, turning.limits)


class Discrete(ParticleRecipe):
    """The discrete-time update. `particles` counts followers and leaders together."""

    method: Literal["discrete"] = "discrete"

    scheme: ClassVar[str] = "discrete"

    def check(self, problem: Problem) -> None:
        super().check(problem)
        model = problem.model
        assert isinstance(model, DiscreteVicsek) and problem.time
        check_radius(model.radius, problem)
        if model.leaders.count > self.particles:
            reason = f"exceeds solver.particles = {self.particles}, which includes the leaders"
            raise refuse("model.leaders.count", model.leaders.count, reason)

    def check_time(self, key: str, time: float, problem: Problem) -> None:
        assert isinstance(problem.model, DiscreteVicsek)
        if abs((steps := time / problem.model.dt) - round(steps)) > 1e-10 * steps:
            raise refuse(key, time, f"must be a multiple of model.dt = {problem.model.dt:g}")

    def build(self, inputs: Inputs) -> Solver:
        from kinpde.initial.labels import leaders_last
        from kinpde.initial.start import Fields
        from kinpde.initial.to_particles import flock_sample, swarm_sample
        from kinpde.particles.box import box_of
        from kinpde.particles.flocks.discrete import DiscreteStep, LedFlock

        problem = inputs.problem
        assert isinstance(problem.model, DiscreteVicsek)
        start, notices = inputs.start, list[NoticeText]()
        if not isinstance(start, Fields):
            sample = swarm_sample(start, problem, self.particles)
            start, notices = leaders_last(sample, problem.model.leaders)
        planes, mass = flock_sample(start, problem, box_of(problem.domain), self.particles)
        state = LedFlock(problem.domain, problem.model, planes, mass, problem.seed)
        self.count_crossings(state, problem)
        return Solver(
            state, [DiscreteStep(problem.model)], checks=[lambda: notices, state.check_balance]
        )
