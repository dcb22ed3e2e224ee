"""What the methods for the kinetic equation of an alignment model share: their headings."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from kinpde.compute import memory
from kinpde.core.section import PositiveCount
from kinpde.errors import refuse
from kinpde.models.alignment import Alignment
from kinpde.models.base import Use
from kinpde.models.problem import Problem
from kinpde.schemes import Inputs
from kinpde.schemes.common import ALIGNMENT_TERMS, GridRecipe, check_radius

if TYPE_CHECKING:
    from kinpde.grid.kinetic.arrays import Arrays, Headings
    from kinpde.grid.velocity.sphere import Sphere

# The equilibrium's highest Fourier mode may be at most this share of its mean.
_UNRESOLVED = 0.03
# On the sphere, the default makes it this small.
_ACCURATE = 2e-4
_FEWEST_HEADINGS = 146


class KineticRecipe(GridRecipe):
    """`n_theta` serves the circle, `n_hermite` curvature control, and `headings` the sphere."""

    level: Literal["kinetic"] = "kinetic"
    n_theta: Annotated[PositiveCount, Field(ge=4, multiple_of=2)] = 32
    n_hermite: Annotated[PositiveCount, Field(ge=3, le=128)] = 12
    headings: PositiveCount | None = None
    non_local: bool = Field(default=False, alias="nonlocal")

    built_in = ALIGNMENT_TERMS
    copies: ClassVar[int] = 1  # of f, that it holds

    def uses(self) -> Iterator[Use]:
        if self.non_local:
            yield Use("a non-local mean", "solver.nonlocal", True)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        model = problem.model
        assert isinstance(model, Alignment)
        if model.law.fold == 2 and self.n_theta < 8:
            raise refuse("solver.n_theta", self.n_theta, "a nematic law needs at least 8")
        if self.non_local:
            check_radius(model.radius, problem)
        if model.dimensions == 3:
            count = self._sphere(model).size
            return self.require_memory(problem, self.copies * count + 12 + 60 * self.non_local)
        if self.headings:
            raise refuse(
                "solver.headings", self.headings, "is for three components; set solver.n_theta"
            )
        size = self.n_theta * (self.n_hermite if model.curvature else 1)
        memory.require(300.0 * size**2, "solver.n_theta", self.n_theta)
        self.require_memory(problem, self.copies * size + 40 * self.non_local)

    def _sphere(self, model: Alignment) -> Sphere:
        """By default the nodes follow σ. Where the crowd decides it, the run is watched instead."""
        from kinpde.grid.velocity.sphere import DEGREES, Sphere, headings_for

        if self.n_theta != KineticRecipe.model_fields["n_theta"].default:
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
        model = inputs.problem.model
        assert isinstance(model, Alignment)
        idle = {} if model.curvature else {"n_hermite": "this model has no curvature"}
        return super().idle_keys(inputs) | idle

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

    def _headings(self, model: Alignment) -> Headings:
        from kinpde.grid.velocity.circle import VelocitySpace

        if model.dimensions == 3:
            return self._sphere(model)
        self._check_resolution(model)
        if model.curvature:
            return VelocitySpace(self.n_theta, self.n_hermite, model.curvature.spread)
        return VelocitySpace(self.n_theta)

    def laid_out(self, inputs: Inputs) -> tuple[Arrays, Callable[[slice], np.ndarray]]:
        """The arrays of a state, and a function that gives the initial f on some of their rows."""
        from kinpde.grid.field import Field as GridField
        from kinpde.grid.kinetic.arrays import Arrays
        from kinpde.initial.to_grid import distribution_rows

        model = inputs.problem.model
        domain = inputs.problem.domain
        assert isinstance(model, Alignment)
        space = self._headings(model)
        initial = distribution_rows(inputs.start, domain, space, model, inputs.block)
        return Arrays(
            GridField(domain, space.mirrors(), inputs.ranks), space, model.law.fold
        ), initial
