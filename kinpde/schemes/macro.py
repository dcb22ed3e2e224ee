"""The macroscopic system, by relaxation splitting or by a path-conservative scheme."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from kinpde.coefficients.vicsek_gci import Coefficients
from kinpde.core.section import Positive, PositiveCount, Real
from kinpde.core.splitting import Operator, Solver
from kinpde.errors import InputError
from kinpde.models.alignment import Alignment
from kinpde.models.base import Use
from kinpde.models.closure import closure
from kinpde.models.problem import Problem
from kinpde.models.terms.potential import PotentialTurn
from kinpde.models.terms.torque import Torque
from kinpde.schemes import Inputs, Recipe
from kinpde.schemes.common import ALIGNMENT_TERMS, GridRecipe

if TYPE_CHECKING:
    from kinpde.grid.macro.state import MacroState, Medium

# Turns across a shock, in radians.
_WEAK_TURN, _STRONG_TURN = 0.2, 1.0


class _Macro(GridRecipe):
    """`c1`, `c2` and `pressure` replace the values that the model's GCI gives."""

    level: Literal["macro"] = "macro"
    order: Annotated[PositiveCount, Field(le=2)] = 2
    c1: Positive | None = None
    c2: Real | None = None
    pressure: Positive | None = None

    built_in = ALIGNMENT_TERMS
    values_per_cell: ClassVar[int]

    def uses(self) -> Iterator[Use]:
        for key in ("c1", "c2", "pressure"):
            if (value := getattr(self, key)) is not None:
                yield Use("given coefficients", f"solver.{key}", value)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        assert isinstance(problem.model, Alignment)
        self.require_memory(problem, 100 if problem.model.law.names else self.values_per_cell)

    def coefficients(self, model: Alignment) -> Coefficients:
        """At unit speed, for a model in which they do not depend on the density."""
        given = {name: getattr(self, name) for name in ("c1", "c2", "pressure")}
        if None in given.values():
            own = model.coefficients()
            given = {k: getattr(own, k) if v is None else v for k, v in given.items()}
        return Coefficients(**given)

    def _medium(self, model: Alignment) -> Medium:
        from kinpde.grid.macro.state import Medium

        law = model.law
        if law.names:
            return Medium(law=law)
        c = self.coefficients(model)
        mobility = c.c2 + (model.dimensions - 1) * c.pressure
        if law.tumble:
            mobility = closure(law, np.ones(1)).mobility.item()
        return Medium(c, float(law.speed.at({})), mobility)

    def operator(self, state: MacroState, model: Alignment) -> Operator:
        raise NotImplementedError

    def shock_check(self, model: Alignment) -> tuple[float, str] | None:
        """The turn from which this scheme's shocks leave the kinetic limit, and the remedy."""
        raise NotImplementedError

    def spike_check(self) -> tuple[bool, str]:
        """Whether stuck crowds rebound, and the remedy if mass piles up in a cell or two."""
        return False, "use the solver macro"

    def build(self, inputs: Inputs) -> Solver:
        from kinpde.grid.macro.shocks import strong_shocks, unsettled_collisions
        from kinpde.grid.macro.state import MacroState
        from kinpde.initial.to_grid import density_and_heading

        model, domain = inputs.problem.model, inputs.problem.domain
        assert isinstance(model, Alignment)
        start = density_and_heading(inputs.start, domain, model.dimensions, inputs.block)
        state = MacroState(domain, self._medium(model), *start, inputs.ranks)
        force: list[Operator] = [PotentialTurn(model.potential)] if model.potential else []
        solver = self.assemble(state, [*force, self.operator(state, model)])
        solver.begin = lambda time: state.require_valid()
        solver.checks.append(partial(unsettled_collisions, state, *self.spike_check()))
        if limit := self.shock_check(model):
            solver.checks.append(partial(strong_shocks, state, *limit))
        return solver


class Relaxation(_Macro):
    """A conservative step, then |Ω| = 1. `half_range` is HLL outside strong shocks."""

    method: Literal["relaxation"] = "relaxation"
    flux: Literal["half_range", "hlle", "roe"] = "half_range"

    scheme: ClassVar[str] = "macro"
    values_per_cell: ClassVar[int] = 16

    def identity(self) -> dict[str, Any]:
        """HLLE was the default of release 1.0.0, whose checkpoints must stay valid."""
        keys = super().identity() | {"flux": self.flux}
        return {key: value for key, value in keys.items() if value != "hlle"}

    def continuing(self, stored: Recipe) -> Self:
        if "flux" not in self.model_fields_set and getattr(stored, "flux", None) == "hlle":
            return self.model_copy(update={"flux": "hlle"})
        return self

    def shock_check(self, model: Alignment) -> tuple[float, str] | None:
        if (self.c1, self.c2, self.pressure) != (None, None, None):
            return _STRONG_TURN, "leave out solver.c1, c2 and pressure, which have no kinetic flux"
        if model.dimensions == 3:
            return _STRONG_TURN, "use kinetic at epsilon = 0, as the sphere has no kinetic flux"
        if model.term(Torque):
            return _STRONG_TURN, "use kinetic at epsilon = 0"
        if self.flux != "half_range":
            return _STRONG_TURN, 'set solver.flux = "half_range", or use kinetic at epsilon = 0'
        return None

    def spike_check(self) -> tuple[bool, str]:
        if self.flux != "half_range":
            return False, 'set solver.flux = "half_range"'
        # At epsilon = 0 the kinetic scheme can hold a crowd in one cell as well.
        return True, "use the solver kinetic, with model.epsilon at least as large as a cell"

    def operator(self, state: MacroState, model: Alignment) -> Operator:
        from kinpde.grid.macro.moments import HalfRangeMoments
        from kinpde.grid.macro.relaxation import RelaxationScheme

        c = state.coefficients
        if c.c1 * c.pressure <= (c.c1 - c.c2) * c.c2:
            raise InputError(
                f"solver.c1 = {c.c1:g}, solver.c2 = {c.c2:g}, solver.pressure = {c.pressure:g}: "
                "the split system is not hyperbolic; it needs c1·pressure > (c1 − c2)·c2"
            )
        moments = None if self.shock_check(model) else HalfRangeMoments(model, state)
        return RelaxationScheme(state, self.flux, self.order, self.safety, moments)


class PathConservative(_Macro):
    """Straight paths in (ρ, θ). This form is hyperbolic for all positive c1 and pressure."""

    method: Literal["path"] = "path"

    scheme: ClassVar[str] = "macro_path"
    values_per_cell: ClassVar[int] = 60

    def shock_check(self, model: Alignment) -> tuple[float, str] | None:
        return _WEAK_TURN, "use the solver macro"

    def operator(self, state: MacroState, model: Alignment) -> Operator:
        from kinpde.grid.macro.path import PathScheme

        return PathScheme(state, self.order, self.safety)
