"""What the methods on a grid share, and what those with particles share."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field

from kinpde.compute import memory
from kinpde.compute.blocks import most_ranks
from kinpde.compute.ranks import world
from kinpde.core.section import Positive, PositiveCount, PositiveFraction
from kinpde.core.splitting import Operator, Solver, Splitting
from kinpde.errors import InputError, refuse
from kinpde.models.law import LAW_TERMS
from kinpde.models.problem import Problem
from kinpde.models.terms.curvature import Curvature
from kinpde.models.terms.potential import Confinement
from kinpde.models.terms.torque import Torque
from kinpde.schemes import Inputs, Recipe

if TYPE_CHECKING:
    from kinpde.grid.state import GridState
    from kinpde.particles.state import ParticleState

# The terms that all three scales build into their steps
ALIGNMENT_TERMS = (*LAW_TERMS, Confinement, Curvature, Torque)


class GridRecipe(Recipe):
    """The step is `cfl` times the largest stable one, unless `dt` is given."""

    cfl: PositiveFraction = 0.9
    dt: Positive | None = None
    splitting: Splitting = "strang"

    adjustable: ClassVar[tuple[str, ...]] = (
        "cfl", "dt", "splitting", "order", "flux", "c1", "c2", "pressure", "transport", "nonlocal"
    )  # fmt: skip

    @property
    def safety(self) -> float:
        """The share of the stable step that operators may allow."""
        return 1.0 if self.dt else self.cfl

    @property
    def mass_tolerance(self) -> float:
        """The share of the mass that a run may gain or lose without a notice."""
        return 1e-9

    def idle_keys(self, inputs: Inputs) -> dict[str, str]:
        idle = {"cfl": "solver.dt sets the step"} if self.dt else {}
        return super().idle_keys(inputs) | idle

    def check_ranks(self, problem: Problem, size: int) -> None:
        super().check_ranks(problem, size)
        cells = problem.domain.cells
        if (most := most_ranks(cells, size)) < size:
            reason = f"cannot be cut into {size} blocks of two cells or more; use {most} ranks"
            raise refuse("domain.cells", cells, reason)

    def require_memory(self, problem: Problem, values_per_cell: float) -> None:
        """Refuse a grid that is too large for this machine."""
        cells = problem.domain.cells
        padded = math.prod(count + 4 for count in cells) if cells else 16
        size, advice = 8 * padded * (values_per_cell + 8) / world().size, ""
        if cells:
            scale = 0.9 * (memory.capacity() / size) ** (1 / len(cells))
            advice = (
                f"{[max(1, int(min(scale, 1) * (count + 4)) - 4) for count in cells]} would fit"
            )
        memory.require(size, "domain.cells", cells, advice)

    def assemble(self, state: GridState, operators: list[Operator]) -> Solver:
        """Put a solver together, and refuse a step that one of its operators cannot take."""
        for operator in operators:
            if self.dt and self.dt > operator.max_dt * (1 + 1e-9):
                reason = f"is unstable; this scheme allows at most {operator.max_dt:.4g}"
                raise refuse("solver.dt", self.dt, reason)
        balance = partial(state.check_balance, self.mass_tolerance)
        domain = state.domain
        thin = list(domain.arena.checks(domain.spacing)) if domain.walls else []
        return Solver(
            state, operators, self.splitting, self.dt, [balance, state.feedback, lambda: thin]
        )


class ParticleRecipe(Recipe):
    """`particles` is how many are sampled. Particles that are given are all used."""

    level: Literal["particle"] = "particle"
    particles: Annotated[PositiveCount, Field(lt=2**31)] = 10_000

    bytes_each: ClassVar[int] = 250  # at the peak, while sampling

    def check(self, problem: Problem) -> None:
        super().check(problem)
        memory.require(80.0 * math.prod(problem.domain.cells), "domain.cells", problem.domain.cells)
        each = 4 + self.bytes_each / (world().size if self.is_divided(problem) else 1)
        memory.require(each * self.particles, "solver.particles", self.particles)

    def is_divided(self, problem: Problem) -> bool:
        """Whether each rank holds only its share of the particles."""
        return False

    def count_crossings(self, state: ParticleState, problem: Problem) -> None:
        """Displacements need them, if every frame keeps the particles."""
        from kinpde.particles.crossings import Crossings

        if problem.output.particles and "periodic" in problem.domain.boundary:
            state.crossings = Crossings(state)


def check_radius(radius: float | None, problem: Problem) -> float:
    """Refuse a missing radius, or one with which an agent would meet two images of another."""
    if radius is None:
        raise InputError("model.radius is missing, and this solver needs it")
    for axis, side in enumerate(problem.domain.sides):
        if problem.domain.wraps(axis) and radius > side / 2:
            raise refuse("model.radius", radius, f"exceeds half a periodic side, {side / 2:g}")
    return radius
